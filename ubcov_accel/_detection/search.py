"""Find the finest communities that the data support: propose new ones, let them grow, and prune."""

import numpy as np

from .._backend.progress import progress
from .correlations import Correlations
from .groups import Flags, Floats, Groups, sign_of
from .likelihood import Pair, all_pairs, chance, cohesion
from .proposals import divided, found, halve
from .sweeps import by_direction

_MOST_ROUNDS = 16
_PROBES = 192
_MOST_PROBES = 3072
_THOROUGH_PAIRS = 1 << 25  # of probes and features, in a thorough look for small communities
_ENOUGH = 128  # communities, beyond which the search goes on only while they explain much more
_MOST = 4096
_FEW_FEATURES = 2048  # so that a second thorough round costs little
_OWN_SHARE = 0.08  # of its correlation, which a community must not owe to another's factor


def search(R: Correlations, rng: np.random.Generator, whole: bool = True) -> Groups:
    """Communities that are real and unlike each other, and singletons.

    Once a round finds little, the next is thorough: it also tries to halve each community,
    and takes more probes. If that finds little too, the search ends. Unless R is from the `whole`
    of the rows, the search only serves to choose K, and takes less trouble over the finest detail.
    """
    groups, best, fit, thorough = Groups.unassigned(R.p), Groups.unassigned(R.p), 0.0, False
    patience = 2 if whole and R.p <= _FEW_FEATURES else 1
    for _ in progress(range(_MOST_ROUNDS), "Search rounds"):
        probes = max(
            _PROBES, groups.K, whole * thorough * min(_THOROUGH_PAIRS // R.p, _MOST_PROBES)
        )
        if thorough and groups.K:
            side, halves = halve(R, groups, rng)
            evidence = _evidence(R, halves)
            groups = divided(groups, side, np.flatnonzero((evidence > 0.6) & (evidence < np.inf)))
        groups = found(R, groups, probes, max(24, groups.K), rng)
        for sweep in range(4):
            groups = by_direction(R, groups, singletons=True, growing=sweep < 3, weak=False)
        groups, sums = prune(R, groups)
        growth = (now := float(cohesion(groups.sizes, np.diagonal(sums)).sum())) / (fit or 1e-9)
        more = groups.K / max(best.K, 0.5)
        little = more <= 1 or (more < 1.1 and growth < 1.01)
        if growth > 1 or more > 1:
            best, fit = groups, now
        rich = _ENOUGH / (2 - whole) < groups.K and not little and growth**3 < more
        patience -= thorough and little
        if rich or groups.K > _MOST or not patience:
            break
        thorough = little or thorough
    for _ in range(3):
        best = by_direction(R, best, singletons=True)
    return prune(R, best)[0]


def _evidence(R: Correlations, pairs: Pair) -> Floats:
    """How clearly two communities differ. Below 1, luck or uneven loadings may have parted them."""
    # Two parts of a community had about four times their own number to be chosen from.
    among = np.minimum(4 * (pairs.size + pairs.other_size), np.count_nonzero(R.active))
    luck = chance(np.minimum(pairs.size, pairs.other_size), among) / R.df
    loss, (share, beyond) = pairs.loss() / luck, pairs.own_share()
    real = _is_real(R, pairs.size, pairs.total)
    other = _is_real(R, pairs.other_size, pairs.other_total)
    # Weak groups have little beyond any other's factor, but that makes them no part of it.
    by_factor = np.minimum(loss, np.minimum(beyond / luck, share / _OWN_SHARE))
    evidence = np.where(real & (share < 0.75), by_factor, loss)
    # A group that may be luck would only dilute a real one.
    return np.where(real == other, evidence, np.inf)


def _is_real(R: Correlations, size: Floats, total: Floats) -> Flags:
    """Whether luck would rarely give any set of that size such a total."""
    return R.df * cohesion(size, total) > chance(size, int(np.count_nonzero(R.active)), R.signed)


def prune(R: Correlations, groups: Groups) -> tuple[Groups, Floats]:
    """Unite communities that luck may have parted, and dissolve those that it may have made.

    Also returns the block sums of those that remain.
    """
    sums = R.sums(groups)
    while groups.K > 1:
        each, evidence = np.arange(groups.K), _evidence(R, all_pairs(groups.sizes, sums, R.signed))
        evidence = np.minimum(evidence, evidence.T)
        np.fill_diagonal(evidence, np.inf)
        partner = evidence.argmin(axis=1)
        joins = (partner[partner] == each) & (partner < each) & (evidence[each, partner] < 1)
        if not joins.any():
            break
        flips = np.where(joins, sign_of(sums[each, partner], R.signed), 1)
        groups = groups.merged(np.where(joins, partner, each), flips)
        for _ in ("rows", "columns"):
            sums[partner[joins]] += flips[joins, None] * sums[joins]
            sums = sums[~joins].T
    real = _is_real(R, groups.sizes, np.diagonal(sums))
    return groups.only(real), sums[np.ix_(real, real)]
