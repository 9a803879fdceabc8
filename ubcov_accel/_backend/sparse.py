"""Sparse matrices whose arrays stay in the library and on the device of the data.

Products with vectors run there. Steps that change the pattern go through SciPy on the host.
"""

import functools
import math
import sys
from typing import Any

import numpy as np

from . import linalg
from .arrays import Array, cast, constant, indices, is_traced, library, namespace, to_host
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
        xp, name = namespace(vectors, self.values), library(vectors)
        if name == "jax":
            return _jax_apply(self.shape[0])(self.rows, self.columns, self.values, vectors)
        flat = linalg.transpose(xp.reshape(vectors, (-1, self.shape[1])))
        dtype = xp.result_type(vectors, self.values)
        if name != "cupy":
            product = constant(self._coordinates() @ to_host(flat), vectors, dtype)
        elif self.values.size:
            with vectors.device:
                product = self._on_gpu() @ flat
        else:
            product = xp.zeros((self.shape[0], flat.shape[1]), dtype=dtype, device=vectors.device)
        return xp.reshape(linalg.transpose(product), (*vectors.shape[:-1], self.shape[0]))

    def entries(self) -> Array:
        """The dense array, with no check of memory."""
        if library(self.values) == "jax":
            return _jax_entries(self.shape)(self.rows, self.columns, self.values)
        return constant(self._coordinates().toarray(), self.values)

    def to_scipy(self) -> Any:
        """A float64 CSR array on the host."""
        return self._coordinates().tocsr().astype(np.float64, copy=False)

    @cached
    def _coordinates(self) -> Any:
        from scipy.sparse import coo_array

        positions = to_host(self.rows), to_host(self.columns)
        return coo_array((to_host(self.values), positions), shape=self.shape)

    @cached
    def _on_gpu(self) -> Any:
        from cupyx.scipy.sparse import coo_matrix

        positions = self.rows, self.columns
        return coo_matrix((self.values, positions), shape=self.shape, copy=True).tocsr()


@pytree
class Full:
    """The interface of `Sparse` on a dense array, for results whose size must be known ahead."""

    values: Array

    def scaled(self, factor: Array) -> "Full":
        """The matrix times a factor of shape (...,)."""
        return Full(self.values * factor[..., None, None])

    def transposed(self) -> "Full":
        """The transpose."""
        return Full(linalg.transpose(self.values))

    def apply(self, vectors: Array) -> Array:
        """The matrix times each row of `vectors`."""
        return linalg.matmul(vectors, linalg.transpose(self.values))

    def entries(self) -> Array:
        """The array itself."""
        return self.values


def from_scipy(matrix: Any, like: Array) -> Sparse:
    """A SciPy sparse array without repeated positions, beside `like` and in its dtype."""
    matrix = matrix.tocoo()
    rows, columns = (indices(x.astype(np.int32, copy=False), like) for x in matrix.coords)
    return Sparse(rows, columns, constant(matrix.data, like), matrix.shape)


def is_concrete(*arrays: Array) -> bool:
    """Whether the arrays, and what is computed from them, have values that the host can read."""
    # Inside jit even an array that was closed over gives traced results.
    return not any(is_traced(x) or is_traced(namespace(x).zeros(1) + 1) for x in arrays)


def large_entries(tile: Array, level: float) -> tuple[Any, Any, Any]:
    """The rows, columns and values, on the host, of a matrix's entries above `level` in size."""
    # JAX would compile each step anew for every count of entries.
    tile = tile if library(tile) == "cupy" else to_host(tile)
    xp = namespace(tile)
    flat = xp.reshape(tile, (-1,))
    found = xp.nonzero((flat > level) | (flat < -level))[0]
    rows, columns = np.divmod(to_host(found).astype(np.int32), tile.shape[1])
    return rows, columns, to_host(flat[found])


def bin_sums(bins: Array, weights: list[Array], count: int) -> Array:
    """Each of `weights` (..., m) summed by its bin, a whole float below `count`.

    The result has shape (len(weights), ..., count).
    """
    xp, name, batch = namespace(bins), library(bins), bins.shape[:-1]
    total = count * math.prod(batch)
    if batch:
        bins = bins + constant(np.arange(0, total, count).reshape(*batch, 1), bins)
    flat = [
        xp.reshape(x, (-1,))
        for x in (cast(bins, xp.int32 if name == "jax" else xp.int64), *weights)
    ]
    if name == "jax":
        sums = [xp.bincount(flat[0], x, length=total) for x in flat[1:]]
    elif name == "cupy":
        with bins.device:
            sums = [sys.modules["cupy"].bincount(flat[0], x, total) for x in flat[1:]]
    else:
        sums = [constant(np.bincount(to_host(flat[0]), to_host(x), total), x) for x in flat[1:]]
    return xp.reshape(xp.stack(sums), (len(weights), *batch, count))


@functools.cache
def _jax_apply(length: int) -> Any:
    jax = sys.modules["jax"]

    def apply(rows: Array, columns: Array, values: Array, vectors: Array) -> Array:
        # A vector at a time, or the gathered entries would take m times the matrix's memory.
        return jax.lax.map(
            lambda v: jax.ops.segment_sum(values * v[columns], rows, length), vectors
        )

    return jax.jit(jax.numpy.vectorize(apply, signature="(z),(z),(z),(m,c)->(m,r)"))


@functools.cache
def _jax_entries(shape: tuple[int, int]) -> Any:
    jax = sys.modules["jax"]

    def entries(rows: Array, columns: Array, values: Array) -> Array:
        return jax.numpy.zeros(shape, values.dtype).at[rows, columns].add(values)

    return jax.jit(jax.numpy.vectorize(entries, signature="(z),(z),(z)->(r,c)"))
