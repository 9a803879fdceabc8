"""Pairs of features whose noise is correlated, such as two probes of one gene."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backend.arrays import Array, cast, constant, namespace, take, to_host
from ..._backend.linalg import identity, matmul, transpose
from ..._partition.partition import Partition
from .shrinkage import Floats, on_host

_WINDOW = 256  # a feature's partner is sought among so many, which keeps the cost linear in p
_WINDOWS_AT_ONCE = 4
_SMALLEST_COMMUNITY = 8  # in a smaller one, the community's own factor already links the pair
_DOUBTING_ROWS = 8  # a correlation is shrunk as if so many more rows had shown none


class Pairs(NamedTuple):
    """Each feature's partner and their correlation, or else its own position and 0."""

    partner: NDArray[np.int32]
    correlation: Floats

    @staticmethod
    def none(p: int) -> "Pairs":
        """No feature has a partner."""
        return Pairs(np.arange(p, dtype=np.int32), np.zeros(p))


def find_pairs(errors: Array, lengths: Floats, partition: Partition, key: Floats) -> Pairs:
    """The features of one community whose `errors` (n, p) match each other best, beyond chance.

    The columns have these `lengths`. In a large community, only features of similar `key` meet.
    """
    (n, p), codes = errors.shape, partition.codes
    pairs, order = Pairs.none(p), np.argsort(codes + key / (2 * key.max()))
    order = order[partition.sizes[codes[order]] >= _SMALLEST_COMMUNITY]
    if not len(order):
        return pairs
    width, places = min(_WINDOW, len(order)), np.arange(len(order))
    best = _best_matches(errors, lengths, order, width)
    mutual = (best[best] == places) & (best > places) & (codes[order] == codes[order[best]])
    first, second = order[mutual], order[best[mutual]]
    products = take(errors, first)
    products *= take(errors, second)
    sums = on_host(namespace(errors).sum(products, axis=0))
    products *= products
    # The sum is judged by its own terms, so a correlation that rests on a few rows does not pass.
    chance = 2 * np.log(width) * on_host(namespace(errors).sum(products, axis=0))
    first, second, sums, chance = (x[sums**2 > chance] for x in (first, second, sums, chance))
    kept = np.minimum(1 - (chance / sums**2) ** 4, n / (n + _DOUBTING_ROWS))
    pairs.partner[first], pairs.partner[second] = second, first
    correlation = kept * sums / (lengths[first] * lengths[second])
    pairs.correlation[first] = pairs.correlation[second] = correlation
    return pairs


def _best_matches(
    errors: Array, lengths: Floats, order: NDArray[np.intp], width: int
) -> NDArray[np.intp]:
    """For each place in `order`, the place in its window whose errors correlate with it most."""
    xp, size = namespace(errors), len(order)
    padded, weights = (np.pad(x, (0, -size % width)) for x in (order, 1 / lengths[order]))
    narrow = cast(errors, xp.float32)  # enough to find a candidate, and twice as fast
    others, found = 1 - identity(width, narrow), []
    for start in range(0, size, step := _WINDOWS_AT_ONCE * width):
        band = take(narrow, padded[start : start + step])
        band *= constant(weights[start : start + step], band)
        windows = xp.reshape(transpose(band), (-1, width, band.shape[0]))
        strengths = xp.abs(matmul(windows, transpose(windows)))
        strengths *= others
        found.append(xp.reshape(xp.argmax(strengths, axis=-1), (-1,)))
    best: NDArray[np.intp] = to_host(xp.concat(found))[:size] + np.arange(size) // width * width
    return best
