"""What every matrix does as the covariance of a normal distribution."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, cast, device, fails, guard, namespace, wide_float
from .._backend.checks import check_count, check_type
from .._backend.conjugate_gradients import conjugate_gradients
from .._backend.errors import InputError, InputTypeError, MatrixError
from .._backend.loops import map_entries
from .._backend.pytree import with_dtype
from .._backend.random import Random, Seed
from .._backend.row_tiles import TILE_ELEMENTS
from .._backend.types import ArrayLike
from .._containers.conversion import as_float
from .._inputs.dataset import map_rows
from .._inputs.opening import Data
from .._inputs.validation import non_finite_error
from .._partition.labels import must_match
from .._partition.subsets import feature_positions
from .._statistics.moments import without_nan
from .arguments import as_mask, as_mean, as_vectors, common_batch, in_own_order, is_vector
from .linear import LinearMap


class Operator(LinearMap):
    """A `LinearMap` that can be a covariance: the base of uniform, bordered and refined matrices.

    A subclass also defines the methods that raise NotImplementedError here, and overrides the other
    private ones where it has a cheaper way.
    """

    def _color(self, noise: Array) -> Array:
        """L times each row, for some L with L Lᵀ equal to the matrix."""
        raise NotImplementedError

    def _subset(self, features: NDArray[np.intp]) -> "Operator":
        """The matrix of the features at these distinct positions."""
        raise NotImplementedError

    def _factor_correlations(self) -> Array:
        """See `Fitted.factor_correlations`."""
        raise NotImplementedError

    def _distances(self, rows: Array, mean: Array | None) -> Array:
        """The quadratic form of the inverse at rows - mean, shape (..., m). Rows are as given."""
        rows = self._prepared(rows, mean)
        wide = cast(rows, wide_float(rows))  # the terms of the sum can be far larger than the sum
        return cast(namespace(rows).sum(self._solve(wide, "X") * wide, axis=-1), rows.dtype)

    def _require_symmetric(self, method: str) -> None:
        """Refuse `method` if the matrix may be asymmetric."""

    def _observed_logpdf(self, rows: Array, observed: Array) -> Array:
        """The log-density (..., m) of the observed entries of rows that have the mean 0."""
        raise InputTypeError(
            f"observed= needs a UBMatrix, but this is a {type(self).__name__}.",
            "For rows that have the same gaps, use subset(features).logpdf(X[:, features]).",
        )

    def _preconditioner(self) -> Array:
        """About the variance (..., p) of each feature given the others."""
        return self._diagonal()

    def _conditional_means(self, rows: Array, gaps: Array) -> Array:
        """Rows whose entries in the `gaps` are conditional means. `rows` has zeros there."""
        return self._steps_to_means(rows, gaps, linalg.epsilon(rows))

    def _steps_to_means(self, rows: Array, gaps: Array, tolerance: float) -> Array:
        """What to add to the entries in the `gaps` to make them conditional means, and else 0.

        A row x holds those means where the inverse times x is 0 in its gaps.
        """
        self._require_symmetric("impute")
        xp, wide = namespace(rows), wide_float(rows)
        poison = 0 * self._logdet()[..., None, None]  # this refuses an indefinite matrix
        hidden = cast(gaps, wide)
        known = -self._solve(cast(rows, wide), "X") * hidden
        values = conjugate_gradients(
            lambda x: self._solve(x * hidden, "X") * hidden,
            known,
            cast(self._preconditioner(), wide)[..., None, :],
            tolerance,
        )
        error = MatrixError(
            "The matrix is too near singular for the conditional means to converge.",
            "Use float64, or make_positive_definite().",
        )
        return guard(values, xp.all(xp.isfinite(values), axis=-1), lambda: error) + poison

    def _relative_trace(self, other: "Operator") -> Array:
        """tr(other⁻¹ m): the sum of the distances under `other` of the columns of a root of m."""
        xp, like, p = namespace(self._like), self._like, self.partition.n_features
        every = xp.arange(p, device=device(like))
        height = min(p, max(32, TILE_ELEMENTS // p))

        def of_band(first: Array) -> Array:
            # Positions beyond the last feature give rows of zeros.
            units = cast(first + every[:height, None] == every, like.dtype)
            return xp.sum(other._distances(self._color(units), None), axis=-1)

        return xp.sum(map_entries(of_band, every[::height]), axis=0)

    def _on_data(
        self,
        function: Callable[[Array, Array | None], Array],
        X: Data,
        mean: ArrayLike | None,
        axis: int,
    ) -> Array:
        """`function(rows, mean)` for any kind of X. The rows run along `axis` of its result."""
        part, like = self.partition, self._like
        shift = None if mean is None else as_mean(mean, part, like)
        of_mean = () if shift is None else shift.shape[:-1]

        def on_chunk(X: ArrayLike) -> Array:
            rows = as_vectors(X, "X", part, like, -1)
            common_batch(matrix=like.shape[:-1], X=rows.shape[:-2], mean=of_mean)
            result = function(rows, shift)
            return namespace(result).squeeze(result, axis=axis) if is_vector(X) else result

        return map_rows(X, part, on_chunk, axis)

    def mahalanobis(self, X: Data, mean: ArrayLike | None = None) -> Array:
        """Squared Mahalanobis distances from `mean` (..., p), by default zero.

        X of shape (..., n, p) gives (..., n), and (p,) gives (...,). It costs no more than `solve`.
        A UBMatrix reads X once and does not copy it.

        Examples
        --------
        >>> ub.UBMatrix([1.0], [[2.0]], [0, 0]).mahalanobis([[1.0, -1.0], [5.0, 5.0]])
        array([ 2., 10.])
        """
        return self._on_data(self._distances, X, mean, -1)

    def logpdf(
        self, X: Data, mean: ArrayLike | None = None, observed: ArrayLike | None = None
    ) -> Array:
        """The normal log-density with this covariance. Shapes and cost as in `mahalanobis`.

        With `observed`, booleans that broadcast to the shape of X, it is the density of each row's
        observed entries. The others may be NaN, and a row with none gives 0. That needs a UBMatrix
        and X in memory, and takes a factorisation of the core for each row: O(p + K³) if it is
        dense. The mask may be traced.

        Examples
        --------
        >>> m = ub.UBMatrix([1.0], [[2.0]], [0, 0])
        >>> m.logpdf([[1.0, -1.0]]).round(4)
        array([-3.6426])
        >>> m.logpdf([[1.0, np.nan]], observed=[True, False]).round(4)
        array([-1.6349])
        """
        if observed is not None:
            part, like = self.partition, self._like
            shift = None if mean is None else as_mean(mean, part, like)
            rows = self._prepared(as_vectors(X, "X", part, like, -1), shift, extra_copies=4)
            mask = as_mask(observed, rows, part)
            common_batch(matrix=like.shape[:-1], X=rows.shape[:-2], observed=mask.shape[:-2])
            densities = self._observed_logpdf(rows, mask)
            return densities[..., 0] if is_vector(X) else densities
        distances = self.mahalanobis(X, mean)
        offset = self._logdet() + self.partition.n_features * math.log(2 * math.pi)
        return -0.5 * (distances + (offset if is_vector(X) else offset[..., None]))

    def impute(self, X: Data, mean: ArrayLike | None = None) -> Array:
        """X (..., n, p), with each NaN replaced by its mean given the rest of its row.

        The rows are taken as normal, with this positive definite covariance and `mean` (..., p).
        The result is an array with the columns of X in their own order. A UBMatrix factorises its
        core for each row. The other matrices, and a sparse core, take conjugate gradients to
        working precision: typically some tens of solves a row.

        Examples
        --------
        >>> ub.UBMatrix([1.0], [[3.0]], [0, 0]).impute([[2.0, np.nan], [np.nan, np.nan]])
        array([[2. , 1.5],
               [0. , 0. ]])
        """
        return in_own_order(self._impute(X, mean, None), X, self.partition)

    def _impute(self, X: Data, mean: ArrayLike | None, scale: Array | None) -> Array:
        """`impute` in the partition's order, where this is the covariance of (X - mean) / scale."""

        def filled(given: Array, mean: Array | None) -> Array:
            rows = as_float(given, "X")
            xp, gaps = namespace(rows), namespace(rows).isnan(rows)
            if fails(~xp.isinf(rows)):
                raise non_finite_error(rows, self.partition, allow_nan=True)
            # NaN goes before any arithmetic, which keeps gradients finite.
            centred = self._prepared(without_nan(rows), mean, extra_copies=12)
            centred = centred if scale is None else centred / scale[..., None, :]
            gaps = xp.broadcast_to(gaps, centred.shape)
            values = self._conditional_means(xp.where(gaps, 0.0, centred), gaps)
            values = values if scale is None else values * scale[..., None, :]
            values = values if mean is None else values + mean[..., None, :]
            return xp.where(gaps, cast(values, centred.dtype), cast(rows, centred.dtype))

        return self._on_data(filled, X, mean, -2)

    def subset(self, features: ArrayLike | slice) -> "Operator":
        """These rows and columns, in the order given: the covariance of those features alone.

        `features` are names, positions, a boolean mask or a slice. Integers are names if the
        partition names its features by integers. Communities that lose all their features are
        dropped. The result has this matrix's type and form, and costs no more than a copy; but a
        BorderedMatrix that loses all its singletons, or all else, gives a UBMatrix.

        Examples
        --------
        >>> m = ub.UBMatrix([1.0, 2.0], [[3.0, 0.5], [0.5, 1.0]], [0, 0, 1, 1])
        >>> m.subset([3, 0]).to_dense()
        array([[3. , 0.5],
               [0.5, 4. ]])
        """
        return self._subset(feature_positions(features, self.partition))

    def kl_divergence(self, other: "Operator") -> Array:
        """KL(N(0, m) ‖ N(0, other)), for positive definite matrices. Shape (...,).

        Between two UBMatrix with the same communities it costs O(K³), or O(Kr²) if both cores are
        low rank. Any other pair takes p products and solves, a few at a time. For different means,
        add `other.mahalanobis(mean, other_mean) / 2`.

        Examples
        --------
        >>> m = ub.UBMatrix([1.0], [[2.0]], [0, 0])
        >>> print(m.kl_divergence(2 * m).round(4))
        0.1931
        """
        check_type(other, "other", Operator, "a UBMatrix, BorderedMatrix or RefinedMatrix")
        xp, p = namespace(self._like, other._like), self.partition.n_features
        if other.shape[-1] != p or must_match(self.partition.features, other.partition.features):
            raise InputError(
                f"The matrices have different features: {self.partition} and {other.partition}.",
                "Give both the same features in the same order, with subset(features).",
            )
        common_batch(matrix=self.shape[:-2], other=other.shape[:-2])
        self._require_symmetric("kl_divergence")
        other._require_symmetric("kl_divergence")
        # The terms are of order p, and their sum may be near 0.
        first, second = (with_dtype(m, wide_float(m._like)) for m in (self, other))
        logdets = second._logdet() - first._logdet()
        divergence = (logdets + (first._relative_trace(second) - p)) / 2
        return cast(divergence, xp.result_type(self.dtype, other.dtype))

    def sample(self, n: int, seed: Seed = 0) -> Array:
        """Zero-mean normal rows with this covariance, shape (..., n, p). Cost as in `solve`.

        `seed` is an integer, the array library's own Generator, or a JAX key. The same integer
        gives the same rows, so pass a Generator or a fresh key to go on drawing.

        Examples
        --------
        >>> ub.UBMatrix([1.0], [[2.0]], [0, 0]).sample(5, seed=1).shape
        (5, 2)
        """
        shape = (*self.shape[:-2], check_count(n, "n"), self.partition.n_features)
        self._require_rows(shape, self._like, extra_copies=1)
        return self._color(Random(seed, self._like).normal(shape))
