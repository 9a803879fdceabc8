"""The order of the steps, from correlations to a `Partition`."""

import functools
from typing import NamedTuple

import numpy as np

from .._backend.checks import check_choice, check_count, check_flag
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._inputs.source import InMemory
from .._partition.labels import UNASSIGNED, Names
from .._partition.partition import Partition, new_partition
from .copies import copied_features, could_match_by_luck
from .correlations import Correlations, FromMatrix
from .curve import Curve, measure
from .fixed_count import clarity, finished, with_count
from .groups import Groups, Ints
from .least_squares import closest
from .search import search
from .square import rows_behind
from .standardising import FEWEST_ROWS, RobustRows

_CLEAR = 0.45  # the `clarity` above which all the search's communities may be kept
_SETTLED = 0.8  # and that above which their members are left as the search found them


class Options(NamedTuple):
    """The user's choices, checked."""

    K: int | None
    singletons: bool
    signed: bool
    rng: np.random.Generator


def options(K: int | None, singletons: bool | None, seed: int, signed: bool) -> Options:
    """Check the arguments that all the public functions share."""
    check_choice(singletons, "allow_singletons", (None, True, False))
    K = None if K is None else check_count(K, "n_communities")
    rng = np.random.default_rng(check_count(seed, "seed", 0))
    singletons = K is None if singletons is None else singletons
    return Options(K, singletons, check_flag(signed, "signed"), rng)


def run(
    data: RobustRows | FromMatrix, features: Names | None, chosen: Options
) -> tuple[Partition, Curve | None]:
    """The communities, and the curve if K was chosen by one."""
    K, singletons, signed, rng = chosen
    R = data.correlations() if isinstance(data, RobustRows) else data
    _check_features(R, features, chosen)
    R.signed = signed
    # Left in, two copies would outweigh any evidence, and form a community with a singular block.
    original, copy_signs = copied_features(R, rng)
    if K is not None and len(np.unique(original[R.active])) < K:
        original, copy_signs = np.arange(R.p), np.ones(R.p, np.intp)
    R.active &= original == np.arange(R.p)

    @functools.cache
    def halves() -> list[Correlations]:
        if R.df < 2 * FEWEST_ROWS:
            return []
        table = (
            data
            if isinstance(data, RobustRows)
            else RobustRows(InMemory(rows_behind(data, rng)), False, rng)
        )
        both = [table.correlations(rows) for rows in table.halves]
        for half in both:
            half.signed, half.active = signed, half.active & R.active
        return both

    groups, curve = search(R, rng), None
    apart = _lone_copies(data, R, groups, original, K)
    R.active[apart] = False
    if K is not None:
        K -= len(apart)
    elif groups.K and halves():
        K = (curve := measure(halves(), groups.K, rng)).choice(
            lambda: clarity(halves(), groups) > _CLEAR
        )
    else:
        K = max(groups.K, int(not singletons and R.active.any()))
    if K:
        found, groups = groups, with_count(R, groups, K, singletons, rng)
        if isinstance(data, FromMatrix):
            groups = closest(data, groups, found.K, chosen.K is not None, singletons, rng)
        elif K != found.K or clarity(halves(), found) < _SETTLED:
            groups = finished(data, R, halves(), groups, chosen.K is not None, singletons, rng)
    groups.labels[apart] = groups.K + np.arange(len(apart))
    return _partition(
        Groups(groups.labels[original], groups.signs[original] * copy_signs), features
    ), curve


def _check_features(R: Correlations, features: Names | None, chosen: Options) -> None:
    if not chosen.singletons and not R.active.all():
        first = int(R.active.argmin())
        raise InputError(
            "Every feature is to be assigned, but {feature} is constant or almost wholly missing.",
            "Drop it, or pass allow_singletons=True.",
            fault="constant feature",
            feature=features[first] if features else first,
        )
    if (K := chosen.K or 0) > (count := np.count_nonzero(R.active)):
        raise InputError(
            f"{{argument}} is {K:,}, which is more than the {count:,} features that vary.",
            "Ask for fewer.",
            fault="too many communities",
            argument="n_communities",
        )
    require_memory(200 * K * K, f"Comparing {K:,} communities", "Ask for fewer.")


def _lone_copies(
    data: RobustRows | FromMatrix, R: Correlations, groups: Groups, original: Ints, K: int | None
) -> Ints:
    """The copied features that fit no community. Each forms one with its copies, if K has room.

    Features that are nothing but a few spikes or counts are copies by luck and do not count.
    """
    copied = np.bincount(original, minlength=R.p) > 1
    apart = np.flatnonzero(copied & (groups.labels < 0) & (R.diagonal > 0.6))
    if isinstance(data, RobustRows):
        apart = apart[~could_match_by_luck(data.raw, data.n, apart)]
    return apart if K is None or 0 < groups.K <= K - len(apart) else apart[:0]


def _partition(groups: Groups, features: Names | None) -> Partition:
    """Communities by descending size, ties by first feature, and then the singletons.

    Most members of a community get the sign +1, or its first one does if there is a tie.
    """
    labels, K, alone = groups.labels, groups.K, groups.labels < 0
    first = np.flatnonzero(~alone)[np.unique(labels[~alone], return_index=True)[1]]
    votes = np.bincount(labels + 1, groups.signs)[1:] + groups.signs[first] / 2
    rank = np.argsort(np.lexsort((first, -groups.sizes)))
    codes, signs = groups.merged(rank, np.where(votes < 0, -1, 1))
    codes[alone], signs[alone] = K + np.arange(alone.sum()), 1
    return new_partition(
        np.bincount(codes),
        codes,
        singleton=UNASSIGNED,
        n_singletons=int(alone.sum()),
        features=features,
        detected=True,
        signs=signs,
    )
