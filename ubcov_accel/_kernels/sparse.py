"""The data functions of `portable` for a `csr_array` with no duplicate entry, in O(nnz + nK + p).

The implicit zeros of a row contribute what a row of zeros would, minus the terms of the columns
that the row stores. That difference would cancel in a column with a large mean, but such a column
has few zeros. So a column that is more than half stored is `heavy`: its zeros are visited one by
one, which at most doubles its cost. The other columns are `light`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._backend.threads import in_slices
from .._backend.types import HostFloats
from .._partition.basis import norms
from .._partition.partition import Partition

if TYPE_CHECKING:
    from scipy.sparse import csr_array


# Sums about the first row are taken again, about the mean, if they cancel by more than this.
MAX_CANCELLATION = 1024


def column_moments(X: csr_array) -> tuple[HostFloats, HostFloats, HostFloats]:
    """As `portable.column_moments`."""
    return _moments(_CsrBuffers(X))[1:]


def block_sums(
    X: csr_array,
    partition: Partition,
    shift: HostFloats | None,
    weight: HostFloats | None,
    by_row: bool,
) -> tuple[HostFloats, HostFloats]:
    """As `portable.block_sums`."""
    entries = _CsrBuffers(X)
    counts = entries.column_sums(np.zeros(entries.p))[0]
    vectors = 0 if shift is None else shift, 0, 1 if weight is None else weight
    scores, within = _row_sums(entries, partition, counts, *vectors)
    return scores, within if by_row else within.sum(axis=0)


def centered_sums(X: csr_array, partition: Partition) -> tuple[HostFloats, ...]:
    """As `portable.centered_sums`."""
    entries = _CsrBuffers(X)
    counts, origin, offset, _ = _moments(entries)
    scores, within = _row_sums(entries, partition, counts, origin, offset, 1)
    return origin, offset, scores, within.sum(axis=0)


class _CsrBuffers:
    """The table's buffers, in the types for which the loops are compiled."""

    def __init__(self, X: csr_array) -> None:
        from .cpu import sparse_loops  # loads numba

        self.loops, (self.n, self.p) = sparse_loops, X.shape
        self.starts = np.ascontiguousarray(X.indptr, np.int64)
        self.columns = np.ascontiguousarray(X.indices, np.int32)
        self.values = np.ascontiguousarray(X.data, np.float64)

    def first_row(self) -> HostFloats:
        row, stop = np.zeros(self.p), self.starts[1]
        row[self.columns[:stop]] = self.values[:stop]
        return row

    def column_sums(self, origin: HostFloats) -> HostFloats:
        """Each column's count of stored entries, and their sum and squares about `origin`."""
        # The strips depend on the sizes alone, so that every run gives the same bits.
        size = len(self.values)
        strips = min(8, 1 + size // (16 * self.p))
        sums = np.zeros((strips, self.p, 3))

        def add(some: slice) -> None:
            for i in range(some.start, some.stop):
                at = slice(size * i // strips, size * (i + 1) // strips)
                self.loops.column_sums(self.columns[at], self.values[at], origin, sums[i])

        in_slices(add, strips, size + 1)
        total: HostFloats = sums.sum(axis=0).T
        return total


def _moments(entries: _CsrBuffers) -> tuple[HostFloats, HostFloats, HostFloats, HostFloats]:
    _, origin, offset, squares = moments = _moments_about(entries, entries.first_row())
    if (entries.n * offset * offset > MAX_CANCELLATION * squares).any():
        return _moments_about(entries, origin + offset)
    return moments


def _moments_about(
    entries: _CsrBuffers, origin: HostFloats
) -> tuple[HostFloats, HostFloats, HostFloats, HostFloats]:
    counts, sums, powers = entries.column_sums(origin)
    zeros = entries.n - counts
    offset = (sums - zeros * origin) / entries.n
    squares = powers + zeros * origin * origin - entries.n * offset * offset
    return counts, origin, offset, np.maximum(squares, 0)


def _row_sums(
    entries: _CsrBuffers, partition: Partition, counts: HostFloats, *vectors: HostFloats | float
) -> tuple[HostFloats, HostFloats]:
    """Scores and squares (n, K) of (X - origin - offset) * weight. `vectors` are those three."""
    origin, offset, weight = (np.broadcast_to(vector, entries.p) for vector in vectors)
    n, p, K, codes = entries.n, entries.p, partition.n_communities, partition.codes
    light, weight = 2 * counts <= n, weight * partition.signs
    heavy = np.flatnonzero(~light).astype(np.int32)
    slots = np.full(p, len(heavy), np.int32)
    slots[heavy] = np.arange(len(heavy))

    at_zero = np.where(light, -(origin + offset) * weight, 0)
    number = np.bincount(codes, light, K)
    level = np.bincount(codes, at_zero, K) / np.maximum(number, 1)
    excess = np.where(light, at_zero - level[codes], 0)
    totals = (np.bincount(codes, x, K) for x in (excess, excess * excess))
    blocks = np.stack(
        [partition.sizes, level, number, *totals, norms(partition)], axis=1, dtype=np.float64
    )
    table = np.stack([origin, offset, weight, excess], axis=1)
    scores, within = np.empty((n, K)), np.empty((n, K))

    def reduce_rows(rows: slice) -> None:
        starts = entries.starts[rows.start : rows.stop + 1]
        longest = np.diff(starts).max() + len(heavy)
        row = np.empty(longest), np.empty(longest, np.uint32)
        entries.loops.row_sums(
            *(starts, entries.columns, entries.values),
            *(codes, slots, heavy, table, blocks, scores[rows], within[rows]),
            (*row, np.full(len(heavy) + 1, -1, np.int64), np.zeros((K, 4))),
        )

    in_slices(reduce_rows, n, len(entries.values) + n * K)
    return scores, within
