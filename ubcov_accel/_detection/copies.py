"""Find the rows or the features that repeat others, by a few random projections of each."""

import numpy as np

from .._backend.arrays import take, to_host
from .._backend.row_tiles import slices
from .._inputs.source import Source
from .._inputs.stores import TILE
from .correlations import Correlations, padded, unmixed
from .groups import Flags, Floats, Ints, sign_of

_TOLERANCE = 1e-5  # of the keys' typical size, which allows for rounding in float32
_LUCKY_PAIRS = 0.01  # the most copies that may be expected by chance, for one to be believed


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


def could_match_by_luck(source: Source, n: int, features: Ints) -> Flags:
    """Whether each feature's values have so few orders that some two features would share one.

    Values without ties are taken as continuous, and those never match by luck.
    """
    from scipy.special import gammaln

    lucky, least = [], np.log(source.shape[-1] ** 2 / _LUCKY_PAIRS)
    for span in slices(len(features), max(1, TILE // n)):
        table = np.concatenate([to_host(take(x, features[span])) for x in source.chunks()])
        for values in table.T:
            counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
            orders = gammaln(counts.sum() + 1) - gammaln(counts + 1).sum()
            lucky.append(counts.max() > 1 and orders < least)
    return np.array(lucky, bool)
