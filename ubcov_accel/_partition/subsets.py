"""Some features of a partition: their positions, and the partition that they form."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import is_array, to_host
from .._backend.checks import converting
from .._backend.errors import InputError, some
from .labels import UNASSIGNED, in_order
from .partition import Partition, naming, new_partition


def feature_positions(features: Any, partition: Partition) -> NDArray[np.intp]:
    """The distinct positions that names, positions, a boolean mask or a slice stand for."""
    p, names = partition.n_features, partition.features
    chosen: list[Any]
    with converting("features", "a list of names or positions, a boolean mask or a slice"):
        if isinstance(features, slice):
            chosen = list(range(p)[features])
        else:
            given = to_host(features) if is_array(features) else features
            chosen = [given] if isinstance(given, str) else list(given)
            if chosen and all(isinstance(x, bool | np.bool_) for x in chosen):
                if len(chosen) != p:
                    cause = f"The mask has {len(chosen):,} values, but there are {p:,} features."
                    raise InputError(cause, "Give one for each feature.")
                chosen = np.flatnonzero(list(in_order(given, names))).tolist()
            else:
                chosen = _looked_up(chosen, partition)
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError("features is empty, or has repeats.", "Choose each feature at most once.")
    return np.array(chosen, np.intp)


def _looked_up(chosen: list[Any], partition: Partition) -> list[int]:
    p, names = partition.n_features, partition.features
    place = {name: j for j, name in enumerate(names)} if isinstance(names, tuple) else {}
    by_position = not any(isinstance(name, int) for name in place)

    def position(x: Any) -> int | None:
        is_position = by_position and isinstance(x, int | np.integer) and -p <= x < p
        return int(x) % p if is_position else place.get(x)

    found = list(map(position, chosen))
    if absent := [x for x, j in zip(chosen, found, strict=True) if j is None]:
        raise InputError(
            f"These are not among the {p:,} features: {some(absent)}.",
            f"Give names from partition.features{', or positions from 0' * by_position}.",
        )
    return [j for j in found if j is not None]


def sub_partition(
    partition: Partition, positions: NDArray[np.intp]
) -> tuple[Partition, NDArray[np.intp]]:
    """The partition of these features, and the old code of each of its communities."""
    codes, named = partition.codes[positions], partition.n_communities - partition.n_singletons
    # Singletons are numbered in the order of their features.
    groups, alone = np.unique(codes[codes < named]), codes[codes >= named]
    kept, renumbered = np.append(groups, alone), np.empty(partition.n_communities, np.int32)
    renumbered[kept] = np.arange(len(kept))
    features, singleton = partition.features, partition._singleton
    names = naming(
        partition,
        labels=tuple(partition.names[k] for k in groups),
        singleton=UNASSIGNED if singleton is None else singleton,
        n_singletons=len(alone),
        features=features and tuple(features[j] for j in positions),
    )
    codes, signs = renumbered[codes], partition.signs[positions]
    return new_partition(np.bincount(codes), codes, signs=signs, **names), kept.astype(np.intp)
