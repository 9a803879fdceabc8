"""The matrix of a refined fit: paired noise, one factor for each community, and a low-rank rest.

    Σ = D (T + w FᵀF) D,    T = P + Λ (C - I) Λᵀ

D is diagonal, and P is a correlation matrix in which each feature has at most one partner. Λ has
one column for each community, zero outside it, and Λᵀ P⁻¹ Λ = I. With P = I and equal loadings, T
is the uniform-block matrix with a = 1 and the core C. The inverse has the same form, with w < 0.

The singletons either have a column of Λ each, or share the last one. The size of C says which.
The arrays have batch axes only where JAX has stacked them, as `vmap` and `scan` do.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, cast, guard, indices, namespace, take, wide_float
from .._backend.autodiff import stop_gradient
from .._backend.errors import InputError, MatrixError
from .._backend.linalg import matmul, transpose
from .._backend.memory import require_memory
from .._backend.pytree import cached, pytree, static, with_dtype
from .._backend.types import ArrayLike
from .._partition.basis import expand, signed, to_totals
from .._partition.partition import Partition, pooled_singletons
from .._partition.subsets import sub_partition
from . import blocks
from .arguments import n_bytes
from .conditioning import marginal_core
from .core import Core
from .operator import Operator

_MOST_ROUNDING = 1e-3  # the average rounding error of a variance, as a share of the noise
_FACTORS = "_cached__woodbury"  # where `cached` keeps the result of `_woodbury`


def _rounding_error() -> Exception:
    return MatrixError(
        "Some features are near copies of others, so float32 cannot invert this matrix.",
        "Drop the copies, or use float64: in JAX, set jax_enable_x64.",
    )


def _sign_error() -> Exception:
    return InputError(
        "A RefinedMatrix is positive definite, so it can be scaled only by a positive number.",
        "Scale its products instead, as in -(m @ v).",
    )


def _row(vector: Array) -> Array:
    """A vector (..., p) as one row, so that its batch axes line up with those of other rows."""
    return vector[..., None, :]


def paired_power(rows: Array, partner: Array, correlation: Array, exponent: float) -> Array:
    """Rows (..., p) times a power of P. A pair's eigenvalues are 1 ± its correlation."""
    xp = namespace(rows)
    along, across = (1 + correlation) ** exponent / 2, (1 - correlation) ** exponent / 2
    if math.prod(partner.shape[:-1]) == 1:
        swapped = xp.take(rows, xp.reshape(partner, (-1,)), axis=rows.ndim - 1)
    else:
        swapped = xp.take_along_axis(*xp.broadcast_arrays(rows, partner), axis=-1)
    result = swapped * (along - across)
    result += rows * (along + across)
    return result


