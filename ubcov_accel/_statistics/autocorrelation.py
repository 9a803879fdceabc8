"""Whether neighbouring rows are correlated, as repeated measures and time series are."""

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.types import HostFloats

# At a correlation of 0.2 between neighbours, tests at 5% have about 6% false alarms.
_HARMFUL = 0.2
_FALSE_ALARMS = 0.002  # for each of the two tests below, if the rows are independent


def neighbour_correlation(values: HostFloats, clusters: NDArray[np.intp] | None) -> float | None:
    """The lag-1 autocorrelation of centred columns (n, K), if it is clear and large. O(nK).

    It is the mean over all the columns, or else over those that show it by themselves. Neighbours
    in one cluster count as uncorrelated, because the errors allow for them.
    """
    from scipy.special import ndtri

    values = values / linalg.unit(np.abs(values).max(axis=0))
    values = values / linalg.unit(np.linalg.norm(values, axis=0))
    if not (varies := values.any(axis=0)).any():
        return None
    products = values[1:, varies] * values[:-1, varies]
    if clusters is not None:
        products[clusters[1:] == clusters[:-1]] = 0
    for terms in products.mean(axis=1, keepdims=True), products:
        # A sum is judged by the size of its own terms, so that two wild neighbours do not pass.
        sums, limit = terms.sum(axis=0), -ndtri(_FALSE_ALARMS / terms.shape[1])
        if (clear := sums > np.maximum(limit * np.linalg.norm(terms, axis=0), _HARMFUL)).any():
            return float(sums[clear].mean())
    return None


def dependence_caution(values: HostFloats, clusters: NDArray[np.intp] | None) -> dict[str, str]:
    """The caution, if any, that the `neighbour_correlation` of these scores calls for."""
    if (found := neighbour_correlation(values, clusters)) is None:
        return {}
    cause, remedy = (
        "",
        "Pass clusters= with each row's subject or batch, or its run of a time series.",
    )
    if clusters is not None:
        cause, remedy = " in different clusters", "Pass larger clusters, such as longer runs."
    return {
        "dependent": f"Neighbouring rows{cause} are correlated (about {found:.2f}), so intervals "
        f"and p-values that take them as independent are too optimistic. {remedy}"
    }
