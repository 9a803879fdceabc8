"""The paper's estimator: the average of the sample covariance over each block."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import linalg
from .._backend.arrays import (
    Array,
    cast,
    constant,
    fails,
    guard,
    is_on_gpu,
    is_traced,
    namespace,
    quiet,
    to_host,
)
from .._backend.checks import check_flag, check_type
from .._backend.types import ArrayLike
from .._inputs.clusters import cluster_indicator
from .._inputs.dataset import Dataset, Missing, prepare
from .._inputs.design import check_rows
from .._inputs.opening import Data
from .._inputs.validation import overflow_error
from .._inputs.weights import unbiased
from .._matrix.blocks import core_from_b
from .._matrix.core import Core, DenseCore
from .._matrix.lowrank import LowRankCore
from .._matrix.packing import require_parameters
from .._matrix.uniform import UBMatrix, from_core
from .._partition.basis import placed
from .._partition.labels import sample_names
from .._partition.partition import Labels
from .._statistics.missing import available_rows
from .._statistics.reduction import Reduction, reduce_dataset
from .._statistics.row_table import RowTable
from .._statistics.statistics import Statistics, require_df, scatter
from .fitted import common_fields
from .plain_fit import Fit
from .sandwich import Sandwich


def fit(
    X: Data,
    partition: Labels,
    *,
    center: bool = True,
    standardize: bool = False,
    robust: bool = False,
    missing: Missing = "raise",
    covariates: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Fit:
    """Fit a uniform-block covariance matrix to data.

    It costs O(np + nK min(n, K)) time and O(nK + p) memory, and reads X once; twice with
    `standardize` or `robust`.

    Parameters
    ----------
    X : array of shape (..., n, p)
        Samples in rows; leading axes are batch axes. A data frame, a SciPy sparse matrix, a Dask,
        HDF5 or Zarr array, or an iterator of chunks of rows serves too.
    partition : Partition, or one label for each feature
    center : bool
        False if the mean is known to be zero.
    standardize : bool
        Divide each feature by its standard deviation, to fit the correlation matrix.
    robust : bool
        Give sandwich standard errors, which do not assume normal data.
    missing : {"raise", "pairwise"}
        Refuse NaN, or use the available pairs of values. That assumes that values are missing
        completely at random, costs O(np + nK²), and implies `robust`.
    covariates : array of shape (n, r), data frame or mapping of columns, optional
        Fit what is left after each feature's regression on these and an intercept, with one
        degree of freedom fewer for each. Text and categorical columns are categories. Rows are
        matched by name where both sides have names. It takes one more read of X, and O(npr).
    clusters : one label for each sample, optional
        Rows of one cluster may depend on each other, as the cells of a donor or a run of a time
        series do. The estimates stay the same, and errors and tests allow for it. It implies
        `robust`.
    weights : one number of at least 0 for each sample, optional
        Sampling weights, or a mixture's responsibilities. The estimate is the block averages of
        `np.cov(X.T, aweights=weights)`, so only ratios of weights matter. It implies `robust`,
        takes one more read of X, and excludes `covariates` and gaps. The weights may have the batch
        axes of X, and JAX may trace them.

    Examples
    --------
    >>> part = ub.Partition.from_sizes([30, 20])
    >>> X = ub.UBMatrix([1.0, 2.0], [[3.0, 1.0], [1.0, 2.0]], part).sample(5000)
    >>> ub.fit(X, part).covariance.b.round()
    array([[3., 1.],
           [1., 2.]])
    """
    robust = check_flag(robust, "robust") or clusters is not None or weights is not None
    data = prepare(
        X,
        partition,
        center=center,
        standardize=standardize,
        missing=missing,
        covariates=covariates,
        clusters=clusters,
        weights=weights,
        task="robust=True" if clusters is None else "clusters=",
        rereads=robust,
    )
    if data.pairwise:
        return _fit_pairwise(data)
    # NaN or infinity in X also reaches the estimates, so only those are checked.
    reduced = reduce_dataset(data, by_row=robust, check=False)
    covariance = plain_covariance(reduced.stats, data.non_finite_error)
    if reduced.rows is None:
        return Fit(covariance, **common_fields(reduced))
    require_df(reduced.stats, 2)
    return Fit(covariance, **common_fields(reduced), **_row_fields(data, reduced.rows))


def _row_fields(data: Dataset, rows: RowTable) -> dict[str, Any]:
    """What a robust fit keeps of its rows. The names of a stream's rows would cost a pass."""
    names, codes = sample_names(data.raw.container), data.clusters
    return {
        "_rows": rows,
        "_samples": names if isinstance(names, tuple) else None,
        "_clusters": None if codes is None else cluster_indicator(codes, rows.means),
    }