@pytree
class RefinedMatrix(Operator):
    """The positive definite p×p matrix of a `RefinedFit`, held in O(np) memory. Immutable.

    `m @ v` and `v @ m` give arrays, as in NumPy, and cost O(np) a vector. The first call of `inv`,
    `solve`, `logdet`, `mahalanobis`, `logpdf` or `sample` factorises the matrix in O(n²p), and
    later calls cost O(np) a vector. `c * m` and `m / c` keep that factorisation, and need c > 0.
    All methods work under `jax.jit`.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(20, 6))
    >>> m = ub.fit_refined(X, [0, 0, 0, 1, 1, 1]).covariance
    >>> bool(np.allclose(m @ np.eye(6), m.to_dense()))
    True
    """

    partition: Partition = static()
    _scale: Array  # (p,) the diagonal of D, with the partition's signs
    _partner: Array  # (p,) integers; a feature without a partner has its own position
    _correlation: Array  # (p,) with the partner, or 0
    _loadings: Array  # (p,) each feature's one entry of Λ
    _core: Core  # C
    _factor: Array  # (r, p) F, with r at most min(n, p)
    _weight: Array  # () w

    _row_copies = 5

    @property
    def _like(self) -> Array:
        return self._scale

    # These two are tied by P = Pᵀ and Λᵀ P⁻¹ Λ = I, which a step of an optimiser would break.
    @property
    def _held_correlation(self) -> Array:
        return stop_gradient(self._correlation)

    @property
    def _held_loadings(self) -> Array:
        return stop_gradient(self._loadings)

    @property
    def _groups(self) -> Partition:
        """The features that share each factor."""
        part = self.partition
        return part if self._core.shape[-1] == part.n_communities else pooled_singletons(part)

    def _paired(self, rows: Array, exponent: float) -> Array:
        return paired_power(rows, _row(self._partner), _row(self._held_correlation), exponent)

    def _sums(self, rows: Array, weights: Array, name: str) -> Array:
        """Each row's sum over the features of each factor, weighted by one row of `weights`."""
        part = self._groups
        weighted = rows * signed(weights, part)  # `split` applies the signs again
        return to_totals(blocks.linear_scores(weighted, name, part, rows), part)

    def _through_core(self, rows: Array, core_map: Callable[[Array], Array], name: str) -> Array:
        """Rows times Λ (M - I) Λᵀ, where `core_map` applies M."""
        scores = self._sums(rows, _row(self._held_loadings), name)
        return expand(core_map(scores) - scores, self._groups) * _row(self._held_loadings)

    def _factor_correlations(self) -> Array:
        count = self.partition.n_communities - self.partition.n_singletons
        what = f"The correlations of {count:,} communities"
        require_memory(48 * count**2, what, "Use fewer communities.", self._scale)
        # The columns of F P⁻¹ Λ correlate as the factors' scores do in the fitted rows.
        weights = self._paired(_row(self._held_loadings), -1)
        scores = self._sums(self._factor, weights, "X")[..., :count]
        lengths = namespace(scores).linalg.vector_norm(scores, axis=-2, keepdims=True)
        return linalg.gram(scores / linalg.unit(lengths))

    def _times_target(self, rows: Array, name: str) -> Array:
        """Rows times T."""
        return self._through_core(rows, self._core.apply, name) + self._paired(rows, 1)

    def _weighted(self, x: Array) -> Array:
        return x * self._weight[..., None, None]

    def _product(self, rows: Array, name: str) -> Array:
        rows = rows * _row(self._scale)
        product = self._times_target(rows, name)
        low = self._weighted(matmul(rows, transpose(self._factor)))
        return (product + matmul(low, self._factor)) * _row(self._scale)

    def _solve(self, rows: Array, name: str) -> Array:
        inverse = self._factorised()[0]
        if inverse.dtype != self.dtype:  # the work takes more memory than the result suggests
            self._require_rows(rows.shape, inverse._like)
        return cast(inverse._product(cast(rows, inverse.dtype), name), rows.dtype)

    def _color(self, noise: Array) -> Array:
        rows = self._paired(noise, 0.5)
        rows += self._through_core(self._paired(noise, -0.5), self._core.color, "X")
        # These rows have the covariance T. Adding w Fᵀ (I + L)⁻¹ F T⁻¹ of each makes it T + w FᵀF.
        inverse, _, root = self._factorised()
        wide = cast(rows * _row(self._scale), inverse.dtype) * _row(inverse._scale)
        projected = matmul(root, matmul(inverse._factor, transpose(wide)))
        shifted = root + linalg.identity(root.shape[-1], root)
        added = cast(transpose(namespace(root).linalg.solve(shifted, projected)), self.dtype)
        return (rows + matmul(self._weighted(added), self._factor)) * _row(self._scale)

    def _logdet(self) -> Array:
        return self._factorised()[1]

    def _diagonal(self) -> Array:
        return self._unscaled_diagonal() * self._scale**2

    def _unscaled_diagonal(self) -> Array:
        """The diagonal without D, in which each feature's noise is 1."""
        common = self._held_loadings**2 * expand(self._core.diagonal() - 1, self._groups)
        low = namespace(common).sum(self._factor**2, axis=-2)
        return 1 + common + low * self._weight[..., None]

    def _preconditioner(self) -> Array:
        return 1 / self._factorised()[0]._diagonal()

    def _subset(self, features: NDArray[np.intp]) -> "RefinedMatrix":
        xp, (part, kept) = namespace(self._scale), sub_partition(self.partition, features)
        places = np.full(self.partition.n_features, -1)
        places[features] = np.arange(len(features))
        old = take(self._partner, features)
        partner = xp.reshape(xp.take(indices(places, old), xp.reshape(old, (-1,))), old.shape)
        # Singletons that share a factor keep doing so.
        kept = kept if self._groups is self.partition else np.unique(self._groups.codes[features])
        return RefinedMatrix(
            part,
            take(self._scale, features),
            xp.where(partner < 0, indices(np.arange(len(features)), old), partner),
            xp.where(partner < 0, 0.0, take(self._held_correlation, features)),
            take(self._held_loadings, features),
            self._core.selected(kept),
            take(self._factor, features),
            self._weight,
        )._normalised()

    def _plus_noise(self, variances: Array) -> "RefinedMatrix":
        """A single matrix with these variances (p,) added to its diagonal."""
        xp = namespace(variances)
        growth = xp.sqrt(1 + variances / self._scale**2)
        return dataclasses.replace(
            self,
            _scale=self._scale * growth,
            _correlation=self._held_correlation / (growth * xp.take(growth, self._partner)),
            _loadings=self._held_loadings / growth,
            _factor=self._factor / growth,
        )._normalised()

    def _normalised(self) -> "RefinedMatrix":
        """The same matrix with Λᵀ P⁻¹ Λ = I, from one whose columns of Λ are too short."""
        xp, loadings = namespace(self._scale), _row(self._held_loadings)
        shares = self._sums(loadings, self._paired(loadings, -1), "X")[..., 0, :]
        lengths = expand(xp.sqrt(xp.where(shares > 0, shares, 1.0)), self._groups)
        core = marginal_core(xp.ones_like(shares), self._core, shares)
        return dataclasses.replace(self, _loadings=self._held_loadings / lengths, _core=core)

    def _is_definite(self) -> Array:
        return namespace(self._scale).isfinite(self._woodbury()[1])

    def _scaled(self, factor: Array) -> Self:
        root = guard(factor, factor > 0, _sign_error)[..., None] ** 0.5
        scaled = dataclasses.replace(self, _scale=self._scale * root)
        if _FACTORS in vars(self):
            inverse, logdet, cholesky = self._woodbury()
            scale = inverse._scale / cast(root, inverse.dtype)
            logdet = logdet + self.partition.n_features * namespace(factor).log(factor)
            vars(scaled)[_FACTORS] = dataclasses.replace(inverse, _scale=scale), logdet, cholesky
        return scaled

    @cached
    def _woodbury(self) -> tuple["RefinedMatrix", Array, Array]:
        """The inverse, the log-determinant, and L with L Lᵀ = I + w F T⁻¹ Fᵀ; NaN if they fail.

        The inverse and L stay in the wide float. The inverse is a difference of terms that can be a
        million times larger than the result, where a feature is a copy of another.
        """
        xp, factor = namespace(self._scale), self._factor
        what = f"Factorising a refined matrix of {factor.shape[-2]:,} rows"
        require_memory(8 * n_bytes(factor.shape, factor), what, "Fit fewer features.", factor)
        m: RefinedMatrix = with_dtype(self, wide_float(factor))
        rounding = xp.mean(xp.abs(m._unscaled_diagonal()), axis=-1) * linalg.epsilon(m._scale)
        poison = xp.where(rounding < _MOST_ROUNDING, xp.ones_like(rounding), xp.nan)
        m = dataclasses.replace(m, _weight=m._weight * poison)
        # P⁻¹ is the P of the opposite correlations, divided on both sides by `own`.
        own = xp.sqrt(1 - m._held_correlation**2)
        inverse = dataclasses.replace(
            m,
            _scale=1 / (m._scale * own),
            _correlation=-m._held_correlation,
            _loadings=m._paired(_row(m._held_loadings), -1)[..., 0, :] * own,
            _core=m._core.inverse(),
            _weight=-m._weight,
        )
        factor = m._factor / _row(own)
        solved = inverse._times_target(factor, "v")
        inner = m._weighted(linalg.symmetrize(matmul(solved, transpose(factor))))
        root = linalg.cholesky(inner + linalg.identity(inner.shape[-1], inner))
        inverse = dataclasses.replace(inverse, _factor=matmul(xp.linalg.inv(root), solved))
        logdet = xp.sum(2 * xp.log(xp.abs(m._scale)) + xp.log(own), axis=-1) + m._core.logdet()
        logdet += 2 * xp.sum(xp.log(linalg.diagonal(root)), axis=-1)
        return inverse, cast(logdet, self.dtype), root

    def _factorised(self) -> tuple["RefinedMatrix", Array, Array]:
        """`_woodbury`, refused if it failed."""
        inverse, logdet, root = self._woodbury()
        return inverse, guard(logdet, namespace(logdet).isfinite(logdet), _rounding_error), root

    # These two were released with the argument's name v.
    def __matmul__(self, v: ArrayLike) -> Array:
        return super().__matmul__(v)

    def __rmatmul__(self, v: ArrayLike) -> Array:
        return super().__rmatmul__(v)

    def inv(self) -> "RefinedMatrix":
        """The inverse, in the same form and memory. One factorisation.

        Examples
        --------
        >>> m = ub.fit_refined(np.random.default_rng(0).normal(size=(9, 4)), [0] * 4).covariance
        >>> bool(np.allclose(m.inv() @ m.to_dense(), np.eye(4)))
        True
        """
        wide, logdet, root = self._factorised()
        if wide.dtype == self.dtype:
            return wide
        # Inverting the rounded inverse would be inexact, so it keeps this matrix as its inverse.
        inverse: RefinedMatrix = with_dtype(wide, self.dtype)
        factors = with_dtype(self, wide.dtype), -logdet, namespace(root).linalg.inv(root)
        vars(inverse)[_FACTORS] = factors
        return inverse
