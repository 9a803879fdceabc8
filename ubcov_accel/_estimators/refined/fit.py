"""`fit_refined`, and the fit that it returns."""

from typing import Literal

import numpy as np

from ..._backend.arrays import Array, cast, namespace, to_host
from ..._backend.checks import check_choice, check_count
from ..._backend.pytree import pytree, with_dtype
from ..._backend.types import ArrayLike, HostFloats
from ..._detection.detect import detect
from ..._inputs.annotations import NO_PARTITION
from ..._inputs.dataset import Missing, prepare
from ..._inputs.opening import Data
from ..._inputs.source import InMemory
from ..._inputs.validation import all_finite
from ..._inputs.weights import refuse_weights
from ..._matrix.refined import RefinedMatrix
from ..._partition.alignment import as_partition
from ..._partition.partition import Labels
from ..._results.table import Table, name_column
from ..._statistics.missing import available_moments
from ..._statistics.moments import without_nan
from ..fitted import PAPER, BlockPicture, Fitted
from .estimate import refined_covariance
from .imputation import fit_with_gaps
from .reading import kept_rows, read_sample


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

    _model = "refined"

    covariance: RefinedMatrix
    loadings: Array
    # If gaps were imputed, the mean of each column's values, by which the data are known again.
    _observed_mean: Array | None = None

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

    def summary(self, *, max_rows: int | None = None) -> Table:
        """The correlation of each two factors, as a table: at most the `max_rows` strongest. O(K²).

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(9, 40))
        >>> list(ub.fit_refined(X, np.arange(40) // 20).summary().columns)
        ['parameter', 'community_1', 'community_2', 'estimate']
        """
        correlations = to_host(self.factor_correlations())
        notes = ["A refined fit has no intervals."]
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

    @property
    def _in_standard_units(self) -> bool:
        return True  # although the matrix is given in the data's own units

    @property
    def _missing(self) -> Missing:
        return "raise" if self._observed_mean is None else "pairwise"

    def _kept_rows(self) -> HostFloats:
        m = self.covariance.to(np)
        # The matrix's scale includes a level for new rows, which `loadings` lack. The singletons
        # may share the last factor.
        spreads = np.sqrt(to_host(m._core.diagonal())).take(self.partition.codes, mode="clip")
        loadings, scale = to_host(m._loadings) * spreads, to_host(m._scale)
        j = np.argmax(abs(loadings))
        unit = scale / scale[j] * to_host(self.loadings)[j] / loadings[j]
        return np.asarray(to_host(m._factor) * unit)

    def _between_communities(self) -> BlockPicture:
        return BlockPicture(
            "The factors of the communities", "correlation", self.factor_correlations()
        )

    def _estimator_text(self) -> str:
        return (
            "The covariance matrix was estimated by shrinkage towards a model with one factor for "
            "each community, in which each feature has its own loading and variance. The amount "
            f"was chosen by cross-validation. This extends the uniform-block model {PAPER}."
            + " Missing values were imputed by stochastic EM."
            * (self._observed_mean is not None)
        )


def fit_refined(
    X: Data,
    partition: Labels | None = None,
    seed: int = 0,
    covariates: ArrayLike | None = None,
    missing: Literal["raise", "impute"] = "raise",
    weights: None = None,
) -> RefinedFit:
    """Fit the covariance that best predicts new rows, with the blocks as a target to shrink to.

    Each feature gets its own loading on its community's factor and its own noise, which it may
    share with one close partner. What that leaves of the sample covariance is shrunk, not dropped.
    All the shrinking is chosen from rows that are left out in turn, so there is nothing to tune.
    This goes beyond the paper, and has no intervals.

    It takes O(n²p) time, or O(np²) with more rows than features, and O(np) memory. It cannot run
    under `jax.jit`, but the methods of its covariance can.

    Parameters
    ----------
    X : array of shape (n, p), or any other input of `fit` without batch axes
        Sparse data and data on disk are read into memory, if they fit. It needs five distinct
        rows, and no constant feature.
    partition : Partition, or one label for each feature, optional
        By default `detect(X, signed=True, seed=seed)`.
    seed : int
        For the folds, detection and the draws in gaps.
    covariates : optional
        As in `fit`.
    missing : {"raise", "impute"}
        Refuse NaN, or fit and fill the gaps in turn, five times. That assumes that values are
        missing at random. `impute(X)` of the result gives the filled table.
    weights : None
        Refused: only `fit` and `fit_shrunk` take weights.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = np.repeat(rng.normal(size=(80, 3)), 50, axis=1) + rng.normal(size=(80, 150))
    >>> fit = ub.fit_refined(X[:60])
    >>> fit
    RefinedFit(refined covariance, n = 60, p = 150, K = 3)
    >>> fit.covariance.logpdf(X[60:], fit.mean).shape
    (20,)
    """
    seed = check_count(seed, "seed", 0)
    check_choice(missing, "missing", ("raise", "impute"))
    refuse_weights(weights, "fit_refined")
    labels = NO_PARTITION if partition is None else partition
    data = prepare(
        X, labels, covariates=covariates, task="fit_refined", batches=False, traced=False
    )
    data.standardize = True  # so a feature that the covariates explain wholly is refused
    observed = None
    if missing == "impute":
        data.raw = InMemory(kept_rows(data.raw, imputes=True))
        data.pairwise = not all_finite(data.raw.array)
    part, residuals = data.partition, data.residuals
    if data.pairwise:
        observed = available_moments(data.raw, part)[1]
        mean = residuals.mean if residuals else observed
        rows = kept_rows(residuals) if residuals else cast(kept_rows(data.raw), mean.dtype) - mean
        gaps, rows = namespace(rows).isnan(rows), without_nan(rows)
    else:
        sample = read_sample(data)
        rows, mean = sample.X, residuals.mean if residuals else sample.centre
    if partition is None:
        part = as_partition(detect(rows, signed=True, seed=seed), rows.shape, part.features)
    if data.pairwise:
        covariance, loadings, offset = fit_with_gaps(rows, gaps, part, data.basis, seed)
        mean = mean + offset
    else:
        covariance, loadings = refined_covariance(sample, part, seed)
    return RefinedFit(
        with_dtype(covariance, data.raw.dtype),
        mean=cast(mean, data.raw.dtype),
        scale=None,
        n=rows.shape[0],
        center=True,
        standardize=False,
        loadings=cast(loadings, data.raw.dtype),
        _design=residuals.basis if residuals else None,
        _observed_mean=observed,
    )
