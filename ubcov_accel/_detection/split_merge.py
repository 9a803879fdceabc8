"""Change the number of communities: spectral bisection splits them, and agglomeration merges them.

Alternating the two also lets a search with a fixed K leave a local optimum.
"""

from collections.abc import Callable

import numpy as np

from .._backend.arrays import indices, namespace, to_host
from .block_model import (
    Assignment,
    CommunityPair,
    DetectionOptions,
    Floats,
    Ints,
    all_pairs,
    cohesion,
    sign_of,
)
from .correlations import Correlations, Profile
from .reassignment import Moves, hill_climb, reassign_by_loading

_EXCHANGES = 8  # the most rounds of splitting and merging
_EXCHANGE_WORK = 1 << 19  # features times communities, for all exchanges after the first
_ROUGH = 0.005  # a trial climb ends once at most this share of the features would move


def split_or_merge_to(
    R: Correlations, assignment: Assignment, K: int, options: DetectionOptions
) -> Assignment:
    """Exactly K communities, which take in every feature unless singletons are allowed."""
    if assignment.K > K:
        assignment = MergeTree(assignment, R.sums(assignment), R.signed, K).cut(K)
    if assignment.K < K:  # The unassigned features are the first to try for a further community.
        labels = np.where(R.active & (assignment.labels < 0), assignment.K, assignment.labels)
        assignment = Assignment(labels, assignment.signs)
    elif not options.singletons:
        nearest = reassign_by_loading(R, assignment, singletons=False)
        assignment = assignment.moved(assignment.labels < 0, nearest)
    while assignment.K < K:
        count = min(K - assignment.K, assignment.K // 2 + 1)
        assignment = _split_best(R, assignment, count, options.rng)
    return assignment


def split_merge_search(
    R: Correlations,
    assignment: Assignment,
    sweep: Callable[[Assignment], Moves],
    value: Callable[[Assignment], float],
    rng: np.random.Generator,
) -> Assignment:
    """Raise `value` by hill climbing, and leave local optima by splitting and then merging to K."""
    K, assignment = assignment.K, hill_climb(R, assignment, sweep, 15, _ROUGH)
    best, count = value(assignment), K // 3 + 1
    for _ in range(min(_EXCHANGES, _EXCHANGE_WORK // (R.p * K) + 1)):
        more = hill_climb(R, _split_best(R, assignment, count, rng), sweep, 4, _ROUGH)
        trial = hill_climb(R, MergeTree(more, R.sums(more), R.signed, K).cut(K), sweep, 10, _ROUGH)
        if (reached := value(trial)) > best:
            assignment, best = trial, reached
        else:
            count = max(2 * count // 3, 1)
    return hill_climb(R, assignment, sweep, 15)


def _split_best(
    R: Correlations, assignment: Assignment, count: int, rng: np.random.Generator
) -> Assignment:
    """Split up to `count` communities, drawn from those that gain most by it."""
    side, halves = spectral_bisection(R, assignment, rng)
    gains = np.abs(halves.loss()) * rng.uniform(0.5, 1, assignment.K)
    gains = np.where(assignment.sizes > 1, gains, -1)
    chosen = np.argsort(-gains, kind="stable")[: min(count, sum(gains >= 0))]
    return split_communities(assignment, side, chosen)


def spectral_bisection(
    R: Correlations, assignment: Assignment, rng: np.random.Generator
) -> tuple[Ints, CommunityPair]:
    """Each feature's side, 0 or 1, in a split of its community, and the K pairs of halves.

    The side is the sign of the block's leading eigenvector orthogonal to the loadings. One power
    iteration serves all communities at once.
    """
    K, labels = assignment.K, assignment.labels
    loadings = community_regressions(R, assignment)[0]
    contrast = rng.normal(size=R.p) * (labels >= 0)

    def dot(first: Floats, second: Floats) -> Floats:
        return np.asarray(np.bincount(labels + 1, first * second)[labels + 1], float)

    for step in range(6):
        if step:
            tiles = R.profile(assignment, weights=contrast)[1]
            contrast = _own_entries(R, tiles, labels) - contrast * R.diagonal / 4
        contrast -= loadings * dot(loadings, contrast) / (dot(loadings, loadings) + 1e-30)
        contrast /= np.sqrt(dot(contrast, contrast)) + 1e-30
    contrast *= assignment.signs
    side, order = (contrast > 0).astype(np.intp), np.lexsort((contrast, labels))
    ends = np.cumsum(np.bincount(labels + 1))
    side[order[ends[1:] - 1]], side[order[ends[:-1]]] = 1, 0  # so that neither side is empty
    halves = np.where(labels < 0, -1, 2 * labels + side)
    size, sums = np.bincount(halves + 1, minlength=2 * K + 1)[1:] * 1.0, np.zeros((2 * K, 2 * K))
    sums[np.ix_(size > 0, size > 0)] = R.sums(Assignment(halves, assignment.signs).compact())
    total, cross, size = np.diagonal(sums), np.diagonal(sums, 1), np.maximum(size, 1)
    return side, CommunityPair(size[::2], total[::2], size[1::2], total[1::2], cross[::2])


def split_communities(assignment: Assignment, side: Ints, chosen: Ints) -> Assignment:
    """Side 1 of each of the `chosen` communities becomes a community."""
    new = np.append(np.arange(assignment.K), -1)
    new[chosen] = assignment.K + np.arange(len(chosen))
    labels = np.where(side == 1, new[assignment.labels], assignment.labels)
    return Assignment(labels, assignment.signs).compact()


def community_regressions(R: Correlations, assignment: Assignment) -> tuple[Floats, Floats]:
    """Each feature's slope on the sum of its community, and its residual standard deviation."""
    if assignment.K == 0:
        return np.zeros(R.p), np.ones(R.p)
    sums, tiles = R.profile(assignment)
    with_own = _own_entries(R, tiles, assignment.labels)
    slopes = with_own / np.maximum(np.diagonal(sums), 1)[assignment.labels]
    return slopes, np.sqrt(np.maximum(1 - slopes * with_own, 0.01))


def _own_entries(R: Correlations, tiles: Profile, own: Ints) -> Floats:
    """Each feature's entry in its `own` column, or zero where that is -1."""
    xp, positions = namespace(R.like), indices(np.maximum(own, 0)[:, None], R.like)
    entries = [xp.take_along_axis(tile, positions[x, :], axis=1) for x, tile in tiles]
    return np.where(own < 0, 0, to_host(xp.concat(entries))[:, 0].astype(float))


class MergeTree:
    """Agglomerative clustering of the `leaves`, from their block sums, down to `fewest`.

    Each step merges the two communities whose merger loses the least likelihood.
    """

    def __init__(self, leaves: Assignment, sums: Floats, signed: bool, fewest: int = 1) -> None:
        self.leaves, size, sums = leaves, leaves.sizes, sums.copy()
        self._merges: list[tuple[int, int, int]] = []
        loss, gone = all_pairs(size, sums, signed).loss(), np.zeros(len(size), bool)
        np.fill_diagonal(loss, np.inf)
        # Each row's least loss is brought up to date only when it comes first.
        least = loss.min(axis=1, initial=np.inf)
        while len(self._merges) < len(size) - fewest:
            kept = int(least.argmin())
            other = int(loss[kept].argmin())
            if loss[kept, other] <= least[kept]:
                self._merges.append((kept, other, int(sign_of(sums[kept, other], signed))))
                _merge(size, sums, *self._merges[-1])
                gone[other] = True
                cross = np.abs(sums[kept]) if signed else sums[kept]
                pairs = CommunityPair(size[kept], sums[kept, kept], size, np.diagonal(sums), cross)
                loss[kept] = loss[:, kept] = np.where(gone, np.inf, pairs.loss())
                loss[other] = loss[:, other] = loss[kept, kept] = least[other] = np.inf
            least[kept] = loss[kept].min()

    def cut(self, K: int) -> Assignment:
        """The partition with K communities, or the leaves if they are fewer."""
        into, flips = np.arange(self.leaves.K), np.ones(self.leaves.K, np.intp)
        for kept, other, flip in reversed(self._merges[: max(self.leaves.K - K, 0)]):
            into[other], flips[other] = into[kept], flips[kept] * flip
        return self.leaves.merged(into, flips)

    def deviances(self, sums: Floats) -> Floats:
        """The gain of the root, and of each split from there down, on held-out block `sums`.

        They add up to the deviance per degree of freedom of a normal model in which the contrast of
        two merged communities depends on the rest only through their sum.
        """
        size, sums, pairs, kept = self.leaves.sizes, sums.copy(), [], 0
        for kept, other, flip in self._merges:
            cross = flip * sums[kept, other]
            pairs.append((size[kept], sums[kept, kept], size[other], sums[other, other], cross))
            _merge(size, sums, kept, other, flip)
        losses = CommunityPair(*np.reshape(pairs[::-1], (-1, 5)).T).loss()
        return np.append(cohesion(size, np.diagonal(sums))[kept : kept + 1], losses)


def _merge(size: Floats, sums: Floats, kept: int, other: int, flip: int) -> None:
    size[kept] += size[other]
    sums[kept] += flip * sums[other]
    sums[:, kept] += flip * sums[:, other]
