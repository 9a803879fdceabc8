"""What every fit has: a covariance matrix, and how the data were centred and scaled."""

import dataclasses
import math
from typing import Any

from .._backend.arrays import Array, cast, namespace
from .._backend.errors import InputError
from .._backend.moving import Movable
from .._backend.pytree import pytree, static
from .._inputs.design import degrees_of_freedom
from .._matrix.bordered import BorderedMatrix
from .._matrix.packing import pack, require_parameters
from .._matrix.uniform import UBMatrix
from .._partition.partition import Partition
from .._statistics.reduction import Reduced
from .selection import Links, select
from .summary import Summary, notebook_table, positions


@pytree
class Fitted(Movable):
    """The base of all fits.

    Attributes
    ----------
    covariance : UBMatrix or BorderedMatrix
        On the correlation scale if `standardize` is true.
    mean : array of shape (..., p), or None for a fit from a matrix
        With covariates, it is the fitted mean where they are at their own means.
    scale : array of shape (..., p), or None
        The standard deviations by which the data were divided.
    n : int
    center, standardize : bool
    """

    covariance: UBMatrix | BorderedMatrix
    mean: Array | None
    scale: Array | None
    n: int = static()
    center: bool = static()
    standardize: bool = static()
    # The (n, c) basis of the covariates, from which the residuals can be made again.
    _design: Array | None = dataclasses.field(default=None, kw_only=True)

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


@pytree
class Estimate(Fitted):
    """A fit whose whole matrix has uniform blocks."""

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
        m = self.covariance
        at, notes = select(m, links, max_rows, zeros=hasattr(self, "threshold"))
        columns = {"estimate": namespace(m.a).concat([m.a, at.of_b(m)])}
        rows = positions(self.partition.n_communities, at)
        return Summary(self.partition, self._title(), columns, self._remarks() + notes, rows)

    def _remarks(self) -> list[str]:
        return []

    def _require_single(self) -> None:
        if self.covariance.a.ndim > 1:
            raise InputError(
                f"This describes one fit, but this is a batch {self.covariance.shape[:-2]}.",
                "Fit one member, or use the arrays from theta, stderr() and conf_int().",
            )

    def _title(self) -> str:
        part = self.partition
        singletons = f" ({part.n_singletons:,} singletons)" if part.n_singletons else ""
        return (
            f"uniform-block {'correlation' if self.standardize else 'covariance'}, n = {self.n:,}, "
            f"p = {part.n_features:,}, K = {part.n_communities:,}{singletons}"
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._title()})"

    _repr_html_ = notebook_table


def common_fields(reduced: Reduced) -> dict[str, Any]:
    """The fields of a `Fitted`, other than its covariance."""
    stats, scale, _, residuals = reduced
    return {
        "mean": cast((residuals or stats).mean, stats._dtype),
        "_design": residuals.basis if residuals else None,
        "scale": None if scale is None else cast(scale, stats._dtype),
        "n": stats.n,
        "center": stats.center,
        "standardize": scale is not None,
    }
