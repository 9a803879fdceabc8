"""Moving a result to another array library or device."""

import dataclasses
from types import ModuleType
from typing import Any, Self

from .arrays import Array, is_array, library, namespace, to_host, wide_float
from .checks import converting
from .errors import InputTypeError
from .pytree import map_arrays


class Movable:
    """The base of the `pytree` classes that have `to`."""

    def to(self, xp: ModuleType, device: object = None) -> Self:
        """The same values with their arrays in another library, or on another device.

        It costs one copy of the arrays, which pass through the host between two libraries. JAX
        without its 64-bit mode rounds them to float32.

        Parameters
        ----------
        xp : module
            `numpy`, `cupy` or `jax.numpy`.
        device : a device of that library, optional
            By default the current one.

        Examples
        --------
        >>> ub.UBMatrix([1.0], [[2.0]], [0, 0]).to(np).b
        array([[2.]])
        """
        like = _probe(xp)
        target = namespace(like)

        def move(x: Array) -> Array:
            x = x if library(x) == library(like) else to_host(x)
            with converting("device", "one of that library's devices"):
                return target.asarray(x, device=device)

        record: Any = map_arrays(move, self)
        for field in dataclasses.fields(record):
            if field.metadata.get("is_dtype"):
                narrow = "32" in str(getattr(record, field.name))
                dtype = target.float32 if narrow else wide_float(like)
                record = dataclasses.replace(record, **{field.name: dtype})
        moved: Self = record
        return moved


def _probe(module: Any) -> Array:
    """An empty array of this library."""
    name = getattr(module, "__name__", module)
    zeros = getattr(getattr(module, "numpy", module), "zeros", None)  # jax stands for jax.numpy
    if zeros and is_array(like := zeros(0)) and library(like) != "dask":
        return like
    raise InputTypeError(f"xp must be the module numpy, cupy or jax.numpy; got {name!r}.")
