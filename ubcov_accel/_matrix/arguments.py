"""Checks of what users pass to a matrix."""

import math
from typing import Any

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, cast, guard, namespace
from .._backend.checks import converting
from .._backend.errors import InputError
from .._containers.adapters import shape_of
from .._containers.conversion import as_float, as_real
from .._inputs.validation import all_finite, in_feature_order
from .._partition.partition import Partition


def common_batch(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape to which these batch shapes broadcast. The keywords name them in the error."""
    if not any(shapes.values()):
        return ()
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise InputError(
            f"The batch axes do not broadcast: {listed}.",
            "Give each of those axes the same length, or length 1.",
        ) from None


def checked_factor(factor: Any, like: Array) -> Array:
    """A finite number, or one for each batch member, in the dtype of `like`."""
    factor = factor.item() if isinstance(factor, np.generic) else factor
    factor = as_float(factor, "The factor", like)
    xp = namespace(factor, like)
    if factor.ndim and factor.shape != like.shape[:-1]:
        raise InputError(
            "A matrix is scaled by a number, or by one for each batch member, but the factor's "
            f"shape is {tuple(factor.shape)}.",
            "Use @ for products with vectors.",
        )
    cause = "A matrix cannot be scaled by NaN or infinity, or divided by zero."
    error = InputError(cause, "Use a finite factor.")
    return guard(cast(factor, like.dtype), xp.isfinite(factor), lambda: error)


def checked_exponent(exponent: Any) -> float:
    """A finite number that is known now, because it decides how the power is computed."""
    with converting("The exponent", "one number, and under jax.jit a static one"):
        value = float(exponent)
    if not math.isfinite(value):
        raise InputError(f"The exponent must be finite, got {value}.", "Pass a finite number.")
    return value


def as_vectors(x: Any, name: str, partition: Partition, like: Array, axis: int) -> Array:
    """`x` as rows (..., m, p), from one vector or from vectors that run along `axis` (-1 or -2)."""
    x = as_real(in_feature_order(x, partition, axis), name, like)
    namespace(x, like)
    if x.ndim == 0 or 0 in x.shape or x.shape[max(axis, -x.ndim)] != partition.n_features:
        layout = "(..., n, p)" if axis == -1 else "(..., p, m)"
        transposed = partition.n_features in x.shape[-2:] and 0 not in x.shape
        raise InputError(
            f"{name} must have shape (p,) or {layout} with p = {partition.n_features:,}, but its "
            f"shape is {tuple(x.shape)}.",
            "Transpose it." if transposed else "Give at least one vector, with every feature.",
        )
    return x[None, :] if x.ndim == 1 else x if axis == -1 else linalg.transpose(x)


def as_mean(mean: Any, partition: Partition, like: Array) -> Array:
    """A finite mean of shape (..., p)."""
    vectors = as_vectors(mean, "mean", partition, like, -1)
    if not all_finite(vectors):
        raise InputError("mean has NaN or infinity.", "Give a finite mean for every feature.")
    return vectors[0, :] if is_vector(mean) else vectors


def n_bytes(shape: tuple[int, ...], like: Array) -> int:
    """The size of an array of this shape in the dtype of `like`."""
    return math.prod(shape) * int(namespace(like).finfo(like.dtype).bits) // 8


def is_vector(x: Any) -> bool:
    """Whether `x`, an array or a list, has one axis."""
    return (np.ndim(x) if isinstance(x, list | tuple | range) else len(shape_of(x))) == 1
