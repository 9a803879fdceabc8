"""Least squares of many responses on one trait, beside covariates. It works on the host."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backend.types import HostFloats
from .slope_errors import SKEWED, SlopeJackknife

_BOLD = 0.06  # HC3's usual test at 5% stands if its predicted false alarms are no more than this


class UntestableTraitError(Exception):
    """The reason why a trait cannot be tested, as the end of a sentence."""


class TraitTests(NamedTuple):
    """Arrays (K, tests): a column for each term of the trait, and a last for several together."""

    correlations: HostFloats
    p_values: HostFloats
    checked: HostFloats  # the p-values from which the q-values are made
    slopes: HostFloats
    errors: HostFloats
    n: HostFloats
    df: HostFloats
    skewness: HostFloats
    guarded: HostFloats  # 1 where the sandwich rests on too few rows for its usual test


def regress(
    responses: HostFloats,
    terms: HostFloats,
    base: HostFloats,
    robust: bool,
    clusters: NDArray[np.intp] | None,
    resolution: float,
) -> tuple[TraitTests, HostFloats]:
    """The tests of `responses` (n, K) on `terms` (n, t) beside `base`, and the residuals.

    `base` holds the intercept. It may have lost rank, because the samples that have a trait can
    lack a whole category. `resolution` is the relative size of the responses' rounding.
    """
    from scipy.linalg import orth
    from scipy.special import fdtrc, fdtri, stdtr, stdtrit

    n, t = terms.shape
    if n < 3:
        raise UntestableTraitError("has fewer than three values")
    if t == 0 or not np.ptp(terms, axis=0).all():
        raise UntestableTraitError("is constant")
    if clusters is not None and (clusters := np.unique_inverse(clusters)[1]).max() < 2:
        raise UntestableTraitError("has values in fewer than three clusters")
    base, terms = orth(base, 1e-9), terms - terms.mean(axis=0)
    if (df := n - t - base.shape[1]) < 1:
        raise UntestableTraitError("has too few values for the covariates")
    Y, T = (x - base @ (base.T @ x) for x in (responses, terms))
    Y *= np.abs(Y).max(axis=0) > resolution * np.abs(responses).max(axis=0)
    Q, R = np.linalg.qr(T)
    if (np.abs(np.diag(R)) < 1e-7 * np.linalg.norm(terms, axis=0)).any():
        raise UntestableTraitError("follows from the covariates")
    weights, fitted = np.linalg.solve(R, Q.T), Q.T @ Y
    # Duplicates that differ only in the trait leave a slope and an error that are both rounding.
    fitted *= np.abs(fitted) > 1e-13 * np.linalg.norm(Y, axis=0)
    slopes, residuals = np.linalg.solve(R, fitted).T, Y - Q @ fitted
    left, explained = np.sum(residuals**2, axis=0), np.sum(fitted**2, axis=0)
    plain = np.sqrt(np.outer(left / df, np.sum(weights**2, axis=1)))
    r = _ratio(slopes, np.hypot(slopes, plain * df**0.5))

    jackknife = SlopeJackknife(weights, np.hstack([base, Q]), clusters)
    # A sample alone in its category has no residual, so it counts as if the trait had no effect.
    unmeasured = Y**2 + left / df
    errors, skewness = (
        jackknife.variances(residuals, unmeasured) ** 0.5,
        jackknife.skewness(residuals),
    )
    own_df, excess = jackknife.reliability()
    if clusters is None:
        # A sandwich from few rows is often far too small, and from skewed rows it is small just
        # when the slope is large. There the more cautious of the two tests is taken.
        usual, own = stdtrit(df, 0.975), stdtrit(own_df, 0.975)
        guarded = (2 * stdtr(own_df, -usual * excess**0.5) > _BOLD) | (abs(skewness) > SKEWED)
        is_plain = guarded & (plain * usual > errors * own)
        errors, dfs = np.where(is_plain, plain, errors), np.where(guarded & ~is_plain, own_df, df)
    else:
        guarded, dfs = np.zeros(slopes.shape, bool), np.broadcast_to(own_df, slopes.shape)
    usual_p = 2 * stdtr(df, -np.abs(_ratio(slopes, plain)))
    sandwich_p = 2 * stdtr(dfs, -np.abs(_ratio(slopes, errors)))
    largest = np.column_stack([np.max((w[:, None] * Y) ** 2, axis=0) for w in weights])
    dominated = 2 * largest > Y.T**2 @ weights.T**2
    if not robust:
        errors, dfs = plain, np.full(slopes.shape, df)

    if t > 1:
        (F, pooled), eta = jackknife.joint(fitted, R, residuals, unmeasured), jackknife.joint_df(Q)
        # Wald's statistic is huge where a small category happens to vary little, as it often does
        # if the rows are skewed. So a test that pools the variances must agree with it.
        usual_p = np.column_stack([usual_p, fdtrc(t, df, _ratio(explained / t, left / df))])
        if clusters is None:
            # Heavy tails leave the sandwich fewer degrees of freedom than the design gives it.
            kurtosis = np.mean(_ratio(residuals**2, left / n) ** 2, axis=0)
            limit = fdtri(t, df, 0.95) * excess.mean()
            few = _hotelling(limit, t, eta / (kurtosis / 2 - 1).clip(1)) > _BOLD
            joint = np.where(
                few, np.maximum(_hotelling(F, t, eta), usual_p[:, -1]), fdtrc(t, df, F)
            )
        else:
            few, pooled_p = np.zeros(len(F), bool), fdtrc(t, clusters.max(), pooled * excess.mean())
            joint = np.maximum(_hotelling(F, t, eta), pooled_p)
        sandwich_p = np.column_stack([sandwich_p, joint])
        r = np.column_stack([r, np.sqrt(_ratio(explained, explained + left))])
        dominated, guarded = (
            np.column_stack([dominated, dominated.any(axis=1)]),
            np.column_stack([guarded, few]),
        )
        slopes, errors, dfs, skewness = (
            np.column_stack([x, np.full(len(x), np.nan)]) for x in (slopes, errors, dfs, skewness)
        )
    # Either test alone holds at 5%, but not in the far tail on which a false discovery rate rests:
    # the usual one fails where one sample makes the slope, and HC3 where a few happen to agree.
    checked = p = sandwich_p if robust else usual_p
    if clusters is None:
        checked = np.where((p <= 0.05) & (dominated | robust), np.maximum(usual_p, sandwich_p), p)
    counts = np.full(r.shape, float(n))
    return TraitTests(
        r, p, checked, slopes, errors, counts, dfs, skewness, 1.0 * guarded
    ), residuals


def _hotelling(F: HostFloats, t: int, df: HostFloats | float) -> HostFloats:
    """The p-value of Hotelling's T² = t F, in t dimensions. It nears 1 as df falls to t - 1."""
    from scipy.special import fdtrc

    rest = np.maximum(df - t + 1, 1e-3)
    return np.asarray(fdtrc(t, rest, F * rest / df))


def _ratio(top: HostFloats, bottom: HostFloats) -> HostFloats:
    """The quotient, with 0 / 0 as 0: a constant score goes with nothing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(top == 0, 0.0, top / bottom)
