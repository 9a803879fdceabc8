"""The K×K core of a uniform-block matrix: the interface of its forms, and the dense form."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import (
    Array,
    constant,
    fails,
    guard,
    is_traced,
    namespace,
    quiet,
    take,
    to_host,
)
from .._backend.autodiff import with_symmetric_changes
from .._backend.errors import MatrixError
from .._backend.memory import require_memory
from .._backend.pytree import cached, pytree, static
from . import lanczos
from .arguments import n_bytes

# Up to this size all eigenvalues cost less than an iteration for one of them.
_DIRECT_EIGENVALUES = 512


def singular_error() -> Exception:
    """The error for an inverse that does not exist."""
    return MatrixError(
        "The matrix is singular: some combination of the community means has no variance, to the "
        "precision of its dtype.",
        "Use fit_shrunk or make_positive_definite(), merge communities that duplicate each "
        "other, or use float64.",
    )


def indefinite_error() -> Exception:
    """The error for an operation that needs a covariance matrix."""
    return MatrixError(
        "The matrix is not positive definite: some combination of the community means has zero "
        "or negative variance.",
        "Use fit_shrunk, or make_positive_definite().",
    )


class Core:
    """A stack of K×K matrices C. Vectors are the rows of (..., m, K) arrays.

    A form defines the methods that raise NotImplementedError here. It overrides the others where
    it has a cheaper way; by default they go through the dense form, if that fits in memory.
    """

    symmetric: bool

    @property
    def like(self) -> Array:
        """Any array in the library, dtype and device of the entries."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        """(..., K, K)."""
        raise NotImplementedError

    def entries(self) -> Array:
        """C itself, with no check of memory."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """The (..., K) diagonal."""
        raise NotImplementedError

    def apply(self, rows: Array) -> Array:
        """C times each row."""
        raise NotImplementedError

    def scaled(self, factor: Array) -> "Core":
        """C times a factor of shape () or (...,)."""
        raise NotImplementedError

    def shifted(self, values: Array) -> "Core":
        """C + diag(values)."""
        raise NotImplementedError

    def congruent(self, weights: Array) -> "Core":
        """diag(weights) C diag(weights)."""
        raise NotImplementedError

    def transposed(self) -> "Core":
        """Cᵀ."""
        raise NotImplementedError

    def symmetrized(self) -> "Core":
        """(C + Cᵀ) / 2."""
        raise NotImplementedError

    def frobenius_squared(self) -> Array:
        """The sum of the squared entries."""
        raise NotImplementedError

    def selected(self, positions: NDArray[np.intp]) -> "Core":
        """These rows and columns of C, which are distinct."""
        alternative = "Make it outside jax.jit, vmap and grad."
        return self.densified("This selection", alternative, 2).selected(positions)

    def require_dense(self, what: str, alternative: str, copies: int = 5) -> None:
        """Refuse `what` unless so many K×K arrays fit in memory."""
        require_memory(
            copies * n_bytes(self.shape, self.like),
            f"{what} takes dense K×K arrays, and with K = {self.shape[-1]:,} it",
            alternative,
            self.like,
        )

    def densified(self, what: str, alternative: str, copies: int = 5) -> "DenseCore":
        """The dense form, for an operation that this form cannot do."""
        self.require_dense(what, alternative, copies)
        return self._dense()

    @cached
    def _dense(self) -> "DenseCore":
        return DenseCore(self.entries(), self.symmetric)

    def add(self, other: "Core") -> "Core":
        """C + other."""
        self.require_dense("This sum", "Multiply by each term instead: m1 @ v + m2 @ v.", 4)
        return DenseCore(self.entries() + other.entries(), self.symmetric and other.symmetric)

    def multiply(self, other: "Core") -> "Core":
        """C times other."""
        self.require_dense("This product", "Multiply in turn instead: m1 @ (m2 @ v).", 4)
        return DenseCore(linalg.transpose(self.apply(linalg.transpose(other.entries()))), False)

    def inverse(self) -> "Core":
        """C⁻¹."""
        return self.densified("This inverse", "Use solve(v) instead.").inverse()

    def solve(self, rows: Array) -> Array:
        """C⁻¹ times each row."""
        return self.inverse().apply(rows)

    def distances(self, rows: Array) -> Array:
        """The (..., m) values zᵀ C⁻¹ z of the rows z."""
        return namespace(rows).sum(rows * self.solve(rows), axis=-1)

    def relative_trace(self, other: "Core") -> Array:
        """tr(other⁻¹ C)."""
        self.require_dense("This trace", "Use fewer communities.", 4)
        return namespace(self.like).sum(linalg.diagonal(other.solve(self.entries())), axis=-1)

    def integer_power(self, exponent: int) -> "Core":
        """C to a power of at least 1."""
        if exponent == 1:
            return self
        half = self.integer_power(exponent // 2)
        result = half.multiply(half)
        result = result.multiply(self) if exponent % 2 else result
        return result.symmetrized() if self.symmetric else result

    def fractional_power(self, exponent: float) -> "Core":
        """A symmetric semidefinite C to a positive power."""
        alternative = "sample, solve, mahalanobis and logpdf work without it."
        return self.densified("This matrix root", alternative).fractional_power(exponent)

    def color(self, rows: Array) -> Array:
        """L times each row, for some L with L Lᵀ = C."""
        return self.densified("Sampling from this matrix", "Use fit_shrunk.").color(rows)

    def is_positive_definite(self) -> Array:
        """Whether a symmetric C is, to working precision. Shape (...,)."""
        return self.densified("This test", "Use fit_shrunk.").is_positive_definite()

    def logdet(self) -> Array:
        """Log det C."""
        return self.densified("This determinant", "Use fit_shrunk.").logdet()

    def eigvalsh(self) -> Array:
        """The (..., K) ascending eigenvalues of a symmetric C."""
        alternative = 'Use norm("spectral"), or scipy.sparse.linalg.eigsh(m) for a few of them.'
        return self.densified("Finding all eigenvalues", alternative, 3).eigvalsh()

    def smallest_eigenvalue(self) -> Array:
        """The smallest eigenvalue of a symmetric C."""
        if not self._iterates():
            return self.eigvalsh()[..., 0]
        # The iteration has a relative tolerance and can miss a null space, so shift away from 0.
        top = namespace(self.like).max(self.diagonal(), axis=-1, keepdims=True)
        return self.shifted(-top)._extreme("SA") + top[0]

    def spectral_norm(self) -> Array:
        """The largest singular value."""
        xp = namespace(self.like)
        if not self.symmetric:
            return xp.sqrt(self.transposed().multiply(self).symmetrized().spectral_norm())
        if self._iterates():
            return xp.abs(self._extreme("LM"))
        return xp.max(xp.abs(self.eigvalsh()), axis=-1)

    def _iterates(self) -> bool:
        """Whether a few eigenvalues are better found by Lanczos iteration than with all others."""
        large = len(self.shape) == 2 and self.shape[-1] > _DIRECT_EIGENVALUES
        return large and not is_traced(self.diagonal())

    def leading_eigenpairs(self, count: int) -> tuple[Any, Any]:
        """At least the `count` largest eigenvalues, descending, and their columns, on the host."""
        if self._iterates() and count < (K := self.shape[-1]) // 4:
            return lanczos.leading(self._host_product, K, linalg.epsilon(self.like), count)
        dense = self.densified("Finding the factors", "Use fewer communities.")
        values, vectors = map(to_host, linalg.eigh(dense.matrix))
        return values[::-1].astype(np.float64), vectors[:, ::-1].astype(np.float64)

    def _host_product(self, vector: Any) -> Any:
        return to_host(self.apply(constant(vector.reshape(1, -1), self.like)))[0].astype(np.float64)

    def _extreme(self, which: str) -> Array:
        value = lanczos.extreme(
            self._host_product, self.shape[-1], linalg.epsilon(self.like), which
        )
        return constant(value, self.like)


@pytree
class DenseCore(Core):
    """C as an array. Each factorisation costs O(K³), once."""

    matrix: Array
    symmetric: bool = static(default=True)

    @property
    def like(self) -> Array:
        return self.matrix

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.matrix.shape)

    def entries(self) -> Array:
        if not self.symmetric:
            return self.matrix
        return with_symmetric_changes(self.matrix, linalg.transpose)

    def diagonal(self) -> Array:
        return linalg.diagonal(self.matrix)

    def apply(self, rows: Array) -> Array:
        return linalg.matmul(rows, linalg.transpose(self.entries()))

    def scaled(self, factor: Array) -> Core:
        return DenseCore(self.entries() * factor[..., None, None], self.symmetric)

    def shifted(self, values: Array) -> Core:
        diagonal = self.diagonal() + values
        return DenseCore(linalg.with_diagonal(self.entries(), diagonal), self.symmetric)

    def congruent(self, weights: Array) -> Core:
        return DenseCore(self.entries() * linalg.outer(weights, weights), self.symmetric)

    def transposed(self) -> Core:
        return DenseCore(linalg.transpose(self.entries()), self.symmetric)

    def symmetrized(self) -> Core:
        return DenseCore(linalg.symmetrize(self.entries()))

    def selected(self, positions: NDArray[np.intp]) -> Core:
        return DenseCore(take(take(self.entries(), positions), positions, -2), self.symmetric)

    def frobenius_squared(self) -> Array:
        return namespace(self.like).sum(self.matrix * self.matrix, axis=(-2, -1))

    @cached
    def _inverse(self) -> tuple[Array, Array]:
        self.require_dense("The inverse", "Use fewer communities.")
        inverse, ok = linalg.inverse(self.entries())
        with quiet():
            return linalg.symmetrize(inverse) if self.symmetric else inverse, ok

    @cached
    def _log_pivots(self) -> Array:
        self.require_dense("The factorisation", "Use fewer communities.", 2)
        with quiet():
            return namespace(self.like).log(linalg.diagonal(linalg.cholesky(self.entries())))

    @cached
    def _root(self) -> tuple[Array, Array]:
        # Scale to a unit diagonal first, or rounding would swamp the communities in small units.
        xp = namespace(self.like)
        scale = xp.sqrt(xp.where(self.diagonal() > 0, self.diagonal(), 1.0))
        root, ok = linalg.symmetric_power(self.congruent(1 / scale).entries(), 0.5)
        return root * scale[..., None, :], ok

    def inverse(self) -> Core:
        return DenseCore(guard(*self._inverse(), singular_error), self.symmetric)

    def fractional_power(self, exponent: float) -> Core:
        self.require_dense("This matrix root", "Use fewer communities.")

        def error() -> Exception:
            if fails(self._root()[1]):
                return indefinite_error()
            return MatrixError(
                "The communities' variances differ too much for a matrix root in this dtype.",
                "Standardise the features, or use float64.",
            )

        return DenseCore(
            guard(*linalg.symmetric_power(self.entries(), exponent, graded=True), error)
        )

    def color(self, rows: Array) -> Array:
        return linalg.matmul(rows, guard(*self._root(), indefinite_error))

    def is_positive_definite(self) -> Array:
        xp = namespace(self.like)
        return xp.logical_and(xp.all(xp.isfinite(self._log_pivots()), axis=-1), self._inverse()[1])

    def logdet(self) -> Array:
        xp = namespace(self.like)
        if self.symmetric:
            value = 2 * xp.sum(self._log_pivots(), axis=-1)
            return guard(value, self.is_positive_definite(), indefinite_error)
        sign, value = xp.linalg.slogdet(self.entries())
        return guard(value, (sign > 0) & self._inverse()[1], indefinite_error)

    def smallest_eigenvalue(self) -> Array:
        # The small eigenvalues of a sample crowd together, which would stall an iteration.
        return self.eigvalsh()[..., 0]

    def eigvalsh(self) -> Array:
        self.require_dense("Finding all eigenvalues", 'Use norm("spectral").', 2)
        return namespace(self.like).linalg.eigvalsh(self.entries())
