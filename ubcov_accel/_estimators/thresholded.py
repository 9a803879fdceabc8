"""The paper's modified thresholding estimator, for more communities than samples."""

from typing import Any, Literal

from .._backend import linalg
from .._backend.arrays import Array, cast, guard, namespace, quiet
from .._backend.autodiff import stop_gradient, without_rounding
from .._backend.checks import check_count, check_flag
from .._backend.pytree import pytree, static
from .._backend.row_tiles import column_squares
from .._backend.types import ArrayLike
from .._inputs.dataset import prepare
from .._inputs.design import check_rows
from .._inputs.opening import Data
from .._inputs.validation import overflow_error
from .._inputs.weights import refuse_weights
from .._matrix.uniform import UBMatrix, from_core
from .._partition.basis import norms_beside, sizes, to_means
from .._partition.partition import Labels
from .._statistics.reduction import reduce_dataset
from .._statistics.statistics import Statistics, require_df, scores_of
from .fitted import BlockFit, Remarks, common_fields
from .summary import REGULARISED_NOTE
from .threshold_choice import risk_curve, thresholded_diagonal
from .thresholding import Rule, check_level, given_level, thresholded_links
from .uniform import estimate_a, means_vary


@pytree
class ThresholdedFit(BlockFit):
    """What `fit_thresholded` returns. It has no intervals: thresholding biases the estimates.

    Attributes
    ----------
    covariance, mean, scale, n, center, standardize
        As in `Fit`. `covariance.is_positive_definite()` says whether the result is a covariance
        matrix, and `covariance.make_positive_definite()` repairs it.
    threshold : array of shape (...,)
        The level that was used.
    thresholds, risk : arrays of shape (..., 128), or None unless the level was "cv"
        The candidate levels, and their mean squared Frobenius loss on the rows held out.
    rule : {"hard", "soft"}

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(20, 60))
    >>> fit = ub.fit_thresholded(X, np.arange(60) // 2)
    >>> bool(fit.threshold == fit.thresholds[fit.risk.argmin()])
    True
    """

    _has_zeros = True

    threshold: Array
    thresholds: Array | None
    risk: Array | None
    rule: Rule = static()

    def _remarks(self) -> Remarks:
        notes, cautions = threshold_remarks(self, chosen=self.risk is not None)
        return [*notes, REGULARISED_NOTE], cautions

    def _estimator_text(self) -> str:
        chosen = ", a level chosen by resampling" * (self.risk is not None)
        level = f"{self.rule}-thresholded at {float(self.threshold):.3g}{chosen}"
        return f"{super()._estimator_text()} The covariances of the blocks were {level}."


def threshold_remarks(fit: Any, chosen: bool = False) -> Remarks:
    """The rule, the level and the definiteness of a thresholded or a bordered fit, in words."""
    level = f"{float(fit.threshold):.4g}{', chosen by resampling' if chosen else ''}"
    note = f"{fit.rule.capitalize()} threshold at {level}. The matrix is"
    if fit.covariance.is_positive_definite():
        return [f"{note} positive definite."], {}
    remedy = (
        "For densities or draws, raise the threshold or use covariance.make_positive_definite()."
    )
    return [f"{note} not positive definite."], {"indefinite": remedy}


