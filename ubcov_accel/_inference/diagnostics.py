"""How well the model and its default errors suit the data."""

from typing import Any

import numpy as np

from .._backend.arrays import Array, constant, to_host
from .._backend.checks import check_count, check_type
from .._backend.errors import InputError
from .._backend.pytree import pytree, static
from .._estimators import row_checks
from .._estimators.fitted import other_data
from .._estimators.plain_fit import Fit
from .._estimators.uniform_from_matrix import fit_covariance
from .._inputs.dataset import Dataset
from .._inputs.opening import Data
from .._partition.partition import Partition
from .._results.result import Result
from .._results.table import Table, name_column
from .sample_covariance import GivenCovariance, RowProducts, SampleCovariance
from .scores import opposition, score_correlations
from .spread import block_spread


@pytree
class Diagnostics(Result):
    """What `diagnose` returns. It prints its findings.

    Attributes
    ----------
    explained : array of shape ()
        The share of the off-diagonal sum of squares of S that the blocks explain.
    explained_if_uniform : array of shape ()
        About what that share would be if the model held, and only sampling noise were left.
    quantiles : array of shape (5, K, K)
        The minimum, the three quartiles and the maximum of each block's off-diagonal entries.
    sd : array of shape (K, K)
        Their standard deviation. Both are NaN for a block without any: that of a singleton.
    n_features_used : int
        How many features `quantiles` and `sd` rest on; all p, up to 4,096.
    partition : Partition
    error_factor : float or None
        As `Fit.error_factor`: how many times too small the default errors are, if they clearly are.
    n_opposed : int or None
        The features whose `membership` has the other sign than the partition gives them.
    dominant : Table or None
        As `Fit.dominant_samples`. A fit from a matrix has no rows, so these three are None.

    Examples
    --------
    >>> S = ub.UBMatrix([1.0], [[2.0]], [0, 0, 0]).to_dense()
    >>> ub.diagnose(ub.fit_covariance(S, [0, 0, 0], n=50), S).quantiles.ravel()
    array([2., 2., 2., 2., 2.])
    """

    explained: Array
    explained_if_uniform: Array
    quantiles: Array
    sd: Array
    n_features_used: int = static()
    partition: Partition = static()
    error_factor: float | None = static(default=None)
    n_opposed: int | None = static(default=None)
    dominant: Table | None = static(default=None)
    _cautions: tuple[tuple[str, str], ...] = static(default=())

    @property
    def cautions(self) -> dict[str, str]:
        """A sentence for each trouble found: "too narrow", "dominated", "opposed", "dependent"."""
        return dict(self._cautions)

    @property
    def notes(self) -> list[str]:
        """The findings as sentences: the share explained, and then the `cautions`."""
        share = (
            f"The blocks explain {float(self.explained):.1%} of the off-diagonal sum of squares; "
            f"about {float(self.explained_if_uniform):.1%} if they were exactly uniform."
        )
        return [share, *self.cautions.values()]

    def summary(self) -> Table:
        """The spread of the entries of S, with a row for each block that has any. O(K²).

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(30, 4))
        >>> list(ub.diagnose(ub.fit(X, [0, 0, 1, 1]), X).summary().to_frame())[2:]
        ['minimum', 'quartile_1', 'median', 'quartile_3', 'maximum', 'sd']
        """
        names, sd = name_column(self.partition.names), to_host(self.sd)
        first, second = np.nonzero(np.triu(~np.isnan(sd)))
        headings = "minimum", "quartile_1", "median", "quartile_3", "maximum"
        columns = {"community_1": names[first], "community_2": names[second]}
        columns |= dict(zip(headings, to_host(self.quantiles)[:, first, second], strict=True))
        columns["sd"] = sd[first, second]
        return Table("the entries of each block", columns, self.notes[:1], self.cautions)

    def __repr__(self) -> str:
        return "\n".join(self.notes)


