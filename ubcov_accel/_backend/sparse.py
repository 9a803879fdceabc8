"""Sparse matrices whose arrays stay in the library and on the device of the data.

Products with vectors run there. Steps that change the pattern go through SciPy on the host.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import linalg
from .arrays import Array, constant, indices, is_traced, namespace, take, to_host
from .libraries import library_of
from .memory import require_memory
from .pytree import cached, pytree, static


@pytree
class Sparse:
    """The entries `values` at (`rows`, `columns`), each position at most once.

    The arrays have leading axes only where `jax.vmap` has stacked them.
    """

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int] = static()

    def with_values(self, values: Array) -> "Sparse":
        """Other entries at the same positions."""
        return Sparse(self.rows, self.columns, values, self.shape)

    def scaled(self, factor: Array) -> "Sparse":
        """The matrix times a factor of shape (...,)."""
        return self.with_values(self.values * factor[..., None])

    @cached
    def transposed(self) -> "Sparse":
        """The transpose, which shares the arrays."""
        return Sparse(self.columns, self.rows, self.values, (self.shape[1], self.shape[0]))

    def apply(self, vectors: Array) -> Array:
        """The matrix times each row of `vectors`, shape (..., m, columns)."""
        namespace(vectors, self.values)
        return library_of(vectors).sparse_product(self, vectors)

    def entries(self) -> Array:
        """The dense array, with no check of memory."""
        return library_of(self.values).sparse_to_dense(self)

    def selected(
        self, rows: NDArray[np.intp], columns: NDArray[np.intp]
    ) -> "Sparse | DenseEntries":
        """These rows and columns. They are dense in a batch and under jit."""
        if self.values.ndim == 1 and is_concrete(self.values):
            return from_scipy(self.to_scipy()[rows][:, columns], self.values)
        size = 16 * math.prod(self.values.shape[:-1] + self.shape)
        require_memory(size, "This selection", "Make it outside jax.jit and vmap.", self.values)
        return DenseEntries(self.entries()).selected(rows, columns)

    def to_scipy(self) -> Any:
        """A float64 CSR array on the host."""
        return self.on_host().tocsr().astype(np.float64, copy=False)

    @cached
    def on_host(self) -> Any:
        """A SciPy array of coordinates."""
        from scipy.sparse import coo_array

        positions = to_host(self.rows), to_host(self.columns)
        return coo_array((to_host(self.values), positions), shape=self.shape)


@pytree
class DenseEntries:
    """The interface of `Sparse` on a dense array, for batches and jit, which need fixed shapes."""

    values: Array

    def scaled(self, factor: Array) -> "DenseEntries":
        """The matrix times a factor of shape (...,)."""
        return DenseEntries(self.values * factor[..., None, None])

    def transposed(self) -> "DenseEntries":
        """The transpose."""
        return DenseEntries(linalg.transpose(self.values))

    def apply(self, vectors: Array) -> Array:
        """The matrix times each row of `vectors`."""
        return linalg.matmul(vectors, linalg.transpose(self.values))

    def entries(self) -> Array:
        """The array itself."""
        return self.values

    def selected(self, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> "DenseEntries":
        """These rows and columns."""
        return DenseEntries(take(take(self.values, columns), rows, -2))


def from_scipy(matrix: Any, like: Array) -> Sparse:
    """A SciPy sparse array without repeated positions, beside `like` and in its dtype."""
    matrix = matrix.tocoo()
    rows, columns = (indices(x.astype(np.int32, copy=False), like) for x in matrix.coords)
    return Sparse(rows, columns, constant(matrix.data, like), matrix.shape)


def is_concrete(*arrays: Array) -> bool:
    """Whether the arrays, and what is computed from them, have values that the host can read."""
    # Inside jit even an array that was closed over gives traced results.
    return not any(is_traced(x) or is_traced(namespace(x).zeros(1) + 1) for x in arrays)


def for_search(x: Array) -> Array:
    """`x` in the library that should search it, where the shapes depend on what is found."""
    return library_of(x).for_search(x)


def nonzero_entries(flags: Array, tile: Array) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The rows, columns and values, on the host, of the entries of a tile where `flags` is true."""
    flags, values = (for_search(namespace(x).reshape(x, (-1,))) for x in (flags, tile))
    found, values = library_of(flags).select(flags, values)
    rows, columns = np.divmod(found.astype(np.int32), tile.shape[1])
    return rows, columns, values


def bin_sums(bins: Array, weights: list[Array], count: int) -> Array:
    """Weighted histograms: each of `weights` (..., m) summed by `bins`, integers held as floats.

    The result has shape (len(weights), ..., count).
    """
    xp = namespace(bins)
    return xp.moveaxis(library_of(bins).bin_sums(bins, xp.stack(weights, axis=-2), count), -2, 0)
