"""The sparse form of the core, for thresholded fits."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, constant, indices, namespace, to_host
from .._backend.autodiff import with_symmetric_changes
from .._backend.memory import require_memory
from .._backend.pytree import cached, pytree, static
from .._backend.sparse import Sparse, from_scipy, is_concrete
from .core import Core, DenseCore, indefinite_error, singular_error
from .elimination import SparseLDL, factorize

_FEWER_LINKS = "A sparse factor would fill in too much. Raise the threshold, or use fit_shrunk."


@pytree
class SparseCore(Core):
    """C = diag(d) + links, where `links` holds both triangles and nothing on the diagonal.

    Products with vectors, scaling and the Frobenius norm run on the device, under jit too. Sums,
    products and the one factorisation use SciPy on the host. They go through the dense form under
    jit, and so does a factorisation that would fill in.
    """

    d: Array
    links: Sparse
    symmetric: bool = static(default=True)

    @staticmethod
    def from_dense(matrix: Array) -> "SparseCore":
        """The nonzero entries of a concrete, symmetric (K, K) array."""
        return SparseCore.from_scipy(to_host(matrix), matrix)

    @staticmethod
    def from_scipy(matrix: Any, like: Array, symmetric: bool = True) -> "SparseCore":
        """A host matrix, beside `like`."""
        from scipy.sparse import csr_array, diags_array

        matrix = csr_array(matrix)
        d = matrix.diagonal()
        return SparseCore(constant(d, like), from_scipy(matrix - diags_array(d), like), symmetric)

    def to_scipy(self) -> Any:
        """A float64 CSR array on the host."""
        from scipy.sparse import diags_array

        return self.links.to_scipy() + diags_array(to_host(self.d), format="csr")

    def _readable(self, *others: Array) -> bool:
        """Whether SciPy can do the work: there is no batch, and nothing is traced."""
        return self.d.ndim == 1 and is_concrete(self.d, self.links.values, *others)

    @property
    def like(self) -> Array:
        return self.d

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.d.shape, self.d.shape[-1])

    def _links(self) -> Sparse:
        if not self.symmetric:
            return self.links
        values, rows, columns = self.links.values, self.links.rows, self.links.columns
        return self.links.with_values(with_symmetric_changes(values, _mirrored, rows, columns))

    def entries(self) -> Array:
        return linalg.with_diagonal(self._links().entries(), self.d)

    def diagonal(self) -> Array:
        return self.d

    def apply(self, rows: Array) -> Array:
        return self._links().apply(rows) + rows * self.d[..., None, :]

    def scaled(self, factor: Array) -> Core:
        return SparseCore(self.d * factor[..., None], self._links().scaled(factor), self.symmetric)

    def shifted(self, values: Array) -> Core:
        return SparseCore(self.d + values, self._links(), self.symmetric)

    def congruent(self, weights: Array) -> Core:
        xp, links = namespace(weights), self._links()
        left, right = (xp.take_along_axis(weights, x, axis=-1) for x in (links.rows, links.columns))
        links = links.with_values(links.values * (left * right))
        return SparseCore(self.d * weights * weights, links, self.symmetric)

    def transposed(self) -> Core:
        return self if self.symmetric else SparseCore(self.d, self.links.transposed(), False)

    def symmetrized(self) -> Core:
        if self.symmetric:
            return self
        if not self._readable():
            return self.densified("Under jit, the symmetric part", "Take it outside.").symmetrized()
        matrix = self.to_scipy()
        return SparseCore.from_scipy((matrix + matrix.T) / 2, self.d)

    def selected(self, positions: NDArray[np.intp]) -> Core:
        if not self._readable():
            return super().selected(positions)
        return SparseCore.from_scipy(
            self.to_scipy()[positions][:, positions], self.d, self.symmetric
        )

    def frobenius_squared(self) -> Array:
        xp, values = namespace(self.d), self.links.values
        return xp.sum(self.d * self.d, axis=-1) + xp.sum(values * values, axis=-1)

    def add(self, other: Core) -> Core:
        if not (isinstance(other, SparseCore) and self._readable() and other._readable()):
            return super().add(other)
        d = self.d + other.d
        links = from_scipy(self.links.to_scipy() + other.links.to_scipy(), d)
        return SparseCore(d, links, self.symmetric and other.symmetric)

    def multiply(self, other: Core) -> Core:
        if not (isinstance(other, SparseCore) and self._readable() and other._readable()):
            return super().multiply(other)
        product = sparse_product(self.to_scipy(), other.to_scipy(), "This product")
        return SparseCore.from_scipy(product, self.d * other.d, symmetric=False)

    @cached
    def _factor(self) -> SparseLDL | None:
        return factorize(self.to_scipy(), linalg.epsilon(self.d))

    def factor_for(self, *rows: Array) -> SparseLDL | None:
        """The sparse factor, if there is one and the host can read these rows."""
        return self._factor() if self.symmetric and self._readable(*rows) else None

    def _instead(self, what: str, alternative: str, *rows: Array) -> DenseCore:
        """The dense form, for an operation that has no sparse factor to use."""
        if not self._readable(*rows):
            alternative = "The sparse factorisation works outside jax.jit, vmap and grad."
        return self.densified(what, alternative)

    def solve(self, rows: Array) -> Array:
        if (factor := self.factor_for(rows)) is None:
            reason = _FEWER_LINKS if self.symmetric else "Solve with each factor in turn."
            iterate = "scipy.sparse.linalg.gmres(m, v), or cg if m is definite, needs no factor."
            return self._instead("This solve", f"{reason} {iterate}", rows).solve(rows)
        if not factor.invertible:
            raise singular_error()
        return self.through_host(factor.solve, rows)

    def through_host(self, function: Callable[[Any], Any], rows: Array) -> Array:
        """Apply to each row a function of float64 columns on the host."""
        columns = to_host(rows).reshape(-1, rows.shape[-1]).T.astype(np.float64, copy=False)
        dtype = namespace(rows).result_type(rows, self.d)
        return constant(function(columns).T.reshape(rows.shape), rows, dtype)

    @cached
    def _lowest(self) -> float:
        """The smallest eigenvalue on the scale of a unit diagonal."""
        xp = namespace(self.d)
        balanced = self.congruent(1 / xp.sqrt(xp.where(self.d != 0, xp.abs(self.d), 1.0)))
        return float(balanced.smallest_eigenvalue())

    def is_positive_definite(self) -> Array:
        if not self._readable():
            return self._instead("This test", "").is_positive_definite()
        if factor := self.factor_for():
            return indices(factor.definite, self.d)
        return indices(self._lowest() > self._rounding(), self.d)

    def _rounding(self) -> float:
        return float(linalg.epsilon(self.d) ** 0.75)

    def logdet(self) -> Array:
        if self.symmetric and self._readable() and not self.is_positive_definite():
            raise indefinite_error()
        if factor := self.factor_for():
            return constant(factor.logdet(), self.d)
        return self._instead("This determinant", _FEWER_LINKS).logdet()

    def color(self, rows: Array) -> Array:
        if (factor := self.factor_for(rows)) and factor.definite:
            return self.through_host(factor.color, rows)
        if self._readable() and self._lowest() < -self._rounding():
            raise indefinite_error()
        alternative = "Use make_positive_definite() first." if factor else _FEWER_LINKS
        return self._instead("Sampling from this matrix", alternative, rows).color(rows)

    def _iterates(self) -> bool:
        return self._readable() and super()._iterates()


def _mirrored(values: Array, rows: Array, columns: Array) -> Array:
    """For the entry at each (i, j) of a symmetric pattern, the value at (j, i)."""
    xp = namespace(values)

    def order(first: Array, second: Array) -> Array:
        inner = xp.argsort(second)
        return xp.take_along_axis(
            inner, xp.argsort(xp.take_along_axis(first, inner, axis=-1)), axis=-1
        )

    by_columns = xp.take_along_axis(values, order(columns, rows), axis=-1)
    return xp.take_along_axis(by_columns, xp.argsort(order(rows, columns)), axis=-1)


def sparse_product(left: Any, right: Any, what: str) -> Any:
    """The product of two CSR arrays, refused beforehand unless its entries fit in memory."""
    terms = left.astype(bool) @ np.diff(right.indptr).astype(np.float64)
    entries = np.minimum(terms, right.shape[1]).sum()
    remedy = "Raise the threshold, or apply the matrices to vectors in turn."
    require_memory(64 * entries, f"{what}, with up to {entries:,.0f} entries,", remedy)
    return left @ right
