"""Find the finest communities that the data support: seed new ones, let them grow, and prune."""

import numpy as np

from .._backend.arrays import indices, namespace
from .._backend.progress import progress
from .block_model import (
    Assignment,
    CommunityPair,
    Flags,
    Floats,
    Ints,
    all_pairs,
    chance_deviance,
    cohesion,
    sign_of,
)
from .correlations import Correlations, Profile, padded_width
from .reassignment import best_columns, reassign_by_loading
from .split_merge import community_regressions, spectral_bisection, split_communities

_MOST_ROUNDS = 16
_PROBES, _MOST_PROBES = 192, 3072  # features that a round tries as seeds of new communities
_THOROUGH_PAIRS = 1 << 25  # probes times features, in a thorough round
_MANY_COMMUNITIES = 128  # beyond this, the search goes on only while new ones explain much more
_MOST_COMMUNITIES = 4096
_CHEAP_FEATURES = 2048  # with no more features, a second thorough round costs little
_OWN_SHARE = 0.08  # the share of its correlation that a community must not owe to another's factor
_SMALL_SIZE = 8


def greedy_search(R: Correlations, rng: np.random.Generator, whole: bool = True) -> Assignment:
    """Communities that are significant and distinct from each other, and singletons.

    Once a round finds little, the next is thorough: it also tries to split each community, and
    takes more probes. If that finds little too, the search ends. Unless R is from the `whole` of
    the rows, the search only serves to choose K, so it takes fewer probes and ends sooner.
    """
    assignment = best = Assignment.unassigned(R.p)
    fit, thorough = 0.0, False
    patience = 2 if whole and R.p <= _CHEAP_FEATURES else 1
    for _ in progress(range(_MOST_ROUNDS), "Search rounds"):
        probes = max(_PROBES, assignment.K)
        if whole and thorough:
            probes = max(probes, min(_THOROUGH_PAIRS // R.p, _MOST_PROBES))
        if thorough and assignment.K:
            side, halves = spectral_bisection(R, assignment, rng)
            evidence = _separation(R, halves)
            promising = np.flatnonzero((evidence > 0.6) & (evidence < np.inf))
            assignment = split_communities(assignment, side, promising)
        assignment = _seed_communities(R, assignment, probes, max(24, assignment.K), rng)
        for sweep in range(4):
            assignment = reassign_by_loading(R, assignment, True, growing=sweep < 3, fdr=False)
        assignment, sums = _prune(R, assignment)
        growth = (now := float(cohesion(assignment.sizes, np.diagonal(sums)).sum())) / (fit or 1e-9)
        more = assignment.K / max(best.K, 0.5)
        little = more <= 1 or (more < 1.1 and growth < 1.01)
        if growth > 1 or more > 1:
            best, fit = assignment, now
        many = assignment.K * (1 if whole else 2) > _MANY_COMMUNITIES
        diminishing = many and not little and growth**3 < more
        patience -= thorough and little
        if diminishing or assignment.K > _MOST_COMMUNITIES or not patience:
            break
        thorough = little or thorough
    for _ in range(3):
        best = reassign_by_loading(R, best, singletons=True)
    return _prune(R, best)[0]


def _separation(R: Correlations, pairs: CommunityPair) -> Floats:
    """How clearly two communities differ. Below 1, chance or uneven loadings may explain it."""
    # The bound assumes that the two were selected from about four times as many features.
    among = np.minimum(4 * (pairs.size + pairs.other_size), np.count_nonzero(R.active))
    by_chance = chance_deviance(np.minimum(pairs.size, pairs.other_size), among) / R.df
    loss, (share, beyond) = pairs.loss() / by_chance, pairs.unshared_correlation()
    significant = _is_significant(R, pairs.size, pairs.total)
    other = _is_significant(R, pairs.other_size, pairs.other_total)
    # The test of a common factor is for significant communities alone. A weak one has little
    # correlation beyond any other's factor, even where it does not share that factor.
    by_factor = np.minimum(loss, np.minimum(beyond / by_chance, share / _OWN_SHARE))
    evidence = np.where(significant & (share < 0.75), by_factor, loss)
    # Merging a significant community with one that may be noise would only dilute it.
    return np.where(significant == other, evidence, np.inf)


def _is_significant(R: Correlations, size: Floats, total: Floats) -> Flags:
    """Whether chance would rarely give any set of that size such a total."""
    n_active = int(np.count_nonzero(R.active))
    return R.df * cohesion(size, total) > chance_deviance(size, n_active, R.signed)


def _prune(R: Correlations, assignment: Assignment) -> tuple[Assignment, Floats]:
    """Merge the communities that are not clearly separate, and dissolve the insignificant ones.

    Also returns the block sums of those that remain.
    """
    sums = R.sums(assignment)
    while assignment.K > 1:
        each = np.arange(assignment.K)
        evidence = _separation(R, all_pairs(assignment.sizes, sums, R.signed))
        evidence = np.minimum(evidence, evidence.T)
        np.fill_diagonal(evidence, np.inf)
        partner = evidence.argmin(axis=1)
        joins = (partner[partner] == each) & (partner < each) & (evidence[each, partner] < 1)
        if not joins.any():
            break
        flips = np.where(joins, sign_of(sums[each, partner], R.signed), 1)
        assignment = assignment.merged(np.where(joins, partner, each), flips)
        for _ in ("rows", "columns"):
            sums[partner[joins]] += flips[joins, None] * sums[joins]
            sums = sums[~joins].T
    significant = _is_significant(R, assignment.sizes, np.diagonal(sums))
    return assignment.only(significant), sums[np.ix_(significant, significant)]


def _seed_communities(
    R: Correlations, assignment: Assignment, n_probes: int, most: int, rng: np.random.Generator
) -> Assignment:
    """Start up to `most` further communities, each from a random feature and its followers.

    The random features are the *probes*. A feature follows the probe with which it correlates most
    once each is regressed on its own community. So one rule finds new communities among the
    unassigned features and inside the existing communities.
    """
    K, labels = assignment.K, assignment.labels
    slopes, spread = community_regressions(R, assignment)
    odds = R.active * spread**4 / rng.exponential(size=R.p)
    probes = np.argsort(-odds, kind="stable")[: min(n_probes, np.count_nonzero(odds))]
    if len(probes) < 2:
        return assignment
    own = np.full(R.p, -1)
    own[probes] = np.arange(len(probes))
    tiles = _residual_profile(R, assignment, probes, slopes)
    leader, partial, _ = best_columns(R, tiles, own, 1 / spread[probes], np.zeros(len(probes)))
    signs = sign_of(partial, R.signed)
    partial *= R.active * signs / (spread * spread[probes][leader])
    # The residuals within a community correlate negatively by construction, so that is no evidence.
    opposed = signs * assignment.signs != assignment.signs[probes][leader]
    partial[opposed & (labels >= 0) & (labels == labels[probes][leader])] = 0

    closest = np.full(len(probes), 1e-9)
    np.maximum.at(closest, leader, partial)
    excess = R.df * partial**2 - 2 * np.log(len(probes))
    follows = (partial > 0.6 * closest[leader]) & ((excess > 0) | (partial == closest[leader]))
    # A small community may not survive the loss of a member, so that takes stronger evidence.
    small = np.append(assignment.sizes <= _SMALL_SIZE, False)[labels]
    follows &= ~(small | small[probes][leader]) | (excess > 2 * np.log(R.p))
    evidence = np.bincount(leader, follows * np.maximum(excess, partial), len(probes))
    new, free = Assignment(labels.copy(), assignment.signs.copy()), np.ones(R.p, bool)
    followers = np.flatnonzero(follows)
    for i in np.argsort(-evidence, kind="stable"):
        members = followers[(leader[followers] == i) & free[followers]]
        if free[probes[i]] and len(members):
            new.signs[members], new.signs[probes[i]] = signs[members], 1
            members = np.append(members, probes[i])
            new.labels[members], free[members] = K, False
            if (K := K + 1) == assignment.K + most:
                break
    return new.compact()


def _residual_profile(
    R: Correlations, assignment: Assignment, probes: Ints, slopes: Floats
) -> Profile:
    """The covariances of all features' residuals with those of the probes."""
    xp, K, labels = namespace(R.like), padded_width(assignment.K), np.maximum(assignment.labels, 0)
    probes = np.resize(probes, padded_width(len(probes)))
    members = R.members(
        np.append(labels, K + np.arange(len(probes))),
        np.append(np.arange(R.p), probes),
        np.append(assignment.signs * (assignment.labels >= 0), np.ones(len(probes))),
        K + len(probes),
    )
    homes, weights = indices(labels[probes], R.like), R.beside(slopes[probes])
    with_sums, tiles = R.multiply(
        members, K, lambda x: x[:, K:] - xp.take(x, homes, axis=1) * weights
    )
    own, own_slopes = indices(labels, R.like), R.beside(slopes[:, None])
    for x, tile in tiles:
        yield x, tile - xp.take(with_sums, own[x], axis=0) * own_slopes[x, :]
