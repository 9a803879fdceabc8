"""The exact merge over columns, for data that are stored in panels side by side."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, DType, constant, indices, namespace, quiet
from .._partition.partition import (
    Partition,
    derived,
    is_contiguous,
    is_signed,
    new_partition,
    starts,
)


class Panel(NamedTuple):
    """The block sums of some rows over some columns, which meet k of the communities."""

    blocks: NDArray[Any]  # (k,) those communities, in ascending order
    counts: NDArray[Any]  # (k,) how many of their features are here
    scores: Array  # (..., m, k)
    within: Array  # (..., k), or (..., m, k)
    means: tuple[tuple[Array, Array], ...]  # each tile's origin and offset, if centred
    dtype: DType


def restrict(partition: Partition, start: int, stop: int) -> tuple[NDArray[Any], Partition]:
    """The communities that these columns meet, and the partition of these columns alone."""
    if stop - start == partition.n_features:
        return np.arange(partition.n_communities), partition
    if is_contiguous(partition):  # This is quick, so it is not kept with its kernel's tables.
        first, last = np.searchsorted(starts(partition), [start, stop - 1], side="right") - 1
        sizes = np.diff(starts(partition)[first : last + 2].clip(start, stop))
        signs = partition.signs[start:stop] if is_signed(partition) else None
        return np.arange(first, last + 1), new_partition(sizes, signs=signs)

    def build() -> tuple[NDArray[Any], Partition]:
        blocks, codes = np.unique(partition.codes[start:stop], return_inverse=True)
        return blocks, new_partition(np.bincount(codes), codes, signs=partition.signs[start:stop])

    return derived(partition, ("columns", start, stop), build)


def join_panels(left: Panel, right: Panel) -> Panel:
    """Merge two panels that lie side by side."""
    xp, means = namespace(left.scores, right.scores), left.means + right.means
    dtype = xp.result_type(left.dtype, right.dtype)
    if left.blocks[-1] < right.blocks[0]:  # they share no community
        blocks, counts = np.append(left.blocks, right.blocks), np.append(left.counts, right.counts)
        scores = xp.concat([left.scores, right.scores], axis=-1)
        within = xp.concat([left.within, right.within], axis=-1)
        return Panel(blocks, counts, scores, within, means, dtype)
    blocks = np.union1d(left.blocks, right.blocks)
    (m1, z1, w1), (m2, z2, w2) = _widen(left, blocks), _widen(right, blocks)
    cos, sin = (constant(np.sqrt(m / (m1 + m2)), z1) for m in (m1, m2))
    with quiet():
        # Rotating the two halves' scores gives the whole block's score and the contrast between the
        # halves, whose square joins the within-block sum.
        scores, between = cos * z1 + sin * z2, (sin * z1 - cos * z2) ** 2
        within = w1 + w2 + (between if w1.ndim == z1.ndim else xp.sum(between, axis=-2))
    return Panel(blocks, m1 + m2, scores, within, means, dtype)


def _widen(panel: Panel, blocks: NDArray[Any]) -> tuple[NDArray[Any], Array, Array]:
    """The panel's counts, scores and squares over `blocks`, with zeros for those that it lacks."""
    if len(blocks) == len(panel.blocks):
        return panel.counts, panel.scores, panel.within
    xp = namespace(panel.scores)
    where = np.searchsorted(panel.blocks, blocks).clip(max=len(panel.blocks) - 1)
    present = panel.blocks[where] == blocks
    scores, within = (
        xp.take(x, indices(where, x), axis=x.ndim - 1) * constant(present * 1.0, x)
        for x in (panel.scores, panel.within)
    )
    return panel.counts[where] * present, scores, within
