"""The matrix of a refined fit: paired noise, one factor for each community, and a low-rank rest.

    Σ = D (T + w FᵀF) D,    T = P + Λ (C - I) Λᵀ

D is diagonal, and P is a correlation matrix in which each feature has at most one partner. Λ has
one column for each community, zero outside it, and Λᵀ P⁻¹ Λ = I. With P = I and equal loadings, T
is the uniform-block matrix with a = 1 and the core C. The inverse has the same form, with w < 0.

The singletons either have a column of Λ each, or share the last one. The size of C says which.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, cast, device, guard, namespace, result_float, wide_float
from .._backend.checks import check_count
from .._backend.errors import MatrixError
from .._backend.linalg import matmul, transpose
from .._backend.memory import require_memory
from .._backend.movable import Movable
from .._backend.pytree import cached, pytree, static, with_dtype
from .._backend.random import Random, Seed
from .._backend.types import ArrayLike, DType
from .._inputs.dataset import map_rows
from .._inputs.opening import Data
from .._partition.basis import expand, signed, to_totals
from .._partition.partition import Partition, derived
from . import blocks
from .arguments import as_mean, as_vectors, is_vector, not_an_array
from .core import Core

_MOST_ROUNDING = 1e-3  # as a share of a feature's noise, on average


def _rounding_error() -> Exception:
    return MatrixError(
        "Some features are near copies of others, so float32 cannot invert this matrix.",
        "Drop the copies, or use float64: in JAX, set jax_enable_x64.",
    )


def paired_power(rows: Array, partner: Array, correlation: Array, exponent: float) -> Array:
    """Rows (..., p) times a power of P. A pair's eigenvalues are 1 ± its correlation."""
    along, across = (1 + correlation) ** exponent / 2, (1 - correlation) ** exponent / 2
    result = namespace(rows).take(rows, partner, axis=rows.ndim - 1) * (along - across)
    result += rows * (along + across)
    return result


def joined_singletons(partition: Partition) -> Partition:
    """The partition with its singletons as one last community."""

    def build() -> Partition:
        codes = np.minimum(partition.codes, partition.n_communities - partition.n_singletons)
        return Partition.from_labels(codes, signs=partition.signs).rename(
            features=partition.features
        )

    return derived(partition, "joined singletons", build)


