"""The tests of b = 0 that a robust fit gives with `corrected=True`.

The normal-theory test fails if some rows are larger than others in both communities. The sandwich
test fails if the rows' products are skewed or hardly vary, as those of rare counts. Each holds
where the other fails, so a p-value is the larger of the two.
"""

from collections.abc import Callable
from typing import NamedTuple

from .._backend import linalg
from .._backend.arrays import Array, cast, namespace, quiet
from .._backend.sparse import Sparse
from .._backend.special import special_of_arrays
from .._inputs.clusters import cluster_sums
from .._inputs.weights import effective_rows
from .._matrix.uniform import UBMatrix
from .._partition.basis import sizes
from .entries import Entries
from .normal_theory import own_p_values
from .sampling_variance import SamplingVariance
from .sandwich import Sandwich, Terms


class LinkColumns(NamedTuple):
    """What the test of a link reads of each community, as tables (..., n, K) or (..., n, 1)."""

    sums: Array  # of the entries that are present, centred
    counts: Array  # of those entries
    expected: Array  # in proportion to the size that each sum is expected to have


def corrected_p_values(
    variance: SamplingVariance, df: int, design: Array | None, weights: Array | None
) -> Array:
    """Two-sided p-values for each b = 0, in the order of θ and in the wide dtype."""
    sandwich, at, xp = variance.sandwich, variance.at, namespace(variance.unit_a)
    # The fit has taken a block mean that is only rounding, as of proportions, for a constant.
    varies = cast(variance.m._core.diagonal() != 0, sandwich.sums.dtype)[..., None, :]
    columns = LinkColumns(sandwich.sums * varies, sandwich.counts, sandwich.expected)
    own_df, n, effective = df + xp.zeros_like(sandwich.a), sandwich.sums.shape[-2], None
    if weights is not None:  # the tests take the rows for fewer equal ones
        own_df = own_df + (effective_rows(weights) - n)
        effective = at.sides(own_df + (n - df))[0]
    with quiet():
        own = _own_p_values(sandwich, variance.m, df, design, own_df)
        tests = link_tests(
            columns, at, df, design, sandwich.clusters, sandwich.sum_of_squares, effective
        )
        return at.flat(at.with_own(xp.maximum(*(t_test(*x) for x in tests)), own))


def link_tests(
    columns: LinkColumns,
    at: Entries,
    df: int,
    design: Array | None,
    clusters: Sparse | None,
    sum_of_squares: Callable[[Terms], Array],
    effective: Array | None = None,
) -> list[tuple[Array, Array]]:
    """The t² and the degrees of freedom of two tests of the correlation r of two block means.

    The first is Pearson's test with at most `df` - 1 degrees of freedom. So no p-value is below
    that of the plain Pearson test, which can therefore screen the pairs. Weighted rows, which have
    no clusters, count as `effective` equal ones.
    """
    xp, n = namespace(columns.sums), columns.sums.shape[-2]
    x, expected = unit_columns(columns.sums), columns.expected
    r, squares, ones = at.products(x, x), x * x, xp.ones_like(expected)
    unexplained = _at_least(1 - r * r, linalg.epsilon(x))

    # With gaps, the variance of r under independence is that of this many complete rows.
    weights = unit_columns(columns.counts) ** 2
    normal_df = df / _at_least(n * at.products(weights, weights), 1.0)
    count, cluster_df = n, normal_df
    if clusters is not None:
        count = clusters.shape[0]
        share, cluster_df = _cluster_df(x, clusters, df, design, at.outer)
        normal_df = normal_df * share

    # The sandwich variance of r is too small if a few large rows happen to lie on a line. That of
    # the covariance is safe, but grows with a true link and so loses power. This is their mean.
    products, half = (xp.ones_like(r), x, x), -r / 2
    shared = linalg.unit(at.products(expected, expected))
    of_covariance = sum_of_squares([products, (-r / shared, expected, expected)])
    of_correlation = sum_of_squares([products, (half, squares, ones), (half, ones, squares)])
    spread = _at_least(of_correlation, 0.0) / _at_least(unexplained, linalg.epsilon(x) ** 0.5)
    spread = (spread + _at_least(of_covariance, 0.0)) / 2
    inflation = count / (xp.clip(cluster_df, None, df) - 1) if clusters else n / (df - 1)
    if effective is not None:
        normal_df = cluster_df = effective - (n - df)
        inflation = effective / (normal_df - 1)
    return [
        (r * r * (normal_df - 1) / unexplained, normal_df - 1),
        (r * r / (spread * inflation), xp.minimum(cluster_df, normal_df) - 1),
    ]


def _at_least(values: Array, least: float) -> Array:
    return namespace(values).maximum(values, least)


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


def _own_p_values(
    sandwich: Sandwich, m: UBMatrix, df: int, design: Array | None, normal_df: Array
) -> Array:
    """The F test of Ĉ_kk / â_k with `normal_df`, and a t test of the logarithm of that ratio."""
    xp, counts = namespace(m.a), sizes(m.partition, m.a)
    a, core = sandwich.a, sandwich.a + counts * sandwich.own
    has_ratio = (m.a > 0) & (m._core.diagonal() > 0) & (a > 0) & (core > 0)
    a, core = xp.where(has_ratio, a, 1.0), xp.where(has_ratio, core, 1.0)
    on_core = (sandwich.a_rows + counts * sandwich.own_rows) / core[..., None, :]
    squares = sandwich.by_cluster(on_core - sandwich.a_rows / a[..., None, :]) ** 2
    variance = xp.sum(squares, axis=-2)
    effective_rows = 1 / xp.sum((squares / variance[..., None, :]) ** 2, axis=-2)
    by_sandwich = t_test(xp.log(core / a) ** 2 / variance, effective_rows)
    share = xp.ones_like(a)
    if sandwich.clusters is not None:
        x = unit_columns(sandwich.sums)
        share = _cluster_df(x, sandwich.clusters, df, design, xp.square)[0]
    normal = own_p_values(m, normal_df * share)
    return xp.maximum(normal, xp.where(has_ratio & (variance > 0), by_sandwich, 0.0))


def unit_columns(columns: Array) -> Array:
    """Each column of a table over its length, or zeros."""
    xp = namespace(columns)
    return columns / linalg.unit(xp.sqrt(xp.sum(columns * columns, axis=-2, keepdims=True)))


def t_test(squared: Array, df: Array) -> Array:
    """The two-sided p-value of t². It is 1 where there is nothing to test, as for a constant."""
    xp, testable = namespace(squared), (squared > 0) & (df > 0)
    squared, df = xp.where(testable, squared, 0.0), xp.where(testable, df, 1.0)
    return 2 * special_of_arrays("stdtr", df, -xp.sqrt(squared))
