"""Inside a program for one CPU, hand a large array's buffer to NumPy's kernel, with no copy.

That is several times as fast as XLA's own loops. Where the program will run is known only when it
is lowered, so the sums are a primitive of our own. It becomes XLA's loops on several devices, on
an accelerator, under differentiation, and for `jax.export`, which cannot store a callback.
"""

# JAX's functions have no types here.
# mypy: no-warn-return-any

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ..._backend.arrays import is_traced, quiet
from ..protocol import Kernel
from . import kernel as xla
from .host import host_sums

_ARRAY = object()  # stands for an array among the arguments that are fixed when tracing


def may_reach_host(X: Array) -> bool:
    """Whether X is traced, in one of NumPy's own dtypes, and not known to be anywhere else."""
    if not is_traced(X) or X.dtype.isbuiltin != 1 or jax.default_backend() != "cpu":
        return False
    return jax.typeof(X).sharding.mesh.empty and jax.sharding.get_abstract_mesh().empty


class CallbackKernel:
    """The functions of a NumPy `kernel`, for traced arrays."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel

    def __getattr__(self, name: str) -> Callable[..., tuple[Array, ...]]:
        def sums(*arguments: object) -> tuple[Array, ...]:
            fixed = tuple(_ARRAY if hasattr(x, "dtype") else x for x in arguments)
            arrays = (x for x in arguments if hasattr(x, "dtype"))
            return tuple(_differentiable(_KernelCall(self._kernel, name, fixed), *arrays))

        return sums


@dataclasses.dataclass(frozen=True)
class _KernelCall:
    """The name of one function of the kernel, and those of its arguments that are not arrays."""

    kernel: Kernel
    name: str
    fixed: tuple[object, ...]

    def _arguments(self, arrays: tuple[object, ...]) -> list[Any]:
        given = iter(arrays)
        return [next(given) if x is _ARRAY else x for x in self.fixed]

    def in_xla(self, *arrays: Array) -> list[Array]:
        return list(getattr(xla, self.name)(*self._arguments(arrays)))

    def on_host(self, *arrays: Array) -> list[Array]:
        def fill(_: object, results: list[object], *buffers: object) -> None:
            targets = [np.asarray(result) for result in results]
            X, *rest = self._arguments(tuple(map(np.asarray, buffers)))
            with quiet():
                sums = host_sums(self.kernel, self.name, targets[0].dtype, X, *rest)
            for target, values in zip(targets, sums, strict=True):
                target[...] = values

        return buffer_callback(fill, jax.eval_shape(self.in_xla, *arrays))(*arrays)


def _bind(call: _KernelCall, *arrays: Array) -> list[Array]:
    return _SUMS.bind(*arrays, call=call)


def _shapes(*arrays: Array, call: _KernelCall) -> list[object]:
    given = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays)
    return [jax.core.ShapedArray(x.shape, x.dtype) for x in jax.eval_shape(call.in_xla, *given)]


def _batched(
    arrays: list[Array], axes: list[int | None], call: _KernelCall
) -> tuple[object, list[int]]:
    leading = all(axis == 0 for axis in axes)  # every kernel takes a leading batch axis
    sums = _bind(call, *arrays) if leading else jax.vmap(call.in_xla, tuple(axes))(*arrays)
    return sums, [0] * len(sums)


def _lower(context: Any, *values: object, call: _KernelCall) -> object:
    module = context.module_context
    on_one_cpu = (
        tuple(module.platforms) == ("cpu",) and getattr(module.axis_context, "num_devices", 0) == 1
    )
    form = call.on_host if on_one_cpu and not module.lowering_parameters.for_export else call.in_xla
    return mlir.lower_fun(form, multiple_results=True)(context, *values)


_SUMS = Primitive("ubcov_sums")
_SUMS.multiple_results = True
_SUMS.def_impl(lambda *arrays, call: call.in_xla(*arrays))
_SUMS.def_abstract_eval(_shapes)
batching.primitive_batchers[_SUMS] = _batched
mlir.register_lowering(_SUMS, _lower)

_differentiable = jax.custom_jvp(_bind, nondiff_argnums=(0,))
_differentiable.defjvp(lambda call, primals, tangents: jax.jvp(call.in_xla, primals, tangents))
