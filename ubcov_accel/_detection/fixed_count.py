"""Exactly K communities, from those that the search found."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .correlations import Correlations
from .curve import agreement
from .groups import Groups
from .likelihood import cohesion
from .proposals import divided, halve
from .standardising import RobustRows
from .sweeps import Offer, by_direction, by_likelihood, climb
from .tree import Tree
from .validation import held_out_deviance

_EXCHANGES = 8
_EXCHANGE_WORK = 1 << 19  # features times communities, for all exchanges after the first
_ROUGH = 0.005


def with_count(
    R: Correlations, groups: Groups, K: int, singletons: bool, rng: np.random.Generator
) -> Groups:
    """Unite or halve communities until there are K. Features stay out with `singletons`."""
    if groups.K > K:
        groups = Tree(groups, R.sums(groups), R.signed, K).cut(K)
    if groups.K < K:  # The unassigned features are the first to try for a further community.
        groups = Groups(
            np.where(R.active & (groups.labels < 0), groups.K, groups.labels), groups.signs
        )
    elif not singletons:
        groups = groups.moved(groups.labels < 0, by_direction(R, groups, singletons=False))
    while groups.K < K:
        groups = _halved(R, groups, min(K - groups.K, groups.K // 2 + 1), rng)
    return groups


def _halved(R: Correlations, groups: Groups, count: int, rng: np.random.Generator) -> Groups:
    """Halve up to `count` communities, drawn from those that gain most by it."""
    side, halves = halve(R, groups, rng)
    worth = np.where(groups.sizes > 1, np.abs(halves.loss()) * rng.uniform(0.5, 1, groups.K), -1)
    return divided(groups, side, np.argsort(-worth, kind="stable")[: min(count, sum(worth >= 0))])


def improved(
    R: Correlations,
    groups: Groups,
    sweep: Callable[[Groups], Offer],
    value: Callable[[Groups], float],
    rng: np.random.Generator,
) -> Groups:
    """Climb by sweeps, and leave local optima by halving some communities and uniting others."""
    K, groups = groups.K, climb(R, groups, sweep, 15, _ROUGH)
    best, count = value(groups), K // 3 + 1
    for _ in range(min(_EXCHANGES, _EXCHANGE_WORK // (R.p * K) + 1)):
        more = climb(R, _halved(R, groups, count, rng), sweep, 4, _ROUGH)
        trial = climb(R, Tree(more, R.sums(more), R.signed, K).cut(K), sweep, 10, _ROUGH)
        if (reached := value(trial)) > best:
            groups, best = trial, reached
        else:
            count = max(2 * count // 3, 1)
    return climb(R, groups, sweep, 15)


def clarity(halves: list[Correlations], groups: Groups) -> float:
    """How well two halves of the rows agree on the members, when each starts from `groups`."""
    inside = groups.labels >= 0
    if not halves or not inside.any():
        return 1.0
    kept = [_directed(half, groups, False, 4) for half in halves]
    return agreement(*(Groups(x.labels[inside], x.signs[inside]) for x in kept))[0]


def finished(
    table: RobustRows,
    R: Correlations,
    halves: list[Correlations],
    groups: Groups,
    given: bool,
    singletons: bool,
    rng: np.random.Generator,
) -> Groups:
    """The communities after sweeps by direction or by likelihood, whichever predicts better.

    The likelihood also sorts features by how closely they follow their factor. That usually pays,
    but not where closeness is a matter of which features had an outlier in these rows. So both
    are tried on each half of the rows, and judged on the other. A `given` K ends on the plain
    correlations, as a fit does, because new rows have extreme values too.
    """

    def sweep(R: Correlations) -> Callable[[Groups], Offer]:
        return lambda groups: by_likelihood(R, groups, singletons)

    losses = np.zeros(2)
    for i, half in enumerate(halves):
        candidates = [_directed(half, groups, singletons, 4), climb(half, groups, sweep(half), 6)]
        losses += held_out_deviance(table, i, candidates)
    if losses[0] < losses[1]:
        return _directed(R, groups, singletons, 8)
    groups = improved(R, groups, sweep(R), partial(_deviance, R), rng)
    if given and (plain := table.plain_correlations()):
        plain.signed, plain.active = R.signed, R.active
        groups = improved(plain, groups, sweep(plain), partial(_deviance, plain), rng)
    return groups


def _directed(R: Correlations, groups: Groups, singletons: bool, sweeps: int) -> Groups:
    """Sweep by direction, unless that would empty a community."""
    for _ in range(sweeps):
        if (following := by_direction(R, groups, singletons)).K < groups.K:
            break
        groups = following
    return groups


def _deviance(R: Correlations, groups: Groups) -> float:
    """The whole model's deviance per degree of freedom, with the links shrunk as K nears df."""
    sums = R.sums(groups)
    total, shrink = np.diagonal(sums), 1 / (1 + groups.K / R.df)
    links = shrink * sums / np.sqrt(np.outer(*[np.maximum(total, 1e-3)] * 2))
    np.fill_diagonal(links, 1)
    return float(cohesion(groups.sizes, total).sum() - np.linalg.slogdet(links)[1])
