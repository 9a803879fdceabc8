"""The uniform-block model as detection holds it: an assignment of features, and its likelihood.

Likelihoods are given as deviances, which are twice a log-likelihood ratio. A community enters
through its size and its `total`, the sum of its diagonal block of the correlation matrix R.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._partition.labels import UNASSIGNED, Names
from .._partition.partition import Partition, new_partition

# Correlations are shrunk by this factor, so that perfect ones have a finite likelihood.
_SHRINK = 1 - 1e-4
_FALSE_ALARM = 1e-3  # the probability that noise yields a community of a given size
_FEW_FEATURES = 32

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Flags: TypeAlias = NDArray[np.bool_]


class DetectionOptions(NamedTuple):
    """The user's choices, checked. K is None if it is to be chosen."""

    K: int | None
    singletons: bool
    signed: bool
    rng: np.random.Generator


class Assignment(NamedTuple):
    """Each feature's community, or -1 if it has none, and its sign there. Both are (p,)."""

    labels: Ints
    signs: Ints

    @staticmethod
    def unassigned(p: int) -> "Assignment":
        """No community at all."""
        return Assignment(np.full(p, -1), np.ones(p, np.intp))

    @property
    def K(self) -> int:
        """The number of communities."""
        return int(self.labels.max()) + 1

    @property
    def sizes(self) -> Floats:
        """The size of each community."""
        return np.bincount(self.labels + 1)[1:].astype(float)

    def merged(self, into: Ints, flips: Ints | None = None) -> "Assignment":
        """Community k joins `into[k]`, or is dissolved if that is -1, with signs times `flips[k]`.

        The communities that remain are numbered without gaps.
        """
        labels = np.append(into, -1)[self.labels]
        signs = self.signs if flips is None else self.signs * np.append(flips, 1)[self.labels]
        return Assignment(labels, signs).compact()

    def only(self, kept: Flags) -> "Assignment":
        """Dissolve the communities that are not `kept`."""
        return self.merged(np.where(kept, np.arange(len(kept)), -1))

    def compact(self) -> "Assignment":
        """The same communities, numbered without gaps."""
        return Assignment(np.append(np.cumsum(self.sizes > 0) - 1, -1)[self.labels], self.signs)

    def moved(self, features: Ints | Flags, target: "Assignment") -> "Assignment":
        """A copy in which `features` take their labels and signs from `target`."""
        labels, signs = self.labels.copy(), self.signs.copy()
        labels[features], signs[features] = target.labels[features], target.signs[features]
        return Assignment(labels, signs)


def sign_of(values: Floats, signed: bool) -> Ints:
    """-1 where a value is negative and signs are allowed, and otherwise +1."""
    return np.where(signed & (values < 0), -1, 1)


def to_partition(assignment: Assignment, features: Names | None) -> Partition:
    """Communities by descending size, ties by first feature, and then the singletons.

    Most members of a community get the sign +1, or its first one does if there is a tie.
    """
    labels, K, alone = assignment.labels, assignment.K, assignment.labels < 0
    first = np.flatnonzero(~alone)[np.unique(labels[~alone], return_index=True)[1]]
    votes = np.bincount(labels + 1, assignment.signs)[1:] + assignment.signs[first] / 2
    rank = np.argsort(np.lexsort((first, -assignment.sizes)))
    codes, signs = assignment.merged(rank, np.where(votes < 0, -1, 1))
    codes[alone], signs[alone] = K + np.arange(alone.sum()), 1
    return new_partition(
        np.bincount(codes),
        codes,
        singleton=UNASSIGNED,
        n_singletons=int(alone.sum()),
        features=features,
        detected=True,
        signs=signs,
    )


def mean_correlation(size: Floats, total: Floats) -> Floats:
    """The mean correlation within a community, or zero if that is negative."""
    return _SHRINK * np.clip((total - size) / np.maximum(size * (size - 1), 1), 0, 1)


def cohesion(size: Floats, total: Floats) -> Floats:
    """The deviance per degree of freedom of one community against independent features."""
    rho, others = mean_correlation(size, total), np.maximum(size - 1, 0)
    return np.asarray(-others * np.log1p(-rho) - np.log1p(others * rho))


def chance_deviance(size: Floats, p: Floats | int, signed: bool = False) -> Floats:
    """The deviance that the best of all sets of `size` among p features rarely reaches by chance.

    One set exceeds x with probability about exp(-x / 2), and this is the union bound over all sets.
    If `signed`, each set also has 2^(size - 1) patterns of signs. Among many features the bound is
    so loose that the larger of those two counts keeps noise out, in place of their product.
    """
    from scipy.special import gammaln

    log_sets: Floats = gammaln(p + 1) - gammaln(size + 1) - gammaln(p - size + 1)
    log_signs = signed * (size - 1) * np.log(2)
    log_sets = np.where(p < _FEW_FEATURES, log_sets + log_signs, np.maximum(log_sets, log_signs))
    return np.asarray(2 * (log_sets - np.log(_FALSE_ALARM)), float)


class CommunityPair(NamedTuple):
    """Two communities, whose block of R sums to `cross`. The arrays broadcast to many pairs."""

    size: Floats
    total: Floats
    other_size: Floats
    other_total: Floats
    cross: Floats

    def loss(self) -> Floats:
        """The deviance per degree of freedom that is lost by merging the two."""
        size, total, other_size, other_total, cross = self
        apart = cohesion(size, total) + cohesion(other_size, other_total)
        variances = np.maximum(total, size) * np.maximum(other_total, other_size)
        link = -np.log1p(-np.minimum((_SHRINK * cross) ** 2 / variances, _SHRINK))
        united = cohesion(size + other_size, total + other_total + 2 * cross)
        return np.asarray(apart + link - united)

    def unshared_correlation(self) -> tuple[Floats, Floats]:
        """The correlation within the smaller community that the larger one's factor leaves.

        Returns it as a share of the smaller one's correlation, and as a `cohesion`. Both are zero
        for the strong and the weak members of one factor, although merging those loses likelihood.
        """
        first = mean_correlation(self.size, self.total)
        second = mean_correlation(self.other_size, self.other_total)
        smaller = self.size < self.other_size
        small, large = np.where(smaller, first, second), np.where(smaller, second, first)
        between = np.maximum(self.cross, 0) / (self.size * self.other_size)
        explained = np.minimum(between**2 / np.maximum(large, 1e-9), small)
        size = np.minimum(self.size, self.other_size)
        partial = (small - explained) / (1 - explained)
        share = 1 - explained / np.maximum(small, 1e-9)
        return share, cohesion(size, size * (1 + (size - 1) * partial))


def all_pairs(size: Floats, sums: Floats, signed: bool) -> CommunityPair:
    """Every community (down) with every other (across), with the better sign if `signed`."""
    total = np.diagonal(sums)
    return CommunityPair(
        size[:, None], total[:, None], size, total, np.abs(sums) if signed else sums
    )
