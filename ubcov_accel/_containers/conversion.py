"""From a container, a tensor or a list to an array of real numbers."""

from typing import Any

import numpy as np

from .._backend.arrays import (
    Array,
    cast,
    constant,
    has_kind,
    is_array,
    is_masked_array,
    library,
    result_float,
    to_host,
)
from .._backend.checks import converting
from .._backend.errors import InputError, InputTypeError
from .adapters import dense_values, is_container


def as_real(x: object, name: str, like: Array | None = None) -> Array:
    """Check that `x` holds real numbers, without copying an array or changing its dtype.

    Lists, numbers, containers and tensors become arrays in the library of `like`, or else NumPy's.
    """
    if type(x) is np.ndarray and x.dtype.kind in "fiub":
        return x
    foreign, kind = not is_array(x), type(x).__name__
    if isinstance(x, list | tuple) and x and is_container(x[0]):
        raise InputTypeError(
            f"{name} is a list of {library(x[0])} objects, whose names would be lost.",
            "Join them into one table, or convert each with to_numpy() to match by position.",
        )
    given = dense_values(x, name) if is_container(x) else x
    refuse_masked(given, name)
    values: Any = given
    if not is_array(given) or library(given) == "numpy":
        with converting(name, "an array, or lists of one length"):
            values = to_host(given)
    if library(values) == "numpy" and values.ndim == 0 and values.dtype.kind in "OUS":
        sparse = hasattr(x, "toarray")
        raise InputTypeError(
            f"{name} must be an array of real numbers in memory, but it is a {kind}. "
            + (f"Pass {name}.toarray()." if sparse else "Check the order of the arguments.")
        )
    if not has_kind(values, "fiub"):
        raise InputTypeError(
            f"{name} must hold real numbers, but its dtype is {values.dtype}.",
            "Convert text to numbers, and take the real part or the modulus of complex values.",
        )
    real: Array = values
    return constant(real, like, result_float(like)) if foreign and like is not None else real


def refuse_masked(x: object, name: str) -> None:
    """Refuse masked entries, in an array or in a list of rows, because NumPy would unmask them."""
    if isinstance(x, list | tuple) and x and not isinstance(x[0], int | float | np.generic):
        for row in x:
            refuse_masked(row, name)
    elif is_masked_array(x) and np.ma.is_masked(x):
        raise InputError(
            f"{name} has masked entries.",
            f'Fill them with NaN ({name}.filled(np.nan)) and fit with missing="pairwise".',
        )


def as_float(x: object, name: str, like: Array | None = None) -> Array:
    """`as_real`, then converted to the dtype of results. For arrays that are cheap to copy."""
    values = as_real(x, name, like)
    return cast(values, result_float(values))
