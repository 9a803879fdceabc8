"""The result of the plain estimator: its precision, its summary, and the checks of its errors."""

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import constant, to_host
from .._backend.checks import check_flag, check_fraction
from .._backend.errors import InputError, MatrixError
from .._backend.pytree import pytree
from .._backend.types import HostFloats
from .._inputs.dataset import Dataset, Missing
from .._inputs.opening import Data
from .._inputs.weights import effective_rows
from .._matrix.blocks import guard_communities
from .._matrix.uniform import UBMatrix, from_core
from .._results.table import Table
from .._statistics.autocorrelation import dependence_caution
from .._statistics.row_table import RowTable
from . import row_checks
from .entries import Entries
from .summary import Summary, detected_caution, positions
from .table_rows import Links, choose_tested_entries
from .uncertainty import FitWithErrors

_PAIRWISE_NOTE = "Missing values: the available pairs were used."
_UNCHECKED = (
    "These errors assume independent normal rows with exactly uniform blocks, and are often too "
    "small on real data. diagnose(fit, data) checks the model."
)
_SKIPPED_NOTE = (
    "NaN entries were skipped. The standard errors take the matrix as complete, so they are too "
    "small if many were."
)


@pytree
class Fit(FitWithErrors):
    """The paper's estimator, with standard errors, intervals and tests.

    `fit`, `fit_covariance`, `fit_correlation` and `fit_statistics` return one. Vectors of length
    q = K + K(K + 1)/2 are in the order of `theta`: a, then the upper triangle of B by rows.

    Attributes
    ----------
    covariance : UBMatrix
        On the correlation scale if `standardize` is true.
    mean, scale : arrays of shape (..., p), or None
        What the data were centred by and divided by.
    n : int
    center, standardize : bool
    pairwise : bool
        Whether missing values were skipped.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(50, 6))
    >>> ub.fit(X, [0, 0, 0, 1, 1, 1])
    Fit(uniform-block covariance, n = 50, p = 6, K = 2)
    """

    _has_tests = True

    def precision(self, unbiased: bool = False) -> UBMatrix:
        """The inverse of `covariance`, which exists only if K ≤ df. O(K³).

        The plain inverse is the paper's, and is too large by about df / (df - K - 1). `unbiased`
        removes that bias for normal data, on the covariance scale.

        Examples
        --------
        >>> fit = ub.fit_covariance([[3.0, 2.0], [2.0, 3.0]], [0, 0], n=11)
        >>> fit.precision().a, fit.precision(unbiased=True).a
        (array([1.]), array([0.8]))
        """
        m, df, K = self.covariance, self.df, self.partition.n_communities
        if df < (needed := K + 2 if unbiased else K):
            raise MatrixError(
                f"With K = {K:,} communities (singletons included), the "
                f"{'unbiased ' if unbiased else ''}precision needs n ≥ {needed + self.n - df:,}, "
                f"but n = {self.n:,}.",
                "Use fit_shrunk, or fewer communities.",
            )
        message = (
            "There is no precision: the mean of {community} is constant. Drop its features if they "
            "are constant, or one of them if they have a fixed sum, as proportions do."
        )
        guard_communities(m._core.diagonal(), m._core.diagonal() != 0, m.partition, message)
        inverse = m.inv()
        if not unbiased:
            return inverse
        self._require_plain("The unbiased precision")
        nu = df * np.maximum(self.partition.sizes - 1, 1)
        core = inverse._core.scaled(constant((df - K - 1) / df, m.a))
        return from_core(inverse.a * constant((nu - 2) / nu, m.a), core, m.partition)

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

        `level`, `exact` and `corrected` are those of `conf_int` and `p_values`. The sign is "+" or
        "-" where the p-value is below 1 - level. With `fdr`, the pairs of different communities get
        Benjamini-Hochberg q-values, and their signs hold the false discovery rate to `fdr` instead.
        The table depends on the fit alone, so it cannot tell whether the default errors hold:
        `diagnose` and `error_factor` do that.

        For large K, `links` names the pairs of communities to show beside each community's a and
        own b, at O(n) a row; `fdr` then holds over those pairs. `max_rows` chooses for you: every
        link if there is room, else those among the assigned features. If those are too many, `fdr`
        tests them all and fills the room with the most significant; without it none is shown.
        The function `links` tests every pair at any K.

        Examples
        --------
        >>> fit = ub.fit_covariance([[3.0, 2.0], [2.0, 3.0]], [0, 0], n=201)
        >>> fit.summary().columns["sign"].tolist()
        ['+', '+']
        """
        self._require_single()
        # The table ends on the host anyway, and a device would have to launch each small step.
        host, corrected = self.to(np), check_flag(corrected, "corrected")
        m, K = host.covariance, self.partition.n_communities
        fdr = None if fdr is None else check_fraction(fdr, "fdr")

        def test(at: Entries) -> HostFloats:
            return to_host(host._p_values(at, corrected))

        at, omitted, q_values = choose_tested_entries(
            m, links, max_rows, None if fdr is None else test
        )
        errors = host._errors(at)
        parts = (m.a, at.of_b(m)), errors.stderr()
        theta, stderr = (np.concatenate([to_host(a), to_host(b)]) for a, b in parts)
        p_values = test(at)
        limits = to_host(host._limits(theta, stderr, p_values, errors, level, exact, corrected))
        columns = {"estimate": theta, "stderr": stderr}
        columns |= {"lower": limits[:, 0], "upper": limits[:, 1], "p_value": p_values}
        significant, smallest = p_values < 1 - level, 1 - level
        if fdr is not None:
            from scipy.stats import false_discovery_control

            between, adjusted = K + np.flatnonzero(at.first != at.second), p_values.copy()
            adjusted[between] = (
                false_discovery_control(p_values[between]) if q_values is None else q_values
            )
            columns["q_value"], significant[between] = adjusted, adjusted[between] <= fdr
            smallest = min(smallest, fdr / max(len(between), 1))
        columns["sign"] = np.where(significant, np.where(theta > 0, "+", "-"), "0")
        notes = self._notes(level, exact, corrected, fdr) + omitted
        cautions = host._cautions(corrected, smallest)
        return Summary(self.partition, self._title(), columns, notes, positions(K, at), cautions)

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
        if self.robust:
            return None
        return row_checks.error_factor(self, row_checks.rows_of(self, self._prepare(X)))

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

    def _cautions(self, corrected: bool, smallest: float) -> dict[str, str]:
        cautions = detected_caution(self.partition)
        if (rows := self._rows) is None:
            return cautions | {"unchecked": _UNCHECKED}
        cautions |= row_checks.support_caution(self, rows, self.n_clusters, corrected, smallest)
        cautions |= row_checks.dominance_caution(self.dominant_samples())
        return cautions | self._dependence_caution(rows)

    def _dependence_caution(self, rows: RowTable) -> dict[str, str]:
        clusters = None if self._clusters is None else to_host(self._clusters.rows)
        roots = 1 if self._weights is None else np.sqrt(to_host(self._weights))[:, None]
        return dependence_caution(to_host(rows.means) * roots, clusters)

    def _measured_cautions(self, data: Dataset) -> dict[str, str]:
        if self.robust:
            return {}
        rows = row_checks.rows_of(self, data)
        narrow = row_checks.narrow_caution(row_checks.error_factor(self, rows))
        return narrow | self._dependence_caution(rows)

    @property
    def _missing(self) -> Missing:
        return "pairwise" if self.pairwise else "raise"

    def _tested_summary(
        self, level: float, fdr: float | None, corrected: bool, max_rows: int | None
    ) -> Table:
        return self.summary(level, fdr=fdr, corrected=corrected, max_rows=max_rows)

    def _significant_signs(
        self, level: float, fdr: float | None, corrected: bool
    ) -> NDArray[np.str_]:
        return self.summary(level, fdr=fdr, corrected=corrected).sign_table()

    def _tests_text(self, level: float, fdr: float | None, corrected: bool) -> list[str]:
        errors = f"{'sandwich' if self.robust else 'normal-theory'} standard errors"
        if self.n_clusters:
            errors += f" that allow for dependence within each of {self.n_clusters:,} clusters"
        if corrected:
            errors += " and a small-sample correction, on a scale that keeps them in range"
        text = [f"The {100 * level:g}% confidence intervals used {errors}."]
        if corrected and self.robust:
            text.append("Each p-value was the larger of a normal-theory and a sandwich p-value.")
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
        basis = "Normal theory; t and F tests."
        if self.robust:
            clustered = f" for {self.n_clusters:,} clusters" if self.n_clusters else ""
            basis = f"Sandwich errors{clustered} and {'corrected' if corrected else 'Wald'} tests."
        notes = [f"{100 * level:g}% {kind}. {basis}"]
        if fdr is not None:
            notes.append(
                f"Signs between communities hold the false discovery rate to {fdr}. The q_value of "
                "an a or an own b is its p-value, unadjusted."
            )
        if self._weights is not None:
            count = to_host(effective_rows(self._weights))[0]
            notes.append(f"The weights leave the precision of about {count:,.0f} equal rows.")
        if self.pairwise:
            notes.append(_PAIRWISE_NOTE if self.robust else _SKIPPED_NOTE)
        return notes
