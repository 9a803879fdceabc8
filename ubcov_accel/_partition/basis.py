"""The basis U, whose column k is ±1/√p_k on community k, and maps between features and scores.

A row's *scores* are the row times U. No other folder knows the weights of U.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, constant, indices, namespace, placement, settled
from .partition import Partition, derived, is_signed, order, starts


class SizeClass(NamedTuple):
    """Communities of similar size, as the rows of one padded table."""

    blocks: NDArray[Any]  # (m,) their indices
    members: NDArray[Any]  # (m, width) their features; padding repeats the last one
    real: NDArray[Any] | None  # (m, width) false on padding; None if there is none


def size_classes(partition: Partition) -> list[SizeClass]:
    """Group communities whose sizes are within a factor of two: at most 32 groups, 2p slots."""

    def build() -> list[SizeClass]:
        octave = np.ceil(np.log2(partition.sizes))
        classes = []
        for blocks in (np.flatnonzero(octave == value) for value in np.unique(octave)):
            sizes = partition.sizes[blocks, None]
            slots = np.arange(sizes.max())
            members = order(partition)[
                starts(partition)[blocks, None] + np.minimum(slots, sizes - 1)
            ]
            real = slots < sizes
            classes.append(SizeClass(blocks, members, None if real.all() else real))
        return classes

    return derived(partition, "size classes", build)


def placed(partition: Partition, key: Hashable, build: Callable[[], Any], like: Array) -> Array:
    """The host array `build()` beside `like`, sent to each device once. Floats take its dtype."""

    def send() -> Array:
        values = derived(partition, key, build)
        return settled((constant if values.dtype.kind == "f" else indices)(values, like))

    place = placement(like)
    return send() if place is None else derived(partition, (key, place), send)


def sizes(partition: Partition, like: Array) -> Array:
    """The (K,) community sizes as floats beside `like`."""
    return placed(partition, "sizes", lambda: partition.sizes.astype(np.float64), like)


def expand(values: Array, partition: Partition, axis: int = -1) -> Array:
    """Repeat each community's entry along `axis` for its features: length K becomes p."""
    codes = placed(partition, "codes", lambda: partition.codes, values)
    return namespace(values).take(values, codes, axis=axis % values.ndim)


def signs_beside(partition: Partition, like: Array) -> Array:
    """The (p,) signs as floats beside `like`."""
    return placed(partition, "signs", lambda: partition.signs.astype(np.float64), like)


def signed(values: Array, partition: Partition) -> Array:
    """Float `values` (..., p) with the opposing features negated."""
    return values * signs_beside(partition, values) if is_signed(partition) else values


def norms(partition: Partition) -> NDArray[np.float64]:
    """What each community's total is divided by to give its score, shape (K,), on the host."""
    return derived(partition, "norms on the host", lambda: np.sqrt(partition.sizes))


def norms_beside(partition: Partition, like: Array) -> Array:
    """`norms`, beside `like` and in its dtype."""
    return placed(partition, "norms", lambda: norms(partition), like)


def to_means(scores: Array, partition: Partition) -> Array:
    """The block means (..., K) that have these scores."""
    return scores / norms_beside(partition, scores)


def to_totals(scores: Array, partition: Partition) -> Array:
    """The block totals (..., K) that have these scores."""
    return scores * norms_beside(partition, scores)


def to_features(scores: Array, partition: Partition) -> Array:
    """Scores (..., K) times Uᵀ: the rows (..., p) that have them and no deviations."""
    return signed(expand(to_means(scores, partition), partition), partition)


def size_products(partition: Partition, like: Array) -> Array:
    """The (K, K) factors √(p_k p_l) that turn the block means' covariance into the scores'."""
    root = norms_beside(partition, like)
    return root[:, None] * root[None, :]


def feature_weights(partition: Partition) -> NDArray[np.float64]:
    """Each feature's one entry of U, shape (p,), on the host."""
    return partition.signs / norms(partition)[partition.codes]
