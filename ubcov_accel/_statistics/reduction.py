"""From a `Dataset` to statistics, or to the table of its rows."""

import dataclasses
import math
from typing import NamedTuple

from .._backend.arrays import Array, namespace, quiet
from .._backend.linalg import diagonal, matmul, outer
from .._backend.memory import require_memory
from .._inputs.dataset import Dataset, prepare
from .._inputs.design import check_rows
from .._inputs.opening import Data
from .._inputs.residuals import Residuals
from .._inputs.row_variables import check_length
from .._inputs.source import InMemory, Source
from .._inputs.validation import unit_weights
from .._inputs.weights import effective_rows, unbiased
from .._partition.basis import sizes, to_means
from .._partition.partition import Labels, Partition
from .explained import varying_scores
from .missing import available_rows
from .moments import column_moments
from .passes import RowsPass, StatisticsPass
from .row_table import RowTable
from .statistics import Statistics, compact, reduce_array, require_scores, scatter, scores_of


class Reduction(NamedTuple):
    """Statistics of the data, or of their residuals, standardised if there is a `scale`."""

    stats: Statistics
    scale: Array | None = None  # (..., p)
    rows: RowTable | None = None
    residuals: Residuals | None = None


def reduce_dataset(
    data: Dataset, keep_scores: bool = False, by_row: bool = False, check: bool = True
) -> Reduction:
    """Reduce in one pass, or in two if the columns must be scaled or the rows kept apart.

    Without `keep_scores` or `by_row`, memory does not grow with the number of rows. Without
    `check`, NaN and infinity may reach the sums, and the caller raises `data.non_finite_error()`.
    """
    source, partition, center, residuals = data.source, data.partition, data.center, data.residuals
    shares, by_row = data.weights, by_row or data.weights is not None
    if isinstance(source, InMemory) and not (data.standardize or by_row):
        return Reduction(reduce_array(source.array, partition, center, check))
    copies = 4 if by_row else 3 * keep_scores
    _require_room(source, partition, copies)
    if not (data.standardize or by_row or residuals):
        job = StatisticsPass(partition, center=center, keep_scores=keep_scores)
        return Reduction(source.run(job))
    origin = offset = shift = weight = None
    if residuals and not data.standardize:  # their mean is zero already, so that pass is spared
        origin = offset = 0 * residuals.mean
    else:
        moments = column_moments(source, partition, shares)
        _require_room(source, partition, copies)  # a stream's n is known only now
        if shares is None:
            df: int | Array = check_rows(moments.n, center, n_covariates=data.n_covariates)
        else:
            check_length(shares.shape[-1], source.shape[-2], "weights")
            df = 1 - int(center) / effective_rows(shares)
        mean = moments.origin + moments.offset
        if center:
            origin, offset, shift = moments.origin, moments.offset, mean
        if data.standardize:
            squares = moments.squares if center else moments.squares + moments.n * mean**2
            size = data.rounding_size(mean) if center else None
            weight = unit_weights(squares / df, size, source.dtype, partition)
    within = rows = None
    if by_row:
        scores, within = source.run(RowsPass(partition, shift, weight, by_row=True))
        xp, n = namespace(within), scores.shape[-2]
        if shares is None:
            total = xp.sum(within, axis=-2)
        else:
            total = (n - center) * matmul(unbiased(shares, center)[..., None, :], within)[..., 0, :]
        stats = Statistics(partition, n, center, source.dtype, origin, offset, total, scores)
    else:
        stats = source.run(StatisticsPass(partition, shift, weight, keep_scores=keep_scores))
    # The shift was the mean only up to rounding, so the scores are centred again.
    if (kept := stats._scores) is not None and center:
        if shares is None:
            kept = kept - namespace(kept).mean(kept, axis=-2, keepdims=True)
        else:
            kept = kept - matmul(shares[..., None, :], kept)
    stats = dataclasses.replace(
        stats,
        _scores=kept,
        center=center,
        _dtype=source.dtype,
        _origin=origin,
        _offset=offset,
        _n_covariates=data.n_covariates,
        _weights=shares,
    )
    if residuals:
        stats = _without_explained(stats, residuals, weight)
    if within is not None:
        counts = namespace(within).broadcast_to(sizes(partition, within), within.shape)
        rows = RowTable(to_means(scores_of(stats), partition), within, counts)
    return Reduction(stats, None if weight is None else 1 / weight, rows, residuals)


def _without_explained(stats: Statistics, residuals: Residuals, weight: Array | None) -> Statistics:
    """The statistics with zeros for the scores that are only rounding."""
    xp, scores = namespace(stats._within), stats._scores
    with quiet():
        squares = diagonal(scatter(stats)) if scores is None else xp.sum(scores**2, axis=-2)
    if (keep := varying_scores(squares / stats.n, residuals, weight, stats.partition)) is None:
        return stats
    if scores is None:
        return dataclasses.replace(stats, _scatter=scatter(stats) * outer(keep, keep))
    return dataclasses.replace(stats, _scores=scores * keep[..., None, :])


def row_table(data: Dataset) -> RowTable:
    """Each row's mean, squares and count in each community."""
    if data.pairwise:
        return available_rows(data)[2]
    rows = reduce_dataset(data, by_row=True).rows
    assert rows is not None
    return rows


def _require_room(source: Source, partition: Partition, copies_of_scores: int) -> None:
    """Refuse, before the pass, to keep more than memory holds."""
    # An array in memory is one tile, whose scores are checked when they are made.
    if isinstance(source, InMemory) or (n := source.shape[-2]) is None:
        return
    if copies_of_scores:
        return require_scores(source, partition, copies_of_scores)
    K = partition.n_communities
    n_bytes = 24 * math.prod(source.shape[:-2]) * K * min(n, K)
    what = f"A fit of {n:,} rows with {K:,} communities"
    require_memory(n_bytes, what, "Use fewer communities or rows.")


def reduce(X: Data, partition: Labels, *, center: bool = True) -> Statistics:
    """Reduce rows of data to statistics that merge exactly with those of other rows.

    One read of X and O(nK²) more.

    Parameters
    ----------
    X : array of shape (..., n, p), or any other input of `fit`
    partition : Partition, or one label for each feature
    center : bool
        False if the mean is known to be zero.

    Examples
    --------
    >>> ub.reduce(np.eye(3), [0, 0, 1]).update(np.ones((2, 3))).n
    5
    """
    return compact(reduce_dataset(prepare(X, partition, center=center)).stats)
