"""The tests of b = 0 that a robust fit gives with `corrected=True`.

The normal-theory test fails if some rows are larger than others in both communities. The sandwich
test fails if the rows' products are skewed or hardly vary, as those of rare counts. Each holds
where the other fails, so a p-value is the larger of the two.
"""

from collections.abc import Callable

from .._backend import linalg
from .._backend.arrays import Array, namespace, quiet
from .._backend.sparse import Sparse
from .._backend.special import special_of_arrays
from .._inputs.clusters import cluster_sums
from .._matrix.uniform import UBMatrix
from .._partition.basis import sizes
from .normal_theory import own_p_values
from .sampling_variance import SamplingVariance
from .sandwich import Sandwich


def corrected_p_values(variance: SamplingVariance, df: int, design: Array | None) -> Array:
    """Two-sided p-values for each b = 0, in the order of θ and in the wide dtype."""
    sandwich, at = variance.sandwich, variance.at
    with quiet():
        own = _own_p_values(sandwich, variance.m, df, design)
        return at.flat(at.with_own(_link_p_values(sandwich, df, design), own))


def _link_p_values(sandwich: Sandwich, df: int, design: Array | None) -> Array:
    """Two t tests of the correlation r of two communities' block means."""
    xp, at, n = namespace(sandwich.a), sandwich.at, sandwich.sums.shape[-2]
    x, expected = _unit_columns(sandwich.sums), sandwich.expected
    r, squares, ones = at.products(x, x), x * x, xp.ones_like(x)
    unexplained = xp.clip(1 - r * r, linalg.epsilon(x), None)

    # With gaps, the variance of r under independence is that of this many complete rows.
    weights = _unit_columns(sandwich.counts) ** 2
    normal_df = (df / n) / at.products(weights, weights)
    count, cluster_df = n, normal_df
    if sandwich.clusters is not None:
        count = sandwich.clusters.shape[0]
        share, cluster_df = _cluster_df(x, sandwich.clusters, df, design, at.outer)
        normal_df = normal_df * share
    normal = _t_test(r * r * (normal_df - 1) / unexplained, normal_df - 1)

    # The sandwich variance of r is too small if a few large rows happen to lie on a line. That of
    # the covariance is safe, but grows with a true link and so loses power. This is their mean.
    products = xp.ones_like(r), x, x
    of_covariance = [products, (-r / at.products(expected, expected), expected, expected)]
    of_correlation = [products, (-r / 2, squares, ones), (-r / 2, ones, squares)]
    spread = xp.clip(sandwich.sum_of_squares(of_correlation), 0.0, None)
    spread = spread / xp.clip(unexplained, linalg.epsilon(x) ** 0.5, None)
    spread = (spread + xp.clip(sandwich.sum_of_squares(of_covariance), 0.0, None)) / 2
    nu = xp.minimum(cluster_df, normal_df) - 1
    inflation = count / (xp.clip(cluster_df, None, df) - 1) if sandwich.clusters else n / (df - 1)
    return xp.maximum(normal, _t_test(r * r / (spread * inflation), nu))


def _cluster_df(
    x: Array, clusters: Sparse, df: int, design: Array | None, pair: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """For each entry, the share of the rows' df that the dependence leaves, and the clusters' df.

    As in an analysis of variance, each unit column of x has a part between the clusters and a part
    within them. The model of the mean takes degrees of freedom from both. `pair` multiplies the
    values of the two communities of each entry.
    """
    xp, (count, n) = namespace(x), clusters.shape
    sizes = cluster_sums(xp.ones_like(x[..., :1]), clusters)

    def between(columns: Array) -> Array:
        return xp.sum(cluster_sums(columns, clusters) ** 2 / sizes, axis=-2)

    df_between = count - min(n - df, 1) + xp.zeros_like(sizes[..., 0, :])
    if design is not None:
        df_between = df_between - xp.sum(between(design), axis=-1, keepdims=True)
    outer, df_within = between(x), df - df_between
    of_between = outer / xp.sqrt(xp.clip(df_between, 1.0, None))
    of_within = (1 - outer) / xp.sqrt(xp.clip(df_within, 1.0, None))
    # Unequal sizes add to the variance of r, as far as the rows of a cluster are correlated.
    correlation = xp.clip((outer * df - df_between) / xp.clip(df_within, 1.0, None), 0.0, 1.0)
    imbalance = xp.sum(sizes * sizes, axis=-2) / n**2 - 1 / count
    of_imbalance = correlation * xp.sqrt(xp.clip(imbalance, 0.0, None))
    balanced = pair(of_between) + pair(of_within)
    share = 1 / xp.clip(df * (balanced + pair(of_imbalance)), 1.0, None)
    # The clusters lose df to the covariates in each part, weighted by that part's share of r.
    left_between = pair(of_between * xp.sqrt(xp.clip(df_between, 0.0, None)))
    left_within = pair(
        of_within * xp.sqrt(xp.clip(df_within, 0.0, None) * count / max(n - count, 1))
    )
    return share, (left_between + left_within) / balanced


def _own_p_values(sandwich: Sandwich, m: UBMatrix, df: int, design: Array | None) -> Array:
    """The F test of Ĉ_kk / â_k, and a t test of the logarithm of that ratio."""
    xp, counts = namespace(m.a), sizes(m.partition, m.a)
    a, core = sandwich.a, sandwich.a + counts * sandwich.own
    has_ratio = (m.a > 0) & (m._core.diagonal() > 0) & (a > 0) & (core > 0)
    a, core = xp.where(has_ratio, a, 1.0), xp.where(has_ratio, core, 1.0)
    on_core = (sandwich.a_rows + counts * sandwich.own_rows) / core[..., None, :]
    squares = sandwich.by_cluster(on_core - sandwich.a_rows / a[..., None, :]) ** 2
    variance = xp.sum(squares, axis=-2)
    effective_rows = 1 / xp.sum((squares / variance[..., None, :]) ** 2, axis=-2)
    by_sandwich = _t_test(xp.log(core / a) ** 2 / variance, effective_rows)
    share = xp.ones_like(a)
    if sandwich.clusters is not None:
        x = _unit_columns(sandwich.sums)
        share = _cluster_df(x, sandwich.clusters, df, design, xp.square)[0]
    normal = own_p_values(m, df * share)
    return xp.maximum(normal, xp.where(has_ratio & (variance > 0), by_sandwich, 0.0))


def _unit_columns(columns: Array) -> Array:
    xp = namespace(columns)
    return columns / linalg.unit(xp.sqrt(xp.sum(columns * columns, axis=-2, keepdims=True)))


def _t_test(squared: Array, df: Array) -> Array:
    """The two-sided p-value of t². It is 1 where there is nothing to test, as for a constant."""
    xp, testable = namespace(squared), (squared > 0) & (df > 0)
    squared, df = xp.where(testable, squared, 0.0), xp.where(testable, df, 1.0)
    return 2 * special_of_arrays("stdtr", df, -xp.sqrt(squared))
