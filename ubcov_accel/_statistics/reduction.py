"""From users' data and options to statistics: the entry that all estimators share."""

import dataclasses
import math
from typing import NamedTuple

from .._backend.arrays import Array, namespace
from .._backend.checks import check_flag
from .._backend.memory import require_memory
from .._inputs.opening import Data, open_data
from .._inputs.source import InMemory, Source
from .._inputs.validation import unit_weights
from .._partition.partition import Labels, Partition
from .design import check_rows
from .passes import MomentsPass, RowsPass, StatisticsPass
from .statistics import Moments, Statistics, compact, require_scores


class Reduced(NamedTuple):
    """Statistics of the data, standardised if `scale` (..., p) is not None."""

    stats: Statistics
    scale: Array = None
    within_by_row: Array = None  # (..., n, K)


def rereader(standardize: bool, robust: bool = False) -> str | None:
    """The option, if any, that makes `reduce_source` read the data twice."""
    standardize, robust = check_flag(standardize, "standardize"), check_flag(robust, "robust")
    return "standardize=True" if standardize else "robust=True" if robust else None


def column_moments(source: Source, partition: Partition) -> Moments:
    """One pass for the column means and squares. The partition names a bad feature."""
    return source.run(MomentsPass(partition))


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
    _require_room(source, partition, 4 if by_row else 3 * keep_scores)
    if not (standardize or by_row):
        job = StatisticsPass(partition, center=center, keep_scores=keep_scores)
        return Reduced(source.run(job))
    source.require_second_pass("standardize=True" if standardize else "robust=True")
    n, origin, offset, squares = column_moments(source, partition)
    _require_room(source, partition, 4 if by_row else 3 * keep_scores)  # a stream's n is now known
    df, mean, weight = check_rows(n, center), origin + offset, None
    shift, means = (mean, (origin, offset)) if center else (None, (None, None))
    if standardize:
        variance = (squares if center else squares + n * mean * mean) / df
        weight = unit_weights(variance, shift, source.dtype, partition)
    scale = None if weight is None else 1 / weight
    if not by_row:
        stats = source.run(StatisticsPass(partition, shift, weight, keep_scores=keep_scores))
        stats = dataclasses.replace(stats, center=center, _origin=means[0], _offset=means[1])
        return Reduced(stats, scale)
    scores, within = source.run(RowsPass(partition, shift, weight, by_row=True))
    total = namespace(within).sum(within, axis=-2)
    stats = Statistics(partition, n, center, source.dtype, *means, total, scores)
    return Reduced(stats, scale, within)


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
