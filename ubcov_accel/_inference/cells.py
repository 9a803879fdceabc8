"""The units that `compare` permutes. A cell is the rows of one group in one cluster."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, DType, cast, constant, namespace, take
from .._backend.memory import require_memory
from .._backend.row_tiles import row_slices
from .._backend.types import HostFloats
from .._inputs.clusters import cluster_indicator, cluster_sums
from .._inputs.source import Source


class Cells:
    """The cells in the order of their groups. Without clusters, each row is a cell."""

    def __init__(self, groups: NDArray[np.intp], clusters: NDArray[np.intp] | None) -> None:
        n, self.clustered = len(groups), clusters is not None
        keys = groups.astype(np.int64) * n + (np.arange(n) if clusters is None else clusters)
        keys, self.of_row, self.sizes = np.unique(keys, return_inverse=True, return_counts=True)
        self.groups, self.clusters = np.divmod(keys, n)
        self.counts = np.bincount(self.groups)  # of the cells in each group
        self.shares = self.sizes / np.bincount(groups)[self.groups]  # of their groups' rows
        self.are_rows = len(keys) == n
        self._width = np.bincount(self.clusters)[self.clusters]
        self.shared = np.flatnonzero(self._width > 1)  # the cells whose cluster has other groups

    @cached_property
    def _alike(self) -> list[NDArray[np.intp]]:
        """For each width, the cells (clusters, width) of the clusters with so many groups."""
        order = np.argsort(self.clusters, kind="stable")
        return [order[self._width[order] == x].reshape(-1, x) for x in np.unique(self._width)]

    def shuffled(self, count: int, rng: np.random.Generator) -> NDArray[np.int32]:
        """Other groups (count, cells) for the cells, as likely as their own if no group differs.

        Clusters with equally many groups trade those, and each deals its groups to its cells anew.
        """
        labels = np.tile(self.groups.astype(np.int32), (count, 1))
        if not self.clustered:
            return rng.permuted(labels, axis=1)
        for cells in self._alike:
            order = rng.permuted(np.tile(np.arange(len(cells)), (count, 1)), axis=1)
            labels[:, cells] = rng.permuted(self.groups[cells][order], axis=2)
        return labels

    def sums(self, values: HostFloats) -> HostFloats:
        """Those (cells, m) of the rows (n, m) of each cell, on the host."""
        return np.asarray(cluster_sums(values, cluster_indicator(self.of_row, values)))

    def by_cluster(self, values: HostFloats) -> HostFloats:
        """One value for each cell, as a table (groups, clusters) with zeros elsewhere."""
        table = np.zeros((len(self.counts), self.clusters.max() + 1))
        table[self.groups, self.clusters] = values
        return table


class ShrunkWithinCells(Source):
    """The rows of `source` over `scale`, each moved towards its cell's mean.

    `factors` has one number for each cell, by which its rows' distances from that mean are
    multiplied. Gaps stay gaps. Making this takes one pass, and keeps p numbers for each cell.
    """

    def __init__(
        self, source: Source, scale: Array | None, cells: Cells, factors: HostFloats
    ) -> None:
        self._source, self._scale, self._codes = source, scale, cells.of_row
        self.shape, self.features = source.shape, source.features
        self._factors, count = factors[cells.of_row, None], len(factors)
        what, remedy = f"Averaging the rows of {count:,} clusters", "Use fewer features."
        require_memory(32 * count * source.shape[-1], what, remedy, scale)
        # A cell's total is updated only by the tiles that hold some of its rows.
        totals: dict[int, Array] = {}
        for rows, tile in self._tiles():
            xp, (found, codes) = namespace(tile), np.unique_inverse(self._codes[rows])
            both = xp.where(xp.isnan(tile), 0.0, tile), cast(~xp.isnan(tile), tile.dtype)
            sums = cluster_sums(xp.concat(both, axis=1), cluster_indicator(codes, tile))
            for i, cell in enumerate(found.tolist()):
                totals[cell] = sums[i, :] + totals.get(cell, 0.0)
        sums, p = xp.stack([totals.pop(cell) for cell in range(count)]), self.shape[-1]
        self._means = sums[:, :p] / xp.where(sums[:, p:] > 0, sums[:, p:], 1.0)

    @property
    def dtype(self) -> DType:
        """That of the source."""
        return self._source.dtype

    def _tiles(self) -> Iterator[tuple[slice, Array]]:
        for first, chunk in self._source.numbered_chunks():
            for rows in row_slices(chunk):
                tile = chunk[rows, :] if self._scale is None else chunk[rows, :] / self._scale
                yield slice(first + rows.start, first + rows.stop), tile

    def chunks(self) -> Iterator[Array]:
        """A few of the moved rows at a time."""
        for rows, tile in self._tiles():
            means = take(self._means, self._codes[rows], 0)
            yield means + (tile - means) * constant(self._factors[rows], tile)
