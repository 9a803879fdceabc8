"""How well communities that were fitted to one half of the rows predict the other half."""

import numpy as np

from .correlations import Correlations
from .groups import Floats, Groups
from .standardising import RobustRows


def held_out_deviance(table: RobustRows, half: int, candidates: list[Groups]) -> Floats:
    """Each candidate's deviance per row, but for the links between its communities.

    Both halves are in the standard units of `half`, and nothing is clipped, as in a user's fit.
    """
    fitted, other = table.plain_halves(half)
    deviances = []
    for groups in candidates:
        (a, c), (new_a, new_c) = _variances(fitted, groups), _variances(other, groups)
        blocks = (groups.sizes - 1) * (np.log(a) + new_a / a) + np.log(c) + new_c / c
        deviances.append(blocks.sum() + other.diagonal[groups.labels < 0].sum())
    return np.array(deviances)


def _variances(R: Correlations, groups: Groups) -> tuple[Floats, Floats]:
    """Each community's variance about its score, and that of the score."""
    size, trace = groups.sizes, np.bincount(groups.labels + 1, R.diagonal)[1:]
    c = (np.diagonal(R.sums(groups)) - size + trace) / size
    return np.maximum((trace - c) / np.maximum(size - 1, 1), 1e-3), np.maximum(c, 1e-3)
