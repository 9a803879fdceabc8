"""Bands of whole rows, dense or sparse, with the few operations that detection needs of them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._backend.arrays import Array, cast, namespace, take, wide_float
from .._backend.linalg import matmul
from .._backend.row_tiles import slices
from .._backend.sparse import Sparse
from .._inputs.source import Source
from .._inputs.stores import SparseRows
from .._inputs.tiles import csr_rows
from .groups import Ints

_PIECE = 1 << 18  # entries whose temporaries stay in the cache
_SPARSE_HEIGHT = 1 << 10

Entrywise: TypeAlias = Callable[..., Array]
"""A function of some entries, and of one number for each entry's column from each further array."""


class Dense(NamedTuple):
    """Rows (m, p) in any array library."""

    values: Array

    @property
    def like(self) -> Array:
        """An array of the band's library, device and dtype."""
        return self.values

    @property
    def size(self) -> int:
        """The entries that are stored."""
        return self.values.size

    def rows(self, positions: Ints) -> "Dense":
        """Some of the rows."""
        return Dense(take(self.values, positions, 0))

    def map(self, function: Entrywise, *columns: Array, narrow: bool = False) -> "Dense":
        """`function` of every entry, computed in the wide float, kept in float32 if `narrow`."""
        values = function(cast(self.values, wide_float(self.values)), *columns)
        return Dense(cast(values, namespace(values).float32) if narrow else values)

    def row_totals(self) -> Array:
        """The sum of each row."""
        return namespace(self.values).sum(self.values, axis=1)

    def scores(self, members: Sparse) -> Array:
        """The rows times the transpose of `members` (K, p), of shape (m, K)."""
        return members.apply(self.values)

    def against(self, scores: Array, features: slice = slice(None)) -> Array:
        """The products of these columns (down) with those of `scores` (across)."""
        return matmul(self.values[:, features].mT, scores)

    @staticmethod
    def stack(bands: list["Dense"]) -> "Dense":
        """One band, in which each feature's values lie together, as `scores` reads them.

        The list is emptied, so that its memory is free for that arrangement.
        """
        xp = namespace(bands[0].values)
        joined = xp.concat([band.values for band in bands], axis=0).mT
        bands.clear()
        # Flattening is the only way that the Array API has to ask for a layout.
        return Dense(xp.reshape(xp.reshape(joined, (-1,)), joined.shape).mT)


class Shifted(NamedTuple):
    """Rows that differ from the row `base` by a SciPy sparse table. Its methods are `Dense`'s."""

    rest: Any
    base: Any

    @property
    def like(self) -> Array:
        """An array of the band's library, device and dtype."""
        return np.empty(0, self.base.dtype)

    @property
    def size(self) -> int:
        """The entries that are stored."""
        return int(self.rest.nnz)

    def rows(self, positions: Ints) -> "Shifted":
        """Some of the rows."""
        return Shifted(self.rest[positions], self.base)

    def map(self, function: Entrywise, *columns: Array, narrow: bool = False) -> "Shifted":
        """`function` of every entry. The zeros of a column all become one value, in `base`."""
        at, dtype = self.rest.indices, np.float32 if narrow else np.float64
        base = function(self.base, *columns)
        values = function(self.base[at] + self.rest.data, *(x[at] for x in columns)) - base[at]
        rest = type(self.rest)((cast(values, dtype), at, self.rest.indptr), self.rest.shape)
        return Shifted(rest, cast(base, dtype))

    def row_totals(self) -> Array:
        """The sum of each row."""
        totals: Array = self.rest.sum(axis=1) + self.base.sum()
        return totals

    def scores(self, members: Sparse) -> Array:
        """The rows times the transpose of `members` (K, p), of shape (m, K)."""
        weights = members.to_scipy().astype(self.base.dtype)
        scores: Array = (weights @ self.rest.T).T.toarray(order="C") + weights @ self.base
        return scores

    def against(self, scores: Array, features: slice = slice(None)) -> Array:
        """The products of these columns (down) with those of `scores` (across)."""
        rest = self.rest if features == slice(None) else self.rest[:, features]
        products: Array = rest.T @ scores
        products += np.outer(self.base[features], np.sum(np.asarray(scores), axis=0))
        return products

    @staticmethod
    def stack(bands: list["Shifted"]) -> "Shifted":
        """One band, in compressed columns."""
        from scipy.sparse import vstack

        joined, base = vstack([band.rest for band in bands]), bands[0].base
        bands.clear()
        return Shifted(joined.tocsc(), base)


Band: TypeAlias = Dense | Shifted


def pieces(source: Source) -> Iterator[tuple[Ints, Band]]:
    """One pass in small bands, each with the positions of its rows."""
    p = source.shape[-1]
    if isinstance(source, SparseRows):
        for top, _, tile in source.tiles(_SPARSE_HEIGHT):
            height = int(_PIECE / (p * source.density))
            for rows in slices(tile.shape[0], min(max(height, 1), _SPARSE_HEIGHT)):
                band = Shifted(csr_rows(tile, rows.start, rows.stop), np.zeros(p))
                yield top + np.arange(rows.start, rows.stop), band
        return
    for top, chunk in source.numbered_chunks():
        for rows in slices(chunk.shape[0], max(_PIECE // p, 4)):
            yield top + np.arange(rows.start, rows.stop), Dense(chunk[rows, :])
