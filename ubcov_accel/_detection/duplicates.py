"""Find duplicate rows or features, by comparing a few random projections of each."""

import numpy as np

from .._backend.arrays import to_host
from .._backend.row_tiles import slices
from .._inputs.source import Source
from .._inputs.stores import TILE
from .block_model import Assignment, Flags, Floats, Ints, sign_of
from .correlations import Correlations, padded_width, unmixed

_TOLERANCE = 1e-5  # of the keys' typical size, which allows for rounding in float32
_CHANCE_PAIRS = 0.01  # copies count only if chance would give fewer matching pairs than this


def first_duplicates(keys: Floats) -> Ints:
    """For each row of `keys`, the first that is equal to it up to rounding."""
    tolerance = _TOLERANCE * np.median(np.abs(keys).max(axis=1))
    classes = np.zeros(len(keys), np.intp)
    for key in keys.T:
        order = np.lexsort((key, classes))
        is_new = (np.diff(classes[order]) != 0) | (np.diff(key[order]) > tolerance)
        classes[order] = np.cumsum(np.append(0, is_new))
    return np.unique(classes, return_index=True)[1][classes]


def duplicate_features(R: Correlations, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """For each feature, the first of its copies, and its sign relative to that one."""
    width, active = padded_width(1), np.flatnonzero(R.active)
    original, signs = np.arange(R.p), np.ones(R.p, np.intp)
    if len(active):
        rows, columns = np.repeat(np.arange(width), R.p), np.tile(np.arange(R.p), width)
        members = R.members(rows, columns, rng.normal(size=width * R.p), width)
        _, profile = R.multiply(members, width, unmixed)
        keys = np.concatenate([to_host(tile) for _, tile in profile])[active]
        signs[active] = sign_of(keys[:, 0], R.signed)
        original[active] = active[first_duplicates(keys * signs[active, None])]
    return original, signs * signs[original]


def unassigned_duplicates(
    raw: Source | None, R: Correlations, assignment: Assignment, original: Ints, K: int | None
) -> Ints:
    """The copied features that fit no community. Each forms one with its copies, if K has room.

    Features that are only a few spikes or counts can match by chance, so they are excluded.
    Clipping leaves spikes with a small `diagonal`. Counts are judged on the `raw` data, if there
    are any, because residuals have no ties.
    """
    copied = np.bincount(original, minlength=R.p) > 1
    apart = np.flatnonzero(copied & (assignment.labels < 0) & (R.diagonal > 0.6))
    if raw is not None:
        apart = apart[~_could_match_by_chance(raw, apart)]
    return apart if K is None or 0 < assignment.K <= K - len(apart) else apart[:0]


def _could_match_by_chance(source: Source, features: Ints) -> Flags:
    """Whether each feature's values have so few permutations that two features may well match.

    Values without ties are taken as continuous, and those never match by chance.
    """
    from scipy.special import gammaln

    by_chance, least = [], np.log(source.shape[-1] ** 2 / _CHANCE_PAIRS)
    for span in slices(len(features), TILE // source.shape[-2]):
        table = to_host(source.columns(features[span]))
        for values in table.T:
            counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
            orders = gammaln(counts.sum() + 1) - gammaln(counts + 1).sum()
            by_chance.append(counts.max() > 1 and orders < least)
    return np.array(by_chance, bool)
