"""What each cell contributes to its group's a and B."""

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, constant, namespace, quiet, take, to_host
from .._backend.types import HostFloats
from .._estimators.sandwich import Sandwich
from .._estimators.summary import positions
from .._inputs.clusters import cluster_indicator, cluster_sums
from .._inputs.dataset import Dataset
from .._matrix.packing import pack
from .._statistics.missing import available_rows
from .._statistics.reduction import reduce_dataset, row_table
from .._statistics.row_table import RowTable
from .cell_design import CellDesign
from .cells import ShrunkWithinCells


class Contributions:
    """The jackknife of each group's estimates for the first K communities of `data`."""

    def __init__(self, data: Dataset, design: CellDesign, K: int) -> None:
        self._data, self._design, self._cells, self._K = data, design, design.cells, K
        if data.pairwise:
            _, self._scale, self.rows = available_rows(data)
        else:
            _, self._scale, rows, _ = reduce_dataset(data, by_row=True)
            assert rows is not None
            self.rows = rows

    def pseudo_values(self) -> tuple[Array, Array]:
        """The estimates (groups, q), and the cells' pseudo-values less those (cells, q).

        The plain products of centred rows vary too little, because each row has pulled the mean
        towards itself, and would give a small group false alarms.
        """
        data, cells, rows = self._data, self._cells, self.rows
        if not cells.are_rows:
            source = ShrunkWithinCells(data.source, self._scale, cells, self._design.left**0.5)
            rows = row_table(Dataset(source, data.partition, center=False, pairwise=data.pairwise))
        kept = np.flatnonzero(np.maximum(*positions(data.partition.n_communities)) < self._K)
        with quiet():
            both = [self._jackknife(rows, group) for group in range(len(cells.counts))]
        xp, (estimates, deviations) = namespace(rows.means), zip(*both, strict=True)
        return take(xp.stack(estimates), kept), take(xp.concat(deviations), kept)

    def _jackknife(self, rows: RowTable, group: int) -> tuple[Array, Array]:
        cells, xp = self._cells, namespace(rows.means)
        own = np.flatnonzero(cells.groups == group)
        members = np.flatnonzero(cells.groups[cells.of_row] == group)
        n, codes, shares = len(members), cells.of_row[members] - own[0], cells.shares[own]
        free = (self._design.weights / cells.sizes)[own][codes]
        # Where there are gaps, the mean costs a feature more, unless its cells restore that cost.
        rank = float(n - self._design.free[members].sum()) * len(own) / n
        factor = float((n - rank) / free.sum())
        means, within, counts = (take(x, members, 0) for x in rows)
        rows = RowTable(means * factor**0.5, within * factor, counts)
        errors = Sandwich(rows, self._data.partition, rank, free=constant(free[:, None], means))
        influences = xp.concat(list(errors.influences(correlation=False)), axis=1)

        # The sandwich has made up for the covariates' cost to rows, and here cells are the units.
        left = self._design.left[own] / (1 - shares)
        for_rows = (n - min(rank, 1)) / (n - rank) * free.mean() ** 2 / np.mean(free**2)
        inflation = (left.mean() / np.mean(left**2) / for_rows) ** 0.5
        # Leaving a cell out loses its share of the pairs of rows: 2 / G, if G cells are equal.
        lost = 2 * shares * (1 - shares) / (1 - shares @ shares)
        stretch = inflation * (1 - shares) / shares / (1 - lost).clip(1 / 3)
        if cells.are_rows:
            influences = take(influences, np.argsort(codes), 0)
        else:
            influences = cluster_sums(influences, cluster_indicator(codes, influences))
        deviations = influences * constant(stretch[:, None], means)
        mean = linalg.matmul(constant(shares[None, :], means), deviations)
        return pack(errors.a, errors.b), deviations - mean

    def rounding(self) -> HostFloats:
        """The most (q,) that the rounding of the data can move each parameter."""
        data, rows, xp = self._data, self.rows, namespace(self.rows.means)
        assert data.residuals is not None
        sizes, eps = data.partition.sizes, float(xp.finfo(data.raw.dtype).eps)
        magnitude = data.residuals.magnitude() / (1.0 if self._scale is None else self._scale)
        offsets = np.bincount(data.partition.codes, to_host(magnitude)) / sizes
        squares = rows.within / xp.where(rows.counts > 1, rows.counts - 1, 1.0), rows.means**2
        spreads = np.array([to_host(xp.mean(x, axis=0)) for x in squares], np.float64) ** 0.5
        # The values were rounded once when they were stored, and the passes round them again.
        total = spreads.sum(axis=0)
        noise = 2 * eps * (offsets + total) + linalg.epsilon(rows.means) ** 0.8 * total
        # Where the values are coarse but do vary, their errors average out.
        errors = np.where(spreads > noise, np.minimum(noise, eps**0.5 * spreads), noise)
        on_a, on_b = 2 * errors[0] * spreads[0], np.outer(errors[1], spreads[1])
        K, on_b = self._K, on_b + on_b.T + np.diag(on_a / sizes)
        return np.asarray(pack(on_a[:K], on_b[:K, :K]))
