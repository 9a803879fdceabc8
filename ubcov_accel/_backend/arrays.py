"""Array namespaces, dtypes, devices, and checks that also work while JAX traces."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .libraries import library_of
from .libraries.numpy import NAMESPACE
from .types import Array as Array
from .types import DType as DType
from .types import Namespace as Namespace

_NUMPY = (np.ndarray, np.generic)
_DEVICE_PACKAGES = ("cupy", "cupyx", "cupy_backends", "cuda", "rmm")


def is_array(x: object) -> bool:
    """Whether `x` belongs to an array library, unlike a list or a Python number."""
    return isinstance(x, np.ndarray) or hasattr(x, "__array_namespace__") or library(x) == "cupy"


def is_masked_array(x: object) -> bool:
    """Whether `x` is a NumPy masked array. This does not import `numpy.ma`, which is slow."""
    return "numpy.ma" in sys.modules and isinstance(x, np.ma.MaskedArray)


def library(x: object) -> str:
    """Name the library of `x`: "numpy", "jax", "cupy", or else its top-level module."""
    return library_of(x).name


def is_traced(x: object) -> bool:
    """Whether `x` stands for a value inside a JAX transformation."""
    return library_of(x).is_traced(x)


def is_device_error(error: BaseException) -> bool:
    """Whether a device or its driver failed. Numerical failures are LinAlgErrors or NaN instead."""
    return any(
        kind.__module__.partition(".")[0] in _DEVICE_PACKAGES or kind.__name__ == "JaxRuntimeError"
        for kind in type(error).__mro__
    )


def namespace(*arrays: Array | None) -> Namespace:
    """The Array API namespace that all of `arrays` share. None is skipped."""
    if len(arrays) == 1 and isinstance(arrays[0], _NUMPY):  # a small fit asks this many times
        return NAMESPACE
    given = [x for x in arrays if x is not None]
    if len(names := {library_of(x).name for x in given}) > 1:
        raise TypeError(
            f"Cannot mix arrays from {' and '.join(sorted(names))}. Convert them to one library "
            "first; m.to(jax.numpy), m.to(cupy) or m.to(numpy) converts a whole matrix or fit."
        )
    return library_of(given[0]).namespace(*given)


def device(x: Array) -> object:
    """The `device=` argument that puts a new array beside `x`."""
    return library_of(x).device(x)


def wide_float(like: Array) -> DType:
    """The dtype in which sums are kept: float64, or float32 in JAX without 64-bit mode."""
    return library_of(like).wide_float(like)


def result_float(x: Array) -> DType:
    """The dtype of results computed from `x`."""
    if isinstance(x, _NUMPY):
        return np.float32 if x.dtype.kind == "f" and x.itemsize <= 4 else np.float64
    xp = namespace(x)
    if not _has_kind(x, "f"):
        return wide_float(x)
    return xp.float32 if xp.finfo(x.dtype).bits <= 32 else wide_float(x)


def _has_kind(x: Array, kinds: str) -> bool:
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
    """`x` as a NumPy array. For small results and messages, never for the data."""
    return library_of(x).to_host(x)


def as_real(x: Any, name: str, like: Array | None = None) -> Array:
    """Check that `x` holds real numbers, without copying an array or changing its dtype.

    Lists, numbers and data frames become arrays in the library of `like`, or else NumPy's.
    """
    if is_masked_array(x) and np.ma.is_masked(x):
        raise ValueError(
            f"{name} has masked entries. Fill them with NaN ({name}.filled(np.nan)) and fit with "
            'missing="pairwise".'
        )
    if isinstance(x, list | tuple) and x and hasattr(x[0], "iloc"):
        raise TypeError(
            f"{name} is a list of pandas objects, whose names would be lost. Join them into one "
            "data frame, or convert each with to_numpy() to match by position."
        )
    foreign = not is_array(x)
    if foreign or library(x) == "numpy":
        kind, sparse = type(x).__name__, hasattr(x, "toarray")
        x = _from_frame(x, name) if hasattr(x, "columns") else np.asarray(x)
        if x.ndim == 0 and x.dtype.kind in "OUS":
            raise TypeError(
                f"{name} must be an array of real numbers in memory, but it is a {kind}. "
                + (f"Pass {name}.toarray()." if sparse else "Check the order of the arguments.")
            )
    if not _has_kind(x, "fiub"):
        raise TypeError(
            f"{name} must hold real numbers, but its dtype is {x.dtype}. Convert text to numbers, "
            "and take the real part or the modulus of complex values."
        )
    return constant(x, like, result_float(like)) if foreign and like is not None else x


def _from_frame(frame: Any, name: str) -> Array:
    for column, dtype in zip(frame.columns, frame.dtypes, strict=True):
        if getattr(dtype, "kind", "f") not in "fiub":
            raise TypeError(
                f"Column {column!r} of {name} has dtype {dtype}, not real numbers. Drop it, or "
                "make it the index if it names the samples."
            )
    values = np.asarray(frame)
    # Mixed and nullable columns come out as objects.
    return frame.to_numpy(dtype=float, na_value=np.nan) if values.dtype == object else values


def as_float(x: Any, name: str, like: Array | None = None) -> Array:
    """`as_real`, then converted to the dtype of results. For arrays that are cheap to copy."""
    x = as_real(x, name, like)
    return cast(x, result_float(x))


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
