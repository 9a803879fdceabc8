"""From users' data and options to statistics: the entry that all estimators share."""

import dataclasses
import math
from typing import NamedTuple

from .._backend.arrays import Array, namespace
from .._backend.checks import check_flag
from .._backend.memory import require_memory
from .._inputs.design import check_rows
from .._inputs.opening import Data, open_data
from .._inputs.residuals import Residuals
from .._inputs.source import InMemory, Source
from .._inputs.validation import unit_weights
from .._partition.partition import Labels, Partition
from .moments import column_moments
from .passes import RowsPass, StatisticsPass
from .statistics import Statistics, compact, reduce_array, require_scores


class Reduced(NamedTuple):
    """Statistics of the data, or of their residuals, standardised if there is a `scale`."""

    stats: Statistics
    scale: Array | None = None  # (..., p)
    within_by_row: Array | None = None  # (..., n, K)
    residuals: Residuals | None = None


def rereader(standardize: bool, robust: bool = False) -> str | None:
    """The option, if any, that makes `reduce_source` read the data twice."""
    standardize, robust = check_flag(standardize, "standardize"), check_flag(robust, "robust")
    return "standardize=True" if standardize else "robust=True" if robust else None


def reduce_source(
    source: Source,
    partition: Partition,
    center: bool,
    standardize: bool = False,
    keep_scores: bool = False,
    by_row: bool = False,
) -> Reduced:
    """Reduce in one pass, or in two if the columns must be scaled or the rows kept apart.

    Without `keep_scores` or `by_row`, memory does not grow with the number of rows.
    """
    copies = 4 if by_row else 3 * keep_scores
    _require_room(source, partition, copies)
    residuals = source if isinstance(source, Residuals) else None
    if not (standardize or by_row or residuals):
        if isinstance(source, InMemory):
            return Reduced(reduce_array(source.array, partition, center))
        job = StatisticsPass(partition, center=center, keep_scores=keep_scores)
        return Reduced(source.run(job))
    n_covariates = residuals.basis.shape[1] if residuals else 0
    origin = offset = shift = weight = None
    if residuals and not standardize:  # their mean is zero already, so that pass is spared
        origin = offset = 0 * residuals.mean
    else:
        source.require_second_pass("standardize=True" if standardize else "robust=True")
        n, *mean, squares = column_moments(source, partition)
        _require_room(source, partition, copies)  # a stream's n is known only now
        df = check_rows(n, center, n_covariates=n_covariates)
        if center:
            (origin, offset), shift = mean, mean[0] + mean[1]
        if standardize:
            squares = squares if center else squares + n * (mean[0] + mean[1]) ** 2
            size = residuals.magnitude() if residuals else shift
            weight = unit_weights(squares / df, size, source.dtype, partition)
    within = None
    if by_row:
        scores, within = source.run(RowsPass(partition, shift, weight, by_row=True))
        total, n = namespace(within).sum(within, axis=-2), scores.shape[-2]
        stats = Statistics(partition, n, center, source.dtype, origin, offset, total, scores)
    else:
        stats = source.run(StatisticsPass(partition, shift, weight, keep_scores=keep_scores))
    if (kept := stats._scores) is not None and center:  # the shift was a rounded mean
        kept = kept - namespace(kept).mean(kept, axis=-2, keepdims=True)
    stats = dataclasses.replace(
        stats,
        _scores=kept,
        center=center,
        _dtype=source.dtype,
        _origin=origin,
        _offset=offset,
        _n_covariates=n_covariates,
    )
    return Reduced(stats, None if weight is None else 1 / weight, within, residuals)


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
    source, partition = open_data(X, partition)
    return compact(reduce_source(source, partition, check_flag(center, "center")).stats)
