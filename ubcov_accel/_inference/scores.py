"""Each sample's score in each community, and how closely each feature follows that score."""

import math

import numpy as np

from .._backend.arrays import Array, cast, is_traced, namespace, quiet, to_host
from .._backend.errors import warn
from .._backend.row_tiles import row_slices, row_tiles
from .._backend.types import ArrayLike
from .._inputs.dataset import Dataset, Missing, prepare
from .._inputs.design import check_rows
from .._inputs.opening import Data
from .._partition.basis import expand, to_means
from .._partition.partition import Labels, Partition, pooled_singletons
from .._statistics.reduction import reduce_dataset, row_table
from .._statistics.statistics import scores_of

_MANY_OPPOSED = 0.03  # the share of the features that must clearly oppose, for a caution


def scores(
    X: Data,
    partition: Labels,
    *,
    standardize: bool = False,
    missing: Missing = "raise",
    covariates: ArrayLike | None = None,
) -> Array:
    """Each sample's mean over the centred features of each community, shape (..., n, K). O(np).

    The columns are in the order of `partition.names`, and features count with their signs. The
    arguments are those of `fit`. With gaps, a score is the mean of the values that are there, and
    is 0 if there are none.

    Examples
    --------
    >>> ub.scores([[1, 3, 5], [3, 5, 1]], ["x", "x", "y"])
    array([[-1.,  2.],
           [ 1., -2.]])
    """
    data = prepare(X, partition, standardize=standardize, missing=missing, covariates=covariates)
    return cast(block_means(data), data.raw.dtype)


def membership(
    X: Data,
    partition: Labels,
    *,
    standardize: bool = False,
    missing: Missing = "raise",
    covariates: ArrayLike | None = None,
) -> Array:
    """Each feature's correlation with its community's score, shape (..., p). O(np).

    A community's hubs are its features with the largest values in size. The order is that of the
    columns of X, and the arguments are those of `scores`. A feature that is constant, or
    that the covariates explain wholly, gets 0.

    A feature opposes its community if this has the other sign than its entry in `partition.signs`.
    If many do, it warns. `Partition.from_labels(labels, signs=np.where(result < 0, -1, 1))` then
    turns them round.

    Examples
    --------
    >>> X = [[1, 1, 2], [2, 4, 1], [3, 3, 3]]
    >>> ub.membership(X, [0, 0, 0]).round(2)
    array([0.99, 0.74, 0.4 ])
    """
    data = prepare(
        X,
        partition,
        standardize=standardize,
        missing=missing,
        covariates=covariates,
        task="membership",
        rereads=True,
    )
    means = block_means(data)
    result = score_correlations(data, means)
    if result.ndim == 1 and not is_traced(result):
        for caution in opposition(result, data.partition, means.shape[0])[1].values():
            warn(caution)
    return cast(result, data.raw.dtype)


def block_means(data: Dataset) -> Array:
    """What `scores` returns, shape (..., n, K), in the wide dtype."""
    if data.pairwise:
        return row_table(data).means
    stats = reduce_dataset(data, keep_scores=True).stats
    check_rows(stats.n, True)
    return to_means(scores_of(stats), data.partition)


def score_correlations(data: Dataset, means: Array) -> Array:
    """Each column's correlation with its community's `means`, over the rows that it has."""
    source, partition = data.source, data.partition
    xp, zeros = namespace(means), expand(0 * means[..., 0, :], partition)
    sums, origin = [zeros] * 6, zeros - xp.inf
    for first, chunk in source.numbered_chunks():
        for rows, tile in zip(row_slices(chunk), row_tiles(chunk), strict=True):
            present = ~xp.isnan(tile)
            # Summing about one of each column's own values avoids cancellation, and gives exactly 0
            # for a constant column.
            top = xp.max(xp.where(present, tile, -xp.inf), axis=-2)
            origin = xp.where(xp.isfinite(origin), origin, top)
            x, mask = xp.where(present, tile - origin[..., None, :], 0.0), cast(present, tile.dtype)
            y = mask * expand(means[..., first + rows.start : first + rows.stop, :], partition)
            terms = mask, x, y, x * x, y * y, x * y
            sums = [total + xp.sum(z, axis=-2) for total, z in zip(sums, terms, strict=True)]
    n, x, y, xx, yy, xy = sums
    with quiet():
        of_x, of_y = xx - x * x / n, yy - y * y / n
        varies = (of_x > 0) & (of_y > 0)
        spread = xp.sqrt(xp.where(varies, of_x, 1.0)) * xp.sqrt(xp.where(varies, of_y, 1.0))
        return xp.clip(cast(varies, xx.dtype) * (xy - x * y / n) / spread, -1.0, 1.0)


def opposition(values: Array, partition: Partition, n: int) -> tuple[int, dict[str, str]]:
    """How many features have a membership against their sign, and the caution if they are many."""
    aligned = to_host(values) * partition.signs
    count, assigned = int((aligned < 0).sum()), partition.n_features - partition.n_singletons
    # Features that follow no community fall on either side of 0, so only clear cases count.
    if np.sum(aligned < -min(2.5 / math.sqrt(n), 0.9)) <= _MANY_OPPOSED * assigned:
        return count, {}
    return count, {
        "opposed": f"{count:,} of the {assigned:,} features in communities oppose their "
        "community's score, so their covariances cancel in its averages. Give them signs: "
        "Partition.from_labels(labels, signs=np.where(membership(X, labels) < 0, -1, 1))."
    }


def assigned_communities(partition: Partition) -> tuple[Partition, int, list[str]]:
    """The partition with its singletons as one last community, the count of the others, and a note.

    Tests are about the assigned communities, and thousands of singletons would swamp them.
    """
    count = partition.n_communities - partition.n_singletons
    if count in (0, partition.n_communities):
        return partition, partition.n_communities, []
    note = f"The {partition.n_singletons:,} unassigned features are left out."
    return pooled_singletons(partition), count, [note]
