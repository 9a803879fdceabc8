"""Array namespaces, dtypes, devices, and checks that also work while JAX traces."""

import contextlib
import sys
from collections.abc import Callable, Hashable
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from .errors import InputTypeError
from .libraries import library_of
from .libraries.numpy import NAMESPACE
from .types import Array as Array
from .types import DType as DType
from .types import Namespace as Namespace

_NUMPY = (np.ndarray, np.generic)
_CONVERT = (
    "Convert them to one library first; m.to(jax.numpy), m.to(cupy) or m.to(numpy) converts a "
    "whole matrix or fit."
)
_DEVICE_PACKAGES = ("cupy", "cupyx", "cupy_backends", "cuda", "rmm")


def is_array(x: object) -> TypeGuard[Array]:
    """Whether `x` belongs to an array library, unlike a list or a Python number."""
    if isinstance(x, np.ndarray):
        return True
    return (name := library(x)) == "cupy" or (name != "torch" and hasattr(x, "__array_namespace__"))


def is_plain_table(x: object) -> TypeGuard[Array]:
    """Whether `x` is a NumPy table of floats with some entries, which needs no further checks."""
    return type(x) is np.ndarray and x.dtype.kind == "f" and x.ndim > 1 and x.size > 0


def is_masked_array(x: object) -> TypeGuard["np.ma.MaskedArray[Any, Any]"]:
    """Whether `x` is a NumPy masked array. This does not import `numpy.ma`, which is slow."""
    return "numpy.ma" in sys.modules and isinstance(x, np.ma.MaskedArray)


def is_sparse(x: object) -> bool:
    """Whether `x` is a SciPy sparse matrix or array."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(x)


def library(x: object) -> str:
    """Name the library of `x`: "numpy", "jax", "cupy", or else its top-level module."""
    return "numpy" if isinstance(x, _NUMPY) else library_of(x).name


def is_traced(x: object) -> bool:
    """Whether `x` stands for a value inside a JAX transformation."""
    return not isinstance(x, _NUMPY) and library_of(x).is_traced(x)


def is_on_gpu(x: Array) -> bool:
    """Whether `x` is on an accelerator, where few large operations beat many small ones."""
    return library_of(x).is_on_gpu(x)


def is_device_error(error: BaseException) -> bool:
    """Whether a device or its driver failed. Numerical failures are LinAlgErrors or NaN instead."""
    return any(
        kind.__module__.partition(".")[0] in _DEVICE_PACKAGES or kind.__name__ == "JaxRuntimeError"
        for kind in type(error).__mro__
    )


def namespace(*arrays: Array | None, remedy: str = _CONVERT) -> Namespace:
    """The Array API namespace that all of `arrays` share. None is skipped."""
    if len(arrays) == 1 and isinstance(arrays[0], _NUMPY):  # a small fit asks this many times
        return NAMESPACE
    given = [x for x in arrays if x is not None]
    if len(names := set(map(library, given))) > 1:
        raise InputTypeError(f"Cannot mix arrays from {' and '.join(sorted(names))}. {remedy}")
    return NAMESPACE if names == {"numpy"} else library_of(given[0]).namespace(*given)


def device(x: Array) -> object:
    """The `device=` argument that puts a new array beside `x`."""
    return None if isinstance(x, _NUMPY) else library_of(x).device(x)


def wide_float(like: Array) -> DType:
    """The dtype in which sums are kept: float64, or float32 in JAX without 64-bit mode."""
    return np.float64 if isinstance(like, _NUMPY) else library_of(like).wide_float(like)


def result_float(x: Array) -> DType:
    """The dtype of results computed from `x`."""
    if isinstance(x, _NUMPY):
        return np.float32 if x.dtype.kind == "f" and x.itemsize <= 4 else np.float64
    xp = namespace(x)
    if not has_kind(x, "f"):
        return wide_float(x)
    return xp.float32 if xp.finfo(x.dtype).bits <= 32 else wide_float(x)


def has_kind(x: Array, kinds: str) -> bool:
    """Whether the dtype is of one of these `kinds`, in NumPy's letters: f, i, u and b."""
    if isinstance(x, _NUMPY):
        return x.dtype.kind in kinds
    words = {"f": "real floating", "i": "signed integer", "u": "unsigned integer", "b": "bool"}
    return bool(namespace(x).isdtype(x.dtype, tuple(words[kind] for kind in kinds)))


def cast(x: Array, dtype: DType) -> Array:
    """`x` in `dtype`, copied only if that differs."""
    if isinstance(x, _NUMPY):
        return x.astype(dtype, copy=False)
    return namespace(x).astype(x, dtype, copy=False)


def constant(values: object, like: Array, dtype: DType = None) -> Array:
    """Host `values` beside `like`: in its library, on its device, by default in its dtype."""
    return library_of(like).constant(values, like, like.dtype if dtype is None else dtype)


def indices(values: object, like: Array) -> Array:
    """Host integers or booleans beside `like`, keeping their kind."""
    return library_of(like).constant(values, like, None)


def take(x: Array, positions: object, axis: int = -1) -> Array:
    """The entries of `x` at host `positions` along `axis`."""
    return namespace(x).take(x, indices(positions, x), axis=axis % x.ndim)


def to_host(x: object) -> NDArray[Any]:
    """`x` as a NumPy array. From a device this waits and copies, so avoid it for the data."""
    return library_of(x).to_host(x)


def on_host(x: object) -> NDArray[Any]:
    """`to_host` in float64, for small arrays from which a choice is made."""
    return np.asarray(to_host(x), np.float64)


def placement(like: Array) -> Hashable:
    """A key under which arrays made beside `like` may be cached, or None if they may not."""
    return ("numpy", like.dtype) if isinstance(like, _NUMPY) else library_of(like).placement(like)


def settled(x: Array) -> Array:
    """`x`, once its copy to the device has ended and any thread or stream can read it."""
    library_of(x).settle()
    return x


def thread_initializer(like: Array) -> Callable[[], None] | None:
    """A function that gives another thread this one's device and stream, if `like` needs them."""
    return library_of(like).thread_initializer()


def fails(ok: Array) -> bool:
    """Whether some entry of `ok` is known to be false. Traced values are not known."""
    if isinstance(ok, _NUMPY):
        return int(np.count_nonzero(ok)) < ok.size if ok.ndim else not ok
    everywhere = namespace(ok).all(ok)
    return not is_traced(everywhere) and not bool(everywhere)


def guard(value: Array, ok: Array, error: Callable[[], Exception]) -> Array:
    """Return `value` if `ok` holds, and raise `error()` if not. Under jit, give NaN instead.

    `ok` has the leading (batch) axes of `value`, so one bad batch member spoils no other.
    """
    if fails(ok):
        raise error()
    if not is_traced(ok):
        return value
    xp = namespace(value)
    # A product, unlike `where`, makes the gradient NaN as well.
    poison = cast(xp.where(ok, 1.0, xp.nan), value.dtype)
    return value * xp.reshape(poison, ok.shape + (1,) * (value.ndim - ok.ndim))


def first_failure(ok: Array) -> tuple[int, ...]:
    """The index of the first false entry of a concrete `ok`."""
    flags = to_host(ok)
    return tuple(int(i) for i in np.unravel_index(np.argmin(flags), flags.shape))


def quiet() -> contextlib.AbstractContextManager[object]:
    """Silence NumPy's floating-point warnings where the result is checked afterwards."""
    return np.errstate(all="ignore")
