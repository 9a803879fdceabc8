"""The target of the shrinkage: one factor for each community, with a loading for each feature."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backend import linalg
from ..._backend.arrays import Array, constant, take
from ..._kernels.dispatch import kernel_for
from ..._matrix.core import Core, DenseCore
from ..._matrix.lowrank import LowRankCore
from ..._partition.basis import expand, to_totals
from ..._partition.partition import Partition
from .noise import column_squares
from .shrinkage import RATIOS, Floats, Gram, LeaveOneOut, Rows, likeliest, on_host


class Target(NamedTuple):
    """I + U (C - I) Uᵀ, for rows whose noise is white. Each column of U has unit length."""

    basis: Floats  # (p,) each feature's one entry of U
    core: Core


def weighted_sums(Y: Array, weights: Floats, partition: Partition) -> Array:
    """Each row's sum over each community, shape (n, K), in one read."""
    scores, _ = kernel_for(Y).block_sums(Y, partition, None, constant(weights, Y), False)
    return to_totals(scores, partition)


def fit_targets(
    Y: Array, equal: Floats, subsets: Floats, rows: Rows, partition: Partition
) -> list[Target]:
    """A target from each subset of the rows Y (n, p), whose noise is white.

    `subsets` (m, n) holds 0 and 1, and its last row is all 1. `equal` (p,) is what equal loadings
    have become by whitening. A community's factor is its score along them.
    """
    codes = partition.codes
    equal = equal / np.sqrt(np.bincount(codes, equal**2))[codes]
    factors = weighted_sums(Y, equal, partition)
    sizes = np.maximum(on_host(linalg.matmul(constant(subsets, Y), factors**2)), 1e-6)
    loadings = _loadings(Y, factors, sizes[:, codes], equal, subsets, rows, partition)
    diagonal, ratio = _shrunk_core(factors, sizes[-1] / rows.df, rows, partition)
    targets = []
    for subset, values in zip(subsets, loadings, strict=True):
        lengths = np.sqrt(np.bincount(codes, values**2))
        weight = ratio / rows.df * rows.counts.sum() / (subset @ rows.counts)
        root = _recentred(factors, np.flatnonzero(subset), rows)
        root = root * constant(lengths * weight**0.5, Y)
        core = _core(constant(diagonal * lengths**2, Y), root)
        targets.append(Target(values / lengths[codes], core))
    return targets


def _recentred(factors: Array, chosen: NDArray[np.intp], rows: Rows) -> Array:
    """The chosen rows about their own mean. That of all rows would give the others away."""
    design, part = rows.design[chosen], take(factors, chosen, 0)
    effects = linalg.matmul(constant(np.linalg.pinv(design, 1e-6), part), part)
    return part - linalg.matmul(constant(design, part), effects)


def _loadings(
    Y: Array,
    factors: Array,
    sizes: Floats,
    equal: Floats,
    subsets: Floats,
    rows: Rows,
    partition: Partition,
) -> Floats:
    """Each feature's slope on its factor, pulled to `equal` by the share that is chance."""
    products = expand(factors, partition)
    products *= Y
    slopes = on_host(linalg.matmul(constant(subsets, Y), products)) / sizes
    left = np.maximum(column_squares(Y) - slopes[-1] ** 2 * sizes[-1], 0)
    chance = np.sum(left / sizes, axis=1) / (rows.distinct_df - 1)
    departures = slopes - equal
    kept = 1 - chance / np.maximum(np.sum(departures**2, axis=1), chance + 1e-30)
    pulled: Floats = equal + kept[:, None] * departures
    return pulled


def _shrunk_core(
    factors: Array, variance: Floats, rows: Rows, partition: Partition
) -> tuple[Floats, float]:
    """The likeliest d and w for the factors' covariance, diag(d) + w times their sample's."""
    if (alone := partition.sizes == 1).any():  # their noise is known, and has been made equal
        variance = np.where(alone, 1 / np.mean(1 / variance[alone]), variance)
    trial = LeaveOneOut(Gram.of(factors * constant(variance**-0.5, factors)), rows)
    level, choice = likeliest([(trial, rows.weights)], len(variance))
    level = max(level, 1e-6)
    return level * variance, level * RATIOS[choice]


def _core(diagonal: Array, root: Array) -> Core:
    """diag(diagonal) + rootᵀ root, in the smaller of its two forms."""
    if root.shape[0] < root.shape[1]:
        return LowRankCore(diagonal, root, linalg.identity(root.shape[0], root))
    return DenseCore(linalg.gram(root)).shifted(diagonal)
