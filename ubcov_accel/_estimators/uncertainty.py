"""The standard errors, intervals, tests and likelihood of a plain fit."""

import dataclasses
import math
from collections.abc import Hashable
from statistics import NormalDist
from typing import NamedTuple

from .._backend import linalg
from .._backend.arrays import Array, cast, guard, namespace, quiet
from .._backend.checks import check_flag, check_fraction, check_type
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._backend.pytree import pytree, static, untraced
from .._backend.sparse import Sparse
from .._backend.special import special
from .._backend.types import ArrayLike
from .._containers.conversion import as_float
from .._inputs.clusters import lost_share
from .._inputs.design import check_rows
from .._inputs.weights import effective_rows, refuse_weights
from .._matrix.blocks import usable_a
from .._matrix.packing import n_parameters, pack, unpack
from .._matrix.uniform import UBMatrix
from .._partition.labels import in_order
from .._statistics.row_table import RowTable
from . import intervals, likelihood
from .corrected_tests import corrected_p_values
from .entries import ALL, Entries
from .fitted import BlockFit
from .normal_theory import exact_limits, exact_p_values
from .sampling_variance import SamplingVariance, representable


class StandardErrors(NamedTuple):
    """Standard errors of `a`, shape (..., K), and of `b`, shape (..., K, K)."""

    a: Array
    b: Array


class Contrast(NamedTuple):
    """The `estimate` and `stderr` of linear combinations of θ."""

    estimate: Array
    stderr: Array


