"""Choose K by held-out fit and stability, from the trees of two halves of the rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .correlations import Correlations
from .groups import Floats, Groups, Ints
from .search import search
from .tree import Tree

# A community that the other half does not find again costs this share of the best gain.
_PRICE = 0.005
_LOST, _FOUND_AGAIN = 0.4, 0.8  # Dice coefficients, between which the price falls to nothing
_SLACK = 0.02  # the share of the best gain that must be won before any community is given up
_BEYOND = 3


class Curve(NamedTuple):
    """What each number of communities gains on held-out rows, and how well the halves agree."""

    communities: Ints
    gain: Floats
    stability: Floats
    score: Floats

    def choice(self, is_clear: Callable[[], bool]) -> int:
        """The K of best score, or the largest if that comes close.

        Halves of few rows find few communities, so the curve goes flat early and cannot judge the
        rest. Unless those are clear in themselves, only some of them are kept.
        """
        best, most = int(self.communities[self.score.argmax()]), int(self.communities[-1])
        if self.score[-1] < self.score.max() - _SLACK * self.gain.max():
            return best
        return most if most <= _BEYOND * best or is_clear() else _BEYOND * best


def measure(halves: list[Correlations], most: int, rng: np.random.Generator) -> Curve:
    """The curve up to `most` communities. A half that has fewer than K keeps all that it has."""
    leaves = [search(R, rng, whole=False) for R in halves]
    trees = [Tree(x, R.sums(x), R.signed) for x, R in zip(leaves, halves, strict=True)]
    steps = np.geomspace(1, most, 2 + int(12 * np.log(most))).round()
    counts = np.unique([*steps, *(min(max(x.K, 1), most) for x in leaves)]).astype(np.intp)
    gain = np.zeros(len(counts))
    for tree, other in zip(trees, halves[::-1], strict=True):
        # The held-out rows also give each community two further correlations, which gain 2 / df.
        deviances = tree.deviances(other.sums(tree.leaves)) - 2 / other.df
        gain += np.append(0, deviances.cumsum())[np.minimum(counts, tree.leaves.K)] / (4 * other.p)
    stability, unstable = np.array([agreement(*(x.cut(K) for x in trees)) for K in counts]).T
    return Curve(counts, gain, stability, gain - _PRICE * max(gain.max(), 0) * unstable)


def agreement(first: Groups, second: Groups) -> tuple[float, float]:
    """The adjusted Rand index, and how many of one's communities the other lacks, on average.

    The index counts the singletons as one class.
    """
    shape = first.K + 1, second.K + 1
    cells = np.ravel_multi_index((first.labels + 1, second.labels + 1), shape)
    shared = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape) * 1.0
    rows, columns = shared.sum(axis=1), shared.sum(axis=0)
    both, left, right, every = (np.sum(x * (x - 1)) for x in (shared, rows, columns, rows.sum()))
    luck = left * right / max(every, 1)
    room = (left + right) / 2 - luck
    dice = 2 * shared[1:, 1:] / np.add.outer(rows[1:], columns[1:])
    matches = np.append(dice.max(axis=0, initial=0), dice.max(axis=1, initial=0))
    lacking = np.interp(matches, [_LOST, _FOUND_AGAIN], [1, 0]).sum() / 2
    return float((both - luck) / room) if room > 0 else 1.0, float(lacking)
