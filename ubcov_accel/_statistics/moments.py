"""Each column's mean and sum of squares in one pass, with weights on the rows or gaps if asked."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Array, cast, is_sparse, namespace, quiet
from .._backend.autodiff import stop_gradient
from .._backend.linalg import matmul
from .._backend.row_tiles import row_slices, row_tiles
from .._inputs.source import Source
from .._inputs.tiles import concatenate, tile_error
from .._inputs.validation import all_finite
from .._kernels.dispatch import kernel_for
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
        with quiet():
            if weights is None and not self.skip_nan:
                moments = Moments(X.shape[-2], *kernel_for(X).column_moments(X))
            elif is_sparse(X):
                moments = _sparse_moments(X, weights, self.skip_nan)
            else:
                moments = self.down(
                    _dense_moments(
                        x, weights if weights is None else weights[..., at], self.skip_nan
                    )
                    for at, x in zip(row_slices(X), row_tiles(X), strict=True)
                )
        if not all_finite(moments.squares):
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
    xp = namespace(X, weights)

    def total(values: Array) -> Array:
        if weights is None:
            return xp.sum(values, axis=-2)
        return matmul(weights[..., None, :], values)[..., 0, :]

    if skip_nan:
        present = ~xp.isnan(X)
        X = xp.where(present, X, 0.0)  # before any arithmetic, to keep gradients finite
        mask = cast(present, X.dtype)
    sums = total(X)
    n = total(mask) if skip_nan else xp.broadcast_to(total(xp.ones_like(X[..., :1])), sums.shape)
    divisor = _divisor(n)
    origin = stop_gradient(sums / divisor)
    deviations = X - origin[..., None, :]
    if skip_nan:
        deviations *= mask
    offset = total(deviations) / divisor
    deviations *= deviations
    return _about_mean(n, origin, offset, total(deviations))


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
    offset = (total(weighted) - zeros * origin) / _divisor(n)
    return _about_mean(n, origin, offset, total(weighted * deviations) + zeros * origin * origin)


def _about_mean(n: Array, origin: Array, offset: Array, squares: Array) -> Moments:
    """Moments from the squares about `origin`, a rounded mean that `offset` corrects."""
    squares = squares - n * offset * offset
    return Moments(n, origin, offset, namespace(squares).where(squares < 0, 0.0, squares))


def _divisor(n: Array) -> Array:
    return namespace(n).where(n == 0, 1.0, n)
