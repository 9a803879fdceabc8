"""Least squares of many responses on one trait, beside covariates. It works on the host."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]


class Unusable(Exception):
    """The reason why a trait cannot be tested, as the end of a sentence."""


class Tests(NamedTuple):
    """One column for each term of the trait, and a last for them all if there are several."""

    correlations: Floats  # (K, tests), as are the next three
    p_values: Floats
    slopes: Floats
    errors: Floats
    n: NDArray[np.int64]  # (tests,), as is the next
    df: NDArray[np.int64]


def regress(responses: Floats, terms: Floats, base: Floats, robust: bool) -> Tests:
    """Regress `responses` (n, K) on `terms` (n, t) and on `base`, whose columns hold the intercept.

    `base` may have lost rank, because the samples that have a trait can lack a whole category.
    """
    from scipy.linalg import orth
    from scipy.special import fdtrc, stdtr

    n, t = terms.shape
    if n < 3:
        raise Unusable("has fewer than three values")
    if t == 0 or not np.ptp(terms, axis=0).all():
        raise Unusable("is constant")
    base, terms = orth(base, 1e-9), terms - terms.mean(axis=0)
    if (df := n - t - base.shape[1]) < 1:
        raise Unusable("has too few values for the covariates")
    Y, T = (x - base @ (base.T @ x) for x in (responses, terms))
    Q, R = np.linalg.qr(T)
    if (np.abs(np.diag(R)) < 1e-7 * np.linalg.norm(terms, axis=0)).any():
        raise Unusable("follows from the covariates")
    weights, fitted = np.linalg.solve(R, Q.T), Q.T @ Y
    slopes, residuals = (weights @ Y).T, Y - Q @ fitted
    left, explained = np.sum(residuals**2, axis=0), np.sum(fitted**2, axis=0)
    plain = np.sqrt(np.outer(left / df, np.sum(weights**2, axis=1)))
    errors, F = plain, _ratio(explained / t, left / df)
    if robust:
        free = 1 - np.sum(base**2, axis=1, keepdims=True) - np.sum(Q**2, axis=1, keepdims=True)
        # A sample alone in its category has no residual, so it takes the variance of the others.
        variances = np.where(free > 1e-8, (residuals / free.clip(1e-8)) ** 2, left / df)
        errors = np.sqrt(variances.T @ weights.T**2)
        if t > 1:
            inverses = np.linalg.pinv(np.einsum("is,ik,it->kst", Q, variances, Q), hermitian=True)
            F = np.einsum("sk,kst,tk->k", fitted, inverses, fitted) / t
    tests = [
        _ratio(slopes, np.hypot(slopes, plain * df**0.5)),
        2 * stdtr(df, -np.abs(_ratio(slopes, errors))),
        slopes,
        errors,
    ]
    if t > 1:
        nothing = np.full(len(F), np.nan)
        whole = np.sqrt(_ratio(explained, explained + left)), fdtrc(t, df, F), nothing, nothing
        tests = [np.column_stack(x) for x in zip(tests, whole, strict=True)]
    r, p, slopes, errors = tests
    return Tests(r, p, slopes, errors, np.full(r.shape[1], n), np.full(r.shape[1], df))


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """The quotient, with 0 / 0 as 0: a constant score goes with nothing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(top == 0, 0.0, top / bottom)
