"""Benjamini and Hochberg's procedure over all pairs of communities, in memory that is not K×K.

The procedure finds the R pairs with p ≤ R α / m, for the largest such R among m pairs. A test's
screen bounds each p-value from below, and so bounds R from above. The first sweep therefore counts
the pairs that pass a few levels, and keeps those that pass the last. If links are few, the counts
prove that no other pair can be found, and only the kept ones are tested. Otherwise a second sweep
tests every pair that might be. Their scores are then tallied in bins. Where a bin could decide the
total or a listed q-value, a third sweep fills in its scores, so the answer is always exact.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._backend.arrays import Array
from .._backend.memory import ALWAYS_FITS, free_memory, require_memory
from .._backend.sharing import share
from .._backend.types import HostFloats
from .._estimators.entries import Entries
from .._estimators.pair_sweep import NO_PAIRS, Indices, Pairs, Sweep, Tiles, joined

KEPT = 1 << 22  # pairs that the first sweep may keep; a quarter of that many pass by chance
EXACT = 1 << 20  # for more scores than this, a further sweep is quicker than all their p-values
_MOST_LEVELS = 16
_PAIRS_A_TASK = 1 << 12
_BIN = 1 << 40  # in the bits of a float64, so that 4,096 bins span a factor of two
_BYTES_A_LINK = 250  # at the peak, with the frame that users will make
_BYTES_A_CANDIDATE = 100  # while the pairs that were tested are sorted


class PairTest(Protocol):
    """A test of each pair. Its *score* is not negative, and rises as the p-value falls."""

    sweep: Sweep

    def level(self, p_value: float) -> float:
        """The size that the sweep's product must pass for a pair to have this p-value or less."""

    def scores(self, columns: Indices, at: Entries) -> Array:
        """The `Formula` of the scores."""

    def p_values(self, scores: HostFloats) -> HostFloats:
        """The p-values that have these scores."""


class Discoveries(NamedTuple):
    """The listed pairs from the strongest down, with their p-values, and the number found."""

    pairs: Pairs
    q_values: HostFloats
    total: int


class _Tally(NamedTuple):
    """Distinct scores in ascending order, and how many pairs have each."""

    scores: HostFloats
    counts: Indices


def discover(test: PairTest, fdr: float, top: int | None, cluster: Any) -> Discoveries:
    """The pairs with q ≤ `fdr`, or the `top` strongest of them. `cluster` is a Dask client."""
    sweep, m = test.sweep, test.sweep.n_pairs
    if m == 0:
        return Discoveries(NO_PAIRS, np.empty(0), 0)
    _foresee(test, fdr, top)
    cut, most, kept = _screen(test, fdr, cluster)
    if kept is None:
        tasks, source = sweep.tasks(), functools.partial(_screened, sweep, test.level(cut))
        run = functools.partial(_test_all, test, source, tasks, top, cluster)
    else:
        run = functools.partial(_test_all, test, joined, kept, top, None)
    binned = top is not None and most > EXACT
    best, tally = run(np.empty(0, np.int64) if binned else None)
    if binned and len(undecided := _undecided_bins(test, best, tally, fdr)):
        best, tally = run(undecided)
    ranks = np.cumsum(tally.counts[::-1])[::-1]
    p_values = test.p_values(tally.scores)
    q_values = np.minimum.accumulate(p_values * (m / ranks))
    total = int(ranks[q_values <= fdr].max(initial=0))
    best = best.where(slice(total))
    _require_room(len(best.values))
    places = np.searchsorted(tally.scores, best.values)
    return Discoveries(best._replace(values=p_values[places]), q_values[places], total)


def _require_room(links: float, each: int = _BYTES_A_LINK) -> None:
    require_memory(
        each * links,
        f"A list of some {links:,.0f} links",
        "Pass top= to list only the strongest and count the rest, or lower fdr.",
        argument="top",
    )


def _foresee(test: PairTest, fdr: float, top: int | None) -> None:
    """Refuse a list that cannot fit, from the share of a sample of the pairs that is found."""
    from scipy.stats import false_discovery_control

    m = test.sweep.n_pairs
    most = _BYTES_A_LINK * min(top or m, m)
    if most > ALWAYS_FITS and most > free_memory():
        sample = test.sweep.evaluate(test.sweep.sample(), test.scores, together=True)
        found = np.mean(false_discovery_control(test.p_values(sample.values)) <= fdr)
        _require_room(min(top or m, float(found) * m))


