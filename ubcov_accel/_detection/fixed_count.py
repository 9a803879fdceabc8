"""Reach a number of communities that the user gives, from those that the search found."""

import numpy as np

from .correlations import Correlations, Floats, Ints, count, group_sums, members, sizes, tiles
from .likelihood import advance, all_pairs, cohesion, link, merge_loss, refine
from .misfit import misfit
from .proposals import bisect
from .search import merge, only

_RESTARTS = 40
_RESTART_WORK = 1 << 29  # in entries of R's values, times communities
_MATERIAL_GAIN = 0.02


def with_count(
    R: Correlations, labels: Ints, K: int, df: float, singletons: bool, rng: np.random.Generator
) -> Ints:
    """Exactly K communities. Features stay unassigned only with `singletons`."""
    if count(labels) < K:
        labels = _split_up(R, assign_all(R, labels), K, df, rng)
        return refine(R, labels, df, singletons=singletons, keep=True, prior=singletons)
    if count(labels) > K:
        labels = _merge_down(R, labels, K)
        if singletons:
            labels = refine(R, labels, df, singletons=True, keep=True)
        inside = np.flatnonzero(labels >= 0)
        part = R if len(inside) == len(R) else R.take(inside)
        likeliest = refine(part, labels[inside], df, singletons=False, keep=True)
        fits = misfit(part, likeliest, df, rng)[0] > 0.8 * df
        labels[inside] = likeliest if fits else _least_squares(part, likeliest, rng)
    return labels if singletons else assign_all(R, labels)


def assign_all(R: Correlations, labels: Ints) -> Ints:
    """Put each unassigned feature with the community whose sum it is most correlated with."""
    if count(labels) == 0:
        return np.zeros_like(labels)
    sums = group_sums(R.values, labels, count(labels))
    sums /= np.sqrt(np.maximum(R.within(sums, labels), 1))[:, None]
    nearest = [R.against(sums, part).argmax(axis=1) for part in tiles(len(R), len(sums))]
    return np.where(labels < 0, np.concatenate(nearest), labels)


def _merge_down(R: Correlations, labels: Ints, K: int) -> Ints:
    """Unite or dissolve communities, whichever loses less likelihood."""
    blocks = R.between(labels)
    while (spare := len(blocks) - K) > 0:
        size = sizes(labels)
        worth = cohesion(size, np.diagonal(blocks))
        loss = merge_loss(*all_pairs(size, blocks))
        labels, blocks = merge(labels, blocks, loss, below=worth.min(), most=max(1, spare // 4))
        if len(blocks) == len(size):
            kept = np.arange(len(size)) != worth.argmin()
            labels, blocks = only(labels, kept), blocks[np.ix_(kept, kept)]
    return labels


def _split_up(R: Correlations, labels: Ints, K: int, df: float, rng: np.random.Generator) -> Ints:
    """Halve the community that gains most by it, until there are K."""

    def offer(group: Ints) -> tuple[float, Ints, Ints]:
        if len(group) == 1:
            return -np.inf, group, group
        part = R.take(group)
        side = bisect(part, df, rng)
        pairs = all_pairs(sizes(side), part.between(side))
        return (merge_loss(*pairs) + link(*pairs))[0, 1], group[side == 0], group[side == 1]

    offers = [offer(group) for group in members(labels)]
    for new in range(len(offers), K):
        _, staying, leaving = offers.pop(int(np.argmax([gain for gain, _, _ in offers])))
        labels[leaving] = new
        offers += [offer(staying), offer(leaving)]
    return labels


def _least_squares(R: Correlations, likeliest: Ints, rng: np.random.Generator) -> Ints:
    """The blocks that come closest to R, if they are materially closer than the likeliest.

    With fewer communities than the data hold, the model is only an approximation. The likelihood
    then spends them on the tightest groups, while the fit, which averages blocks, is least squares.
    """
    K = count(likeliest)
    best, explained = _descend(R, likeliest)
    for _ in range(min(_RESTARTS, _RESTART_WORK // (R.values.size * K))):
        # Move one community elsewhere: disband it, and found it anew around a random feature.
        k, founder = rng.integers(K), rng.integers(len(R))
        start = assign_all(R, only(best, np.arange(K) != k))
        closeness = R.against(R.values[[founder]])[:, 0]
        start[np.argsort(-closeness, kind="stable")[: 1 + rng.integers(len(R) // K)]] = K - 1
        if sizes(start, K).all() and (found := _descend(R, start))[1] > explained:
            best, explained = found
    before = _averages(R, likeliest)[1]
    return best if explained - before > _MATERIAL_GAIN * (R.squares() - before) else likeliest


def _averages(R: Correlations, labels: Ints) -> tuple[Floats, float]:
    """The block averages of R off its diagonal, and the sum of squares that they explain."""
    size = sizes(labels)
    sums = R.between(labels) - np.diag(size)
    averages = sums / np.maximum(np.outer(size, size) - np.diag(size), 1)
    return averages, float(np.vdot(averages, sums))


def _descend(R: Correlations, labels: Ints) -> tuple[Ints, float]:
    """Move each feature to the community whose row of averages is closest to its own row of R."""
    K = count(labels)
    averages, explained = _averages(R, labels)

    def improves(moved: Ints) -> bool:
        nonlocal averages, explained
        if not sizes(moved, K).all() or (new := _averages(R, moved))[1] <= explained:
            return False
        averages, explained = new
        return True

    for _ in range(30):
        size, targets, gains = sizes(labels), np.empty_like(labels), np.empty(len(R))
        expected = averages @ group_sums(R.values, labels, K)
        for part in tiles(len(R), K):
            own = averages[labels[part]]
            # The terms in `own` take the feature's correlation with itself out of its row.
            scores = 2 * (R.against(expected, part) - own) - (averages**2 @ size - own**2)
            targets[part] = scores.argmax(axis=1)
            gains[part] = scores.max(axis=1) - scores[np.arange(len(own)), labels[part]]
        if (moved := advance(labels, targets, gains * (size[labels] > 1), improves)) is None:
            break
        labels = moved
    return labels, explained
