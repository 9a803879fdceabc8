"""Batch reassignment, as in k-means: in one sweep, every feature is offered its best community.

A sweep costs one matrix product. A feature's *rival* is the best community other than its own.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array, indices, namespace, to_host
from .block_model import Assignment, Floats, Ints, cohesion, mean_correlation, sign_of
from .correlations import Correlations, Profile, padded_width

_FALSE_MEMBERS = 0.02  # the false discovery rate among the weak members


class Moves(NamedTuple):
    """The result of a sweep: the assignment's value, and each feature's best move and its gain."""

    value: float
    target: Assignment
    gains: Floats


def best_columns(
    R: Correlations, tiles: Profile, own: Ints, slope: Floats, intercept: Floats
) -> tuple[Ints, Floats, Floats]:
    """For each feature, the column other than `own` with the largest slope × entry + intercept.

    With signs, the entry's absolute value counts. Also returns the entries of that column and of
    `own`.
    """
    xp, width = namespace(R.like), padded_width(len(slope))
    slopes = R.beside(np.pad(slope, (0, width - len(slope))))
    intercepts = R.beside(np.pad(intercept, (0, width - len(slope)), constant_values=-np.inf))
    columns = indices(np.arange(width, dtype=np.int32), R.like)
    owners = indices(own.astype(np.int32)[:, None], R.like)
    positions = indices(np.maximum(own, 0)[:, None], R.like)

    def reduce() -> Iterator[tuple[Array, Array, Array]]:
        for features, tile in tiles:
            scores = (xp.abs(tile) if R.signed else tile) * slopes
            scores += intercepts
            scores = xp.where(owners[features, :] == columns, -xp.inf, scores)
            rival = xp.argmax(scores, axis=1, keepdims=True)
            entries = (xp.take_along_axis(tile, x, axis=1) for x in (rival, positions[features, :]))
            yield rival, next(entries), next(entries)

    rivals, with_rival, with_own = (
        to_host(xp.concat(x))[:, 0] for x in zip(*reduce(), strict=True)
    )
    return rivals.astype(np.intp), with_rival.astype(float), with_own.astype(float)


class _Affinities(NamedTuple):
    """Each feature's covariance with the rest of its own community, and with its rival."""

    own: Assignment  # the signs are those that suit each feature best
    with_own: Floats
    as_signed: Floats  # `with_own`, under the signs that the features have now
    rival: Assignment
    with_rival: Floats


def _affinities(
    R: Correlations, assignment: Assignment, line: Callable[[Floats], tuple[Floats, Floats]]
) -> tuple[Floats, _Affinities]:
    """The communities' totals and the features' affinities.

    `line` turns the totals into the slopes and intercepts by which `best_columns` picks the rivals.
    """
    sums, tiles = R.profile(assignment)
    total = np.diagonal(sums)
    rivals, with_rival, with_own = best_columns(R, tiles, assignment.labels, *line(total))
    with_own -= assignment.signs * R.diagonal
    own = Assignment(assignment.labels, sign_of(with_own, R.signed))
    rival = Assignment(rivals, sign_of(with_rival, R.signed))
    as_signed = assignment.signs * with_own
    return total, _Affinities(own, own.signs * with_own, as_signed, rival, rival.signs * with_rival)


