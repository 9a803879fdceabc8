"""The test that a link is the same in two groups, for the sweep over pairs.

The difference is that of `compare`: a weighted sum of the products of two communities' block means.
Its variance is the largest of three. The sandwich of each group by itself allows for groups that
differ in spread. The pooled sandwich holds where a small group lacks the rare rows that set the
true variance. The normal-theory variance holds where the products hardly vary, and being at least
the product of the two pooled variances, it lets one product of tables screen the pairs.
"""

from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Array, constant, namespace, on_host, quiet, take
from .._backend.linalg import transpose
from .._backend.types import HostFloats
from .._estimators.corrected_tests import t_test, unit_columns
from .._estimators.entries import Entries, Matched
from .._estimators.pair_sweep import Indices, Pairs, Sweep, by_column, gathered
from .._inputs.clusters import cluster_indicator, cluster_sums
from .._inputs.dataset import Dataset
from .cell_design import CellDesign
from .link_columns import Units, read_columns, unit_rows
from .link_tests import surprise, t_quantile


class _Difference(NamedTuple):
    """For each pair, in units of the lengths of its two columns."""

    totals: list[Array]  # of the products in each group
    value: Array
    variance: Array
    df: Array


class DifferenceTest:
    """Whether a link differs between two groups. See `link_search.PairTest`."""

    def __init__(self, data: Dataset, design: CellDesign) -> None:
        cells, columns = design.cells, read_columns(data, by_row=False)
        self.columns = columns._replace(means=_shrunk_within_cells(columns.means, design))
        groups, self._totals = cells.groups[cells.of_row], np.bincount(cells.groups, design.weights)
        self.df = int(self._totals.sum())
        mixing = np.diag(self._totals) if design.mixing is None else design.mixing
        self._unmixing = np.linalg.inv(mixing)
        self._signs = signs = self._unmixing[1] - self._unmixing[0]
        self._normal = float(signs @ mixing @ signs / self._totals.sum() ** 2)
        squares = np.bincount(cells.groups, design.weights**2)
        self._pooling = float(signs**2 @ squares / squares.sum())

        # Residuals vary less than errors, and each cell has pulled its group's estimate its way.
        left, left_squares = (np.bincount(cells.groups, design.left**x) for x in (1, 2))
        stretch = np.sqrt((left / left_squares)[cells.groups] / (1 - cells.shares).clip(1 / 3))
        self._stretch = stretch[cells.of_row, None]
        self._expected = (stretch * design.weights / cells.sizes)[cells.of_row, None]
        effective = 1 / np.bincount(cells.groups, cells.shares**2)  # as many equal cells
        self._dfs = (effective * left / cells.counts).clip(1).tolist()
        self._most_df, self._groups = float(sum(self._dfs)), groups
        self._rows = [np.flatnonzero(groups == g) for g in (0, 1)]
        self._cells = [Units(cells.of_row[rows]) for rows in self._rows]
        self._shared = None
        if len(cells.shared):
            self._shared = Units(data.clusters)
            self._most_df = min(self._most_df, float(cells.clusters.max()))
        means = self.columns.means
        self.sweep = Sweep(unit_rows(means), weights=constant(signs[groups], means))

    def level(self, p_value: float) -> float:
        """The difference that has this p-value with the least variance and the most df."""
        return float(t_quantile(self._most_df, p_value) * self._normal**0.5)

    def scores(self, columns: Indices, at: Entries) -> Array:
        """The `surprise` of the p-values."""
        with quiet():
            found = self._difference(unit_columns(gathered(self.columns.means, columns)), at)
            return surprise(t_test(found.value**2 / found.variance, found.df))

    def p_values(self, scores: HostFloats) -> HostFloats:
        """Those of these `scores`."""
        return np.exp(-scores)

    def _difference(self, x: Array, at: Entries) -> _Difference:
        xp, signs, totals, own, terms = namespace(x), self._signs.tolist(), [], [], []
        stretched, ones = x * constant(self._stretch, x), xp.ones_like(x[:, :1])
        expected = constant(self._expected, x)
        for g, rows in enumerate(self._rows):
            left, right, due, one = (take(y, rows, 0) for y in (stretched, x, expected, ones))
            totals.append(total := at.products(right, right))
            mean = total / float(self._totals[g])
            influence = [(xp.ones_like(mean), left, right), (-mean, due, one)]
            own.append(xp.maximum(self._cells[g].sum_of_squares(influence, at), 0.0))
            terms.append(
                (-signs[g] * mean, expected * constant(self._groups[:, None] == g, x), ones)
            )
        first, second = (sign**2 * squares for sign, squares in zip(signs, own, strict=True))
        variance = xp.maximum(first + second, self._pooling * (own[0] + own[1]))
        if self._shared is not None:  # A cluster's two groups vary together.
            signed = stretched * constant(self._signs[self._groups, None], x)
            together = self._shared.sum_of_squares([(xp.ones_like(mean), signed, x), *terms], at)
            variance = variance + together - (first + second)
        variance = xp.maximum(variance, self._normal * (1 + (totals[0] + totals[1]) ** 2))
        share = xp.where(first + second > 0, first / (first + second), 0.5)
        df = 1 / (share**2 / self._dfs[0] + (1 - share) ** 2 / self._dfs[1])  # Welch's
        value = signs[0] * totals[0] + signs[1] * totals[1]
        return _Difference(totals, value, variance, xp.minimum(df, self._most_df))

    def describe(self, pairs: Pairs, level: float) -> dict[str, Any]:
        """The differences with their limits, and the values in the reference group."""
        from scipy.special import stdtrit

        means = on_host(gathered(self.columns.means, np.append(pairs.first, pairs.second)))
        at, x = Matched(len(pairs.first)), unit_columns(means)
        with quiet():
            found = self._difference(x, at)
        unit = at.outer(np.linalg.norm(means, axis=0))
        reach = unit * found.variance**0.5 * stdtrit(found.df, (1 + level) / 2)
        reference, group = (at.products(*[unit_columns(x[rows])] * 2) for rows in self._rows)
        return {
            "estimate": unit * found.value,
            "correlation": group - reference,
            "lower": unit * found.value - reach,
            "upper": unit * found.value + reach,
            "reference_estimate": unit * (self._unmixing[0] @ np.array(found.totals)),
            "reference_correlation": reference,
        }


def _shrunk_within_cells(means: Array, design: CellDesign) -> Array:
    """Block means (K, n), each moved towards its cell's mean as `cell_design` explains."""
    if (cells := design.cells).are_rows:
        return means
    rows = transpose(means)
    centres = cluster_sums(rows, cluster_indicator(cells.of_row, rows))
    centres = take(centres / constant(cells.sizes[:, None], rows), cells.of_row, 0)
    factors = constant(design.left[cells.of_row, None] ** 0.5, rows)
    return by_column(centres + (rows - centres) * factors)
