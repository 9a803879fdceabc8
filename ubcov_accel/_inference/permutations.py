"""Studentised permutation tests of the means of many columns, with the family-wise error held.

Each column gets Welch's t for each pair of groups. Studentising keeps a test valid when the groups
differ in spread or size (Janssen, 1997), and the largest |t| of each permutation gives the adjusted
p-values (Westfall and Young, 1993).
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, cast, constant, indices, namespace, to_host
from .._backend.progress import progress
from .._backend.row_tiles import TILE_ELEMENTS

Floats = NDArray[np.float64]


def group_pairs(count: int) -> list[tuple[int, int]]:
    """Each (reference, group) that is compared."""
    return list(itertools.combinations(range(count), 2))


def permutation_p_values(
    table: Array, sizes: Sequence[int], permutations: int, seed: int
) -> tuple[Floats, Floats]:
    """The p-values (pairs, q), alone and adjusted, of a table (n, q) whose rows are in groups.

    It costs O(nq) for each permutation and group, all in matrix products. The permutations are
    drawn on the host, so they are the same in every array library.
    """
    xp, n = namespace(table), table.shape[0]
    mean = xp.mean(table, axis=0)
    size = xp.max(xp.abs(table - mean), axis=0)
    # A column that varies only by rounding, such as a correlation of 1, has nothing to test.
    varies = size > 1000 * linalg.epsilon(table) * xp.abs(mean)
    table = (table - mean) / xp.where(varies, size, xp.inf)
    powers = xp.concat([table, table * table], axis=1)
    totals = xp.sum(powers, axis=0)

    labels = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    observed = _squared_t(powers, totals, labels[None, :], sizes)[0, ...]
    observed = observed * (1 - linalg.epsilon(table) ** 0.5)  # so that rounding breaks no tie
    rng, beyond, largest = np.random.default_rng(seed), xp.zeros_like(observed), []
    batch = min(max(32, TILE_ELEMENTS // (4 * observed.size)), max(1, 8 * TILE_ELEMENTS // n))
    starts = range(0, permutations, batch)
    for start in progress(starts, "Permuting", len(starts)):
        shuffled = rng.permuted(np.tile(labels, (min(batch, permutations - start), 1)), axis=1)
        statistics = _squared_t(powers, totals, shuffled, sizes)
        beyond = beyond + xp.sum(cast(statistics >= observed, table.dtype), axis=0)
        largest.append(xp.max(statistics, axis=(1, 2)))
    below = np.searchsorted(np.sort(to_host(xp.concat(largest))), to_host(observed))
    counts = to_host(beyond).astype(np.float64), permutations - below
    alone, adjusted = ((1 + x) / (1 + permutations) for x in counts)
    return alone, adjusted


def _squared_t(
    powers: Array, totals: Array, labels: NDArray[np.int32], sizes: Sequence[int]
) -> Array:
    """Welch's t², shape (m, pairs, q), for m labellings of the rows of [table, table²]."""
    xp, q, placed = namespace(powers), powers.shape[1] // 2, indices(labels, powers)
    sums = [linalg.matmul(cast(placed == g, powers.dtype), powers) for g in range(len(sizes) - 1)]
    sums.append(totals - sum(sums))
    means = [x[:, :q] / size for x, size in zip(sums, sizes, strict=True)]
    variances = [
        (x[:, q:] / size - mean * mean) / (size - 1)
        for x, size, mean in zip(sums, sizes, means, strict=True)
    ]
    floor = constant(linalg.epsilon(powers), powers)
    statistics = [
        (means[g] - means[h]) ** 2 / xp.maximum(variances[g] + variances[h], floor)
        for g, h in group_pairs(len(sizes))
    ]
    return xp.stack(statistics, axis=1)
