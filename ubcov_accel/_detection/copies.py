"""Find the rows or the features that repeat others, by a few random projections of each."""

import numpy as np

from .._backend.arrays import to_host
from .correlations import Correlations, padded, unmixed
from .groups import Floats, Ints, sign_of

_TOLERANCE = 1e-5  # of the keys' typical size, which allows for rounding in float32


def originals(keys: Floats) -> Ints:
    """For each row of `keys`, the first that is equal to it up to rounding."""
    tolerance = _TOLERANCE * np.median(np.abs(keys).max(axis=1))
    classes = np.zeros(len(keys), np.intp)
    for key in keys.T:
        order = np.lexsort((key, classes))
        is_new = (np.diff(classes[order]) != 0) | (np.diff(key[order]) > tolerance)
        classes[order] = np.cumsum(np.append(0, is_new))
    return np.unique(classes, return_index=True)[1][classes]


def copied_features(R: Correlations, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """For each feature, the one that stands for all its copies, and its sign against that one."""
    width, active = padded(1), np.flatnonzero(R.active)
    original, signs = np.arange(R.p), np.ones(R.p, np.intp)
    if len(active):
        rows, columns = np.repeat(np.arange(width), R.p), np.tile(np.arange(R.p), width)
        members = R.members(rows, columns, rng.normal(size=width * R.p), width)
        keys = np.concatenate(
            [to_host(tile) for _, tile in R.multiply(members, width, unmixed)[1]]
        )[active]
        signs[active] = sign_of(keys[:, 0], R.signed)
        original[active] = active[originals(keys * signs[active, None])]
    return original, signs * signs[original]
