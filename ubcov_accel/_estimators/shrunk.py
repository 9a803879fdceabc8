"""Linear shrinkage of the core towards its diagonal."""

from numbers import Real
from typing import Any, Literal

from .._backend import linalg
from .._backend.arrays import Array, cast, constant, namespace
from .._backend.checks import check_flag
from .._backend.pytree import pytree
from .._inputs.opening import open_data
from .._matrix.matrix import from_core
from .._statistics.design import check_rows
from .._statistics.reduction import Reduced, reduce_source, rereader
from .result import Estimate, common_fields
from .summary import REGULARISED_NOTE
from .uniform import means_vary, plain_covariance


@pytree
class ShrunkFit(Estimate):
    """What `fit_shrunk` returns. It has no intervals, because shrinking biases the estimates.

    Attributes
    ----------
    covariance, mean, scale, n, center, standardize
        As in `Fit`.
    shrinkage : array of shape (...,)
        The share, from 0 to 1, that was taken off every link between communities.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(9, 4))
    >>> print(ub.fit_shrunk(X, [0, 0, 1, 1], shrinkage=0.25).shrinkage)
    0.25
    """

    shrinkage: Array

    def _remarks(self) -> list[str]:
        share = f"The links between communities were shrunk by {float(self.shrinkage):.2%}."
        return [share, REGULARISED_NOTE]


def fit_shrunk(
    X: Any,
    partition: Any,
    *,
    shrinkage: float | Literal["auto"] = "auto",
    center: bool = True,
    standardize: bool = False,
) -> ShrunkFit:
    """Fit with the links between communities shrunk, which gives an inverse even for K > n.

    Every b_kl with k ≠ l is multiplied by 1 - shrinkage; a and each b_kk are the plain estimates.
    With K > n the core is held as diagonal plus low rank: the fit costs O(np + n²K), and `solve`,
    `logpdf` and `sample` cost O(p + nK) a vector after one O(n²K) factorisation.

    Parameters
    ----------
    X, partition, center, standardize
        As in `fit`.
    shrinkage : "auto", or a number from 0 to 1
        "auto" estimates the value that minimises the squared error of the correlations between
        block means (the rule of Schäfer and Strimmer, 2005).

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(10, 600))
    >>> bool(ub.fit_shrunk(X, np.arange(600) // 3).covariance.is_positive_definite())
    True
    """
    automatic = check_shrinkage(shrinkage)
    source, partition = open_data(X, partition, rereader(standardize))
    reduced = reduce_source(
        source, partition, check_flag(center, "center"), standardize, keep_scores=automatic
    )
    return shrink(reduced, shrinkage)


def check_shrinkage(shrinkage: Any) -> bool:
    """Refuse a bad value, and say whether it is "auto"."""
    if shrinkage != "auto" and not (isinstance(shrinkage, Real) and 0 <= float(shrinkage) <= 1):
        raise ValueError(f'shrinkage must be "auto" or a number from 0 to 1, got {shrinkage!r}.')
    return bool(shrinkage == "auto")


def shrink(reduced: Reduced, shrinkage: Any) -> ShrunkFit:
    """The shrunk fit of statistics, which must have their scores if `shrinkage` is "auto"."""
    stats, plain = reduced.stats, plain_covariance(reduced.stats)
    xp = namespace(plain.a)
    if shrinkage == "auto":
        df = check_rows(stats.n, stats.center, df=2)
        # Under jit, the NaN in a that stands for an error must reach the share too.
        share = cast(_best_shrinkage(stats._scores, df), plain.dtype) + 0 * plain.a[..., 0]
    else:
        share = xp.broadcast_to(constant(shrinkage, plain.a), plain.a.shape[:-1])
    if stats._scores is None:
        diagonal = plain._core.diagonal()
    else:  # O(nK), where a low-rank core would take O(n²K)
        diagonal = cast(xp.sum(stats._scores**2, axis=-2) / stats.df, plain.dtype)
        diagonal = diagonal * cast(means_vary(diagonal, plain.a), plain.dtype)
    core = plain._core.scaled(1 - share).shifted(share[..., None] * diagonal)
    covariance = from_core(plain.a, core, plain.partition)
    return ShrunkFit(covariance, **common_fields(reduced), shrinkage=share)


def _best_shrinkage(scores: Array, df: int) -> Array:
    """Σ var(r_kl) / Σ r_kl² over k ≠ l, from a Gram matrix of side min(n, K)."""
    xp, (n, K) = namespace(scores), scores.shape[-2:]
    squares = scores * scores
    totals = xp.sum(squares, axis=-2, keepdims=True)
    totals = xp.where(totals > 0, totals, 1.0)
    # With columns of unit length, r_kl is the sum over rows of z_ik z_il.
    squares = squares / totals
    by_row = xp.sum(squares, axis=-1)
    products = xp.sum(by_row * by_row - xp.vecdot(squares, squares), axis=-1)
    unit = scores / xp.sqrt(totals)
    inner = linalg.gram(unit if n >= K else linalg.transpose(unit))
    links = xp.sum(inner * inner, axis=(-2, -1)) - xp.sum(by_row, axis=-1)
    variance = (n * products - links) / df
    linked = links > K * linalg.epsilon(links)
    return xp.where(linked, xp.clip(variance / xp.where(linked, links, 1.0), 0.0, 1.0), 1.0)