def diagnose(fit: Fit, data: Data, *, seed: int = 0) -> Diagnostics:
    """Check the model against the sample covariance S, and the default errors against the rows.

    From data it costs O(np min(n, p)), and does not form S. It takes no batches, and does not run
    under jit. S is adjusted, scaled and signed as the fit was.

    Parameters
    ----------
    fit : Fit
    data : array of shape (n, p), or (p, p)
        What was fitted: X in memory, or the matrix for `fit_covariance` and `fit_correlation`.
    seed : int
        Chooses the features that give the spread where there are more than 4,096.

    Examples
    --------
    >>> m = ub.UBMatrix([1.0, 1.0], [[2.0, 1.0], [1.0, 2.0]], [0] * 20 + [1] * 20)
    >>> X = m.sample(500)
    >>> bool(ub.diagnose(ub.fit(X, m.partition), X).explained > 0.99)
    True
    """
    check_type(fit, "fit", Fit, "a plain fit")
    fit._require_single()
    fit._require_parameters(40, "The spread of each block")
    like, part, seed = fit.covariance.a, fit.partition, check_count(seed, "seed", 0)
    S: SampleCovariance
    if fit.mean is None:
        S, findings = GivenCovariance(fit, data), {}
        _require_fitted_matrix(fit, S.matrix)
    else:
        rows = fit._prepare(data, rereads=False)
        rows.raw = rows.raw.load("diagnose")
        S, findings = RowProducts(fit, rows), _check_rows(fit, rows)
    # The squares of S are fourth powers of the data, which can leave the range of the dtype.
    unit = float(to_host(fit.covariance.diagonal()).max()) or 1.0
    spread, used = block_spread(S, part, seed, unit)
    total, (explained, noise) = S.off_diagonal_squares(unit), _model_squares(fit, unit)
    if not total > 0:
        cause = "No two features covary, so there is nothing for the blocks to explain."
        raise InputError(cause, fault="no covariance")
    shares = min(explained / total, 1.0), explained / (explained + noise)
    found = (constant(x, like) for x in (*shares, spread[:5], spread[5]))
    return Diagnostics(next(found), next(found), next(found), next(found), used, part, **findings)


def _require_fitted_matrix(fit: Fit, S: Array) -> None:
    """The shares hold only for the matrix whose block averages the fit is."""
    if fit.pairwise:
        raise InputError("diagnose needs a complete matrix.", "Fit the data themselves instead.")
    again = fit_covariance(S, fit.partition, fit.n).covariance
    if not (again - fit.covariance).norm() <= 1e-4 * fit.covariance.norm():
        raise other_data()


def _check_rows(fit: Fit, data: Dataset) -> dict[str, Any]:
    """The fields of `Diagnostics` that come from the rows' table."""
    rows = row_checks.rows_of(fit, data)
    factor = None if fit.robust else row_checks.error_factor(fit, rows)
    dominant = row_checks.dominant_samples(fit, rows, data.raw.samples)
    count, opposed = opposition(score_correlations(data, rows.means), fit.partition, fit.n)
    cautions = row_checks.narrow_caution(factor) | row_checks.dominance_caution(dominant) | opposed
    cautions |= fit._dependence_caution(rows)
    listed = tuple(cautions.items())
    return {"error_factor": factor, "n_opposed": count, "dominant": dominant, "_cautions": listed}


def _model_squares(fit: Fit, unit: float) -> tuple[float, float]:
    """The off-diagonal sum of squares of the fit / unit, and the one that noise leaves about it."""
    counts = fit.partition.sizes.astype(np.float64)
    entries = np.outer(counts, counts) - np.diag(counts)
    errors = fit._errors(sandwich=False).stderr()[1]
    parts = fit.covariance.a, fit.covariance.b, errors
    a, b, of_average = (to_host(x).astype(np.float64) / unit for x in parts)
    variances = a + np.diag(b)
    of_entry = (1 - b * b) ** 2 if fit.standardize else np.outer(variances, variances) + b * b
    return (entries * b * b).sum(), (entries * (of_entry / fit.df - of_average**2)).sum()
