"""The diagonal-plus-low-rank form of the core, for more communities than samples."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import (
    Array,
    cast,
    device,
    fails,
    guard,
    is_traced,
    namespace,
    quiet,
    take,
    to_host,
    wide_float,
)
from .._backend.autodiff import stop_gradient, with_derivatives_of, with_symmetric_changes
from .._backend.linalg import matmul, transpose
from .._backend.loops import iterate
from .._backend.memory import require_memory
from .._backend.pytree import cached, pytree, static
from .._backend.row_tiles import add_up, by_bands, column_bands
from .core import Core, DenseCore, indefinite_error, singular_error

_ROOT_STEPS = 32  # each divides the condition number by four, until the last few square the error


@pytree
class LowRankCore(Core):
    """C = diag(d) + Fᵀ M F, with F of shape (..., r, K), M of (..., r, r) and r < K.

    `d` is None for a plain fit, whose core is singular. A factorisation costs O(r²K), once, and a
    vector then O(rK). Woodbury's identity needs a d that is nowhere tiny, and the square root a
    positive one; other diagonals go through the dense form, or give NaN under jit.
    """

    d: Any  # an Array or None; the private methods are called only where there is one
    factor: Array
    middle: Array
    symmetric: bool = static(default=True)

    @property
    def like(self) -> Array:
        return self.factor

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.factor.shape[:-2], self.factor.shape[-1], self.factor.shape[-1])

    def _middle(self) -> Array:
        return with_symmetric_changes(self.middle, transpose) if self.symmetric else self.middle

    def entries(self) -> Array:
        dense: Core = DenseCore(matmul(transpose(self.factor), matmul(self._middle(), self.factor)))
        dense = dense.symmetrized() if self.symmetric else dense
        return (dense if self.d is None else dense.shifted(self.d)).entries()

    @cached
    def _low_diagonal(self) -> Array:
        xp, middle = namespace(self.like), self._middle()
        return by_bands(lambda band: xp.sum(band * matmul(middle, band), axis=-2), self.factor)

    def diagonal(self) -> Array:
        return self._low_diagonal() if self.d is None else self._low_diagonal() + self.d

    def apply(self, rows: Array) -> Array:
        low = _sandwich(rows, self.factor, self._middle())
        return low if self.d is None else low + rows * self.d[..., None, :]

    def scaled(self, factor: Array) -> Core:
        d = None if self.d is None else self.d * factor[..., None]
        return LowRankCore(d, self.factor, self._middle() * factor[..., None, None], self.symmetric)

    def shifted(self, values: Array) -> Core:
        return LowRankCore(_sum(self.d, values), self.factor, self._middle(), self.symmetric)

    def congruent(self, weights: Array) -> Core:
        d = None if self.d is None else self.d * weights * weights
        return LowRankCore(d, self.factor * weights[..., None, :], self._middle(), self.symmetric)

    def transposed(self) -> "LowRankCore":
        return LowRankCore(self.d, self.factor, transpose(self._middle()), self.symmetric)

    def symmetrized(self) -> Core:
        return LowRankCore(self.d, self.factor, linalg.symmetrize(self._middle()))

    def selected(self, positions: NDArray[np.intp]) -> Core:
        d = None if self.d is None else take(self.d, positions)
        core = LowRankCore(d, take(self.factor, positions), self._middle(), self.symmetric)
        return core if self.factor.shape[-2] < len(positions) else core._dense()

    def add(self, other: Core) -> Core:
        if not isinstance(other, LowRankCore) or not self._stays_low(other, growth=1):
            return super().add(other)
        middle = _blocks(self._middle(), other._middle(), diagonal=True)
        symmetric = self.symmetric and other.symmetric
        factor = _stack(self.factor, other.factor)
        return LowRankCore(_sum(self.d, other.d), factor, middle, symmetric)

    def multiply(self, other: Core) -> Core:
        if not isinstance(other, LowRankCore) or not self._stays_low(other, growth=2):
            return super().multiply(other)
        # C₁C₂ = D₁D₂ + F₁ᵀ M₁ (F₁C₂) + (F₂D₁)ᵀ M₂ F₂
        left, right, middle = [self.factor], [other.transposed().apply(self.factor)], self._middle()
        if self.d is not None:
            left.append(other.factor * self.d[..., None, :])
            right.append(other.factor)
            middle = _blocks(middle, other._middle(), diagonal=True)
        d = None if self.d is None or other.d is None else self.d * other.d
        middle = _blocks(middle, 0 * middle, diagonal=False)
        return LowRankCore(d, _stack(*left, *right), middle, symmetric=False)

    def _stays_low(self, other: "LowRankCore", growth: int) -> bool:
        rank, K = growth * (self.factor.shape[-2] + other.factor.shape[-2]), self.shape[-1]
        if rank >= K or self.shape != other.shape:
            return False
        n_bytes = 24 * math.prod(self.shape[:-1]) * rank
        require_memory(n_bytes, f"A core of rank {rank:,}", "Apply each matrix in turn.", self.like)
        return True

    @cached
    def _projection(self) -> tuple[Array, Array]:
        """Orthonormal rows Q and a small T with Fᵀ M F = Qᵀ T Q."""
        return _project(self.factor, self._middle())

    def frobenius_squared(self) -> Array:
        xp = namespace(self.like)
        total = xp.sum(self._projection()[1] ** 2, axis=(-2, -1))
        if self.d is None:
            return total
        return xp.abs(total + xp.sum(self.d * (self.d + 2 * self._low_diagonal()), axis=-1))

    @cached
    def _imbalance(self) -> Array:
        """A number whose square is the accuracy that Woodbury's identity loses to a dense solve.

        Take each community's ratio of low-rank variance to d. The identity's rounding error grows
        with the largest ratio, but the condition number only with the (r + 1)-th largest. In a
        shrunk fit, all the ratios are equal.
        """
        xp, rank = namespace(self.like), self.factor.shape[-2]
        with quiet():
            ratios = xp.sort(xp.abs(stop_gradient(self._low_diagonal() / self.d)), axis=-1)
            result = ratios[..., -1] / (1 + ratios[..., -1 - rank])
        return xp.where(xp.all(self.d != 0, axis=-1), result, xp.inf)

    def _needs_dense(self, like: Array, positive: bool = False) -> bool:
        """Whether the dense form is known to be much more accurate, in the dtype of `like`."""
        steady = self._imbalance() <= linalg.epsilon(like) ** -0.2
        return fails(steady) or (positive and fails(self.d > 0))

    def _keeps_digits(self, like: Array) -> Array:
        """Whether a third of the digits are left. Under jit, the dense form cannot step in."""
        steady: Array = self._imbalance() <= linalg.epsilon(like) ** (-1 / 3)
        return steady

    @cached
    def _wide(self) -> tuple[Array, Array]:
        """D and M in the wide dtype, because Woodbury's identity cancels too much for float32.

        F is widened a band at a time where it is used, since a whole copy would double its size.
        """
        dtype = wide_float(self.like)
        return cast(self.d, dtype), cast(self._middle(), dtype)

    def _scaled_products(self, rows: Array) -> Array:
        """Rows times D⁻¹ Fᵀ, in the wide dtype."""
        d = self._wide()[0]
        return add_up(
            matmul(cast(x, d.dtype) / own[..., None, :], transpose(cast(band, d.dtype)))
            for band, x, own in column_bands(self.factor, rows, d)
        )

    @cached
    def _capacitance(self) -> tuple[Array, Array]:
        """G = F D⁻¹ Fᵀ, and I + M G, which has the determinant of D⁻¹ C."""
        with quiet():
            inner = self._scaled_products(self.factor)
            return inner, linalg.identity(inner.shape[-1], inner) + matmul(self._wide()[1], inner)

    @cached
    def _woodbury(self) -> tuple[Array, Array]:
        """N with C⁻¹ = D⁻¹ + D⁻¹ Fᵀ N F D⁻¹, and whether it exists."""
        xp = namespace(self.like)
        inverse, ok = linalg.inverse(self._capacitance()[1])
        with quiet():
            # If the sum I + M G cancels, it may be well conditioned and yet be all rounding error.
            ok &= xp.max(xp.abs(linalg.diagonal(inverse)), axis=-1) * linalg.epsilon(inverse) < 0.01
            middle = -matmul(inverse, self._wide()[1])
            ok &= self._keeps_digits(middle)
            return linalg.symmetrize(middle) if self.symmetric else middle, ok

    def _never(self) -> Array:
        xp = namespace(self.like)
        return xp.zeros(self.shape[:-2], dtype=xp.bool, device=device(self.like))

    def inverse(self) -> Core:
        if self.d is None:
            raise singular_error()
        if self._needs_dense(self.like):
            return super().inverse()
        middle, ok = self._woodbury()
        ok = ok & self._keeps_digits(self.like)
        middle = cast(guard(middle, ok, singular_error), self.like.dtype)
        return LowRankCore(1 / self.d, self.factor / self.d[..., None, :], middle, self.symmetric)

    def solve(self, rows: Array) -> Array:
        if self.d is None or self._needs_dense(self._wide()[0]):
            return super().solve(rows)
        low = matmul(
            self._scaled_products(rows), transpose(guard(*self._woodbury(), singular_error))
        )

        def solved(band: Array, x: Array, d: Array) -> Array:
            total = cast(x, d.dtype) + matmul(low, cast(band, d.dtype))
            return cast(total / d[..., None, :], rows.dtype)

        return by_bands(solved, self.factor, rows, self._wide()[0])

    def distances(self, rows: Array) -> Array:
        if self.d is None or self._needs_dense(self._wide()[0]):
            return super().distances(rows)
        # This is half the work of `solve`, because nothing is mapped back from r entries to K.
        middle, d = guard(*self._woodbury(), singular_error), self._wide()[0]
        wide, low = cast(rows, d.dtype), self._scaled_products(rows)
        direct = matmul((wide / d[..., None, :])[..., None, :], wide[..., None])[..., 0, 0]
        return cast(direct + namespace(rows).sum(matmul(low, middle) * low, axis=-1), rows.dtype)

    def relative_trace(self, other: Core) -> Array:
        xp = namespace(self.like)
        products = matmul(self._middle(), self.factor) * other.solve(self.factor)
        diagonal = xp.sum(products, axis=-2)
        if self.d is not None:
            diagonal = diagonal + self.d * other.inverse().diagonal()
        return xp.sum(diagonal, axis=-1)

    @cached
    def is_positive_definite(self) -> Array:
        xp = namespace(self.like)
        if self.d is None:
            return self._never()
        if self._needs_dense(self._wide()[0], positive=True):
            # No dense form is needed if more than r entries of d, or any variance, is not positive.
            hopeless = xp.count_nonzero(self.d <= 0, axis=-1) > self.factor.shape[-2]
            hopeless |= xp.any(self.diagonal() <= 0, axis=-1)
            return super().is_positive_definite() if fails(hopeless) else self._never()
        root, _ = linalg.symmetric_power(stop_gradient(self._capacitance()[0]), 0.5)
        whitened = matmul(matmul(root, stop_gradient(self._wide()[1])), root)
        lowest = xp.linalg.eigvalsh(whitened)[..., 0]
        return xp.logical_and(xp.all(self.d > 0, axis=-1), (lowest > -1) & self._woodbury()[1])

    def logdet(self) -> Array:
        xp = namespace(self.like)
        if self.d is None or (self.symmetric and fails(self.is_positive_definite())):
            raise indefinite_error()
        if self._needs_dense(self._wide()[0], positive=True):
            return super().logdet()
        sign, value = xp.linalg.slogdet(self._capacitance()[1])
        ok = self.is_positive_definite() if self.symmetric else (sign > 0) & self._woodbury()[1]
        value = cast(value + xp.sum(xp.log(self._wide()[0]), axis=-1), self.like.dtype)
        return guard(value, ok, indefinite_error)

    def fractional_power(self, exponent: float) -> Core:
        if self.d is not None:
            return super().fractional_power(exponent)
        basis, small = self._projection()
        small = guard(*linalg.symmetric_power(small, exponent), indefinite_error)
        return LowRankCore(None, basis, small)

    @cached
    def _root(self) -> tuple[Array, Array, Array]:
        """Q and T with I + Qᵀ T Q the square root of D^-½ C D^-½, and whether that exists."""
        xp = namespace(self.like)
        whitened = self.factor / xp.sqrt(self.d)[..., None, :]
        basis, small = _project(stop_gradient(whitened), stop_gradient(self.middle))
        identity = linalg.identity(small.shape[-1], small)
        root, ok = linalg.symmetric_power(identity + small, 0.5)
        return basis, root - identity, ok & self._keeps_digits(root)

    def color(self, rows: Array) -> Array:
        if self.d is None:
            return self.fractional_power(0.5).apply(rows)
        if self._needs_dense(self.like, positive=True):
            return super().color(rows)
        basis, small, ok = self._root()
        scale = namespace(rows).sqrt(self.d)[..., None, :]
        added = _sandwich(rows, basis, small)
        if is_traced(self.factor) or is_traced(self.middle) or is_traced(scale):
            added = with_derivatives_of(
                _root_term, added, rows, self.factor / scale, self._middle()
            )
        return (rows + added) * guard(scale, ok, indefinite_error)

    def eigvalsh(self) -> Array:
        if self.d is not None:
            return super().eigvalsh()
        xp = namespace(self.like)
        values = xp.linalg.eigvalsh(self._projection()[1])
        zeros = xp.zeros_like(self.factor[..., 0, values.shape[-1] :])
        return xp.sort(xp.concat([values, zeros], axis=-1), axis=-1)

    def leading_eigenpairs(self, count: int) -> tuple[Any, Any]:
        if self.d is not None:
            return super().leading_eigenpairs(count)
        basis, small = self._projection()
        values, vectors = DenseCore(small).leading_eigenpairs(small.shape[-1])
        # The other K - r eigenvalues are 0. One of them ends the list, without a vector.
        return np.append(values, 0), to_host(basis).T @ vectors

    def _iterates(self) -> bool:
        return self.d is not None and super()._iterates()


def _sandwich(rows: Array, factor: Array, middle: Array) -> Array:
    """Fᵀ M F times each row."""
    return matmul(matmul(matmul(rows, transpose(factor)), transpose(middle)), factor)


def _root_term(rows: Array, factor: Array, middle: Array) -> Array:
    """Rows times (I + Fᵀ M F)^½ - I, which is Fᵀ (I + (I + M F Fᵀ)^½)⁻¹ M F.

    The derivatives of `_project` are wrong where the rows of F are dependent, as they are if all
    loadings start equal. This is smooth there. The root is Denman and Beavers' iteration.
    """
    xp, identity = namespace(factor), linalg.identity(middle.shape[-1], middle)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        root, ratio = state
        inverse = xp.linalg.inv(ratio)
        return matmul(root, identity + inverse) / 2, (identity + (ratio + inverse) / 2) / 2

    start = identity + matmul(middle, matmul(factor, transpose(factor)))
    root, _ = iterate(step, (start, start), _ROOT_STEPS)
    return _sandwich(rows, factor, xp.linalg.solve(identity + root, middle))


def _project(factor: Array, middle: Array) -> tuple[Array, Array]:
    basis, triangle = namespace(factor).linalg.qr(transpose(factor))
    return transpose(basis), matmul(matmul(triangle, middle), transpose(triangle))


def _sum(first: Array, second: Array) -> Array:
    return second if first is None else first if second is None else first + second


def _stack(*factors: Array) -> Array:
    return namespace(*factors).concat(factors, axis=-2)


def _blocks(top: Array, bottom: Array, diagonal: bool) -> Array:
    """[[top, 0], [0, bottom]] if `diagonal`, else [[0, top], [bottom, 0]]."""
    xp = namespace(top, bottom)
    shape = (*top.shape[:-1], bottom.shape[-1])
    zeros = xp.zeros(shape, dtype=top.dtype, device=device(top))
    rows = [[top, zeros], [transpose(zeros), bottom]]
    return _stack(*(xp.concat(row if diagonal else row[::-1], axis=-1) for row in rows))
