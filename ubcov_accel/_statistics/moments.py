"""Each column's mean and sum of squares in one pass, with weights on the rows or gaps if asked."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Array, cast, is_sparse, is_traced, namespace, quiet
from .._backend.autodiff import stop_gradient
from .._backend.linalg import matmul
from .._backend.row_tiles import row_slices, row_tiles
from .._inputs.row_variables import check_length
from .._inputs.source import Source
from .._inputs.tiles import concatenate, tile_error
from .._inputs.validation import all_finite
from .._kernels.dispatch import kernel_for, traced_weighted_sums
from .._partition.partition import Partition


class Moments(NamedTuple):
    """Column means (origin + offset) and the sums of squares about them, each (..., p).

    `n` is the number of rows. With weights or gaps it is an array (..., p): the total weight of
    the entries that each column has. Where that is zero, so are the mean and the squares.
    """

    n: Any
    origin: Array
    offset: Array
    squares: Array


def column_moments(
    source: Source, partition: Partition, weights: Array | None = None, skip_nan: bool = False
) -> Moments:
    """One pass for the columns' `Moments`. The partition names a bad feature.

    `weights` (..., n) are not negative, and lie beside the data in the wide float. With
    `skip_nan`, NaN is a gap and not an error.
    """
    return source.run(MomentsPass(partition, weights, skip_nan))


@dataclasses.dataclass
class MomentsPass:
    """Gives the columns' `Moments`. Without weights and gaps, the tuned kernels do the work."""

    partition: Partition
    weights: Array | None = None
    skip_nan: bool = False

    def tile(self, X: Array, row: int, column: int) -> Moments:
        weights = None if self.weights is None else self.weights[..., row : row + X.shape[-2]]
        if self.weights is not None and row + X.shape[-2] > self.weights.shape[-1]:
            check_length(self.weights.shape[-1], row + X.shape[-2], "weights")  # of a stream
        with quiet():
            if weights is None and not self.skip_nan:
                moments = Moments(X.shape[-2], *kernel_for(X).column_moments(X))
            elif is_sparse(X):
                moments = _sparse_moments(X, weights, self.skip_nan)
            elif weights is not None and is_traced(weights) and not self.skip_nan:
                moments = _traced_moments(X, weights)
            else:
                moments = _dense_moments(X, weights, self.skip_nan)
        # Infinity less an infinite origin is NaN, which the squares would skip as a gap.
        if not all_finite(moments.squares) or (self.skip_nan and not all_finite(moments.origin)):
            raise tile_error(without_nan(X) if self.skip_nan else X, self.partition, row, column)
        return moments

    def across(self, parts: Iterable[Moments]) -> Moments:
        counts, *vectors = zip(*parts, strict=True)
        n = counts[0] if isinstance(counts[0], int) else concatenate(counts, -1)
        return Moments(n, *(concatenate(pieces, -1) for pieces in vectors))

    def band(self, part: Moments) -> Moments:
        return part

    def down(self, bands: Iterable[Moments]) -> Moments:
        return functools.reduce(merge_moments, bands)


def merge_moments(first: Moments, second: Moments) -> Moments:
    """The moments of both sets of rows together."""
    n = first.n + second.n
    gap = (second.origin - first.origin) + (second.offset - first.offset)
    if isinstance(n, int):
        squares = first.squares + second.squares + gap * gap * (first.n * second.n / n)
        return Moments(n, first.origin, first.offset + gap * (second.n / n), squares)
    # The heavier part keeps its origin, because that of an empty part is not near the data.
    xp, heavier, step = namespace(gap), first.n >= second.n, gap / _divisor(n)
    ahead, behind = step * second.n, step * first.n
    return Moments(
        n,
        xp.where(heavier, first.origin, second.origin),
        xp.where(heavier, first.offset + ahead, second.offset - behind),
        first.squares + second.squares + ahead * behind * n,
    )


def without_nan(X: Any) -> Array:
    """A dense or sparse tile with zeros in place of NaN."""
    if not is_sparse(X):
        return namespace(X).where(namespace(X).isnan(X), 0.0, X)
    filled: Array = type(X)((without_nan(X.data), X.indices, X.indptr), X.shape)
    return filled


def _dense_moments(X: Array, weights: Array | None, skip_nan: bool) -> Moments:
    """Two reads of X, a few rows at a time: for a rounded mean, and for the sums about it."""
    xp = namespace(X, weights)

    def total(values: Array, rows: slice) -> Array:
        if weights is None:
            return xp.sum(values, axis=-2)
        return matmul(weights[..., None, rows], values)[..., 0, :]

    n: Any = 0
    sums: Any = 0
    for rows, tile in zip(row_slices(X), row_tiles(X), strict=True):
        present = cast(~xp.isnan(tile), tile.dtype) if skip_nan else xp.ones_like(tile[..., :1])
        n += total(present, rows)
        sums += total(without_nan(tile) if skip_nan else tile, rows)
    n = xp.broadcast_to(n, sums.shape)
    origin = stop_gradient(sums / _divisor(n))
    sums = 0
    squares: Any = 0
    for rows, deviations in zip(row_slices(X), row_tiles(X, origin), strict=True):
        # NaN goes before any product is taken, which keeps gradients finite.
        deviations = without_nan(deviations) if skip_nan else deviations
        sums += total(deviations, rows)
        deviations *= deviations
        squares += total(deviations, rows)
    return _about_mean(n, origin, sums, squares)


def _traced_moments(X: Array, weights: Array) -> Moments:
    """`_dense_moments`, whose loops jit would unroll into a program that holds copies of X."""
    xp, sums = namespace(X), traced_weighted_sums(X, weights, None)[0]
    n = xp.broadcast_to(xp.sum(weights, axis=-1, keepdims=True), sums.shape)
    origin = stop_gradient(sums / _divisor(n))
    return _about_mean(n, origin, *traced_weighted_sums(X, weights, origin))


def _sparse_moments(X: Any, weights: Array | None, skip_nan: bool) -> Moments:
    """The moments of a `csr_array` in O(nnz + p). A column's implicit zeros enter as one term."""
    by_row = np.ones(X.shape[0]) if weights is None else np.asarray(weights)
    columns, by_entry = X.indices, np.repeat(by_row, np.diff(X.indptr))
    values = X.data.astype(np.float64, copy=False)

    def total(entries: Any) -> Any:
        return np.bincount(columns, entries, X.shape[1])

    # A difference of weights would leave rounding in a full column, which a large mean magnifies.
    has_zeros = total(by_entry > 0) < np.count_nonzero(by_row)
    zeros = has_zeros * np.maximum(by_row.sum() - total(by_entry), 0)
    if skip_nan:
        by_entry, values = by_entry * ~np.isnan(values), without_nan(values)
    n = zeros + total(by_entry)
    origin = total(by_entry * values) / _divisor(n)
    deviations = values - origin[columns]
    weighted = by_entry * deviations
    sums = total(weighted) - zeros * origin
    return _about_mean(n, origin, sums, total(weighted * deviations) + zeros * origin * origin)


def _about_mean(n: Array, origin: Array, sums: Array, squares: Array) -> Moments:
    """Moments from the sums and squares of the deviations from `origin`, a rounded mean."""
    offset = sums / _divisor(n)
    squares = squares - sums * offset
    return Moments(n, origin, offset, namespace(squares).where(squares < 0, 0.0, squares))


def _divisor(n: Array) -> Array:
    return namespace(n).where(n == 0, 1.0, n)
