"""Checks of a fit's standard errors against its rows, and the rows that dominate an estimate.

The checks look at each community's a and own b, so they cost O(nK) once the rows' table is there.
"""

import itertools
import math
from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, quiet, to_host
from .._backend.errors import some
from .._backend.types import HostFloats
from .._inputs.dataset import Dataset
from .._inputs.design import variance_left
from .._partition.labels import Names
from .._results.table import Table, name_column
from .._statistics.reduction import row_table
from .._statistics.row_table import RowTable
from .entries import ChosenEntries
from .fitted import BlockFit, other_data
from .sampling_variance import SamplingVariance
from .summary import parameter_names, positions

# The largest probability that a table of normal rows has any sample named as dominant.
_FALSE_ALARMS = 0.05
_FEWEST_ROWS = 10  # effective rows for a sandwich error; `bench.error_rates` measures the result
_HEAVY_TAILED = 10  # a kurtosis that normal columns seldom reach


def rows_of(fit: BlockFit, data: Dataset) -> RowTable:
    """The rows' table of `data`, which must give the fit's own estimates."""
    rows = row_table(data)
    errors = _own_errors(fit, rows)
    a, b, variance = to_host(errors.sandwich.a), to_host(errors.sandwich.b), 1.0
    if fit.standardize:  # With gaps, the rows give a + b near 1, and the fit has divided by it.
        variance = a + b
    gap = np.abs(a / variance - errors.m.a) + np.abs(b / variance - _own(fit).of_b(errors.m))
    if not np.all(gap < 1e-3):
        raise other_data()
    return rows


def _own(fit: BlockFit) -> ChosenEntries:
    each = np.arange(fit.partition.n_communities)
    return ChosenEntries(each, each)


def _own_errors(fit: BlockFit, rows: RowTable | None) -> SamplingVariance:
    """The errors of each a and own b. They take many small steps, so they run on the host."""
    rows = rows and RowTable(*map(to_host, rows))
    m, design = fit.covariance.to(np), None if fit._design is None else to_host(fit._design)
    options, weights = (fit.df, fit.center, fit.standardize), _weights(fit)
    return SamplingVariance(m, *options, rows, _own(fit), design, weights=weights)


def _weights(fit: BlockFit) -> HostFloats | None:
    return None if fit._weights is None else to_host(fit._weights)


def _free(fit: BlockFit) -> Array:
    """The share (n, 1) of each row's variance that the model of the mean leaves, on the host."""
    if fit._design is None:
        return np.full((fit.n, 1), fit.df / fit.n)
    return variance_left(to_host(fit._design))


def error_factor(fit: BlockFit, rows: RowTable) -> float | None:
    """The median ratio of sandwich to default errors among those where it is clearly above 1."""
    # The second term allows for the sampling noise of the ratios when the model holds.
    limit, found = 1.25 + 3 / math.sqrt(fit.n), []
    sandwiches, defaults = (map(to_host, _own_errors(fit, x).stderr()) for x in (rows, None))
    for sandwich, default in zip(sandwiches, defaults, strict=True):
        # A community of one has no a, so some of its standard errors are 0 and have no ratio.
        ratios = sandwich[default > 0] / default[default > 0]
        # Among many communities a few ratios are large by chance, so an eighth of them must be.
        if 8 * np.sum(ratios > limit) >= len(ratios):
            found += ratios[ratios > limit].tolist()
    return float(np.median(found)) if found else None


def narrow_caution(factor: float | None) -> dict[str, str]:
    """The caution, if any, that this `error_factor` calls for."""
    if factor is None:
        return {}
    return {
        "too narrow": f"The default intervals are too narrow for these data: where they differ, "
        f"sandwich errors are about {factor:.1f} times as large. Fit with robust=True, and use "
        "summary(corrected=True)."
    }


def dominant_samples(fit: BlockFit, rows: RowTable, samples: Names | None) -> Table:
    """The outlying rows that give more than half of the sandwich variance of an a or an own b."""
    part, influences = fit.partition, to_host(_own_errors(fit, rows).influences())
    top = np.abs(influences).argmax(axis=0)
    effect = influences[top, np.arange(len(top))]
    share = 1 / np.sum((influences / np.where(effect != 0, effect, 1.0)) ** 2, axis=0).clip(1)
    first, second = positions(part.n_communities, _own(fit))
    found = np.flatnonzero((share > 0.5) & (effect != 0) & (part.sizes[first] > 1))
    found = found[_is_outlying(fit, rows, top[found], first[found])]
    found = found[np.argsort(-share[found], kind="stable")]
    names = parameter_names(part, (first[found], second[found]))
    columns = {
        "sample": name_column((samples or range(fit.n))[i] for i in top[found].tolist()),
        "parameter": names["parameter"],
        "community": names["community_1"],
        "share": share[found],
        "effect": effect[found],
    }
    note = "Each gives this share of the estimate's sandwich variance, and adds about this effect."
    return Table("samples that dominate an estimate", columns, [note])