def fit_thresholded(
    X: Data,
    partition: Labels,
    *,
    threshold: float | Literal["cv", "rate"] = "cv",
    constant: float | None = None,
    rule: Rule = "hard",
    keep_a: bool = True,
    center: bool = True,
    standardize: bool = False,
    seed: int = 0,
    covariates: ArrayLike | None = None,
    weights: None = None,
) -> ThresholdedFit:
    """Fit with every small entry of B set to zero, b_kk included. It suits K > n.

    It costs O(np + nK²) time. The core is built in tiles and held sparsely, in O(nK + p) memory
    and the entries kept; for a batch, and under `jax.jit`, `vmap` and `grad`, it is dense. The
    result need not be positive definite.

    Parameters
    ----------
    X, partition, center, standardize, covariates
        As in `fit`.
    threshold : "cv", "rate" or a number
        The level, in the units of B. "cv" chooses it by Bickel and Levina's resampling rule, with
        30 splits of the rows; above 2,048 communities each split scores a sample of the pairs.
        "rate" is C √(log K / n).
    constant : float, optional
        The C of "rate". The default, 2, suits block means whose variance is near 1.
    rule : {"hard", "soft"}
        Leave the entries above the level as they are, or move them towards zero by the level.
    keep_a : bool
        Keep a, and the variance of each community of one. False thresholds them too, which is the
        paper's rule, and gives a singular matrix as soon as one of them is below the level.
    seed : int
        For the splits, which are the same in every array library.
    weights : None
        Refused: only `fit` and `fit_shrunk` take weights.

    Examples
    --------
    >>> B = [[2.0, 1.0, 0.0], [1.0, 2.0, 0.0], [0.0, 0.0, 2.0]]
    >>> m = ub.UBMatrix([1.0, 1.0, 1.0], B, np.arange(30) // 10)
    >>> ub.fit_thresholded(m.sample(500), m.partition, threshold=0.5).covariance.b != 0
    array([[ True,  True, False],
           [ True,  True, False],
           [False, False,  True]])
    """
    refuse_weights(weights, "fit_thresholded")
    check_level(threshold, constant, rule, "cv")
    check_flag(keep_a, "keep_a")
    seed, choose = check_count(seed, "seed", 0), isinstance(threshold, str) and threshold == "cv"
    data = prepare(X, partition, center=center, standardize=standardize, covariates=covariates)
    partition, reduced = data.partition, reduce_dataset(data, keep_scores=True)
    stats, scores = reduced.stats, scores_of(reduced.stats)
    xp, df = namespace(scores), require_df(stats)
    a, variances = checked_variances(stats)
    like = cast(a, stats._dtype)
    levels = risk = None
    if choose:
        check_rows(stats.n, stats.center, df=4 - stats.center)  # two rows in each half
        # The splits ignore the covariates, so the means are inflated for the degrees of freedom
        # that those took.
        means = to_means(scores, partition) * (1 + stats._n_covariates / df) ** 0.5
        fixed = stop_gradient(means), stop_gradient(a), sizes(partition, a)
        with quiet():
            levels, risk, best = risk_curve(*fixed, stats.center, rule, keep_a, seed)
            levels, risk = cast(levels, like.dtype), cast(risk, like.dtype)
        level = xp.take_along_axis(levels, best, axis=-1)[..., 0]
    else:
        level = given_level(threshold, constant, partition.n_communities, stats.n, like)
    covariance = _covariance(stats, a, variances, level, rule, keep_a, data.raw.cluster())
    fields: dict[str, Any] = {"threshold": level, "thresholds": levels, "risk": risk, "rule": rule}
    return ThresholdedFit(covariance, **common_fields(reduced), **fields)


def checked_variances(stats: Statistics) -> tuple[Array, Array]:
    """Each a and each variance of the kept scores, which is 0 where it is only rounding."""
    xp, scores = namespace(stats._within), scores_of(stats)
    with quiet():
        a, variances = estimate_a(stats), column_squares(scores) / stats.df
        finite = xp.isfinite(cast(a + variances, stats._dtype))
        a = guard(a, xp.all(finite, axis=-1), overflow_error)
        return a, variances * cast(means_vary(variances, cast(a, stats._dtype)), a.dtype)


def _covariance(
    stats: Statistics,
    a: Array,
    variances: Array,
    level: Array,
    rule: Rule,
    keep_a: bool,
    cluster: Any,
) -> UBMatrix:
    counts, dtype = sizes(stats.partition, a), level.dtype
    wide = cast(level, a.dtype)[..., None]
    a, b = thresholded_diagonal(a, (variances - a) / counts, counts, wide, rule, keep_a)
    means = to_means(scores_of(stats), stats.partition) / stats.df**0.5
    core = thresholded_links(means, level, rule, cluster)
    core = core.congruent(norms_beside(stats.partition, level))
    own = without_rounding(a + counts * b, 4 * linalg.epsilon(a) * a)
    return from_core(cast(a, dtype), core.shifted(cast(own, dtype)), stats.partition)
