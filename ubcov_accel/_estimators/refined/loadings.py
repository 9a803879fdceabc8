"""The target of the shrinkage: one factor for each community, with a loading for each feature."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backend import linalg
from ..._backend.arrays import Array, constant, on_host, take
from ..._backend.linalg import matmul
from ..._backend.types import HostFloats
from ..._kernels.dispatch import kernel_for
from ..._matrix.core import Core, DenseCore
from ..._matrix.lowrank import LowRankCore
from ..._partition.basis import expand, to_totals
from ..._partition.partition import Partition
from .pairs import NoisePairs
from .shrinkage import RATIOS, DistinctRows, Gram, LeaveOneOut, likeliest

# The least variance of a factor, in units of the noise. Where a community's features cancel, as x
# and -x do, it would be 0, and no solve with the matrix would keep any digits.
_SMALLEST_FACTOR = 0.01


class RowsInNoiseUnits(NamedTuple):
    """The centred, distinct rows, in units in which each feature's noise has variance 1."""

    Y: Array  # (n, p)
    rows: DistinctRows
    squares: HostFloats  # (p,) the columns' sums of squares
    equal: HostFloats  # (p,) loadings that are all 1 in standard units, converted to these units
    pairs: NoisePairs
    partition: Partition  # unsigned, because the units carry the signs

    def lengths(self, loadings: HostFloats) -> HostFloats:
        """The (K,) norms of the communities' loadings, after whitening the noise by P."""
        squares = loadings * self.pairs.times(loadings, -1)
        return np.sqrt(np.bincount(self.partition.codes, squares))

    def scores(self, loadings: HostFloats) -> Array:
        """Y P⁻¹ Λ, of shape (n, K), in one read."""
        Y, weights = self.Y, constant(self.pairs.times(loadings, -1), self.Y)
        scores, _ = kernel_for(Y).block_sums(Y, self.partition, None, weights, False)
        return to_totals(scores, self.partition)


class ShrinkageTarget(NamedTuple):
    """P + Λ (C - I) Λᵀ, as in `RefinedMatrix`."""

    loadings: HostFloats  # (p,) each feature's one entry of Λ
    core: Core


def expand_rows(values: Array, partition: Partition) -> Array:
    """`expand` for rows (n, K). With few communities, a product is faster than a gather."""
    n, K = values.shape
    if min(n, 128) < 2 * K:
        return expand(values, partition)
    return matmul(values, constant(np.arange(K)[:, None] == partition.codes, values))


def fit_targets(data: RowsInNoiseUnits, subsets: HostFloats) -> list[ShrinkageTarget]:
    """A target from each subset of the rows. `subsets` (m, n) is 0 or 1, and its last row all 1.

    A community's factor is its score along equal loadings.
    """
    Y, rows, codes = data.Y, data.rows, data.partition.codes
    equal = data.equal / data.lengths(data.equal)[codes]
    factors = data.scores(equal)
    sizes = np.maximum(on_host(matmul(constant(subsets, Y), factors**2)), 0.01)
    products = expand_rows(factors, data.partition)
    products *= Y
    slopes = on_host(matmul(constant(subsets, Y), products)) / sizes[:, codes]
    left = np.maximum(data.squares - slopes[-1] ** 2 * sizes[-1, codes], 0) / (rows.distinct_df - 1)
    diagonal, ratio = _shrunk_core(factors, sizes[-1] / rows.df, rows, data.partition)
    targets = []
    for subset, departures, size in zip(subsets, slopes - equal, sizes, strict=True):
        # James-Stein shrinkage of the slopes towards equal loadings.
        chance, seen = np.sum(left / size[codes]), np.sum(departures**2)
        loadings = equal + (1 - chance / seen if seen > chance else 0) * departures
        lengths = data.lengths(loadings)
        weight = ratio / rows.df * rows.counts.sum() / (subset @ rows.counts)
        root = _recentred(factors, np.flatnonzero(subset), rows)
        own = np.maximum(diagonal * lengths**2, _SMALLEST_FACTOR)
        core = _core(constant(own, Y), root * constant(lengths * weight**0.5, Y))
        targets.append(ShrinkageTarget(loadings / lengths[codes], core))
    return targets


def _recentred(factors: Array, chosen: NDArray[np.intp], rows: DistinctRows) -> Array:
    """The chosen rows about their own mean. The mean of all rows would leak the held-out ones."""
    design, part = rows.design[chosen], take(factors, chosen, 0)
    effects = matmul(constant(np.linalg.pinv(design, 1e-6), part), part)
    return part - matmul(constant(design, part), effects)


def _shrunk_core(
    factors: Array, variance: HostFloats, rows: DistinctRows, partition: Partition
) -> tuple[HostFloats, float]:
    """The d and w in the factors' covariance diag(d) + w S, by leave-one-out likelihood."""
    if (alone := partition.sizes == 1).any():  # singletons all have unit noise here, so pool them
        variance = np.where(alone, 1 / np.mean(1 / variance[alone]), variance)
    trial = LeaveOneOut(Gram.of(factors * constant(variance**-0.5, factors)), rows)
    level, choice = likeliest([(trial, rows.weights)], len(variance))
    return level * variance, level * RATIOS[choice]


def _core(diagonal: Array, root: Array) -> Core:
    """diag(diagonal) + rootᵀ root, in the smaller of its two forms."""
    if root.shape[0] < root.shape[1]:
        return LowRankCore(diagonal, root, linalg.identity(root.shape[0], root))
    return DenseCore(linalg.gram(root)).shifted(diagonal)
