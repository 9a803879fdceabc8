"""The distance between a fitted matrix and any other, for `UBCovariance.error_norm`."""

import math
from typing import Any, Literal

import numpy as np

from .._backend.arrays import Array, constant, is_sparse, namespace, take
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._backend.row_tiles import slices
from .._containers.conversion import as_real
from .._inputs.stores import TILE
from .._inputs.validation import in_feature_order
from .._matrix.operator import Operator
from .._matrix.uniform import UBMatrix
from .._partition.labels import match, must_match
from .._partition.partition import same_blocks


def error_norm(ours: Operator, other: Any, norm: Literal["frobenius", "spectral"]) -> float:
    """The norm of `other - ours`. `other` is an array, a frame, a sparse matrix or one of ours."""
    part, like, p = ours.partition, ours._like, ours.partition.n_features
    order = np.arange(p)  # the place in `other` of each of our features
    if structured := isinstance(other, Operator):
        names = other.partition.features
        if names and part.features and must_match(names, part.features):
            order = match(names, part.features)
        elif (
            isinstance(ours, UBMatrix)
            and isinstance(other, UBMatrix)
            and same_blocks(part, other.partition)
        ):
            return float((other - ours).norm(norm))
    elif is_sparse(other):
        other = other.tocsc()
    else:
        other = in_feature_order(in_feature_order(other, part), part, -2)
        other = as_real(other, "comp_cov", like)
    if tuple(other.shape) != (p, p):
        raise InputError(
            f"comp_cov must have shape ({p}, {p}), but has {tuple(other.shape)}.",
            "Compare with one matrix of the same features.",
        )

    def units(places: Any) -> Array:
        return constant(np.arange(p)[:, None] == places, like)

    def errors(columns: slice) -> Array:
        if structured:
            theirs = take(other @ units(order[columns]), order, -2)
        else:
            theirs = other[:, columns].toarray() if is_sparse(other) else other[:, columns]
        difference: Array = constant(theirs, like) - ours @ units(np.arange(p)[columns])
        return difference

    xp, tiles = namespace(like), map(errors, slices(p, max(1, TILE // p)))
    if norm == "frobenius":
        return math.sqrt(sum(float(xp.sum(tile * tile)) for tile in tiles))
    require_memory(32 * p * p, "The spectral norm", 'Use norm="frobenius".', like)
    return float(xp.linalg.svdvals(xp.concat(list(tiles), axis=1))[0])
