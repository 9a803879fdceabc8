"""Intervals that stay in their parameter's range, with corrections for few or uneven rows."""

import numpy as np

from .._backend.arrays import Array, constant, namespace, quiet, take, to_host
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
    term is doubled, because such a sample understates its skewness too; `bench.real.coverage`
    measures the result.
    """
    from scipy.special import ndtri, stdtrit

    xp, tail = namespace(skewness), (1 + level) / 2
    t = constant(stdtrit(to_host(evenness), tail), skewness)
    shift = skewness * float(2 * ndtri(tail) ** 2 + 1) / 3
    return t + xp.clip(-shift, 0.0, None), t + xp.clip(shift, 0.0, None)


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
