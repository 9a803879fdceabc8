"""Pairs of features whose noise is correlated, such as two probes of one gene."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backend.arrays import Array, cast, constant, namespace, on_host, take, to_host
from ..._backend.linalg import identity, matmul, transpose
from ..._backend.types import HostFloats
from ..._matrix.refined import paired_power
from ..._partition.partition import Partition
from .shrinkage import Gram

# A feature's partner is sought among about n others, which costs as much as one Gram matrix.
_NARROWEST, _WIDEST = 128, 256
_WINDOWS_AT_ONCE = 8
_SMALLEST_COMMUNITY = 8  # in a smaller one, the community's own factor already links the pair
_PRIOR_ROWS = 8  # a correlation is shrunk as if this many more rows had shown no correlation


class NoisePairs(NamedTuple):
    """Each feature's partner and their correlation, or else its own position and 0."""

    partner: NDArray[np.int32]
    correlation: HostFloats

    @staticmethod
    def none(p: int) -> "NoisePairs":
        """No feature has a partner."""
        return NoisePairs(np.arange(p, dtype=np.int32), np.zeros(p))

    def times(self, values: HostFloats, exponent: float) -> HostFloats:
        """Values (..., p) times a power of P, the correlation matrix of the noise."""
        return on_host(paired_power(values, self.partner, self.correlation, exponent))

    def whitened_gram(self, Y: Array) -> Gram:
        """Y P⁻¹ Yᵀ. Only the columns that have a partner are copied."""
        gram, first = Gram.of(Y), np.flatnonzero(self.partner > np.arange(len(self.partner)))
        if not len(first):
            return gram
        x, y, r = take(Y, first), take(Y, self.partner[first]), self.correlation[first]
        for axis, excess in (x + y, r), (x - y, -r):  # each has the eigenvalue 1 + excess
            gram = gram.plus(axis * constant(-excess / (1 + excess) / 2, Y), axis)
        return gram


def find_pairs(
    errors: Array, lengths: HostFloats, partition: Partition, key: HostFloats
) -> NoisePairs:
    """Pairs within a community whose `errors` (p, n) are each other's best, significant match.

    `lengths` are the norms of the rows of `errors`. In a large community, only features with a
    similar `key` are compared.
    """
    (p, n), codes = errors.shape, partition.codes
    pairs, order = NoisePairs.none(p), np.argsort(codes + key / (2 * key.max()))
    order = order[partition.sizes[codes[order]] >= _SMALLEST_COMMUNITY]
    if not len(order):
        return pairs
    width, places = min(max(n, _NARROWEST), _WIDEST, len(order)), np.arange(len(order))
    best = _best_matches(errors, lengths, order, width)
    mutual = (best[best] == places) & (best > places) & (codes[order] == codes[order[best]])
    first, second = order[mutual], order[best[mutual]]
    xp, products = namespace(errors), take(errors, first, 0)
    products *= take(errors, second, 0)
    # The test is self-normalised, so a correlation that rests on a few rows does not pass.
    sums = on_host(xp.sum(products, axis=1))
    chance = 2 * np.log(_WIDEST) * on_host(xp.vecdot(products, products))
    first, second, sums, chance = (x[sums**2 > chance] for x in (first, second, sums, chance))
    kept = np.minimum(1 - (chance / sums**2) ** 4, n / (n + _PRIOR_ROWS))
    pairs.partner[first], pairs.partner[second] = second, first
    correlation = kept * sums / (lengths[first] * lengths[second])
    pairs.correlation[first] = pairs.correlation[second] = correlation
    return pairs


def _best_matches(
    errors: Array, lengths: HostFloats, order: NDArray[np.intp], width: int
) -> NDArray[np.intp]:
    """For each place in `order`, the place in its window whose errors correlate with it most."""
    xp, size = namespace(errors), len(order)
    padded, weights = (np.pad(x, (0, -size % width)) for x in (order, 1 / lengths[order]))
    others, found = 1 - cast(identity(width, errors), xp.float32), []
    for start in range(0, size, step := _WINDOWS_AT_ONCE * width):
        # Single precision is enough to find a candidate, and twice as fast.
        band = cast(take(errors, padded[start : start + step], 0), xp.float32)
        units = band * constant(weights[start : start + step, None], band)
        shape = (-1, width, band.shape[1])
        strengths = xp.abs(matmul(xp.reshape(band, shape), transpose(xp.reshape(units, shape))))
        strengths *= others
        found.append(xp.reshape(xp.argmax(strengths, axis=-1), (-1,)))
    best: NDArray[np.intp] = to_host(xp.concat(found))[:size] + np.arange(size) // width * width
    return best
