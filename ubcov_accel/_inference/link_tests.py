"""The test that a link is 0, for the sweep over pairs. It is the corrected summary's own."""

import functools
from typing import Any

import numpy as np

from .._backend.arrays import Array, constant, namespace, on_host, quiet
from .._backend.types import HostFloats
from .._estimators.corrected_tests import LinkColumns, link_tests, t_test, unit_columns
from .._estimators.entries import ChosenEntries, Entries
from .._estimators.pair_sweep import Indices, Pairs, Sweep, gathered
from .._estimators.plain_fit import Fit
from .._estimators.sandwich import Sandwich
from .._estimators.thresholding import mirrored
from .._inputs.clusters import cluster_indicator
from .._inputs.dataset import Dataset
from .._inputs.design import check_rows, variance_left
from .._matrix.sparse import SparseCore
from .._matrix.uniform import from_core
from .._partition.partition import new_partition
from .._statistics.row_table import RowTable
from .link_columns import Units, read_columns, unit_rows


class ZeroTest:
    """Whether the covariance of two communities is 0. See `link_search.PairTest`."""

    def __init__(self, data: Dataset) -> None:
        self.columns = read_columns(data, by_row=data.standardize)
        means, n = self.columns.means, self.columns.means.shape[1]
        self.df = check_rows(n, True, 2, data.n_covariates)
        self._standardize, self._pairwise = data.standardize, data.pairwise
        self._sizes, self._codes, self._units = (
            data.partition.sizes,
            data.clusters,
            Units(data.clusters),
        )
        self._basis = None if data.basis is None else on_host(data.basis)
        self._design = None if self._basis is None else constant(self._basis, means)
        self._clusters = None if self._codes is None else cluster_indicator(self._codes, means.mT)
        free = np.ones((n, 1)) if self._basis is None else on_host(variance_left(self._basis))
        self._roots = constant(np.sqrt(free), means)
        # Without gaps or clusters all pairs have the same df, so t² ranks them without a p-value.
        self._ranks_by_t = not self._pairwise and self._codes is None
        self.sweep = Sweep(unit_rows(means * self.columns.counts if self._pairwise else means))

    def level(self, p_value: float) -> float:
        """The correlation that has this p-value in Pearson's test."""
        return float((1 + (self.df - 1) / t_quantile(self.df - 1, p_value) ** 2) ** -0.5)

    def scores(self, columns: Indices, at: Entries) -> Array:
        """The smaller t² of the two tests, or the `surprise` of the larger p-value."""
        sums = gathered(self.columns.means, columns)
        xp, counts = namespace(sums), namespace(sums).ones_like(self._roots)
        if self._pairwise:
            sums = sums * (counts := gathered(self.columns.counts, columns))
        table = LinkColumns(sums, counts, counts * self._roots)
        squares = functools.partial(self._units.sum_of_squares, at=at)
        with quiet():
            normal, sandwich = link_tests(table, at, self.df, self._design, self._clusters, squares)
            if not self._ranks_by_t:
                return surprise(xp.maximum(t_test(*normal), t_test(*sandwich)))
            return xp.where(normal[0] > 0, xp.minimum(normal[0], sandwich[0]), 0.0)

    def p_values(self, scores: HostFloats) -> HostFloats:
        """Those of these `scores`."""
        from scipy.special import stdtr

        if not self._ranks_by_t:
            return np.exp(-scores)
        return np.asarray(2 * stdtr(self.df - 1, -np.sqrt(scores)))

    def describe(self, pairs: Pairs, level: float) -> dict[str, Any]:
        """The estimates, correlations and corrected limits of pairs that hold their p-values."""
        chosen, places = np.unique_inverse(np.stack([pairs.first, pairs.second]))
        tables = np.broadcast_arrays(*(on_host(gathered(x, chosen)) for x in self.columns))
        rows, at = RowTable(*map(np.ascontiguousarray, tables)), ChosenEntries(*places)
        with quiet():
            fit, K = self._fit(rows, chosen, at), len(chosen)
            m, errors, xp = fit.covariance, fit._errors(at), namespace(rows.means)
            theta, stderr = xp.concat([m.a, at.of_b(m)]), xp.concat(list(errors.stderr()))
            p_values = constant(np.append(np.zeros(K), pairs.values), theta)
            limits = fit._limits(theta, stderr, p_values, errors, level, False, True)
        x = unit_columns(rows.means * rows.counts)
        return {
            "estimate": theta[K:],
            "correlation": xp.clip(at.products(x, x), -1.0, 1.0),
            "lower": limits[K:, 0],
            "upper": limits[K:, 1],
        }

    def _fit(self, rows: RowTable, chosen: Indices, at: ChosenEntries) -> Fit:
        """The robust fit of the chosen communities alone, with no other links than those `at`."""
        from scipy.sparse import coo_array

        sizes, n = self._sizes[chosen], rows.means.shape[0]
        part = new_partition(sizes)
        found = Sandwich(rows, part, n - self.df, at)
        upper = coo_array((found.b * at.outer(np.sqrt(sizes)), at.positions(0)), (len(sizes),) * 2)
        core = SparseCore(found.a + sizes * found.own, mirrored(upper, found.a))
        m = from_core(found.a, core, part)
        m = m.to_correlation() if self._standardize and self._pairwise else m
        clusters = None if self._codes is None else cluster_indicator(self._codes, rows.means)
        options = True, self._standardize, self._pairwise
        return Fit(m, None, None, n, *options, rows, _design=self._basis, _clusters=clusters)


def t_quantile(df: float, p_value: float) -> float:
    """The t that has this two-sided p-value, or a little less, so that rounding loses no pair."""
    from scipy.special import stdtrit

    return -float(stdtrit(df, max(p_value, 1e-100) / 2)) * (1 - 1e-8)


def surprise(p_values: Array) -> Array:
    """-log p, which is never -0."""
    xp = namespace(p_values)
    return xp.abs(xp.log(p_values))