def _is_outlying(
    fit: BlockFit, rows: RowTable, samples: NDArray[np.intp], communities: NDArray[np.intp]
) -> NDArray[np.bool_]:
    """Whether each sample's mean or spread in its community is too extreme for a normal table.

    A normal row's share of a sum of squares has a beta distribution. Bonferroni's rule covers the
    rows, the communities and three tails: a large mean, a large spread and a small one.
    """
    from scipy.special import betainc

    means, within, counts = (to_host(x)[:, communities].astype(np.float64) for x in rows)
    each, free = np.arange(len(samples)), np.maximum(to_host(_free(fit))[samples, 0], 1e-12)
    level = _FALSE_ALARMS / (3 * fit.n * max(1, int(np.sum(fit.partition.sizes > 1))))

    def below(squares: NDArray[np.float64], df: NDArray[np.float64]) -> NDArray[np.float64]:
        own, total = df[samples, each], df.sum(axis=0) * (fit.df / fit.n)
        # Without spread or degrees of freedom the result is NaN, which counts as no outlier.
        with quiet():
            share = np.minimum(squares[samples, each] / free / squares.sum(axis=0), 1)
            return np.asarray(betainc(own / 2, (total - own) / 2, share))

    mean, spread = below(means**2, counts.clip(max=1)), below(within, (counts - 1).clip(0))
    return np.asarray((mean > 1 - level) | (spread > 1 - level) | (spread < level))


def dominance_caution(dominant: Table) -> dict[str, str]:
    """The caution, if any, that these `dominant_samples` call for."""
    if not (samples := dominant.columns["sample"].tolist()):
        return {}
    return {
        "dominated": f"One sample gives most of the uncertainty of {len(samples):,} of the "
        f"estimates. Check these samples: {some(list(dict.fromkeys(samples)))}."
    }


def _kurtosis(squares: HostFloats, weights: HostFloats | None = None) -> HostFloats:
    """That of each column of centred values with these squares (n, K), and at least 3."""
    with quiet():
        ratios = squares / np.average(squares, 0, weights)
        return np.asarray(np.nan_to_num(np.average(ratios**2, 0, weights)).clip(3))


def is_rare(squares: HostFloats, df: float, weights: HostFloats | None = None) -> NDArray[np.bool_]:
    """Whether each column's sum of these squares (n, K) rests on a few rare or extreme values."""
    return _kurtosis(squares, weights) > max(_HEAVY_TAILED, df / _FEWEST_ROWS)


def rare_caution(names: list[Hashable]) -> dict[str, str]:
    """The caution, if any, for these communities whose values are rare."""
    if not names:
        return {}
    return {
        "rare values": f"The communities {some(names)} rest on a few rare or extreme values. "
        "P-values hold, but intervals can be too narrow. Transform the data, or add samples."
    }


def support_caution(
    fit: BlockFit, rows: RowTable, clusters: int | None, corrected: bool, smallest: float
) -> dict[str, str]:
    """The caution, if any, for sandwich errors that rest on too few rows.

    A sum of squares with kurtosis κ rests on about n / κ rows, and a sum of products of two
    columns on n / (κ₁ κ₂). Normal columns have κ = 3. `smallest` is the least p-value that decides
    a test: the error of a Wald test grows as z⁴ / n, so its far tail needs more rows.
    """
    from scipy.special import ndtri

    squares = np.hstack([to_host(rows.means).astype(np.float64) ** 2, to_host(rows.within)])
    weights = _weights(fit)
    df = fit.df if weights is None else 1 / float(weights @ weights) - fit.center
    if corrected:
        rare = np.logical_or(*np.split(is_rare(squares, df, weights), 2))
        return rare_caution(list(itertools.compress(fit.partition.names, rare)))
    second, largest = np.sort(_kurtosis(squares, weights))[-2:]
    needed = max(_FEWEST_ROWS, ndtri(smallest / 2) ** 4 / 3)
    if clusters is not None and clusters / 9 < needed:
        cause = "so few clusters"
    elif df / (largest * second) < needed:
        cause = "so few rows" if df / 9 < needed else "such rare or extreme values"
    else:
        return {}
    # There are no corrected tests for weights and clusters together.
    remedy = "Add clusters." if clusters and weights is not None else "Pass corrected=True."
    return {
        "uncorrected": f"With {cause}, uncorrected sandwich tests find false links, and their "
        f"intervals are too narrow. {remedy}"
    }