@pytree
class RefinedMatrix(Movable):
    """The positive definite p×p matrix of a `RefinedFit`, held in O(np) memory. Immutable.

    `m @ v` and `v @ m` give arrays, as in NumPy, and cost O(np) a vector. The first call of `inv`,
    `solve`, `logdet`, `mahalanobis`, `logpdf` or `sample` factorises the matrix in O(n²p), and
    later calls cost O(np) a vector. All methods work under `jax.jit`.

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

    __array_ufunc__ = None  # makes NumPy and CuPy leave `v @ m` to this class

    @property
    def shape(self) -> tuple[int, int]:
        """(p, p)."""
        return self.partition.n_features, self.partition.n_features

    @property
    def dtype(self) -> DType:
        """The float dtype of the entries."""
        return self._scale.dtype

    @property
    def T(self) -> "RefinedMatrix":
        """The matrix itself, which is symmetric."""
        return self

    def __repr__(self) -> str:
        return f"RefinedMatrix(dtype={getattr(self._scale, 'dtype', None)}, {self.partition})"

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise not_an_array(self)

    @property
    def _groups(self) -> Partition:
        """The features that share each factor."""
        part = self.partition
        return part if self._core.shape[-1] == part.n_communities else joined_singletons(part)

    def _paired(self, rows: Array, exponent: float) -> Array:
        return paired_power(rows, self._partner, self._correlation, exponent)

    def _sums(self, rows: Array, weights: Array, name: str) -> Array:
        """Each row's weighted sum over the features of each factor."""
        part = self._groups
        weighted = rows * signed(weights, part)  # `split` applies the signs again
        return to_totals(blocks.split(weighted, name, part, rows)[0], part)

    def _through_core(self, rows: Array, core_map: Callable[[Array], Array], name: str) -> Array:
        """Rows times Λ (M - I) Λᵀ, where `core_map` applies M."""
        scores = self._sums(rows, self._loadings, name)
        return expand(core_map(scores) - scores, self._groups) * self._loadings

    def _factor_scores(self) -> Array:
        """F P⁻¹ Λ. Its columns correlate as the factors' scores do in the fitted rows."""
        return self._sums(self._factor, self._paired(self._loadings, -1), "X")

    def _times_target(self, rows: Array, name: str = "v") -> Array:
        return self._through_core(rows, self._core.apply, name) + self._paired(rows, 1)

    def _times(self, rows: Array, name: str = "v") -> Array:
        blocks.require_rows(rows.shape, self._scale, copies=5)
        rows = rows * self._scale
        product = self._times_target(rows, name)
        low = matmul(rows, transpose(self._factor)) * self._weight
        return (product + matmul(low, self._factor)) * self._scale

    def _rows(self, x: ArrayLike, name: str, axis: int) -> Array:
        rows = as_vectors(x, name, self.partition, self._scale, axis)
        return cast(rows, namespace(rows).result_type(result_float(rows), self.dtype))

    def __matmul__(self, v: ArrayLike) -> Array:
        rows = self._times(self._rows(v, "v", -2))
        return rows[0, :] if is_vector(v) else transpose(rows)

    def __rmatmul__(self, v: ArrayLike) -> Array:
        rows = self._times(self._rows(v, "v", -1))
        return rows[0, :] if is_vector(v) else rows

    matvec = rmatvec = __matmul__  # so that SciPy takes the matrix as a LinearOperator

    def _keeps_digits(self) -> Array:
        """Whether the rounding of the variances is small beside the noise, which is 1 without D."""
        xp, largest = namespace(self._scale), _MOST_ROUNDING / linalg.epsilon(self._scale)
        keeps: Array = xp.mean(xp.abs(self._relative_diagonal())) < largest
        return keeps

    def _relative_diagonal(self) -> Array:
        common = self._loadings**2 * expand(self._core.diagonal() - 1, self._groups)
        return 1 + common + namespace(common).sum(self._factor**2, axis=0) * self._weight

    @cached
    def _factorised(self) -> tuple["RefinedMatrix", Array, Array]:
        """The inverse, the log-determinant, and L with L Lᵀ = I + w F T⁻¹ Fᵀ (Woodbury).

        The inverse and L stay in the wide float. The inverse is a difference of terms that can be a
        million times larger than the result, where a feature is a copy of another.
        """
        xp = namespace(self._scale)
        blocks.require_rows(self._factor.shape, self._scale, copies=8)
        m: RefinedMatrix = with_dtype(self, wide_float(self._scale))
        m = dataclasses.replace(m, _weight=guard(m._weight, m._keeps_digits(), _rounding_error))
        # P⁻¹ is the P of the opposite correlations, divided on both sides by `own`.
        own = xp.sqrt(1 - m._correlation**2)
        inverse = dataclasses.replace(
            m,
            _scale=1 / (m._scale * own),
            _correlation=-m._correlation,
            _loadings=m._paired(m._loadings, -1) * own,
            _core=m._core.inverse(),
            _weight=-m._weight,
        )
        factor = m._factor / own
        solved = inverse._times_target(factor)
        inner = linalg.symmetrize(matmul(solved, transpose(factor))) * m._weight
        root = linalg.cholesky(inner + linalg.identity(inner.shape[0], inner))
        inverse = dataclasses.replace(inverse, _factor=matmul(xp.linalg.inv(root), solved))
        logdet = xp.sum(2 * xp.log(xp.abs(m._scale)) + xp.log(own)) + m._core.logdet()
        logdet += 2 * xp.sum(xp.log(linalg.diagonal(root)))
        logdet = guard(logdet, xp.isfinite(logdet), _rounding_error)
        return inverse, cast(logdet, self.dtype), root

    def inv(self) -> "RefinedMatrix":
        """The inverse, in the same form and memory.

        Examples
        --------
        >>> m = ub.fit_refined(np.random.default_rng(0).normal(size=(9, 4)), [0] * 4).covariance
        >>> bool(np.allclose(m.inv() @ m.to_dense(), np.eye(4)))
        True
        """
        wide, logdet, root = self._factorised()
        if wide.dtype == self.dtype:
            return wide
        # Rounded, the inverse may no longer give this matrix back, so it is told its own factors.
        inverse: RefinedMatrix = with_dtype(wide, self.dtype)
        factors = with_dtype(self, wide.dtype), -logdet, namespace(root).linalg.inv(root)
        vars(inverse)["_cached__factorised"] = factors
        return inverse

    def solve(self, v: ArrayLike) -> Array:
        """Solve m x = v, for v of shape (p,) or (..., p, m).

        Examples
        --------
        >>> m = ub.fit_refined(np.random.default_rng(0).normal(size=(9, 4)), [0] * 4).covariance
        >>> m.solve(m @ [1.0, 2.0, 3.0, 4.0]).round(6)
        array([1., 2., 3., 4.])
        """
        inverse, rows = self._factorised()[0], self._rows(v, "v", -2)
        solved = cast(inverse._times(cast(rows, inverse.dtype)), rows.dtype)
        return solved[0, :] if is_vector(v) else transpose(solved)

    def logdet(self) -> Array:
        """The log-determinant, shape ().

        Examples
        --------
        >>> m = ub.fit_refined(np.random.default_rng(0).normal(size=(9, 4)), [0] * 4).covariance
        >>> bool(np.isclose(m.logdet(), np.linalg.slogdet(m.to_dense())[1]))
        True
        """
        return self._factorised()[1]

    def diagonal(self) -> Array:
        """The diagonal, shape (p,). O(np).

        Examples
        --------
        >>> m = ub.fit_refined(np.random.default_rng(0).normal(size=(9, 4)), [0] * 4).covariance
        >>> bool(np.allclose(m.diagonal(), np.diag(m.to_dense())))
        True
        """
        return self._relative_diagonal() * self._scale**2

    def mahalanobis(self, X: Data, mean: ArrayLike | None = None) -> Array:
        """Squared Mahalanobis distances from `mean` (..., p), by default zero.

        X of shape (..., n, p) gives (..., n), and (p,) gives ().

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(9, 4))
        >>> fit = ub.fit_refined(X, [0] * 4)
        >>> fit.covariance.mahalanobis(X, fit.mean).shape
        (9,)
        """
        shift = None if mean is None else as_mean(mean, self.partition, self._scale)

        def distances(X: ArrayLike) -> Array:
            rows = self._rows(X, "X", -1)
            rows = rows if shift is None else blocks.centered(rows, shift, self._scale)
            inverse = self._factorised()[0]
            wide = cast(rows, inverse.dtype)
            total = cast(namespace(rows).sum(inverse._times(wide, "X") * wide, axis=-1), rows.dtype)
            return total[..., 0] if is_vector(X) else total

        return map_rows(X, self.partition, distances)

    def logpdf(self, X: Data, mean: ArrayLike | None = None) -> Array:
        """The normal log-density with this covariance. Shapes as in `mahalanobis`.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(12, 4))
        >>> fit = ub.fit_refined(X[:9], [0] * 4)
        >>> fit.covariance.logpdf(X[9:], fit.mean).shape
        (3,)
        """
        offset = self.logdet() + self.partition.n_features * math.log(2 * math.pi)
        return -0.5 * (self.mahalanobis(X, mean) + offset)

    def sample(self, n: int, seed: Seed = 0) -> Array:
        """Zero-mean normal rows with this covariance, shape (n, p). `seed` is as in `UBMatrix`.

        Examples
        --------
        >>> m = ub.fit_refined(np.random.default_rng(0).normal(size=(9, 4)), [0] * 4).covariance
        >>> m.sample(5, seed=1).shape
        (5, 4)
        """
        shape = check_count(n, "n"), self.partition.n_features
        blocks.require_rows(shape, self._scale, copies=6)
        xp, noise = namespace(self._scale), Random(seed, self._scale).normal(shape)
        rows = self._paired(noise, 0.5)
        rows += self._through_core(self._paired(noise, -0.5), self._core.color, "X")
        # These rows have the covariance T. Adding w Fᵀ (I + L)⁻¹ F T⁻¹ of each makes it T + w FᵀF.
        inverse, _, root = self._factorised()
        wide = cast(rows * self._scale, inverse.dtype) * inverse._scale
        seen = matmul(inverse._factor, transpose(wide))
        added = xp.linalg.solve(root + linalg.identity(root.shape[0], root), matmul(root, seen))
        added = cast(transpose(added), self.dtype)
        return (rows + matmul(added * self._weight, self._factor)) * self._scale

    def to_dense(self) -> Array:
        """The (p, p) array. The one method that costs O(np²); refused if it cannot fit.

        Examples
        --------
        >>> m = ub.fit_refined(np.random.default_rng(0).normal(size=(9, 4)), [0] * 4).covariance
        >>> m.to_dense().shape
        (4, 4)
        """
        xp, p = namespace(self._scale), self.partition.n_features
        require_memory(
            3 * p * p * xp.finfo(self.dtype).bits // 8,
            f"A dense {p:,} × {p:,} matrix",
            "Use m @ v, solve, logdet and the other methods, which never build it.",
            self._scale,
        )
        height = max(256, p // 16)
        bands = (
            xp.eye(min(height, p - top), p, k=top, dtype=self.dtype, device=device(self._scale))
            for top in range(0, p, height)
        )
        return linalg.symmetrize(xp.concat([self._times(band) for band in bands]), overwrite=True)
