"""The units in which the features are compared, and how far those units can be trusted."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backend.arrays import Array, cast, namespace, on_host, wide_float
from ..._backend.types import HostFloats
from ..._partition.partition import Partition

_SAMPLED_FEATURES = 512  # enough for one mean over the features
_UNSEEN_VALUES = 3  # the rule of three: the 95% upper limit for a count that was observed as 0
_SMALLEST_NOISE = 1e-6  # as a share of the variance, so that copies of a feature have some


class FeatureScaling(NamedTuple):
    """Each feature's unit and least noise, from its marginal distribution alone."""

    variance: HostFloats  # (p,) the square of each feature's unit
    floor: HostFloats  # (p,) a lower bound on its noise variance in new rows, in that unit
    optimism: float  # the mean square of new rows in these units, over that of the training rows


def group_means(values: HostFloats, groups: NDArray[np.int32]) -> HostFloats:
    """For each feature, the mean of `values` in its group."""
    means: HostFloats = np.bincount(groups, values)[groups] / np.bincount(groups)[groups]
    return means


def choose_scaling(
    X: Array, mean: Array, variance: HostFloats, df: int, part: Partition
) -> FeatureScaling:
    """Each feature's own standard deviation, or its community's if they differ by chance alone."""
    xp, (n, p) = namespace(X), X.shape
    # A feature that mostly sits at its least or greatest value is known from a few rows only. If
    # a share q of the rows have one other value, its mean is √(q / (1 - q)) deviations away.
    low, high, centre = map(on_host, (xp.min(X, axis=0), xp.max(X, axis=0), mean))
    odds = np.minimum(centre - low, high - centre) ** 2 / (variance * df / n)
    share = np.maximum(odds / (1 + odds), 1 / n)
    floor = _UNSEEN_VALUES * np.maximum(1 - 2 * share, 0) / (n * share) + _SMALLEST_NOISE
    pooled = group_means(variance, part.codes)
    # The cube root of a χ² is nearly normal. Data that come standardised show no spread at all.
    spread = np.abs(np.cbrt(variance / pooled) - 1).max() / np.sqrt(2 / (9 * df))
    if 0.01 < spread < np.sqrt(2 * np.log(p)) + 2:
        return FeatureScaling(pooled, floor * variance / pooled, 1.0)
    step = max(1, p // _SAMPLED_FEATURES)
    sampled = cast(X[:, ::step], wide_float(X)) - mean[::step]
    return FeatureScaling(variance, floor, _optimism(sampled))


def _optimism(centred: Array) -> float:
    """The mean square of a value, in the standard units of the other rows."""
    xp, squares = namespace(centred), centred * centred
    shares = squares / xp.sum(squares, axis=0)
    # One value may hold all of a feature's variance, so no value counts more than 20 times.
    mean_square = float(xp.mean(xp.sum(shares / (1 - 0.95 * shares), axis=0)))
    return min(mean_square, 2)  # more is due to an outlying sample, which cross-validation covers
