"""The uniform-block likelihood of communities, and what luck can reach.

Everything is a deviance: twice a log-likelihood ratio. A community enters through its size and its
`total`, the sum of its diagonal block of R.
"""

from typing import NamedTuple

import numpy as np

from .groups import Floats

# Correlations are shrunk by this factor, so that perfect ones have a finite likelihood.
_SHRINK = 1 - 1e-4
_FALSE_ALARM = 1e-3
_FEW_FEATURES = 32


def mean_correlation(size: Floats, total: Floats) -> Floats:
    """The correlation within a community, which is held to be non-negative."""
    return _SHRINK * np.clip((total - size) / np.maximum(size * (size - 1), 1), 0, 1)


def cohesion(size: Floats, total: Floats) -> Floats:
    """The deviance per degree of freedom of one community against independent features."""
    rho, others = mean_correlation(size, total), np.maximum(size - 1, 0)
    return np.asarray(-others * np.log1p(-rho) - np.log1p(others * rho))


def chance(size: Floats, p: Floats | int, signed: bool = False) -> Floats:
    """The deviance that the best of all sets of `size` among p features rarely reaches by luck.

    One set passes x with probability about exp(-x / 2), and this is the union bound over all.
    If `signed`, each set has 2^(size - 1) ways to turn its members. Among many features the bound
    is so loose that the larger of the two counts keeps noise out, and their product is not needed.
    """
    from scipy.special import gammaln

    log_sets: Floats = gammaln(p + 1) - gammaln(size + 1) - gammaln(p - size + 1)
    log_signs = signed * (size - 1) * np.log(2)
    log_sets = np.where(p < _FEW_FEATURES, log_sets + log_signs, np.maximum(log_sets, log_signs))
    return np.asarray(2 * (log_sets - np.log(_FALSE_ALARM)), float)


class Pair(NamedTuple):
    """Two communities, whose block of R sums to `cross`. The arrays broadcast to many pairs."""

    size: Floats
    total: Floats
    other_size: Floats
    other_total: Floats
    cross: Floats

    def loss(self) -> Floats:
        """The deviance per degree of freedom that is lost by uniting the two."""
        size, total, other_size, other_total, cross = self
        apart = cohesion(size, total) + cohesion(other_size, other_total)
        variances = np.maximum(total, size) * np.maximum(other_total, other_size)
        link = -np.log1p(-np.minimum((_SHRINK * cross) ** 2 / variances, _SHRINK))
        united = cohesion(size + other_size, total + other_total + 2 * cross)
        return np.asarray(apart + link - united)

    def own_share(self) -> tuple[Floats, Floats]:
        """What the smaller one's members share beyond the larger one's factor.

        Returns it as a share of their correlation, and as a cohesion. Both are zero for the strong
        and the weak members of one factor, although those differ in likelihood.
        """
        first = mean_correlation(self.size, self.total)
        second = mean_correlation(self.other_size, self.other_total)
        smaller = self.size < self.other_size
        small, large = np.where(smaller, first, second), np.where(smaller, second, first)
        between = np.maximum(self.cross, 0) / (self.size * self.other_size)
        explained = np.minimum(between**2 / np.maximum(large, 1e-9), small)
        size, partial = (
            np.minimum(self.size, self.other_size),
            (small - explained) / (1 - explained),
        )
        share = 1 - explained / np.maximum(small, 1e-9)
        return share, cohesion(size, size * (1 + (size - 1) * partial))


def all_pairs(size: Floats, sums: Floats, signed: bool) -> Pair:
    """Every community (down) with every other (across), turned the better way if `signed`."""
    total = np.diagonal(sums)
    return Pair(size[:, None], total[:, None], size, total, np.abs(sums) if signed else sums)
