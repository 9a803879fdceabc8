"""The uniform-block likelihood of communities, and the moves of features that raise it.

Everything is a deviance: twice a log-likelihood ratio. A community enters through its size and its
`total`, the sum of its diagonal block of R.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .correlations import Correlations, Floats, Ints, count, group_sums, sizes, tiles

# Correlations are shrunk by this factor, so that perfect ones have a finite likelihood.
SHRINK = 1 - 1e-5
FALSE_ALARM = 1e-3


def mean_correlation(size: Any, total: Any) -> Floats:
    """The correlation within a community, which is held to be non-negative."""
    return np.asarray(SHRINK * np.clip((total - size) / np.maximum(size * (size - 1.0), 1), 0, 1))


def cohesion(size: Any, total: Any) -> Floats:
    """The deviance per degree of freedom of one community against independent features."""
    rho, others = mean_correlation(size, total), np.maximum(size - 1, 0)
    return np.asarray(-others * np.log1p(-rho) - np.log1p(others * rho))


def merge_loss(size: Any, total: Any, other_size: Any, other_total: Any, cross: Any) -> Floats:
    """The cohesion lost by uniting two communities, whose block of R sums to `cross`."""
    united = cohesion(size + other_size, total + other_total + 2 * cross)
    return cohesion(size, total) + cohesion(other_size, other_total) - united


def link(size: Any, total: Any, other_size: Any, other_total: Any, cross: Any) -> Floats:
    """The deviance of two communities' correlation. With `merge_loss`, it is the exact ratio."""
    first, second = (
        m * (1 + (m - 1) * mean_correlation(m, t))
        for m, t in ((size, total), (other_size, other_total))
    )
    return np.asarray(-np.log1p(-np.minimum((SHRINK * cross) ** 2 / (first * second), SHRINK)))


def all_pairs(size: Ints, blocks: Floats) -> tuple[Any, ...]:
    """The arguments that make `merge_loss` and `link` compare every community with every other."""
    total = np.diagonal(blocks)
    return size[:, None], total[:, None], size, total, blocks


def chance(size: Any, p: Any) -> Floats:
    """The deviance that the best of all sets of `size` among p features rarely reaches by luck.

    One set passes x with probability about exp(-x / 2), and this is the union bound over all.
    """
    from scipy.special import gammaln

    log_sets = gammaln(p + 1) - gammaln(size + 1) - gammaln(p - size + 1)
    return np.asarray(2 * (log_sets - np.log(FALSE_ALARM)))


def chance_to_differ(size: Any, other_size: Any, p: int) -> Floats:
    """`chance` for two parts of one community, which may have had other parts to choose from."""
    return chance(np.minimum(size, other_size), np.minimum(4 * (size + other_size), p))


def _log_prior(size: Any) -> Floats:
    return np.asarray(2 * size * np.log(np.maximum(size, 1)))


def advance(
    labels: Ints, targets: Ints, gains: Floats, improves: Callable[[Ints], bool]
) -> Ints | None:
    """Move every feature that gains. If the moves undo each other, keep halving their number."""
    movers = np.flatnonzero(gains > 1e-7)
    movers = movers[np.argsort(-gains[movers], kind="stable")]
    while len(movers):
        moved = labels.copy()
        moved[movers] = targets[movers]
        if improves(moved):
            return moved
        movers = movers[: len(movers) // 2]
    return None


def refine(
    R: Correlations,
    labels: Ints,
    df: float,
    *,
    singletons: bool,
    keep: bool = False,
    prior: bool = True,
    sweeps: int = 15,
) -> Ints:
    """Move features to the community that predicts them best, until the likelihood stops rising.

    With `singletons`, a feature may leave for the pool of independent ones. With `keep`, no
    community is emptied. With `prior`, each is as probable beforehand as it is large.
    """
    K = count(labels)
    if K == 0:
        return labels
    sums: Floats
    total: Floats
    best = -np.inf

    def improves(moved: Ints) -> bool:
        nonlocal sums, total, best
        size, new_sums = sizes(moved, K), group_sums(R.values, moved, K)
        new_total = R.within(new_sums, moved)
        value = df * cohesion(size, new_total).sum()
        value += prior * (_log_prior(size).sum() + _log_prior(len(R) - size.sum()))
        if value <= best or (keep and not size.all()):
            return False
        sums, total, best = new_sums, new_total, value
        return True

    improves(labels)
    for _ in range(sweeps):
        targets, gains = _best_moves(R, labels, sums, total, df, singletons, keep, prior)
        if (moved := advance(labels, targets, gains, improves)) is None:
            break
        changes, labels = np.count_nonzero(moved != labels), moved
        if 1000 * changes < np.count_nonzero(labels >= 0):
            break
    return labels


def _best_moves(
    R: Correlations,
    labels: Ints,
    sums: Floats,
    total: Floats,
    df: float,
    singletons: bool,
    keep: bool,
    prior: bool,
) -> tuple[Ints, Floats]:
    """Each feature's best other place, and what the move would gain if it were the only one."""
    size = sizes(labels, len(sums))
    counts = np.append(size, len(R) - size.sum())  # so that label -1 finds the pool
    entry = prior * (_log_prior(counts + 1) - _log_prior(counts))

    # The density of a feature given a community is linear in their covariance. That picks the
    # rival with no logarithm for each of the p×K pairs; the exact gain is then found for it alone.
    rho = np.where(size > 1, mean_correlation(size, total), 0.5)
    weight = rho / (1 + np.maximum(size - 1, 0) * rho)
    variance = 1 - size * rho * weight
    slope = 2 * df * weight / variance
    intercept = df * (1 - np.log(variance) - (1 + weight**2 * total) / variance) + entry[:-1]
    intercept[size == 0] = -np.inf
    rivals, (with_own, with_rival) = np.empty_like(labels), np.empty((2, len(R)))
    for part in tiles(len(R), 8 * len(sums)):
        profile = R.against(sums, part)
        rows, own = np.arange(len(profile)), labels[part]
        scores = profile * slope
        scores += intercept
        scores[rows[own >= 0], own[own >= 0]] = -np.inf
        rivals[part] = scores.argmax(axis=1)
        with_own[part], with_rival[part] = profile[rows, own], profile[rows, rivals[part]]

    now = cohesion(size, total)
    join = cohesion(size[rivals] + 1, total[rivals] + 2 * with_rival + 1) - now[rivals]
    join = np.where((rivals == labels) | (size[rivals] == 0), -np.inf, df * join + entry[rivals])
    if singletons:
        leaves = (labels >= 0) & (entry[-1] > join)
        rivals[leaves], join[leaves] = -1, entry[-1]
    stay = now[labels] - cohesion(size[labels] - 1, total[labels] - 2 * with_own + 1)
    stay = df * stay * (labels >= 0) + prior * (_log_prior(counts) - _log_prior(counts - 1))[labels]
    if keep:
        stay[(labels >= 0) & (size[labels] == 1)] = np.inf
    return rivals, join - stay
