"""Find the communities that the data support: propose, refine, and drop what luck explains."""

from typing import NamedTuple

import numpy as np

from .._backend.progress import progress
from .correlations import (
    Correlations,
    Flags,
    Floats,
    Ints,
    compact,
    count,
    group_sums,
    members,
    sizes,
)
from .likelihood import all_pairs, chance, chance_to_differ, cohesion, link, merge_loss, refine
from .proposals import QUICK_PROBES, sow, subdivide

_MOST_ROUNDS = 30
# The last look for small communities tries every unassigned pair, or this many if there are more.
_THOROUGH_PAIRS = 1 << 27


class Evidence(NamedTuple):
    """How much the evidence counts for when communities are tested."""

    df_to_exist: float  # against independent features
    df_to_differ: float  # against another community
    blur: float = 0  # the fraction by which correlations are shrunk when communities are compared


def search(R: Correlations, df: float, rng: np.random.Generator) -> Ints:
    """Communities and singletons, with their number chosen."""
    p, labels, settled = len(R), np.full(len(R), -1), np.zeros(len(R), bool)
    evidence, thorough, most = Evidence(df, df), False, 0
    for _ in progress(iter(range(_MOST_ROUNDS)), "Search rounds"):
        before, pool = labels.copy(), np.flatnonzero(labels < 0)
        if len(pool) > 1:
            probes = max(QUICK_PROBES, thorough * _THOROUGH_PAIRS // len(pool))
            grown = sow(R if len(pool) == p else R.take(pool), df, p, probes, rng)
            labels[pool] = np.where(grown < 0, -1, grown + count(labels))
        labels = prune(R, labels, evidence)
        settled &= _unchanged(before, labels)
        divided = _divide(R, labels, df, settled, rng)
        labels = prune(R, divided, evidence) if count(divided) > count(labels) else labels
        settled = _unchanged(divided, labels)
        stalled, most = count(labels) <= 1.02 * most, max(most, count(labels))
        if stalled and thorough:
            break
        thorough |= stalled
    return labels


def _unchanged(before: Ints, after: Ints) -> Flags:
    """Whether each feature's community has kept nearly the same members."""
    _, pair, shared = np.unique(
        before * (len(after) + 1) + after, return_inverse=True, return_counts=True
    )
    larger = np.maximum(np.bincount(before + 1)[before + 1], np.bincount(after + 1)[after + 1])
    return np.asarray((before >= 0) & (shared[pair] > 0.97 * larger))


def _divide(
    R: Correlations, labels: Ints, df: float, settled: Flags, rng: np.random.Generator
) -> Ints:
    """Divide communities, and their parts in turn. Those that are `settled` were tried before."""
    labels, K = labels.copy(), count(labels)
    waiting = [group for group in members(labels) if not settled[group].any()]
    while waiting:
        group = waiting.pop()
        if len(group) < 3:
            continue
        parts = subdivide(R if len(group) == len(R) else R.take(group), df, len(R), rng)
        if parts.any():
            labels[group[parts > 0]] = K - 1 + parts[parts > 0]
            K += count(parts) - 1
            waiting += [group[part] for part in members(parts)]
    return labels


def prune(R: Correlations, labels: Ints, evidence: Evidence) -> Ints:
    """Merge, dissolve and refine, until every community is real and unlike every other."""
    labels = _drop_chance(R, labels, evidence)
    for _ in range(10):
        K = count(labels)
        labels = refine(R, labels, evidence.df_to_exist, singletons=True, sweeps=8)
        labels = _drop_chance(R, labels, evidence)
        if count(labels) == K:
            break
    return labels


def _drop_chance(R: Correlations, labels: Ints, evidence: Evidence) -> Ints:
    labels = compact(labels)
    size, blocks = sizes(labels), R.between(labels)
    while len(size) > 1:
        pairs = all_pairs(size, (1 - evidence.blur) * blocks + evidence.blur * np.diag(size))
        # Sizes repeat, and the logarithms of factorials are slow.
        distinct, index = np.unique(size, return_inverse=True)
        luck = chance_to_differ(distinct[:, None], distinct, len(R))[np.ix_(index, index)]
        ratio = evidence.df_to_differ * (merge_loss(*pairs) + link(*pairs)) / luck
        labels, blocks = merge(labels, blocks, ratio, below=1, most=len(size))
        if len(blocks) == len(size):
            break
        size = sizes(labels)
    deviance = evidence.df_to_exist * cohesion(size, np.diagonal(blocks))
    return only(labels, deviance > chance(size, len(R)))


def only(labels: Ints, kept: Flags) -> Ints:
    """Dissolve the communities that are not `kept`."""
    return compact(np.where(np.append(kept, False)[labels], labels, -1))


def merge(
    labels: Ints, blocks: Floats, cost: Floats, below: float, most: int
) -> tuple[Ints, Floats]:
    """Unite up to `most` of the cheapest disjoint pairs. Returns the new labels and block sums."""
    cost = np.minimum(cost, cost.T)
    np.fill_diagonal(cost, np.inf)
    own, partner = np.arange(len(cost)), cost.argmin(axis=1)
    price = cost[own, partner]
    first = np.flatnonzero((partner[partner] == own) & (own < partner) & (price < below))
    first = first[np.argsort(price[first], kind="stable")[:most]]
    own[partner[first]] = first
    into = compact(own)
    K = count(into)
    return np.append(into, -1)[labels], group_sums(group_sums(blocks, into, K).T, into, K)