@pytree
class FitWithErrors(BlockFit):
    """The methods of `Fit` that give standard errors, intervals, tests and the likelihood."""

    pairwise: bool = static(default=False)
    _rows: RowTable | None = None
    _samples: tuple[Hashable, ...] | None = untraced(default=None)  # the names of those rows
    _clusters: Sparse | None = dataclasses.field(default=None, kw_only=True)  # (G, n)

    @property
    def robust(self) -> bool:
        """Whether standard errors are sandwich estimates, which do not assume normal data."""
        return self._rows is not None

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters that the errors allow for, or None if rows are independent."""
        return None if self._clusters is None else self._clusters.shape[0]

    def _errors(self, at: Entries = ALL, sandwich: bool = True) -> SamplingVariance:
        options, rows = (self.df, self.center, self.standardize), self._rows if sandwich else None
        return SamplingVariance(
            self.covariance, *options, rows, at, self._design, self._clusters, self._weights
        )

    def _require_plain(self, what: str) -> None:
        refuse_weights(self._weights, what.lower(), "It assumes equal, normal rows.")
        if self.standardize or self.pairwise:
            raise InputError(
                f"{what} holds for complete data on the covariance scale.",
                f"Fit without {'standardising' if self.standardize else 'missing values'} to use "
                "it.",
            )

    def stderr(self) -> StandardErrors:
        """Standard errors `.a` (..., K) and `.b` (..., K, K). O(K²), or O(nK²) if robust.

        On the correlation scale they come from the delta method.

        Examples
        --------
        >>> ub.fit_covariance([[3.0, 2.0], [2.0, 3.0]], [0, 0], n=201).stderr().a
        array([0.1])
        """
        self._require_parameters(24 if self.robust else 14, "The standard errors")
        return StandardErrors(*self._errors().stderr())

    def conf_int(
        self, level: float = 0.95, *, exact: bool = False, corrected: bool = False
    ) -> Array:
        """Lower and upper limits for θ, shape (..., q, 2). Cost as for `stderr`.

        They are Wald intervals. With `exact`, those for a are χ² intervals, exact for normal data.
        With `corrected`, a variance stays above 0 and a correlation within ±1, and an interval for
        b excludes 0 exactly where its corrected p-value is below 1 - level. Those of a robust fit
        also widen where the errors rest on few rows.

        Examples
        --------
        >>> ub.fit_covariance([[3.0, 2.0], [2.0, 3.0]], [0, 0], n=201).conf_int().round(3)
        array([[0.804, 1.196],
               [1.5  , 2.5  ]])
        """
        self._require_parameters(24 if self.robust else 14, "The standard errors")
        theta, errors = self.theta, self._errors()
        stderr = pack(*errors.stderr())
        tested = check_flag(corrected, "corrected") and self.df > 1  # one df allows no test
        p_values = self.p_values(corrected=True) if tested else None
        return self._limits(theta, stderr, p_values, errors, level, exact, corrected)

    def _limits(
        self,
        theta: Array,
        stderr: Array,
        p_values: Array | None,
        errors: SamplingVariance,
        level: float,
        exact: bool,
        corrected: bool,
    ) -> Array:
        xp, z = namespace(theta), wald_quantile(level)
        if corrected:
            limits = xp.stack(
                self._corrected_limits(theta, stderr, p_values, errors, level), axis=-1
            )
        else:
            limits = xp.stack([theta - z * stderr, theta + z * stderr], axis=-1)
        if not exact:
            return limits
        self._require_plain("The exact interval")
        if self.robust:
            raise InputError("The exact interval assumes normal data.", "Fit without robust=True.")
        for_a = xp.stack(exact_limits(self.covariance.a, self.partition, self.df, level), axis=-1)
        return xp.concat([for_a, limits[..., self.partition.n_communities :, :]], axis=-2)

    def _corrected_limits(
        self,
        theta: Array,
        stderr: Array,
        p_values: Array | None,
        errors: SamplingVariance,
        level: float,
    ) -> tuple[Array, Array]:
        xp, K, at = namespace(theta), self.partition.n_communities, errors.at
        down = up = wald_quantile(level) * stderr
        if self.robust:
            # A sandwich error is too small if the rows lack the rare values that set the true one.
            of_a, of_b = self._errors(at, sandwich=False).stderr()
            normal = xp.concat([of_a, at.flat(of_b)], axis=-1)
            if self._weights is not None:
                ratio = self.df / (effective_rows(self._weights) - (self.n - self.df))
                normal = normal * cast(xp.sqrt(ratio), normal.dtype)
            stderr = xp.maximum(stderr, normal)
            quantiles = intervals.sandwich_quantiles(*errors.shapes(), level)
            down, up = (x * stderr for x in quantiles)
        if self._clusters is not None:
            lost = cast(lost_share(self._clusters, self.df, self._design), theta.dtype)
            below, above = intervals.bias_reach(theta, lost, self.standardize)
            down, up = down + below, up + above
        low, high = intervals.ranges(self.covariance, at, self.standardize)
        lower, upper = (intervals.moved(theta, x, low, high) for x in (-down, up))
        if p_values is None:
            return lower, upper
        b, tests = theta[..., K:], p_values[..., K:]
        below, above = intervals.agreeing(lower[..., K:], upper[..., K:], b, tests, level)
        lower = xp.concat([lower[..., :K], below], axis=-1)
        upper = xp.concat([upper[..., :K], above], axis=-1)
        return xp.maximum(lower, xp.minimum(low, theta)), xp.minimum(upper, xp.maximum(high, theta))

    def p_values(self, *, corrected: bool = False) -> Array:
        """Two-sided p-values for each entry of θ being 0, shape (..., q). Cost as for `stderr`.

        b_kl has a t test and b_kk an F test, exact for normal data on the covariance scale. A
        robust fit has Wald tests, which fail with few rows or rare values. With `corrected` it has
        the larger of the normal-theory and a sandwich p-value instead, which holds there too. a is
        a variance, so its p-value is 0 whenever it is positive.

        Examples
        --------
        >>> ub.fit_covariance([[3.0, 1.0], [1.0, 3.0]], [0, 0], n=21).p_values().round(3)
        array([0.  , 0.13])
        """
        self._require_parameters(50 if corrected else 20, "The p-values")
        return self._p_values(ALL, check_flag(corrected, "corrected"))

    def _p_values(self, at: Entries, corrected: bool) -> Array:
        xp, m = namespace(self.covariance.a), self.covariance
        check_rows(self.n, self.center, 2, self.n_covariates)
        if self.robust and corrected:
            if self._clusters is not None:
                refuse_weights(self._weights, "clusters and corrected=True", "Leave out corrected.")
            on_b = corrected_p_values(self._errors(at), self.df, self._design, self._weights)
            on_b = cast(on_b, m.dtype)
        elif self.robust:
            error, size = self._errors(at).stderr()[1], xp.abs(at.of_b(m))
            z = xp.where(error > 0, size / xp.where(error > 0, error, 1.0), xp.inf)
            on_b = 2 * special("ndtr", at=at.flat(-xp.where(size > 0, z, size)))
        else:
            on_b = exact_p_values(m, self.df, at)
        positive = (m.a > 0) & usable_a(m.a, m._core, m.partition)
        # The last term carries the NaN that stands for an error under jit.
        on_a = xp.where(positive, 0.0, xp.ones_like(m.a))
        return xp.concat([on_a, on_b], axis=-1) + 0 * m.a[..., :1]

    def _require_square(self, what: str) -> None:
        a, q = self.covariance.a, n_parameters(self.partition.n_communities)
        rows = self.n if self.robust else 0
        require_memory(
            40 * math.prod(a.shape[:-1]) * q * (q + rows),
            f"{what} of {q:,} parameters",
            "Use stderr() or contrast(), which do not build it.",
            a,
        )

    def vcov(self) -> Array:
        """The covariance of the estimates θ, shape (..., q, q). O(q²K), or O(nq²) if robust.

        Examples
        --------
        >>> ub.fit_covariance([[3.0, 2.0], [2.0, 3.0]], [0, 0], n=201).vcov().round(4)
        array([[ 0.01 , -0.005],
               [-0.005,  0.065]])
        """
        self._require_square("The covariance matrix")
        return self._errors().vcov()

    def contrast(self, weights: ArrayLike) -> Contrast:
        """The estimate and standard error of `weights @ theta`, without the q×q matrix.

        `weights` of shape (q,) give results of shape (...,), and (m, q) give (..., m). Each costs
        O(K³), or O(nK²) if robust.

        Examples
        --------
        >>> fit = ub.fit_covariance([[3.0, 2.0], [2.0, 3.0]], [0, 0], n=201)
        >>> np.round(fit.contrast([1, 1]), 3)  # the variance, a + b
        array([3.   , 0.255])
        """
        m, K = self.covariance, self.partition.n_communities
        q = n_parameters(K)
        # A Series of weights is matched with the index of a summary's frame.
        given = cast(as_float(in_order(weights, range(q)), "weights", m.a), m.dtype)
        xp = namespace(given, m.a)
        if given.ndim not in (1, 2) or given.shape[-1] != q:
            raise InputError(
                f"weights must have shape (q,) or (m, q) with q = {q:,}, in the order of theta, "
                f"but their shape is {tuple(given.shape)}."
            )
        error = InputError("weights must be finite, but hold NaN or infinity.")
        rows = xp.reshape(guard(given, xp.all(xp.isfinite(given)), lambda: error), (-1, q))
        self._require_parameters((12 + 4 * self.robust * self.n / K) * rows.shape[0], "A contrast")
        on_a, on_b = unpack(rows, K)
        on_b = linalg.with_diagonal(on_b / 2, linalg.diagonal(on_b))  # θ holds each b_kl once
        stderr = self._errors().contrast(on_a, on_b)
        estimate = xp.sum(rows * self.theta[..., None, :], axis=-1)
        return Contrast(*(x[..., 0] if given.ndim == 1 else x for x in (estimate, stderr)))

    def _candidate(self, covariance: UBMatrix | None) -> UBMatrix:
        self._require_plain("The likelihood")
        if covariance is None:
            return self.covariance
        check_type(covariance, "covariance", UBMatrix, "a UBMatrix")
        self.covariance._check_operand(covariance)
        covariance._require_symmetric("The likelihood")
        return covariance

    def log_likelihood(self, covariance: UBMatrix | None = None) -> Array:
        """The normal log-likelihood of `covariance`, by default the estimate. Shape (...,). O(K³).

        With `center`, it is the restricted likelihood: that of the n - 1 contrasts between rows,
        which the estimate maximises. It is float64 wherever the library has that, because its
        differences are far smaller than float32 resolves.

        Examples
        --------
        >>> fit = ub.fit_covariance([[3.0, 2.0], [2.0, 3.0]], [0, 0], n=21)
        >>> bool(fit.log_likelihood() > fit.log_likelihood(2 * fit.covariance))
        True
        """
        return likelihood.log_likelihood(self.covariance, self.df, self._candidate(covariance))

    def score(self, covariance: UBMatrix | None = None) -> Array:
        """The gradient of `log_likelihood` in θ, shape (..., q). O(K³).

        Examples
        --------
        >>> fit = ub.fit_covariance([[3.0, 2.0], [2.0, 3.0]], [0, 0], n=21)
        >>> fit.score(2 * fit.covariance)
        array([-3., -1.])
        """
        self._require_parameters(24, "The score")
        return likelihood.score(self.covariance, self.df, self._candidate(covariance))

    def fisher_information(self, covariance: UBMatrix | None = None) -> Array:
        """The expected information about θ at `covariance`, shape (..., q, q). O(q²).

        Examples
        --------
        >>> fit = ub.fit_covariance([[3.0, 2.0], [2.0, 3.0]], [0, 0], n=21)
        >>> np.allclose(fit.fisher_information() @ fit.vcov(), np.eye(2))
        True
        """
        self._require_square("The information matrix")
        with quiet():
            information = likelihood.fisher_information(self.df, self._candidate(covariance))
        K = self.partition.n_communities
        return representable(information, linalg.diagonal(information)[..., K:] > 0)


def wald_quantile(level: float) -> float:
    """The z of a two-sided interval."""
    return NormalDist().inv_cdf((1 + check_fraction(level, "level")) / 2)
