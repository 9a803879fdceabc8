"""Studentised permutation tests of the means of many columns, with the family-wise error held.

Each column gets Welch's t for each pair of groups. Studentising keeps a test valid when the groups
differ in spread or size (Janssen, 1997), and the largest |t| of each permutation gives the adjusted
p-values (Westfall and Young, 1993). A row of the table is a cell, and counts by its size.
"""

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, cast, constant, indices, namespace, take, to_host
from .._backend.progress import progress
from .._backend.row_tiles import TILE_ELEMENTS
from .._backend.types import HostFloats
from .cells import Cells


def group_pairs(count: int) -> tuple[NDArray[np.intp], ...]:
    """The reference and the group of each pair that is compared."""
    return np.triu_indices(count, 1)


class GroupMeans:
    """The groups' means of a table (cells, q) and their errors, under any labelling of the cells.

    The columns must be centred and of a size near 1, because their squares are summed in one pass.
    """

    def __init__(self, table: Array, cells: Cells) -> None:
        xp, self._table, self._cells = namespace(table), table, cells
        self._powers = xp.concat([table, table * table], axis=1)
        self._totals = xp.sum(self._powers, axis=0)

    def __call__(self, labels: NDArray[np.int32]) -> tuple[Array, Array, Array | None]:
        """For m labellings, the means and their variances (m, groups, q), and any covariances.

        Those have the shape (m, pairs, q), and come from clusters that hold several groups.
        """
        cells, xp, q = self._cells, namespace(self._table), self._table.shape[1]
        placed, count, dtype = indices(labels, self._table), len(cells.counts), self._table.dtype
        if np.ptp(cells.sizes) == 0:
            sums = [linalg.matmul(cast(placed == g, dtype), self._powers) for g in range(count - 1)]
            sizes = constant(cells.counts[:, None], self._table)
            moments = xp.stack([*sums, self._totals - sum(sums)], axis=1) / sizes
            means = moments[..., :q]
            variances = (moments[..., q:] - means * means) / (sizes - 1)
            shares = 1 / cells.counts[labels] if len(cells.shared) else np.zeros(0)
        else:
            keys = labels + count * np.arange(len(labels))[:, None]
            shares = cells.sizes / np.bincount(keys.ravel(), np.tile(cells.sizes, len(keys)))[keys]
            on_mean, on_squares = (
                constant(x, self._table) for x in (shares, shares**2 / (1 - shares))
            )
            both = [
                self._weighted(on_mean, on_squares, cast(placed == g, dtype)) for g in range(count)
            ]
            means, variances = (xp.stack(x, axis=1) for x in zip(*both, strict=True))
        return (
            means,
            variances,
            self._covariances(labels, shares, means) if len(cells.shared) else None,
        )

    def _weighted(self, on_mean: Array, on_squares: Array, chosen: Array) -> tuple[Array, Array]:
        xp, q, weights = namespace(chosen), self._table.shape[1], on_squares * chosen
        mean, sums = (
            linalg.matmul(on_mean * chosen, self._table),
            linalg.matmul(weights, self._powers),
        )
        total = xp.sum(weights, axis=1, keepdims=True)
        return mean, sums[:, q:] - mean * (2 * sums[:, :q] - total * mean)

    def _covariances(self, labels: NDArray[np.int32], shares: HostFloats, means: Array) -> Array:
        xp, shared, (m, count, q) = namespace(means), self._cells.shared, means.shape
        clusters = np.unique_inverse(self._cells.clusters[shared])[1]
        # Each group has a slot in each cluster, and an empty slot has the weight 0.
        shape, shares = (m, count, int(clusters.max()) + 1), shares[:, shared]
        slots, weights = np.zeros(shape, np.int32), np.zeros(shape)
        places = np.arange(m)[:, None], labels[:, shared], clusters
        slots[places], weights[places] = shared, shares / np.sqrt(1 - shares)
        values = xp.reshape(take(self._table, slots.ravel(), 0), (*shape, q))
        terms = (values - means[:, :, None, :]) * constant(weights[..., None], means)
        products = (terms[:, g : g + 1, ...] * terms[:, g + 1 :, ...] for g in range(count - 1))
        return xp.concat([xp.sum(x, axis=2) for x in products], axis=1)

    def squared_t(self, labels: NDArray[np.int32]) -> Array:
        """Welch's t², shape (m, pairs, q), for m labellings."""
        means, variances, covariances = self(labels)
        xp, (first, second) = namespace(means), group_pairs(means.shape[1])
        variances = take(variances, first, 1) + take(variances, second, 1)
        variances = variances if covariances is None else variances - 2 * covariances
        floor = constant(linalg.epsilon(means), means)
        return (take(means, first, 1) - take(means, second, 1)) ** 2 / xp.maximum(variances, floor)


def permutation_p_values(
    table: Array, cells: Cells, factors: HostFloats, permutations: int, seed: int
) -> tuple[HostFloats, HostFloats]:
    """The p-values (pairs, q), alone and adjusted, of a table (cells, q).

    The observed statistics are multiplied by `factors` (pairs, q), and a column whose factors are
    all 0 takes no part. It costs O(q) for each cell, permutation and group. The permutations are
    drawn on the host, so they are the same in every array library.
    """
    xp, (n, q) = namespace(table), table.shape
    table = table - xp.mean(table, axis=0)
    table = (
        table / linalg.unit(xp.max(xp.abs(table), axis=0)) * constant(factors.any(axis=0), table)
    )
    means = GroupMeans(table, cells)
    observed = means.squared_t(cells.groups[None, :].astype(np.int32))[0, ...]
    # The last factor keeps rounding from breaking a tie.
    observed = observed * constant(factors**2, table) * (1 - linalg.epsilon(table) ** 0.5)
    rng, beyond, largest = np.random.default_rng(seed), xp.zeros_like(observed), []
    batch = min(max(32, TILE_ELEMENTS // (4 * factors.size)), max(1, 8 * TILE_ELEMENTS // n))
    if len(cells.shared):
        batch = min(batch, max(1, TILE_ELEMENTS // (len(cells.counts) * len(cells.shared) * q)))
    starts = range(0, permutations, batch)
    for start in progress(starts, "Permuting", len(starts)):
        statistics = means.squared_t(cells.shuffled(min(batch, permutations - start), rng))
        beyond = beyond + xp.sum(cast(statistics >= observed, table.dtype), axis=0)
        largest.append(xp.max(statistics, axis=(1, 2)))
    below = np.searchsorted(np.sort(to_host(xp.concat(largest))), to_host(observed))
    counts = to_host(beyond).astype(np.float64), permutations - below
    alone, adjusted = ((1 + x) / (1 + permutations) for x in counts)
    return alone, adjusted
