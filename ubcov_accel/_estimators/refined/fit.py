"""`fit_refined`. It lives above the estimators because it finds communities if none are given."""

from ..._backend.arrays import cast
from ..._backend.checks import check_count
from ..._backend.pytree import with_dtype
from ..._backend.types import ArrayLike
from ..._detection.detect import detect
from ..._inputs.annotations import from_rows
from ..._inputs.opening import Data, open_source
from ..._inputs.residuals import open_adjusted
from ..._partition.partition import Labels, Partition, as_partition
from .estimate import refined_covariance
from .reading import read_sample
from .result import RefinedFit


def fit_refined(
    X: Data, partition: Labels | None = None, seed: int = 0, covariates: ArrayLike | None = None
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
        rows, and no gap or constant feature.
    partition : Partition, or one label for each feature, optional
        By default `detect(X, signed=True, seed=seed)`.
    seed : int
        For the folds, and for detection.
    covariates : optional
        As in `fit`.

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
    seed, labels = check_count(seed, "seed", 0), partition
    if labels is None:  # one community stands in, to name any bad feature
        X, covariates = open_source(X), from_rows(X, covariates, "covariates")
        labels = Partition.from_sizes([X.shape[-1]])
    source, part = open_adjusted(X, labels, covariates)
    sample = read_sample(source, part)
    if partition is None:
        part = as_partition(detect(sample.X, signed=True, seed=seed), source.shape, source.features)
    covariance, loadings = refined_covariance(sample, part, seed)
    residuals = sample.residuals
    return RefinedFit(
        with_dtype(covariance, sample.dtype),
        mean=cast(residuals.mean if residuals else sample.centre, sample.dtype),
        scale=None,
        n=sample.X.shape[0],
        center=True,
        standardize=False,
        loadings=cast(loadings, sample.dtype),
        _design=residuals.basis if residuals else None,
    )
