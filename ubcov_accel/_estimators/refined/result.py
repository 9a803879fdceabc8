"""What `fit_refined` returns."""

import numpy as np

from ..._backend import linalg
from ..._backend.arrays import Array, namespace, to_host
from ..._backend.checks import check_count
from ..._backend.memory import require_memory
from ..._backend.pytree import pytree
from ..._matrix.refined import RefinedMatrix
from ..._results.table import Table, name_column
from ..result import Fitted


@pytree
class RefinedFit(Fitted):
    """What `fit_refined` returns. It has no intervals, because shrinking biases the estimates.

    Attributes
    ----------
    covariance : RefinedMatrix
        In the data's own units. It is made for new rows, so its variances exceed the sample's
        where few rows or outliers leave them uncertain.
    mean, n
        As in `Fit`.
    loadings : array of shape (p,)
        Each feature's covariance with its community's factor, which has variance 1. It is in the
        feature's units, and negative for a feature that opposes its community. Unless the blocks
        are uniform, the singletons share one factor.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(5000, 1)) * [1, 2, -3] + 0.1 * rng.normal(size=(5000, 3))
    >>> ub.fit_refined(X, ub.Partition.from_labels([0] * 3, signs=[1, 1, -1])).loadings.round(1)
    array([ 1.,  2., -3.])
    """

    covariance: RefinedMatrix  # type: ignore[assignment]
    loadings: Array

    @property
    def noise(self) -> Array:
        """Each feature's variance given all the others, shape (p,)."""
        return 1 / self.precision().diagonal()

    def precision(self) -> RefinedMatrix:
        """The inverse of `covariance`. O(n²p), once.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(9, 40))
        >>> ub.fit_refined(X, np.arange(40) // 4).precision().shape
        (40, 40)
        """
        return self.covariance.inv()

    def factor_correlations(self) -> Array:
        """The sample correlations of the communities' factor scores, without the singletons.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(9, 40))
        >>> ub.fit_refined(X, np.arange(40) // 20).factor_correlations().diagonal().round(6)
        array([1., 1.])
        """
        count = self.partition.n_communities - self.partition.n_singletons
        what = f"The correlations of {count:,} communities"
        require_memory(48 * count**2, what, "Use fewer communities.", self.loadings)
        scores = self.covariance._factor_scores()[:, :count]
        lengths = namespace(scores).linalg.vector_norm(scores, axis=0)
        return linalg.gram(scores / linalg.unit(lengths))

    def summary(self, *, max_rows: int | None = None) -> Table:
        """The correlation of each two factors, as a table: at most the `max_rows` strongest. O(K²).

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(9, 40))
        >>> list(ub.fit_refined(X, np.arange(40) // 20).summary().columns)
        ['parameter', 'community_1', 'community_2', 'estimate']
        """
        correlations, notes = (
            to_host(self.factor_correlations()),
            ["A refined fit has no intervals."],
        )
        first, second = np.triu_indices(len(correlations), 1)
        values, names = correlations[first, second], name_column(self.partition.names)
        limit = len(values) if max_rows is None else check_count(max_rows, "max_rows")
        kept = np.sort(np.argsort(-np.abs(values), kind="stable")[:limit])
        if len(kept) < len(values):
            notes.append(f"These are the {limit:,} strongest of {len(values):,} correlations.")
        columns = {
            "parameter": np.full(len(kept), "correlation"),
            "community_1": names[first[kept]],
            "community_2": names[second[kept]],
            "estimate": values[kept],
        }
        return Table(self._title(), columns, notes)

    def _title(self) -> str:
        part = self.partition
        singletons = f" ({part.n_singletons:,} singletons)" if part.n_singletons else ""
        return (
            f"refined covariance, n = {self.n:,}, p = {part.n_features:,}, "
            f"K = {part.n_communities:,}{singletons}"
        )

    def __repr__(self) -> str:
        return f"RefinedFit({self._title()})"
