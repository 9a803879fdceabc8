"""Sweeps: every feature looks at every community, in one matrix product, and moves to its best."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .correlations import Correlations, best_columns
from .groups import Floats, Groups, sign_of
from .likelihood import cohesion, mean_correlation

_FALSE_MEMBERS = 0.02  # the false discovery rate among the weak members


class Offer(NamedTuple):
    """What a sweep finds: how good the groups are, and each feature's best move, with its gain."""

    value: float
    target: Groups
    gains: Floats


class _View(NamedTuple):
    """Each feature's covariance with its own community, less itself, and with the best other."""

    own: Groups  # the signs are those that suit each feature best
    with_own: Floats
    as_signed: Floats  # `with_own`, under the signs that the features have now
    rival: Groups
    with_rival: Floats


def _view(
    R: Correlations, groups: Groups, line: Callable[[Floats], tuple[Floats, Floats]]
) -> tuple[Floats, _View]:
    """The communities' totals, and the view. `line` turns totals to `best_columns`'s criterion."""
    sums, tiles = R.profile(groups)
    total = np.diagonal(sums)
    rivals, with_rival, with_own = best_columns(R, tiles, groups.labels, *line(total))
    with_own -= groups.signs * R.diagonal
    own = Groups(groups.labels, sign_of(with_own, R.signed))
    rival = Groups(rivals, sign_of(with_rival, R.signed))
    view = _View(
        own, own.signs * with_own, groups.signs * with_own, rival, rival.signs * with_rival
    )
    return total, view


def by_direction(
    R: Correlations, groups: Groups, singletons: bool, growing: bool = False, weak: bool = True
) -> Groups:
    """Put each feature with the community on whose factor it loads most, however strongly.

    With `singletons`, it stays out unless that community predicts it better than independence
    does, or correlates with it significantly. A `growing` community is not held to be less
    probable for being small. Without `weak`, the test is Bonferroni's, because the members of
    communities that are still on trial would mislead a false discovery rate.
    """
    size = groups.sizes
    if len(size) == 0:
        return groups

    def slope(size: Floats, total: Floats, others: Floats) -> Floats:
        # The mean of a few features is a noisy measure of their factor, which this allows for.
        others = np.maximum(others, 1)
        return 1 / (others * np.sqrt(np.maximum(mean_correlation(size, total), 1 / (others + 1))))

    # Two features that were each alone would only change places.
    closed = np.where(size > 1, 0, -1e9)
    total, view = _view(R, groups, lambda total: (slope(size, total, size), closed))
    own, rival = groups.labels, view.rival.labels
    staying = view.with_own * slope(size, total, size - 1)[own]
    leaving = view.with_rival * slope(size, total, size)[rival]
    leaves = (rival != own) & ((own < 0) | (leaving > staying))
    target = view.own.moved(leaves, view.rival)
    inside = R.active
    if singletons:
        others = size[target.labels] - ~leaves
        rest = total[target.labels] - ~leaves * (2 * view.as_signed + 1)
        shared = np.where(leaves, view.with_rival, view.with_own)
        gain = R.df * (cohesion(others + 1, rest + 2 * shared + 1) - cohesion(others, rest))
        alone = np.count_nonzero(R.active & (own < 0)) + 1
        odds = 0 if growing else 2 * np.log((others + 1) / alone)
        predicted = (shared > 0) & (gain + odds > 0)
        z = shared * np.sqrt(R.df / np.maximum(rest, np.maximum(others, 1)))
        inside = inside & (
            predicted
            | (z >= _significant(z[inside & ~predicted], len(size) * (1 + R.signed), weak))
        )
    return Groups(np.where(inside, target.labels, -1), target.signs).compact()


def _significant(z: Floats, K: int, weak: bool) -> float:
    """The least of these scores, each the best of K, that the Benjamini-Hochberg rule accepts."""
    from scipy.special import ndtr

    z = np.sort(z)[::-1]
    passes = K * ndtr(-z) * len(z) <= _FALSE_MEMBERS * (1 + weak * np.arange(len(z)))
    return float(z[passes].min(initial=np.inf))


def by_likelihood(R: Correlations, groups: Groups, singletons: bool) -> Offer:
    """Offer each feature the community whose uniform block predicts it best."""
    size = groups.sizes

    def line(total: Floats) -> tuple[Floats, Floats]:
        # The log-density of a feature given a community is linear in their covariance. That picks
        # the rival with no logarithm for each of the p×K pairs.
        rho = np.where(size > 1, mean_correlation(size, total), 0.5)
        weight = rho / (1 + (size - 1) * rho)
        variance = 1 - size * rho * weight
        return 2 * weight / variance, -np.log(variance) - (1 + weight**2 * total) / variance

    total, view = _view(R, groups, line)
    now, own, rival = cohesion(size, total), groups.labels, view.rival.labels
    rest = total[own] - 2 * view.as_signed - 1
    without = cohesion(size[own] - 1, rest)
    stay = np.where(own < 0, -np.inf, cohesion(size[own], rest + 2 * view.with_own + 1) - without)
    join = cohesion(size[rival] + 1, total[rival] + 2 * view.with_rival + 1) - now[rival]
    join[rival == own] = -np.inf
    target, best = view.own.moved(join > stay, view.rival), np.maximum(join, stay)
    if singletons:
        target.labels[best < 0] = -1
        best = np.maximum(best, 0)
    gains = best - np.where(own < 0, 0 if singletons else -np.inf, now[own] - without)
    return Offer(float(now.sum()), target, gains)


def climb(
    R: Correlations,
    groups: Groups,
    sweep: Callable[[Groups], Offer],
    most: int,
    settled: float = 1e-3,
) -> Groups:
    """Accept the offers of up to `most` sweeps, and empty no community.

    Each gain is that of a move made alone. If the moves undo each other, only the better half is
    made, and so on. The climb ends once only the share `settled` of the features would move.
    """
    offer, share = sweep(groups), 1.0
    for _ in range(most):
        movers = np.flatnonzero(R.active & (offer.gains > 1e-6))
        movers = movers[np.argsort(-offer.gains[movers], kind="stable")]
        movers = movers[: int(share * len(movers))]
        if len(movers) <= settled * R.p:
            break
        moved = groups.moved(movers, offer.target)
        while (empty := np.bincount(moved.labels + 1, minlength=groups.K + 1)[1:] == 0).any():
            moved = moved.moved(np.append(empty, False)[groups.labels], groups)
        if (following := sweep(moved)).value > offer.value:
            groups, offer, share = moved, following, min(2 * share, 1)
        else:
            share /= 2
    return groups
