"""The standard errors, intervals, tests and likelihood of a plain fit."""

import math
from collections.abc import Hashable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, cast, guard, namespace, quiet, to_host
from .._backend.checks import check_flag, check_fraction, check_type
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._backend.pytree import pytree, static, untraced
from .._backend.special import special
from .._backend.types import ArrayLike
from .._containers.conversion import as_float
from .._inputs.dataset import Dataset, Missing
from .._inputs.design import check_rows
from .._inputs.opening import Data
from .._matrix.blocks import usable_a
from .._matrix.packing import n_parameters, pack, unpack
from .._matrix.uniform import UBMatrix
from .._partition.labels import in_order
from .._results.table import Table
from .._statistics.row_table import RowTable
from . import intervals, likelihood, row_checks
from .entries import ALL, Entries
from .fitted import BlockFit
from .normal_theory import exact_limits, exact_p_values
from .sampling_variance import SamplingVariance, representable
from .summary import Summary, detected_caution, positions
from .table_rows import Links, choose_entries

_PAIRWISE_NOTE = "Missing values: the available pairs were used."
_UNCHECKED = (
    "These errors assume independent normal rows with exactly uniform blocks, and are often too "
    "small on real data. diagnose(fit, data) checks the model."
)
_SKIPPED_NOTE = (
    "NaN entries were skipped. The standard errors take the matrix as complete, so they are too "
    "small if many were."
)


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

    _has_tests = True

    pairwise: bool = static(default=False)
    _rows: RowTable | None = None
    _samples: tuple[Hashable, ...] | None = untraced(default=None)  # the names of those rows

    @property
    def robust(self) -> bool:
        """Whether standard errors are sandwich estimates, which do not assume normal data."""
        return self._rows is not None

    def _errors(self, at: Entries = ALL) -> SamplingVariance:
        m = self.covariance
        return SamplingVariance(
            m, self.df, self.center, self.standardize, self._rows, at, self._design
        )

    def _require_plain(self, what: str) -> None:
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
        With `corrected`, a variance stays above 0 and a correlation within ±1, and those of a
        robust fit also widen where the errors rest on few rows, which does not run under jit.

        Examples
        --------
        >>> ub.fit_covariance([[3.0, 2.0], [2.0, 3.0]], [0, 0], n=201).conf_int().round(3)
        array([[0.804, 1.196],
               [1.5  , 2.5  ]])
        """
        return self._limits(self.theta, pack(*self.stderr()), ALL, level, exact, corrected)

    def _limits(
        self, theta: Array, stderr: Array, at: Entries, level: float, exact: bool, corrected: bool
    ) -> Array:
        xp, z = namespace(theta), wald_quantile(level)
        if check_flag(corrected, "corrected"):
            down, up = z * stderr, z * stderr
            if self.robust:
                quantiles = intervals.sandwich_quantiles(*self._errors(at).shapes(), level)
                down, up = (x * stderr for x in quantiles)
            ranges = intervals.ranges(self.covariance, at, self.standardize)
            limits = xp.stack([intervals.moved(theta, x, *ranges) for x in (-down, up)], axis=-1)
        else:
            limits = xp.stack([theta - z * stderr, theta + z * stderr], axis=-1)
        if not exact:
            return limits
        self._require_plain("The exact interval")
        if self.robust:
            raise InputError("The exact interval assumes normal data.", "Fit without robust=True.")
        for_a = xp.stack(exact_limits(self.covariance.a, self.partition, self.df, level), axis=-1)
        return xp.concat([for_a, limits[..., self.partition.n_communities :, :]], axis=-2)

    def p_values(self) -> Array:
        """Two-sided p-values for each entry of θ being 0, shape (..., q). Cost as for `stderr`.

        b_kl has a t test and b_kk an F test, exact for normal data on the covariance scale. A
        robust fit has Wald tests. a is a variance, so its p-value is 0 whenever it is positive.

        Examples
        --------
        >>> ub.fit_covariance([[3.0, 1.0], [1.0, 3.0]], [0, 0], n=21).p_values().round(3)
        array([0.  , 0.13])
        """
        self._require_parameters(20, "The p-values")
        return self._p_values(ALL)

    def _p_values(self, at: Entries) -> Array:
        xp, m = namespace(self.covariance.a), self.covariance
        check_rows(self.n, self.center, 2, self.n_covariates)
        if self.robust:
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

    def summary(
        self,
        level: float = 0.95,
        *,
        exact: bool = False,
        fdr: float | None = None,
        links: Links | None = None,
        max_rows: int | None = None,
        corrected: bool = False,
    ) -> Summary:
        """A table of estimates, standard errors, intervals and tests. Cost as for `stderr`.

        `level`, `exact` and `corrected` are those of `conf_int`. The sign is "+" or "-" where the
        p-value is below 1 - level. With `fdr`, the pairs of different communities get
        Benjamini-Hochberg q-values, and their signs hold the false discovery rate to `fdr` instead.
        The table depends on the fit alone, so it cannot tell whether the default errors hold:
        `diagnose` and `error_factor` do that.

        For large K, `links` names the pairs of communities to show beside each community's a and
        own b, at O(n) a row; `fdr` then holds over those pairs. `max_rows` chooses for you: every
        link if there is room, else those among the assigned features, else none.

        Examples
        --------
        >>> fit = ub.fit_covariance([[3.0, 2.0], [2.0, 3.0]], [0, 0], n=201)
        >>> fit.summary().columns["sign"].tolist()
        ['+', '+']
        """
        self._require_single()
        # The table ends on the host anyway, and a device would have to launch each small step.
        host = self.to(np)
        m = host.covariance
        at, notes = choose_entries(m, links, max_rows, zeros=False)
        parts = (m.a, at.of_b(m)), host._errors(at).stderr()
        theta, stderr = (np.concatenate([to_host(a), to_host(b)]) for a, b in parts)
        limits = to_host(host._limits(theta, stderr, at, level, exact, corrected))
        p_values = to_host(host._p_values(at))
        columns = {"estimate": theta, "stderr": stderr}
        columns |= {"lower": limits[:, 0], "upper": limits[:, 1], "p_value": p_values}
        significant = p_values < 1 - level
        if fdr is not None:
            from scipy.stats import false_discovery_control

            between = self.partition.n_communities + np.flatnonzero(at.first != at.second)
            columns["q_value"] = q_values = p_values.copy()
            q_values[between] = false_discovery_control(p_values[between])
            significant[between] = q_values[between] <= check_fraction(fdr, "fdr")
        columns["sign"] = np.where(significant, np.where(theta > 0, "+", "-"), "0")
        notes = self._notes(level, exact, corrected, fdr) + notes
        rows = positions(self.partition.n_communities, at)
        return Summary(self.partition, self._title(), columns, notes, rows, self._cautions())

    def error_factor(self, X: Data) -> float | None:
        """How many times too small the standard errors are, or None if they seem to hold. O(np).

        It compares the sandwich errors of each a and own b with the default ones, and is the
        median of the ratios that are clearly above 1. X is what was fitted, and is read twice. A
        robust fit gives None.

        Examples
        --------
        >>> X = np.random.default_rng(0).laplace(size=(2000, 1)) * np.arange(1, 5)
        >>> round(ub.fit(X, [0, 0, 0, 0]).error_factor(X))
        2
        """
        return None if self.robust else self._error_factor(self._prepare(X))

    def _error_factor(self, data: Dataset) -> float | None:
        return row_checks.error_factor(self, row_checks.rows_of(self, data))

    def dominant_samples(self, X: Data | None = None) -> Table:
        """The outlying samples that give over half of the sandwich variance of an a or an own b.

        Without such a sample, the estimate moves by more than the standard error that is left.
        Among few rows that happens by chance, so it must also be too extreme for a normal row.
        The columns are sample (its name, or its position), parameter, community, share and effect.
        A robust fit takes O(nK). Any other needs the X that was fitted, and reads it twice.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(200, 8))
        >>> X[7] *= 10
        >>> set(ub.fit(X, [0] * 8, robust=True).dominant_samples().columns["sample"])
        {7}
        """
        self._require_single()
        if X is not None:
            rows = row_checks.rows_of(self, data := self._prepare(X))
            return row_checks.dominant_samples(self, rows, data.raw.samples)
        if self._rows is None:
            raise InputError("Only a robust fit keeps its rows.", "Pass the X that was fitted.")
        return row_checks.dominant_samples(self, self._rows, self._samples)

    def _cautions(self) -> dict[str, str]:
        cautions = detected_caution(self.partition)
        if self.robust:
            return cautions | row_checks.dominance_caution(self.dominant_samples())
        return cautions | {"unchecked": _UNCHECKED}

    def _measured_cautions(self, data: Dataset) -> dict[str, str]:
        return {} if self.robust else row_checks.narrow_caution(self._error_factor(data))

    @property
    def _missing(self) -> Missing:
        return "pairwise" if self.pairwise else "raise"

    def _tested_summary(
        self, level: float, fdr: float | None, corrected: bool, max_rows: int | None
    ) -> Table:
        return self.summary(level, fdr=fdr, corrected=corrected, max_rows=max_rows)

    def _significant_signs(self, level: float, fdr: float | None) -> NDArray[np.str_]:
        return self.summary(level, fdr=fdr).sign_table()

    def _tests_text(self, level: float, fdr: float | None, corrected: bool) -> list[str]:
        errors = f"{'sandwich' if self.robust else 'normal-theory'} standard errors"
        if corrected:
            errors += " and a small-sample correction, on a scale that keeps them in range"
        text = [f"The {100 * level:g}% confidence intervals used {errors}."]
        if self.pairwise:
            text.append("Missing values were handled by using the available pairs.")
        if fdr is not None:
            text.append(
                f"The false discovery rate of the links between communities was held to {fdr:g} by "
                "the Benjamini–Hochberg procedure."
            )
        return text

    def _notes(self, level: float, exact: bool, corrected: bool, fdr: float | None) -> list[str]:
        kind = f"{'corrected' if corrected else 'Wald'} intervals{', exact for a' if exact else ''}"
        basis = (
            "Sandwich errors and Wald tests." if self.robust else "Normal theory; t and F tests."
        )
        notes = [f"{100 * level:g}% {kind}. {basis}"]
        if fdr is not None:
            notes.append(f"Signs between communities hold the false discovery rate to {fdr}.")
        if self.pairwise:
            notes.append(_PAIRWISE_NOTE if self.robust else _SKIPPED_NOTE)
        return notes


def wald_quantile(level: float) -> float:
    """The z of a two-sided interval."""
    return NormalDist().inv_cdf((1 + check_fraction(level, "level")) / 2)
