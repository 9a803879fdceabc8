"""Candidates for new communities: the followers of single features, and halves of old ones."""

import numpy as np

from .._backend.arrays import indices, namespace
from .correlations import Correlations, Tiles, best_columns, own_entries, padded
from .groups import Floats, Groups, Ints, sign_of
from .likelihood import Pair

_SMALL = 8


def found(
    R: Correlations, groups: Groups, n_probes: int, most: int, rng: np.random.Generator
) -> Groups:
    """Found up to `most` further communities, each of a random feature and its followers.

    A feature follows the *probe* with which it correlates most once each is regressed on its own
    community. So the unassigned features, and the parts of communities, are looked at alike.
    """
    K, labels = groups.K, groups.labels
    slopes, spread = _regressions(R, groups)
    odds = R.active * spread**4 / rng.exponential(size=R.p)
    probes = np.argsort(-odds, kind="stable")[: min(n_probes, np.count_nonzero(odds))]
    if len(probes) < 2:
        return groups
    own = np.full(R.p, -1)
    own[probes] = np.arange(len(probes))
    tiles = _residual_profile(R, groups, probes, slopes)
    leader, partial, _ = best_columns(R, tiles, own, 1 / spread[probes], np.zeros(len(probes)))
    signs = sign_of(partial, R.signed)
    partial *= R.active * signs / (spread * spread[probes][leader])
    # The residuals of one community oppose each other by construction.
    opposed = signs * groups.signs != groups.signs[probes][leader]
    partial[opposed & (labels >= 0) & (labels == labels[probes][leader])] = 0

    closest = np.full(len(probes), 1e-9)
    np.maximum.at(closest, leader, partial)
    excess = R.df * partial**2 - 2 * np.log(len(probes))
    follows = (partial > 0.6 * closest[leader]) & ((excess > 0) | (partial == closest[leader]))
    # A small community may not survive the loss of a member, so it gives none up on a chance.
    small = np.append(groups.sizes <= _SMALL, False)[labels]
    follows &= ~(small | small[probes][leader]) | (excess > 2 * np.log(R.p))
    worth = np.bincount(leader, follows * np.maximum(excess, partial), len(probes))
    new, free = Groups(labels.copy(), groups.signs.copy()), np.ones(R.p, bool)
    followers = np.flatnonzero(follows)
    for i in np.argsort(-worth, kind="stable"):
        members = followers[(leader[followers] == i) & free[followers]]
        if free[probes[i]] and len(members):
            new.signs[members], new.signs[probes[i]] = signs[members], 1
            members = np.append(members, probes[i])
            new.labels[members], free[members] = K, False
            if (K := K + 1) == groups.K + most:
                break
    return new.compact()


def _regressions(R: Correlations, groups: Groups) -> tuple[Floats, Floats]:
    """Each feature's slope on the sum of its community, and the spread that is left."""
    if groups.K == 0:
        return np.zeros(R.p), np.ones(R.p)
    sums, tiles = R.profile(groups)
    with_own = own_entries(R, tiles, groups.labels)
    slopes = with_own / np.maximum(np.diagonal(sums), 1)[groups.labels]
    return slopes, np.sqrt(np.maximum(1 - slopes * with_own, 0.01))


def _residual_profile(R: Correlations, groups: Groups, probes: Ints, slopes: Floats) -> Tiles:
    """The covariances of all features' residuals with those of the probes."""
    xp, K, labels = namespace(R.like), padded(groups.K), np.maximum(groups.labels, 0)
    probes = np.resize(probes, padded(len(probes)))
    members = R.members(
        np.append(labels, K + np.arange(len(probes))),
        np.append(np.arange(R.p), probes),
        np.append(groups.signs * (groups.labels >= 0), np.ones(len(probes))),
        K + len(probes),
    )
    homes, weights = indices(labels[probes], R.like), R.beside(slopes[probes])
    with_sums, tiles = R.multiply(
        members, K, lambda x: x[:, K:] - xp.take(x, homes, axis=1) * weights
    )
    own, own_slopes = indices(labels, R.like), R.beside(slopes[:, None])
    for x, tile in tiles:
        yield x, tile - xp.take(with_sums, own[x], axis=0) * own_slopes[x, :]


def halve(R: Correlations, groups: Groups, rng: np.random.Generator) -> tuple[Ints, Pair]:
    """Each feature's side, 0 or 1, of the leading contrast in its community, and the K pairs.

    One power iteration serves all communities at once.
    """
    K, labels = groups.K, groups.labels
    loadings, contrast = _regressions(R, groups)[0], rng.normal(size=R.p) * (labels >= 0)

    def dot(first: Floats, second: Floats) -> Floats:
        return np.asarray(np.bincount(labels + 1, first * second)[labels + 1], float)

    for step in range(6):
        if step:
            tiles = R.profile(groups, weights=contrast)[1]
            contrast = own_entries(R, tiles, labels) - contrast * R.diagonal / 4
        contrast -= loadings * dot(loadings, contrast) / (dot(loadings, loadings) + 1e-30)
        contrast /= np.sqrt(dot(contrast, contrast)) + 1e-30
    contrast *= groups.signs
    side, order = (contrast > 0).astype(np.intp), np.lexsort((contrast, labels))
    ends = np.cumsum(np.bincount(labels + 1))
    side[order[ends[1:] - 1]], side[order[ends[:-1]]] = 1, 0  # so that neither side is empty
    halves = np.where(labels < 0, -1, 2 * labels + side)
    size, sums = np.bincount(halves + 1, minlength=2 * K + 1)[1:] * 1.0, np.zeros((2 * K, 2 * K))
    sums[np.ix_(size > 0, size > 0)] = R.sums(Groups(halves, groups.signs).compact())
    total, size = np.diagonal(sums), np.maximum(size, 1)
    return side, Pair(size[::2], total[::2], size[1::2], total[1::2], np.diagonal(sums, 1)[::2])


def divided(groups: Groups, side: Ints, chosen: Ints) -> Groups:
    """Side 1 of each of the `chosen` communities becomes a community."""
    new = np.append(np.arange(groups.K), -1)
    new[chosen] = groups.K + np.arange(len(chosen))
    return Groups(np.where(side == 1, new[groups.labels], groups.labels), groups.signs).compact()
