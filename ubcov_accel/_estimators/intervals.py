"""Intervals that stay in their parameter's range, with corrections for few or uneven rows."""

import numpy as np

from .._backend.arrays import Array, constant, namespace, quiet, take
from .._backend.special import special, special_of_arrays
from .._matrix.uniform import UBMatrix
from .entries import Entries


def ranges(m: UBMatrix, at: Entries, correlation: bool) -> tuple[Array, Array]:
    """The least and the greatest value of each parameter, which may be infinite."""
    xp, K = namespace(m.a), m.partition.n_communities
    first, second = at.positions(K)
    is_own = first == second
    if correlation:
        least = -1 / np.maximum(m.partition.sizes - 1, 1)  # of the correlation in a community
        low = np.append(np.zeros(K), np.where(is_own, least[first], -1))
        return constant(low, m.a), constant(np.append(1 - least, np.ones(len(first))), m.a)
    # The variance a + b_kk is positive, and a link may have any size.
    low_b = constant(np.where(is_own, 0, -np.inf), m.a) - take(m.a, first)
    return xp.concat([xp.zeros_like(m.a), low_b], axis=-1), constant(np.inf, m.a)


def sandwich_quantiles(skewness: Array, evenness: Array, level: float) -> tuple[Array, Array]:
    """How many standard errors an interval reaches below and above the estimate.

    With ψ the rows' influences, `evenness` is (Σψ²)² / Σψ⁴: the number of rows on which the
    standard error really rests, which is taken as the degrees of freedom of a t quantile.
    `skewness` is Σψ³ / (Σψ²)^1.5. A sample that lacks the long tail has both too small an estimate
    and too small an error, so that side also gets the first Edgeworth term of a t statistic. The
    term is doubled, because such a sample understates its skewness too; `bench.error_rates`
    measures the result.
    """
    from scipy.special import ndtri

    xp, tail = namespace(skewness), (1 + level) / 2
    t = special_of_arrays("stdtrit", evenness, constant(tail, evenness))
    shift = skewness * float(2 * ndtri(tail) ** 2 + 1) / 3
    return t + xp.clip(-shift, 0.0, None), t + xp.clip(shift, 0.0, None)


def bias_reach(theta: Array, lost: Array, correlation: bool) -> tuple[Array, Array]:
    """How far below and above the truth may lie, if covariances lost up to the share `lost`."""
    xp, growth = namespace(theta), lost / (1 - lost)
    if correlation:  # a ratio, which moves either way as its two parts lose different shares
        reach = growth * xp.abs(theta * (1 - xp.abs(theta)))
        return reach, reach
    return xp.clip(-growth * theta, 0.0, None), xp.clip(growth * theta, 0.0, None)


def moved(theta: Array, step: Array, low: Array, high: Array) -> Array:
    """θ + step, with the step taken on the scale log(θ - low) - log(high - θ).

    That is the log scale for a variance, Fisher's z for a correlation, and the plain one if there
    are no limits. An estimate that lies on a limit has no such scale, so its step is clipped.
    """
    xp = namespace(theta)
    below, above = theta - low, high - theta
    curved = xp.isfinite(below) & (below > 0) & (above > 0)
    below, above = xp.where(curved, below, 1.0), xp.where(curved, above, 1.0)
    with quiet():
        growth = xp.exp(xp.clip(step * (1 / below + 1 / above), -30.0, 30.0))
        ratio = below / above
        result = low + below * growth * (1 + ratio) / (1 + ratio * growth)
    return xp.where(curved, result, xp.minimum(xp.maximum(theta + step, low), high))


def agreeing(
    lower: Array, upper: Array, theta: Array, p_values: Array, level: float
) -> tuple[Array, Array]:
    """The limits, moved if need be so that they exclude 0 exactly where p < 1 - level.

    A p-value implies a limit of its own: that of a normal estimate with the same p-value. Where
    that limit is beyond 0, the interval reaches at least as far. Otherwise the interval's own limit
    stands, but within a factor of ten of the implied one, so that the two reach 0 together.
    """
    xp = namespace(theta)
    z = special("ndtri", at=xp.stack([p_values, xp.full_like(theta, 1 - level)]) / 2)
    tested = (theta != 0) & (z[0, ...] < 0)
    # Both limits are taken as shares of the estimate, so that positive means the same side of 0.
    implied = 1 - z[1, ...] / xp.where(tested, z[0, ...], -1.0)
    own = xp.where(theta > 0, lower, upper) / xp.where(tested, theta, 1.0)
    least, most = (
        xp.minimum(implied / 10, implied * 10),
        xp.where(implied > 0, implied * 10, implied),
    )
    inner = xp.where(tested, theta * xp.minimum(xp.maximum(own, least), most), 0.0)
    lower = xp.where(theta > 0, xp.where(tested, inner, xp.minimum(lower, inner)), lower)
    return lower, xp.where(theta < 0, xp.where(tested, inner, xp.maximum(upper, inner)), upper)
