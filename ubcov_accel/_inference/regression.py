"""Least squares of many responses on one trait, beside covariates. It works on the host."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]


class UntestableTraitError(Exception):
    """The reason why a trait cannot be tested, as the end of a sentence."""


class TraitTests(NamedTuple):
    """One column for each term of the trait, and a last for them all if there are several."""

    correlations: Floats  # (K, tests), as are the next four
    p_values: Floats
    checked: Floats  # the p-values from which the q-values are made
    slopes: Floats
    errors: Floats
    n: NDArray[np.int64]  # (tests,), as is the next
    df: NDArray[np.int64]


def regress(responses: Floats, terms: Floats, base: Floats, robust: bool) -> TraitTests:
    """Regress `responses` (n, K) on `terms` (n, t) and on `base`, whose columns hold the intercept.

    `base` may have lost rank, because the samples that have a trait can lack a whole category.
    """
    from scipy.linalg import orth
    from scipy.special import fdtrc, stdtr

    n, t = terms.shape
    if n < 3:
        raise UntestableTraitError("has fewer than three values")
    if t == 0 or not np.ptp(terms, axis=0).all():
        raise UntestableTraitError("is constant")
    base, terms = orth(base, 1e-9), terms - terms.mean(axis=0)
    if (df := n - t - base.shape[1]) < 1:
        raise UntestableTraitError("has too few values for the covariates")
    Y, T = (x - base @ (base.T @ x) for x in (responses, terms))
    Q, R = np.linalg.qr(T)
    if (np.abs(np.diag(R)) < 1e-7 * np.linalg.norm(terms, axis=0)).any():
        raise UntestableTraitError("follows from the covariates")
    weights, fitted = np.linalg.solve(R, Q.T), Q.T @ Y
    slopes, residuals = (weights @ Y).T, Y - Q @ fitted
    left, explained = np.sum(residuals**2, axis=0), np.sum(fitted**2, axis=0)
    plain = np.sqrt(np.outer(left / df, np.sum(weights**2, axis=1)))
    free = 1 - np.sum(base**2, axis=1, keepdims=True) - np.sum(Q**2, axis=1, keepdims=True)
    # A sample alone in its category has no residual, so it counts as if the trait had no effect.
    variances = np.where(free > 1e-8, (residuals / free.clip(1e-8)) ** 2, Y**2 + left / df)
    sandwich = np.sqrt(variances.T @ weights.T**2)
    usual_p, sandwich_p = (2 * stdtr(df, -np.abs(_ratio(slopes, x))) for x in (plain, sandwich))
    r, errors = _ratio(slopes, np.hypot(slopes, plain * df**0.5)), sandwich if robust else plain
    largest = np.column_stack([np.max((w[:, None] * Y) ** 2, axis=0) for w in weights])
    dominated = 2 * largest > Y.T**2 @ weights.T**2
    if t > 1:
        middle = np.stack([(Q.T * v) @ Q for v in variances.T])
        wald = np.einsum("sk,kst,tk->k", fitted, np.linalg.pinv(middle, hermitian=True), fitted)
        usual_p = np.column_stack([usual_p, fdtrc(t, df, _ratio(explained / t, left / df))])
        sandwich_p = np.column_stack([sandwich_p, fdtrc(t, df, wald / t)])
        r = np.column_stack([r, np.sqrt(_ratio(explained, explained + left))])
        dominated = np.column_stack([dominated, dominated.any(axis=1)])
        slopes, errors = (np.column_stack([x, np.full(len(x), np.nan)]) for x in (slopes, errors))
    # Either test alone holds at 5%, but not in the far tail on which a false discovery rate rests:
    # the usual one fails where one sample makes the slope, and HC3 where a few happen to agree.
    p = sandwich_p if robust else usual_p
    checked = np.where((p <= 0.05) & (dominated | robust), np.maximum(usual_p, sandwich_p), p)
    return TraitTests(
        r, p, checked, slopes, errors, np.full(r.shape[1], n), np.full(r.shape[1], df)
    )


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """The quotient, with 0 / 0 as 0: a constant score goes with nothing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(top == 0, 0.0, top / bottom)
