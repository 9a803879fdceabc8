"""What every fit has: a covariance matrix, how the data were read, and words for itself."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, cast, namespace
from .._backend.errors import InputError
from .._backend.movable import Movable
from .._backend.pytree import pytree, static
from .._backend.types import HostFloats
from .._inputs.dataset import Dataset, Missing, is_pairwise, prepare
from .._inputs.design import degrees_of_freedom
from .._inputs.opening import Data
from .._inputs.residuals import Residuals
from .._inputs.source import InMemory, all_rows
from .._inputs.weights import refuse_weights
from .._matrix.arguments import in_own_order
from .._matrix.operator import Operator
from .._matrix.packing import pack, require_parameters
from .._matrix.uniform import UBMatrix
from .._partition.partition import Partition
from .._results.result import Result
from .._results.table import Table
from .._statistics.reduction import Reduction
from .._statistics.statistics import result_mean
from .summary import Summary, positions
from .table_rows import Links, choose_entries

Remarks: TypeAlias = tuple[list[str], dict[str, str]]

PAPER = "(Yang, Chen and Chen, The American Statistician, 2024)"


class BlockPicture(NamedTuple):
    """One value for each pair of the first communities, with words for a title and a colour bar."""

    title: str
    scale: str
    values: Array


@pytree
class Fitted(Movable, Result):
    """The base of all fits.

    The private methods are how a fit describes itself to the report and the plots.

    Attributes
    ----------
    covariance : UBMatrix, BorderedMatrix or RefinedMatrix
        On the correlation scale if `standardize` is true.
    mean : array of shape (..., p), or None for a fit from a matrix
        With covariates, it is the fitted mean where they are at their own means.
    scale : array of shape (..., p), or None
        The standard deviations by which the data were divided.
    n : int
    center, standardize : bool
    """

    _model: ClassVar[str] = "uniform-block"
    _has_tests: ClassVar[bool] = False

    covariance: Operator
    mean: Array | None
    scale: Array | None
    n: int = static()
    center: bool = static()
    standardize: bool = static()
    # The (n, c) basis of the covariates, from which the residuals can be made again.
    _design: Array | None = dataclasses.field(default=None, kw_only=True)
    _weights: Array | None = dataclasses.field(default=None, kw_only=True)  # (..., n), summing to 1

    @property
    def partition(self) -> Partition:
        """The communities, aligned with the columns of the data."""
        return self.covariance.partition

    @property
    def df(self) -> int:
        """Degrees of freedom: n - 1 - n_covariates, or n where the mean is known to be zero."""
        return degrees_of_freedom(self.n, self.center, self.n_covariates)

    @property
    def n_covariates(self) -> int:
        """The columns of covariates that were adjusted for, not counting the intercept."""
        return 0 if self._design is None else self._design.shape[-1]

    def summary(self, *, max_rows: int | None = None) -> Table:
        """The estimates as a table of at most about `max_rows` rows."""
        raise NotImplementedError

    def factor_correlations(self) -> Array:
        """The correlations between the communities' factor scores, shape (..., K, K). O(nK²).

        A community's score is the mean of its features, with their signs; a refined fit weights
        them by loading and noise. A plain or refined fit gives the scores' sample correlations,
        and the other fits shrink or threshold them as they do B. The scores include the features'
        noise, so the correlations exist where a b_kk is not positive. The singletons are left
        out, and K here does not count them. It is refused if K×K arrays cannot fit in memory.

        `covariance.to_correlation().b` holds the smaller correlations between single features.

        Examples
        --------
        >>> S = ub.UBMatrix([2.0, 2.0], [[1.0, 0.5], [0.5, 1.0]], [0, 0, 1, 1]).to_dense()
        >>> ub.fit_covariance(S, [0, 0, 1, 1], n=50).factor_correlations().round(6)
        array([[1.  , 0.25],
               [0.25, 1.  ]])
        """
        return self.covariance._factor_correlations()

    def impute(self, X: Data) -> Array:
        """X (..., n, p) in the data's units, with each NaN replaced by its conditional mean.

        It is `covariance.impute` with the fit's mean and scale, and costs the same. With
        covariates, X must hold the fitted samples in their order, because the fit knows the
        covariates of no others.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(500, 1)) + [0.0, 10.0, 20.0]
        >>> X += 0.01 * np.random.default_rng(1).normal(size=X.shape)
        >>> ub.fit(X, [0, 0, 0]).impute([1.0, np.nan, 21.0]).round(1)
        array([ 1., 11., 21.])
        """
        m = self.covariance
        if self.mean is None and (self.center or self.standardize):
            raise InputError(
                "The fit was made from a matrix, so it does not know the data's means and units.",
                "Use covariance.impute(X, mean).",
            )
        if self._design is None:
            return in_own_order(m._impute(X, self.mean, self.scale), X, self.partition)
        self._require_single()
        source = prepare(X, self.partition, task="impute", batches=False, reorder=True).raw
        rows = all_rows(source, 120, "Imputing", "Fit and impute fewer features at a time.")
        if rows.shape[0] != self.n:
            raise InputError(
                f"A fit with covariates can fill only its own {self.n:,} rows.",
                "For new rows, give the mean that their covariates predict to covariance.impute.",
            )
        xp = namespace(rows, self._design)
        means = Residuals(InMemory(rows), self._design, skip_nan=True).fitted_values()
        filled = means + m._impute(cast(rows, means.dtype) - means, None, self.scale)
        dtype = xp.result_type(source.dtype, m.dtype)
        filled = xp.where(xp.isnan(rows), cast(filled, dtype), cast(rows, dtype))
        return in_own_order(filled, X, self.partition)

    def _tested_summary(
        self, level: float, fdr: float | None, corrected: bool, max_rows: int | None
    ) -> Table:
        """The summary with these options for its tests, which a fit without tests refuses."""
        if fdr is not None or corrected:
            raise InputError(
                "Only a plain fit has tests and intervals.", "Leave out fdr and corrected."
            )
        return self.summary(max_rows=max_rows)

    def _displayed(self) -> Table:
        return self.summary(max_rows=10_000)

    def _require_single(self) -> None:
        if batch := self.covariance.shape[:-2]:
            raise InputError(
                f"This describes one fit, not a batch {batch}.",
                "Fit one member, or use the arrays from theta, stderr() and conf_int().",
            )

    @property
    def _missing(self) -> Missing:
        return "raise"

    @property
    def _in_standard_units(self) -> bool:
        """Whether the structure was estimated from standardised features."""
        return self.standardize

    def _prepare(self, X: Data, rereads: bool = True) -> Dataset:
        """X, which must be the data that were fitted, with the options that the fit had."""
        self._require_single()
        if self.mean is None:
            raise InputError(
                "This needs the rows, but the fit was made from a matrix.", "Use fit(X, ...)."
            )
        refuse_weights(self._weights, "checks and pictures of the data", "Use an unweighted fit.")
        data = prepare(X, self.partition, task="This check", rereads=rereads, reorder=True)
        if (shape := data.raw.shape)[-2] not in (None, self.n) or len(shape) != 2:
            raise other_data(f"The fit was made from {self.n:,} rows, not from {shape}.")
        options = self.center, self._in_standard_units, is_pairwise(self._missing)
        return Dataset(data.raw, data.partition, *options, basis=self._design)

    def _kept_rows(self) -> HostFloats | None:
        """Rows on the host with the products of the centred data, if they are in the matrix."""
        return None

    def _measured_cautions(self, data: Dataset) -> dict[str, str]:
        """What the rows say of the standard errors, which the fit alone cannot tell."""
        return {}

    def _between_communities(self) -> BlockPicture:
        """The K×K values that stand for the fit in a picture."""
        raise NotImplementedError

    def _significant_signs(
        self, level: float, fdr: float | None, corrected: bool
    ) -> NDArray[np.str_] | None:
        """The `Summary.sign_table` of those values, if the fit has tests."""
        return None

    @property
    def _scale_name(self) -> str:
        return "correlation" if self.standardize else "covariance"

    def _estimator_text(self) -> str:
        """The model and its estimator, in sentences for a methods section."""
        return (
            f"The {self._scale_name} matrix was estimated under the uniform-block model {PAPER}, "
            "in which the features of a community share one variance, and one covariance with "
            "each community."
        )

    def _tests_text(self, level: float, fdr: float | None, corrected: bool) -> list[str]:
        """The intervals and tests of `_tested_summary`, in sentences for a methods section."""
        return []

    def _title(self) -> str:
        part = self.partition
        singletons = f" ({part.n_singletons:,} singletons)" if part.n_singletons else ""
        return (
            f"{'weighted ' * (self._weights is not None)}{self._model} {self._scale_name}, "
            f"n = {self.n:,}, p = {part.n_features:,}, K = {part.n_communities:,}{singletons}"
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._title()})"


@pytree
class BlockFit(Fitted):
    """A fit whose whole matrix has uniform blocks."""

    _has_zeros: ClassVar[bool] = False  # whether most links are exactly 0

    covariance: UBMatrix

    @property
    def theta(self) -> Array:
        """The estimates as a vector (..., q): a, then the upper triangle of B by rows."""
        self._require_parameters(10, "The vector of estimates")
        return pack(self.covariance.a, self.covariance.b)

    def _require_parameters(self, copies: float, what: str) -> None:
        a = self.covariance.a
        require_parameters(a.shape[-1], copies * math.prod(a.shape[:-1]), what, a)

    def precision(self) -> UBMatrix:
        """The inverse of `covariance`. O(K³), or O(n²K) for a shrunk fit with K > n.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(5, 40))
        >>> ub.fit_shrunk(X, np.arange(40) // 2).precision().shape
        (40, 40)
        """
        return self.covariance.inv()

    def summary(self, *, links: Links | None = None, max_rows: int | None = None) -> Summary:
        """The estimates as a table, without intervals: regularising biases them. O(K²).

        `links` and `max_rows` choose rows as in `Fit.summary`. For a thresholded fit, `max_rows`
        keeps the largest links that are not zero.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(5, 4))
        >>> list(ub.fit_shrunk(X, [0, 0, 1, 1]).summary().columns)
        ['parameter', 'community_1', 'community_2', 'estimate']
        """
        self._require_single()
        return estimates_table(self, links, max_rows, self._remarks())

    def _remarks(self) -> Remarks:
        """The notes and the cautions under the table."""
        return [], {}

    def _between_communities(self) -> BlockPicture:
        return BlockPicture("B", self._scale_name, self.covariance.b)


def estimates_table(
    fit: BlockFit, links: Links | None, max_rows: int | None, remarks: Remarks
) -> Summary:
    """The summary of a fit that has no standard errors."""
    m, (notes, cautions) = fit.covariance, remarks
    at, omitted = choose_entries(m, links, max_rows, zeros=fit._has_zeros)
    columns = {"estimate": namespace(m.a).concat([m.a, at.of_b(m)])}
    rows = positions(fit.partition.n_communities, at)
    return Summary(fit.partition, fit._title(), columns, notes + omitted, rows, cautions)


def other_data(cause: str = "These data are not those that were fitted.") -> InputError:
    """The error for a check against the wrong data."""
    return InputError(cause, "Pass what the fit was given.", fault="other data")


def common_fields(reduced: Reduction) -> dict[str, Any]:
    """The fields of a `Fitted`, other than its covariance."""
    stats, scale, _, residuals = reduced
    return {
        "mean": cast(residuals.mean, stats._dtype) if residuals else result_mean(stats),
        "_design": residuals.basis if residuals else None,
        "_weights": stats._weights,
        "scale": None if scale is None else cast(scale, stats._dtype),
        "n": stats.n,
        "center": stats.center,
        "standardize": scale is not None,
    }
