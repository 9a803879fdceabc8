"""Checks of what users pass to a matrix."""

import math
from typing import Any

import numpy as np

from .._backend import linalg
from .._backend.arrays import (
    Array,
    cast,
    guard,
    has_kind,
    indices,
    is_array,
    is_traced,
    namespace,
    take,
    to_host,
)
from .._backend.checks import converting
from .._backend.errors import BatchIndexError, InputError, InputTypeError
from .._containers.adapters import shape_of
from .._containers.conversion import as_float, as_real
from .._inputs.streams import Stream
from .._inputs.validation import all_finite, in_feature_order
from .._partition.labels import feature_names, match, must_match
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


def in_own_order(rows: Array, X: Any, partition: Partition) -> Array:
    """Rows in the partition's order of the features, put back in that of the named table X."""
    known, names = partition.features, feature_names(X.data if isinstance(X, Stream) else X)
    return take(rows, match(known, names)) if known and names and must_match(known, names) else rows


def as_mean(mean: Any, partition: Partition, like: Array) -> Array:
    """A finite mean of shape (..., p)."""
    vectors = as_vectors(mean, "mean", partition, like, -1)
    if not all_finite(vectors):
        raise InputError("mean has NaN or infinity.", "Give a finite mean for every feature.")
    return vectors[0, :] if is_vector(mean) else vectors


def as_mask(observed: Any, rows: Array, partition: Partition) -> Array:
    """The booleans `observed`, which must broadcast with `rows`, with an axis for the rows."""
    mask = as_real(in_feature_order(observed, partition), "observed")
    mask = mask if is_array(observed) and not isinstance(mask, np.ndarray) else indices(mask, rows)
    namespace(mask, rows)
    if not has_kind(mask, "b"):
        raise InputTypeError(
            f"observed must hold True or False, but its dtype is {mask.dtype}.",
            "Pass a comparison, such as ~isnan(X) or observed != 0.",
        )
    mask = mask[None, :] if mask.ndim == 1 else mask
    if mask.shape[-2:] not in (rows.shape[-2:], (1, rows.shape[-1])):
        raise InputError(
            f"observed has the shape {tuple(mask.shape)}, but X has {tuple(rows.shape)}.",
            "Give one value for each entry of X, or for each feature.",
        )
    return mask


def chosen_members(index: Any, batch: tuple[int, ...], like: Array) -> Array:
    """The flat positions, beside `like`, of the members of a batch that `index` chooses."""
    remedy = "An index chooses members of a batch. For some features, use subset(features)."
    if not batch:
        raise InputTypeError("This matrix has no batch axes.", remedy)
    parts: Any = index if isinstance(index, tuple) else (index,)
    members: Any = np.arange(math.prod(batch)).reshape(batch)
    if traced := [x for x in parts if is_traced(x)]:
        members = indices(members, traced[0])
    else:  # NumPy refuses a position that is out of range, which JAX and CuPy do not
        parts = tuple(to_host(x) if is_array(x) else x for x in parts)
    try:
        members = members[parts]
    except (IndexError, TypeError) as error:
        raise BatchIndexError(f"The batch has the shape {batch}: {error}.", remedy) from error
    chosen: Array = members if traced else indices(members, like)
    return chosen


def n_bytes(shape: tuple[int, ...], like: Array) -> int:
    """The size of an array of this shape in the dtype of `like`."""
    return math.prod(shape) * int(namespace(like).finfo(like.dtype).bits) // 8


def is_vector(x: Any) -> bool:
    """Whether `x`, an array or a list, has one axis."""
    return (np.ndim(x) if isinstance(x, list | tuple | range) else len(shape_of(x))) == 1