def _fit_pairwise(data: Dataset) -> Fit:
    partition, center, standardize = data.partition, data.center, data.standardize
    require_parameters(partition.n_communities, 24, 'missing="pairwise"')
    mean, scale, rows = available_rows(data)
    xp, dtype, n = namespace(mean), data.raw.dtype, rows.means.shape[-2]
    df = check_rows(n, center, 2, data.n_covariates)
    with quiet():
        pairs = Sandwich(rows, partition, n - df)
        a, core = cast(pairs.a, dtype), cast(core_from_b(pairs.a, pairs.b, partition), dtype)
    a = guard(a, xp.all(xp.isfinite(core), axis=(-2, -1)), overflow_error)
    covariance = from_core(a, DenseCore(core), partition)
    if scale is not None:  # variances and covariances came from different rows, so a + b is not 1
        covariance, scale = covariance.to_correlation(), cast(scale, dtype)
    mean, basis = cast(mean, dtype), data.residuals.basis if data.residuals else None
    return Fit(
        covariance,
        mean,
        scale,
        n,
        center,
        standardize,
        True,
        _design=basis,
        **_row_fields(data, rows),
    )


def fit_statistics(statistics: Statistics) -> Fit:
    """The fit of the rows that were reduced to `statistics`. O(p + K min(n, K)).

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(20, 3))
    >>> ub.fit_statistics(ub.reduce(X[:5], [0, 0, 1]).update(X[5:]))
    Fit(uniform-block covariance, n = 20, p = 3, K = 2)
    """
    check_type(statistics, "statistics", Statistics, "the result of reduce")
    return Fit(plain_covariance(statistics), **common_fields(Reduction(statistics)))


def estimate_a(stats: Statistics) -> Array:
    """The unbiased estimate of a, in the wide dtype; 0 for a community of one."""
    part, df = stats.partition, require_df(stats)

    def reciprocals() -> Any:
        return (part.sizes > 1) / (part.sizes - 1).clip(1)

    return stats._within * placed(part, "1 / (sizes - 1)", reciprocals, stats._within) / df


def plain_covariance(
    stats: Statistics, explain: Callable[[], Exception] = overflow_error
) -> UBMatrix:
    """The paper's estimator. Its core is dense, or low rank where K exceeds the df.

    `explain` gives the error for sums that are not finite.
    """
    xp, df = namespace(stats._within), require_df(stats)
    core: Core
    with quiet():
        a = cast(estimate_a(stats), stats._dtype)
        # The rank is that of the rows that centring leaves, or with weights that of all rows.
        rank = df + stats._n_covariates if stats._weights is None else stats.n
        if stats._scores is None or stats.partition.n_communities <= rank:
            core = DenseCore(cast(scatter(stats) / df, stats._dtype))
            size, divisor = core.diagonal(), 1
        elif stats._weights is not None:
            factors = unbiased(stats._weights, stats.center)[..., None]
            middle = cast(factors * linalg.identity(rank, factors), stats._dtype)
            core = LowRankCore(None, cast(stats._scores, stats._dtype), middle)
            size, divisor = core.diagonal(), 1
        else:
            # Centred scores sum to zero. So the first row is left out, with no copy of the others,
            # and the ones in `middle` put its products back.
            scores = cast(stats._scores, stats._dtype)
            factor = scores[..., stats.n - rank :, :]
            middle = constant((np.eye(rank) + stats.center) / df, factor)
            core = LowRankCore(None, factor, xp.broadcast_to(middle, (*a.shape[:-1], rank, rank)))
            if is_on_gpu(a):  # CuPy's `vecdot` copies both operands first
                size, divisor = xp.sum(scores * scores, axis=-2), df
            else:
                size, divisor = xp.vecdot(scores, scores, axis=-2), df
        if is_traced(a) or not _is_sound(a, size, divisor):
            size = size / divisor
            a = guard(a, xp.all(xp.isfinite(a + size), axis=-1), explain)
            core = core.congruent(cast(means_vary(size, a), a.dtype))
    return from_core(a, core, stats.partition)


def _is_sound(a: Array, squares: Array, divisor: int) -> bool:
    """Whether all is finite and every block mean varies. It is a plain fit's one wait for a GPU."""
    # On a GPU the test would take seven launches, so its few numbers go to the host.
    if is_on_gpu(a):
        a, squares = to_host(namespace(a).stack([a, squares]))
    variances = squares / divisor
    return not fails(means_vary(variances, a) & namespace(a).isfinite(a + variances))


def means_vary(variances: Array, a: Array) -> Array:
    """Whether each C_kk is more than the rounding of a constant sum, as of proportions."""
    varies: Array = variances >= linalg.epsilon(a) ** 1.5 * cast(a, variances.dtype)
    return varies
