"""An entrywise function of the data: a `Source` for the passes, and float32 bands for the sweeps.

Sparse data stay sparse. The function takes all the zeros of a column to one value, so those values
are kept apart as a single row, `baseline`, and each row is stored as its difference from that row.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._backend.arrays import Array, DType, cast, is_sparse, namespace, take, wide_float
from .._backend.linalg import matmul
from .._backend.row_tiles import slices
from .._backend.sparse import Sparse
from .._inputs.source import Source, Tile
from .._inputs.stores import TILE, SparseRows
from .._inputs.tiles import as_dense, csr_rows
from .block_model import Flags

_CACHED_ENTRIES = 1 << 18  # in a tile whose temporaries stay in the cache
_SPARSE_HEIGHT = 1 << 10
_TALLEST_BAND = 4096

Entrywise: TypeAlias = Callable[..., Array]
"""A function of some entries, and of one number for each entry's column from each further array."""


class DenseBand(NamedTuple):
    """Rows (m, p) in any array library."""

    values: Array

    def scores(self, members: Sparse) -> Array:
        """The rows times the transpose of `members` (K, p), of shape (m, K)."""
        return members.apply(self.values)

    def products(self, scores: Array, features: slice) -> Array:
        """The products of these columns (down) with those of `scores` (across)."""
        return matmul(self.values[:, features].mT, scores)


class SparseBand(NamedTuple):
    """Rows that differ from the row `baseline` by a SciPy sparse table."""

    differences: Any
    baseline: Any

    def scores(self, members: Sparse) -> Array:
        """As `DenseBand.scores`."""
        weights = members.to_scipy().astype(self.baseline.dtype)
        of_baseline = weights @ self.baseline
        scores: Array = (weights @ self.differences.T).T.toarray(order="C") + of_baseline
        return scores

    def products(self, scores: Array, features: slice) -> Array:
        """As `DenseBand.products`."""
        columns = self.differences if features == slice(None) else self.differences[:, features]
        products: Array = columns.T @ scores
        products += np.outer(self.baseline[features], np.sum(np.asarray(scores), axis=0))
        return products


Band: TypeAlias = DenseBand | SparseBand


class MappedRows(Source):
    """`function(X, *columns)` in the wide float, for the `kept` rows of a source or for all.

    For sparse X the tiles are differences from `baseline`, which is otherwise None.
    """

    def __init__(
        self, source: Source, function: Entrywise, *columns: Array, kept: Flags | None = None
    ) -> None:
        self._source, self._function, self._columns, self._kept = source, function, columns, kept
        n, p = source.shape
        self.shape = (n if kept is None else int(kept.sum()), p)
        self.baseline = function(np.zeros(p), *columns) if isinstance(source, SparseRows) else None

    @property
    def dtype(self) -> DType:
        """That of the data's results."""
        return self._source.dtype

    def chunks(self) -> Iterator[Array]:
        """The tiles, with their zeros."""
        return (as_dense(tile) for _, _, tile in self.tiles(1))

    def tiles(self, n_communities: int) -> Iterator[Tile]:
        """A few whole rows at a time."""
        n_read = 0
        for first, X in self._small_tiles():
            if self._kept is not None and not (kept := self._kept[first:][: X.shape[0]]).all():
                if not kept.any():
                    continue
                X = X[kept] if is_sparse(X) else take(X, np.flatnonzero(kept), 0)
            yield n_read, 0, self._mapped(X)
            n_read += X.shape[0]

    def bands(self, whole: bool) -> Iterator[tuple[slice, Band]]:
        """One pass in float32 bands, each with its rows: several, or a single one if `whole`."""
        waiting: list[Array] = []
        start = stop = 0
        for _, _, tile in self.tiles(1):
            stop += tile.shape[0]
            waiting.append(_in_float32(tile))
            del tile  # or the wide tile would stay in memory while the band is used
            full = stop - start >= _TALLEST_BAND or sum(x.size for x in waiting) >= TILE // 2
            if (full and not whole) or stop == self.shape[0]:
                yield slice(start, stop), self._stacked(waiting)
                start = stop

    def _small_tiles(self) -> Iterator[tuple[int, Any]]:
        source, p = self._source, self.shape[1]
        if isinstance(source, SparseRows):
            height = min(int(_CACHED_ENTRIES / (p * source.density)), _SPARSE_HEIGHT)
            for top, _, tile in source.tiles(_SPARSE_HEIGHT):
                for rows in slices(tile.shape[0], height):
                    yield top + rows.start, csr_rows(tile, rows.start, rows.stop)
            return
        for top, chunk in source.numbered_chunks():
            for rows in slices(chunk.shape[0], max(_CACHED_ENTRIES // p, 4)):
                yield top + rows.start, chunk[rows, :]

    def _mapped(self, X: Any) -> Array:
        if self.baseline is None:
            return self._function(cast(X, wide_float(X)), *self._columns)
        values = self._function(cast(X.data, np.float64), *(x[X.indices] for x in self._columns))
        mapped: Array = type(X)((values - self.baseline[X.indices], X.indices, X.indptr), X.shape)
        return mapped

    def _stacked(self, tiles: list[Array]) -> Band:
        """One band in which each feature's values lie together, because `scores` reads them so.

        The list is emptied before the values are rearranged, which frees its memory.
        """
        if self.baseline is not None:
            from scipy.sparse import vstack

            rows = vstack(tiles)
            tiles.clear()
            return SparseBand(rows.tocsc(), _in_float32(self.baseline))
        xp = namespace(tiles[0])
        columns = xp.concat(tiles, axis=0).mT
        tiles.clear()
        # Flattening is the only way that the Array API has to ask for a layout.
        return DenseBand(xp.reshape(xp.reshape(columns, (-1,)), columns.shape).mT)


def _in_float32(X: Any) -> Array:
    return X.astype(np.float32) if is_sparse(X) else cast(X, namespace(X).float32)
