"""Whether neighbouring rows are correlated, as repeated measures and time series are."""

import math

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.types import HostFloats

# Errors that miss this share of the variance find a false link in about 7% of tables, not 5%.
_HARMFUL = 0.05
_FALSE_ALARMS = 0.002  # for each of the two tests below, if the rows are independent


def dependence_caution(
    values: HostFloats,
    clusters: NDArray[np.intp] | None,
    remedy: str = "Pass clusters= with the subject or batch",
) -> dict[str, str]:
    """The caution, if any, for centred scores (n, K) whose neighbouring rows are correlated."""
    apart = np.ones(len(values) - 1, bool) if clusters is None else clusters[1:] != clusters[:-1]
    if (found := _neighbour_correlation(values, apart)) is None:
        return {}
    run = math.ceil(1.25 * _missed_variance(found) / _HARMFUL)
    where = ""
    if clusters is not None:
        where, remedy = " in different clusters", "Pass larger clusters"
    return {
        "dependent": f"Neighbouring rows{where} correlate ({found:.2f}). Unless they are merely "
        f"sorted, p-values are too small. {remedy}, or runs of at least {run:,} rows of a series."
    }


def _missed_variance(correlation: HostFloats | float) -> HostFloats:
    """The share of a covariance's variance that errors miss if runs of an AR(1) series are short.

    It is for runs of one row, and falls in proportion to their length.
    """
    squared = np.clip(correlation, 0, 0.98) ** 2
    return np.asarray(2 * squared / (1 - squared**2))


def _neighbour_correlation(values: HostFloats, apart: NDArray[np.bool_]) -> float | None:
    """The correlation of the neighbours that are `apart`, if it is clear and harmful. O(nK).

    It is the mean over all the columns, or else over those that show it by themselves.
    """
    from scipy.special import ndtri

    if not apart.any():
        return None
    values = values / linalg.unit(np.abs(values).max(axis=0))
    rest = _without_step(values)
    if not (varies := np.linalg.norm(rest, axis=0) > 1e-4).any():
        return None
    products = np.stack([_neighbour_products(x[:, varies]) for x in (values, rest)])
    for whole, evidence in products.mean(axis=-1, keepdims=True), products:
        # A sum is judged by the size of its own terms, so that two wild neighbours do not pass.
        terms, limit = evidence[apart], -ndtri(_FALSE_ALARMS / whole.shape[1])
        clear = terms.sum(axis=0) > limit * np.linalg.norm(terms, axis=0)
        # The borders of long runs are too few for a good estimate, so all neighbours bound it.
        correlations = np.minimum(whole[apart].sum(axis=0) / apart.mean(), whole.sum(axis=0))
        if (found := clear & (apart.mean() * _missed_variance(correlations) > _HARMFUL)).any():
            return float(correlations[found].mean())
    return None


def _neighbour_products(values: HostFloats) -> HostFloats:
    """The terms (n - 1, K) of each column's correlation with itself one row later."""
    return np.asarray(values[1:] * values[:-1] / np.sum(values * values, axis=0))


def _without_step(values: HostFloats) -> HostFloats:
    """Each centred column less its best single step, as a table of cases and then controls has.

    Such rows are often independent, and two parts are too few to be clusters.
    """
    n, totals = len(values), np.cumsum(values, axis=0)[:-1]
    counts = np.arange(1, n)[:, None]
    before = 1 + np.argmax(totals**2 / (counts * (n - counts)), axis=0)
    total = totals[before - 1, np.arange(len(before))]
    steps = np.where(np.arange(n)[:, None] < before, total / before, -total / (n - before))
    return np.asarray(values - steps)