def _screen(test: PairTest, fdr: float, cluster: Any) -> tuple[float, int, list[Any] | None]:
    """The first sweep: bounds on the largest p-value that is found, and on the pairs to test.

    The last result has those pairs, as lists of parts that each make a task, if they were all kept.
    """
    sweep, m = test.sweep, test.sweep.n_pairs
    room = max(KEPT, 16 * sweep.height)
    last = min(fdr, room / 4 / m)
    # By chance m p pairs pass the level p, which bounds the cut by α p. The next level is higher.
    steps = math.ceil(math.log(last / fdr) / math.log(min(2.5 * fdr, (1 + fdr) / 2)))
    ladder = np.geomspace(fdr, last, min(steps, _MOST_LEVELS) + 1).tolist()
    *counted, level = map(test.level, ladder)
    counts, parts = np.zeros(len(ladder), np.int64), dict[int, Pairs]()

    def collect(i: int, outcome: tuple[Pairs, Indices]) -> None:
        counts[:] += [*outcome[1], len(outcome[0].first)]
        parts[i] = outcome[0]
        if counts[-1] > room:
            parts.clear()

    job = functools.partial(sweep.screen, level=level, counted=counted)
    share(job, sweep.tasks(), collect, "Screening", sweep.like, cluster)
    cut, most = fdr, m
    for p_value, count in zip(ladder, counts.tolist(), strict=True):
        if cut <= p_value:
            cut, most = min(cut, fdr * count / m), count
    if cut > last or counts[-1] > room:
        return cut, most, None
    sizes = np.concatenate([x.values for x in parts.values()])
    while len(sizes := sizes[sizes > (level := test.level(cut))]) < 0.99 * most:
        cut, most = fdr * len(sizes) / m, len(sizes)
    kept = [parts[i].where(parts[i].values > level) for i in sorted(parts)]
    return cut, most, [kept[x] for x in in_batches([len(x.first) for x in kept], _PAIRS_A_TASK)]


def in_batches(sizes: Sequence[int] | Indices, least: int) -> list[slice]:
    """Runs of consecutive items, whose sizes add up to about `least`, or to that of one item."""
    before = np.cumsum(sizes) - sizes
    starts = np.unique(before // max(least, 1), return_index=True)[1].tolist()
    return list(itertools.starmap(slice, itertools.pairwise([*starts, len(sizes)])))


def _screened(sweep: Sweep, level: float, tiles: Tiles) -> Pairs:
    return sweep.screen(tiles, level)[0]


def _test_all(
    test: PairTest,
    source: Callable[[Any], Pairs],
    tasks: Sequence[Any],
    top: int | None,
    cluster: Any,
    exact: Indices | None,
) -> tuple[Pairs, _Tally]:
    """The strongest of the pairs that `source` gives for the tasks, in order, and a tally of all.

    A score is rounded down to the edge of its bin, unless that bin is in `exact` or that is None.
    """
    best, tallies, waiting = [NO_PAIRS], [_Tally(np.empty(0), np.empty(0, np.int64))], 0

    def collect(_: int, outcome: tuple[Pairs, _Tally]) -> None:
        nonlocal waiting
        best.append(outcome[0])
        tallies.append(outcome[1])
        waiting += len(outcome[0].first)
        _require_room(min(top or waiting, waiting), _BYTES_A_CANDIDATE)
        if top is not None and waiting > 2 * top:
            best[:], waiting = [_strongest(joined(best), top)], top
        if exact is not None and len(tallies) > 8:
            tallies[:] = [_merged(tallies)]

    job = functools.partial(_test_some, test, source, top, exact)
    share(job, tasks, collect, "Testing", test.sweep.like, cluster)
    return _in_order(joined(best)).where(slice(top)), _merged(tallies)


def _test_some(
    test: PairTest,
    source: Callable[[Any], Pairs],
    top: int | None,
    exact: Indices | None,
    task: Any,
) -> tuple[Pairs, _Tally]:
    pairs = test.sweep.evaluate(source(task), test.scores)
    scores = pairs.values
    if exact is not None:
        bins = _bins(scores)
        scores = np.where(np.isin(bins, exact), scores, _edges(bins))
    return _strongest(pairs, top), _Tally(*np.unique(scores, return_counts=True))


def _bins(scores: HostFloats) -> Indices:
    """Floats that are not negative have the order of their bits."""
    return scores.view(np.int64) // _BIN


def _edges(bins: Indices) -> HostFloats:
    """The least score in each bin. The bin after the last begins at infinity."""
    return (np.minimum(bins, _bins(np.full(1, np.inf))) * _BIN).view(np.float64)


def _in_order(pairs: Pairs) -> Pairs:
    """From the strongest down. Ties go by position, so the tasks' order does not matter."""
    return pairs.where(np.lexsort((pairs.second, pairs.first, -pairs.values)))


def _strongest(pairs: Pairs, top: int | None) -> Pairs:
    if top is None or len(pairs.values) <= top:
        return pairs
    pairs = pairs.where(pairs.values >= np.partition(pairs.values, -top)[-top])
    return pairs if len(pairs.values) == top else _in_order(pairs).where(slice(top))


def _merged(tallies: list[_Tally]) -> _Tally:
    scores, counts = map(np.concatenate, zip(*tallies, strict=True))
    distinct, places = np.unique_inverse(scores)
    return _Tally(distinct, np.bincount(places, counts, len(distinct)).astype(np.int64))


def _undecided_bins(test: PairTest, best: Pairs, tally: _Tally, fdr: float) -> Indices:
    """The bins of the listed pairs, and those that could change their q-values or the total."""
    bins, ranks = _bins(tally.scores), np.cumsum(tally.counts[::-1])[::-1]
    # No pair in a bin has m p / rank below `low`, and its weakest pair has at most `high`.
    low, high = (test.p_values(_edges(bins + i)) * (test.sweep.n_pairs / ranks) for i in (1, 0))
    weaker = np.minimum.accumulate(high)  # the least of each bin's and of those of weaker bins
    listed = np.isin(bins, _bins(best.values))
    could_end = (low <= fdr) & (np.append(np.inf, weaker[:-1]) > fdr)
    undecided: Indices = bins[listed | could_end | (low < min(weaker[listed].max(initial=0), fdr))]
    return undecided
