"""The portable kernel on dense tiles of a `csr_array`, in O(np), for when numba cannot be used."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._backend.row_tiles import add_up, slices
from .._backend.types import Array, HostFloats
from .._partition.partition import Partition
from . import portable

if TYPE_CHECKING:
    from scipy.sparse import csr_array

TILE = 1 << 20


def _tiles(X: csr_array) -> Iterator[HostFloats]:
    return (X[rows].toarray() for rows in slices(X.shape[0], TILE // X.shape[1]))


def column_moments(X: csr_array) -> tuple[Array, ...]:
    """See `Kernel.column_moments`."""
    origin = X[:1].toarray()[0].astype(np.float64)
    offset = sum((tile - origin).sum(axis=0) for tile in _tiles(X)) / X.shape[0]
    squares = (np.square(tile - origin - offset).sum(axis=0) for tile in _tiles(X))
    return origin, offset, add_up(squares)


def block_sums(
    X: csr_array, partition: Partition, shift: Array | None, weight: Array | None, by_row: bool
) -> tuple[Array, ...]:
    """See `Kernel.block_sums`."""
    return _joined(
        [portable.block_sums(x, partition, shift, weight, True) for x in _tiles(X)], by_row
    )


def centered_sums(X: csr_array, partition: Partition) -> tuple[Array, ...]:
    """See `Kernel.centered_sums`."""
    origin, offset, _ = column_moments(X)
    parts = [portable.block_sums(x - origin, partition, offset, None, True) for x in _tiles(X)]
    return origin, offset, *_joined(parts, by_row=False)


def _joined(parts: list[tuple[Array, Array]], by_row: bool) -> tuple[Array, Array]:
    scores, within = map(np.concatenate, zip(*parts, strict=True))
    return scores, within if by_row else within.sum(axis=0)