def reassign_by_loading(
    R: Correlations,
    assignment: Assignment,
    singletons: bool,
    growing: bool = False,
    fdr: bool = True,
) -> Assignment:
    """Put each feature with the community on whose factor it has the largest loading.

    With `singletons`, a feature stays unassigned unless that community predicts it better than
    independence does, or correlates with it significantly. The prior odds of a community follow its
    size, unless communities are still `growing`. Significance is by Benjamini-Hochberg if `fdr`,
    and otherwise by Bonferroni, because the members of spurious communities would inflate the
    discoveries.
    """
    size = assignment.sizes
    if len(size) == 0:
        return assignment

    def slope(size: Floats, total: Floats, others: Floats) -> Floats:
        # The floor on the correlation allows for the noise in the mean of a few features.
        others = np.maximum(others, 1)
        return 1 / (others * np.sqrt(np.maximum(mean_correlation(size, total), 1 / (others + 1))))

    # A community of one takes no members, or two such features would only swap places.
    closed = np.where(size > 1, 0, -1e9)
    total, affinity = _affinities(R, assignment, lambda total: (slope(size, total, size), closed))
    own, rival = assignment.labels, affinity.rival.labels
    staying = affinity.with_own * slope(size, total, size - 1)[own]
    leaving = affinity.with_rival * slope(size, total, size)[rival]
    leaves = (rival != own) & ((own < 0) | (leaving > staying))
    target = affinity.own.moved(leaves, affinity.rival)
    inside = R.active
    if singletons:
        others = size[target.labels] - ~leaves
        rest = total[target.labels] - ~leaves * (2 * affinity.as_signed + 1)
        shared = np.where(leaves, affinity.with_rival, affinity.with_own)
        gain = R.df * (cohesion(others + 1, rest + 2 * shared + 1) - cohesion(others, rest))
        alone = np.count_nonzero(R.active & (own < 0)) + 1
        odds = 0 if growing else 2 * np.log((others + 1) / alone)
        predicted = (shared > 0) & (gain + odds > 0)
        z = shared * np.sqrt(R.df / np.maximum(rest, np.maximum(others, 1)))
        critical = _critical_z(z[inside & ~predicted], len(size) * (1 + R.signed), fdr)
        inside = inside & (predicted | (z >= critical))
    return Assignment(np.where(inside, target.labels, -1), target.signs).compact()


def _critical_z(z: Floats, K: int, fdr: bool) -> float:
    """The least of these z-scores, each the best of K, that is significant, or else infinity."""
    from scipy.special import ndtr

    z = np.sort(z)[::-1]
    passes = K * ndtr(-z) * len(z) <= _FALSE_MEMBERS * (1 + fdr * np.arange(len(z)))
    return float(z[passes].min(initial=np.inf))


def moves_by_likelihood(R: Correlations, assignment: Assignment, singletons: bool) -> Moves:
    """Each feature's move to the community whose uniform block predicts it best."""
    size = assignment.sizes

    def line(total: Floats) -> tuple[Floats, Floats]:
        # The log-density of a feature given a community is linear in their covariance. That picks
        # the rival with no logarithm for each of the p×K pairs.
        rho = np.where(size > 1, mean_correlation(size, total), 0.5)
        weight = rho / (1 + (size - 1) * rho)
        variance = 1 - size * rho * weight
        return 2 * weight / variance, -np.log(variance) - (1 + weight**2 * total) / variance

    total, affinity = _affinities(R, assignment, line)
    now, own, rival = cohesion(size, total), assignment.labels, affinity.rival.labels
    rest = total[own] - 2 * affinity.as_signed - 1
    without = cohesion(size[own] - 1, rest)
    stay = cohesion(size[own], rest + 2 * affinity.with_own + 1) - without
    stay[own < 0] = -np.inf
    join = cohesion(size[rival] + 1, total[rival] + 2 * affinity.with_rival + 1) - now[rival]
    join[rival == own] = -np.inf
    target, best = affinity.own.moved(join > stay, affinity.rival), np.maximum(join, stay)
    if singletons:
        target.labels[best < 0] = -1
        best = np.maximum(best, 0)
    gains = best - np.where(own < 0, 0 if singletons else -np.inf, now[own] - without)
    return Moves(float(now.sum()), target, gains)


def hill_climb(
    R: Correlations,
    assignment: Assignment,
    sweep: Callable[[Assignment], Moves],
    most: int,
    settled: float = 1e-3,
) -> Assignment:
    """Make the moves of up to `most` sweeps, and empty no community.

    Each gain is that of a move made alone. If the moves together lower the value, only the better
    half of them is tried, and so on. The climb ends once at most the share `settled` of the
    features would move.
    """
    moves, share = sweep(assignment), 1.0
    for _ in range(most):
        movers = np.flatnonzero(R.active & (moves.gains > 1e-6))
        movers = movers[np.argsort(-moves.gains[movers], kind="stable")]
        movers = movers[: int(share * len(movers))]
        if len(movers) <= settled * R.p:
            break
        moved = assignment.moved(movers, moves.target)
        while (empty := np.bincount(moved.labels + 1, minlength=assignment.K + 1)[1:] == 0).any():
            moved = moved.moved(np.append(empty, False)[assignment.labels], assignment)
        if (following := sweep(moved)).value > moves.value:
            assignment, moves, share = moved, following, min(2 * share, 1)
        else:
            share /= 2
    return assignment
