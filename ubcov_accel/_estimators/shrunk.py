"""Linear shrinkage of the core towards its diagonal."""

from dataclasses import replace
from numbers import Real
from typing import Literal

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, cast, constant, fails, namespace, to_host
from .._backend.autodiff import stop_gradient
from .._backend.errors import InputError, some, warn
from .._backend.pytree import pytree
from .._backend.row_tiles import column_bands, column_squares
from .._backend.types import ArrayLike
from .._inputs.dataset import prepare
from .._inputs.opening import Data
from .._inputs.weights import effective_rows
from .._matrix.blocks import where_grouped
from .._matrix.uniform import UBMatrix, from_core
from .._partition.basis import sizes
from .._partition.partition import Labels
from .._statistics.reduction import Reduction, reduce_dataset
from .._statistics.statistics import require_df, scores_of
from .fitted import BlockFit, Remarks, common_fields
from .sandwich import safe_sqrt
from .summary import REGULARISED_NOTE
from .uniform import means_vary, plain_covariance

_TINY_A = 0.01  # as a share of the community's b: its features correlate above 0.99


@pytree
class ShrunkFit(BlockFit):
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

    def _remarks(self) -> Remarks:
        share = f"The links between communities were shrunk by {float(self.shrinkage):.2%}."
        return [share, REGULARISED_NOTE], {}

    def _estimator_text(self) -> str:
        share = f"The links between communities were shrunk by {float(self.shrinkage):.1%}."
        return f"{super()._estimator_text()} {share}"


def fit_shrunk(
    X: Data,
    partition: Labels,
    *,
    shrinkage: float | Literal["auto"] = "auto",
    center: bool = True,
    standardize: bool = False,
    covariates: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> ShrunkFit:
    """Fit with the links between communities shrunk, which gives an inverse even for K > n.

    Every b_kl with k ≠ l is multiplied by 1 - shrinkage; a and each b_kk are the plain estimates.
    With K > n the core is held as diagonal plus low rank: the fit costs O(np + n²K), and `solve`,
    `logpdf` and `sample` cost O(p + nK) a vector after one O(n²K) factorisation.

    It warns where an a is below 1% of its b_kk, because that a decides the density of a new row.

    Parameters
    ----------
    X, partition, center, standardize, covariates, weights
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
    data = prepare(
        X, partition, center=center, standardize=standardize, covariates=covariates, weights=weights
    )
    return shrink(reduce_dataset(data, keep_scores=automatic), shrinkage)


def check_shrinkage(shrinkage: object) -> bool:
    """Refuse a bad value, and say whether it is "auto"."""
    automatic = isinstance(shrinkage, str) and shrinkage == "auto"
    if not (automatic or (isinstance(shrinkage, Real) and 0 <= float(shrinkage) <= 1)):
        raise InputError(f'shrinkage must be "auto" or a number from 0 to 1, got {shrinkage!r}.')
    return automatic


def shrink(reduced: Reduction, shrinkage: float | str) -> ShrunkFit:
    """The shrunk fit of statistics, which must have their scores if `shrinkage` is "auto"."""
    # The wide means take more room than the fit's own, so they go before the core is made.
    fields, stats = common_fields(reduced), replace(reduced.stats, _origin=None, _offset=None)
    del reduced
    plain = plain_covariance(stats)
    xp = namespace(plain.a)
    if shrinkage == "auto":
        best = _best_shrinkage(scores_of(stats), require_df(stats, 2), stats._weights, stats.center)
        # Under jit, the NaN in a that stands for an error must reach the share too.
        share = cast(best, plain.dtype) + 0 * plain.a[..., 0]
    else:
        share = xp.broadcast_to(constant(shrinkage, plain.a), plain.a.shape[:-1])
    if stats._scores is None or stats._weights is not None:
        diagonal = plain._core.diagonal()
    else:  # O(nK), where a low-rank core would take O(n²K)
        diagonal = cast(column_squares(stats._scores) / stats.df, plain.dtype)
        diagonal = diagonal * cast(means_vary(diagonal, plain.a), plain.dtype)
    _warn_of_tiny_a(plain, diagonal)
    core = plain._core.scaled(1 - share).shifted(share[..., None] * diagonal)
    covariance = from_core(plain.a, core, plain.partition)
    return ShrunkFit(covariance, **fields, shrinkage=share)


def _warn_of_tiny_a(plain: UBMatrix, core_diagonal: Array) -> None:
    """Shrinking leaves a as it is, so a tiny one makes a fit that looks safe and predicts badly."""
    part, a = plain.partition, stop_gradient(plain.a)
    b = (stop_gradient(core_diagonal) - a) / sizes(part, a)
    if fails(ample := where_grouped(part, ~(a < _TINY_A * b), True)):
        tiny = np.flatnonzero(~to_host(ample).reshape(-1, part.n_communities).all(axis=0))
        warn(
            f"a is near zero in {'community' if len(tiny) == 1 else 'communities'} "
            f"{some([part.names[k] for k in tiny])}, whose features are near copies of each other "
            "in these rows. If that is because their values are clipped at a floor, new rows will "
            "fit very badly. Drop such features, or use the refined fit."
        )


def _best_shrinkage(scores: Array, df: int, weights: Array | None, center: bool) -> Array:
    """Σ var(r_kl) / Σ r_kl² over k ≠ l, from a Gram matrix of side min(n, K)."""
    xp, (n, K) = namespace(scores), scores.shape[-2:]
    scores = scores if weights is None else scores * safe_sqrt(weights)[..., None]

    def sums(band: Array) -> tuple[Array, Array, Array]:
        totals = column_squares(band)[..., None, :]
        # With columns of unit length, r_kl is the sum over rows of z_ik z_il.
        unit = band / xp.sqrt(xp.where(totals > 0, totals, 1.0))
        squares, inner = unit * unit, linalg.gram(unit if n >= K else linalg.transpose(unit))
        return xp.sum(squares, axis=-1), xp.vecdot(squares, squares), inner

    bands = iter([[scores]] if n >= K else column_bands(scores))
    by_row, fourth_powers, inner = sums(*next(bands))
    for band in bands:
        more = sums(*band)
        by_row, fourth_powers, inner = by_row + more[0], fourth_powers + more[1], inner + more[2]
    products = by_row * by_row - fourth_powers
    links = xp.sum(inner * inner, axis=(-2, -1)) - xp.sum(by_row, axis=-1)
    if weights is None:
        variance = (n * xp.sum(products, axis=-1) - links) / df
    else:  # the weighted variance of the rows' products, over the effective degrees of freedom
        spread = xp.sum(products / xp.where(weights > 0, weights, 1.0), axis=-1) - links
        variance = spread / (effective_rows(weights)[..., 0] - int(center))
    linked = links > K * linalg.epsilon(links)
    return xp.where(linked, xp.clip(variance / xp.where(linked, links, 1.0), 0.0, 1.0), 1.0)
