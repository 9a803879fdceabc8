"""Two-fold cross-validation on halves of the rows, to choose K and the rule that places members."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .block_model import Assignment, DetectionOptions, Floats, Ints, cohesion
from .correlations import Correlations
from .greedy_search import greedy_search
from .reassignment import Moves, hill_climb, moves_by_likelihood, reassign_by_loading
from .split_merge import MergeTree, split_merge_search
from .standardisation import RobustRows

# A community that the other half does not find again costs this share of the best gain.
_PENALTY = 0.005
_LOST, _FOUND_AGAIN = 0.4, 0.8  # Dice coefficients, between which the penalty falls to zero
_SLACK = 0.02  # the largest K is preferred if its score is within this share of the best gain
_MOST_BEYOND_BEST = 3  # times the best K, unless the further communities are stable


class SelectionCurve(NamedTuple):
    """What each number of communities gains on held-out rows, and how well the halves agree."""

    communities: Ints
    gain: Floats
    stability: Floats
    score: Floats

    def best_count(self, is_stable: Callable[[], bool]) -> int:
        """The K of best score, or the largest K if its score comes close.

        Halves of few rows find few communities, so the curve goes flat early and cannot judge the
        rest. All of those are kept only if `is_stable` confirms their members.
        """
        best, most = int(self.communities[self.score.argmax()]), int(self.communities[-1])
        if self.score[-1] < self.score.max() - _SLACK * self.gain.max():
            return best
        return most if most <= _MOST_BEYOND_BEST * best or is_stable() else _MOST_BEYOND_BEST * best


def selection_curve(
    halves: list[Correlations], most: int, rng: np.random.Generator
) -> SelectionCurve:
    """The curve up to `most` communities. A half that has fewer than K keeps all that it has."""
    leaves = [greedy_search(R, rng, whole=False) for R in halves]
    trees = [MergeTree(x, R.sums(x), R.signed) for x, R in zip(leaves, halves, strict=True)]
    steps = np.geomspace(1, most, 2 + int(12 * np.log(most))).round()
    counts = np.unique([*steps, *(min(max(x.K, 1), most) for x in leaves)]).astype(np.intp)
    gain = np.zeros(len(counts))
    for tree, other in zip(trees, halves[::-1], strict=True):
        # The held-out rows also give each community two further correlations, which gain 2 / df.
        deviances = tree.deviances(other.sums(tree.leaves)) - 2 / other.df
        gain += np.append(0, deviances.cumsum())[np.minimum(counts, tree.leaves.K)] / (4 * other.p)
    comparisons = [_compare_assignments(*(x.cut(K) for x in trees)) for K in counts]
    stability, unstable = np.array(comparisons).T
    return SelectionCurve(counts, gain, stability, gain - _PENALTY * max(gain.max(), 0) * unstable)


def _compare_assignments(first: Assignment, second: Assignment) -> tuple[float, float]:
    """The adjusted Rand index, and how many of one's communities the other lacks, on average.

    The index counts the singletons as one class.
    """
    shape = first.K + 1, second.K + 1
    cells = np.ravel_multi_index((first.labels + 1, second.labels + 1), shape)
    shared = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape) * 1.0
    rows, columns = shared.sum(axis=1), shared.sum(axis=0)
    both, left, right, every = (np.sum(x * (x - 1)) for x in (shared, rows, columns, rows.sum()))
    by_chance = left * right / max(every, 1)
    room = (left + right) / 2 - by_chance
    dice = 2 * shared[1:, 1:] / np.add.outer(rows[1:], columns[1:])
    matches = np.append(dice.max(axis=0, initial=0), dice.max(axis=1, initial=0))
    lacking = np.interp(matches, [_LOST, _FOUND_AGAIN], [1, 0]).sum() / 2
    return float((both - by_chance) / room) if room > 0 else 1.0, float(lacking)


def membership_stability(halves: list[Correlations], assignment: Assignment) -> float:
    """How well two halves of the rows agree on the members, when each starts from `assignment`."""
    inside = assignment.labels >= 0
    if not halves or not inside.any():
        return 1.0
    kept = [_sweep_by_loading(half, assignment, False, 4) for half in halves]
    return _compare_assignments(*(Assignment(x.labels[inside], x.signs[inside]) for x in kept))[0]


def refine_members(
    data: RobustRows,
    R: Correlations,
    halves: list[Correlations],
    assignment: Assignment,
    options: DetectionOptions,
) -> Assignment:
    """The communities after sweeps by loading or by likelihood, whichever predicts better.

    The likelihood also sorts features by how closely they follow their factor. That usually pays,
    but not where a few outliers in these rows decide the closeness. So both rules are tried on each
    half of the rows, and judged on the other. If K is given, the last climb is on the unclipped
    correlations that a fit uses, because new rows have extreme values too.
    """
    singletons, losses = options.singletons, np.zeros(2)

    def sweep(R: Correlations) -> Callable[[Assignment], Moves]:
        return lambda assignment: moves_by_likelihood(R, assignment, singletons)

    def search(R: Correlations, start: Assignment) -> Assignment:
        return split_merge_search(R, start, sweep(R), partial(_model_deviance, R), options.rng)

    for i, half in enumerate(halves):
        by_loading = _sweep_by_loading(half, assignment, singletons, 4)
        by_likelihood = hill_climb(half, assignment, sweep(half), 6)
        losses += _held_out_deviance(data, i, [by_loading, by_likelihood])
    if losses[0] < losses[1]:
        return _sweep_by_loading(R, assignment, singletons, 8)
    assignment = search(R, assignment)
    if options.K is not None and (plain := data.plain_correlations()):
        plain.signed, plain.active = R.signed, R.active
        assignment = search(plain, assignment)
    return assignment


def _sweep_by_loading(
    R: Correlations, assignment: Assignment, singletons: bool, sweeps: int
) -> Assignment:
    """Reassign by loading up to `sweeps` times, and stop before a community is emptied."""
    for _ in range(sweeps):
        if (following := reassign_by_loading(R, assignment, singletons)).K < assignment.K:
            break
        assignment = following
    return assignment


def _model_deviance(R: Correlations, assignment: Assignment) -> float:
    """The whole model's deviance per degree of freedom, with the links shrunk as K nears df."""
    sums = R.sums(assignment)
    total, shrink = np.diagonal(sums), 1 / (1 + assignment.K / R.df)
    links = shrink * sums / np.sqrt(np.outer(*[np.maximum(total, 1e-3)] * 2))
    np.fill_diagonal(links, 1)
    return float(cohesion(assignment.sizes, total).sum() - np.linalg.slogdet(links)[1])


def _held_out_deviance(data: RobustRows, half: int, candidates: list[Assignment]) -> Floats:
    """Each candidate's deviance per row of the other half, without the links between communities.

    Both halves are in the standard units of `half`, and nothing is clipped, as in a user's fit.
    """
    fitted, other = data.plain_halves(half)
    deviances = []
    for assignment in candidates:
        (a, c), (new_a, new_c) = _variances(fitted, assignment), _variances(other, assignment)
        blocks = (assignment.sizes - 1) * (np.log(a) + new_a / a) + np.log(c) + new_c / c
        deviances.append(blocks.sum() + other.diagonal[assignment.labels < 0].sum())
    return np.array(deviances)


def _variances(R: Correlations, assignment: Assignment) -> tuple[Floats, Floats]:
    """Each community's variance about its score, and that of the score."""
    size, trace = assignment.sizes, np.bincount(assignment.labels + 1, R.diagonal)[1:]
    c = (np.diagonal(R.sums(assignment)) - size + trace) / size
    return np.maximum((trace - c) / np.maximum(size - 1, 1), 1e-3), np.maximum(c, 1e-3)
