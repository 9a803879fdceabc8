"""Block sums of a tile by dense gathers, because scatter-add is slow and, on a GPU, unrepeatable.

Communities are cut into short pieces. Each piece is summed in one fused pass about one of its own
entries, which bounds the cancellation by its length. The pieces are then merged exactly.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from ..._backend.arrays import constant
from ..._partition.basis import norms, size_classes
from ..._partition.partition import Partition, derived, is_contiguous, new_partition, order, starts
from ..portable import tile_sums
from .row_loop import sum_and_squares

# Long runs of neighbours vectorise best. Scattered features stay in cache if the pieces are short.
CONTIGUOUS_PIECE = 256
SHUFFLED_PIECE = 64


class PieceTable(NamedTuple):
    """The columns of pieces of similar length, padded to one width."""

    features: NDArray[Any]  # (m, width); padding repeats the last one
    windows: NDArray[Any] | None  # (m, 1) where to slice `width` features, if pieces are unbroken

    def take(self, values: Array) -> tuple[Array, Array]:
        """From `values` (..., p), the pieces (..., m, width) and their last entries (..., m, 1)."""
        last = pick(values, self.features[:, -1:])
        if self.windows is None:
            return pick(values, self.features), last
        axis = values.ndim - 1
        axes = lax.GatherDimensionNumbers((*range(axis), axis + 1), (), (axis,))
        shape = (*values.shape[:-1], self.features.shape[1])
        return lax.gather(values, self.windows, axes, shape, mode="promise_in_bounds"), last

    def sums(self, every: Array, last: Array) -> tuple[Array, Array, Array]:
        """From the results of `take`: each piece's last entry, and its sum and squares about it."""
        deviations = every - last  # zero where padding repeats the last entry
        if self.windows is not None:
            place = self.windows + lax.broadcasted_iota(np.int32, self.features.shape, 1)
            inside = (place >= self.features[:, :1]) & (place <= self.features[:, -1:])
            deviations = jnp.where(inside, deviations, 0)
        return last[..., 0], *sum_and_squares(deviations, (-1,))


class PiecePlan(NamedTuple):
    """A partition's pieces, in the order of the tables' rows."""

    tables: list[PieceTable]
    counts: NDArray[Any]  # (pieces,) their lengths
    owners: Partition  # assigns each piece to its community


def piece_plan(partition: Partition) -> PiecePlan:
    """Cut each community evenly, and list the pieces by their place in a row."""

    def build() -> PiecePlan:
        longest = CONTIGUOUS_PIECE if is_contiguous(partition) else SHUFFLED_PIECE
        cuts = -(-partition.sizes // longest)
        owner = np.repeat(np.arange(partition.n_communities), cuts)
        index = np.arange(len(owner)) - (np.cumsum(cuts) - cuts)[owner]
        first = starts(partition)[owner] + index * partition.sizes[owner] // cuts[owner]
        cut = new_partition(np.diff(first, append=partition.n_features))
        tables, listed = [], []
        for group in size_classes(cut):
            table = order(partition)[group.members]
            by_place = np.argsort(table[:, 0])
            table = table[by_place]
            windows = np.minimum(table[:, :1], partition.n_features - table.shape[1])
            tables.append(PieceTable(table, windows if is_contiguous(partition) else None))
            listed.append(group.blocks[by_place])
        sequence = np.concatenate(listed)
        return PiecePlan(tables, cut.sizes[sequence], new_partition(cuts, owner[sequence]))

    return derived(partition, "xla pieces", build)


def pick(values: Array, indices: NDArray[Any]) -> Array:
    """`values[..., indices]`, without the bounds checks that XLA would fold at compile time."""
    return values.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def merge_pieces(
    parts: list[tuple[Array, Array, Array]], partition: Partition
) -> tuple[Array, Array]:
    """Scores and within-block squares, both (..., K), from each table's `sums`."""
    _, counts, owners = piece_plan(partition)
    last, sums, squares = (jnp.concat(part, axis=-1) for part in zip(*parts, strict=True))

    def per_row(vector: Array) -> Array:
        return jnp.broadcast_to(constant(vector, last), last.shape[:-1] + vector.shape)

    def total(values: Array) -> Array:
        if owners.n_features == owners.n_communities:
            return pick(values, order(owners))
        return tile_sums(values, owners)[0] * per_row(norms(owners))

    lengths, size = per_row(counts), per_row(partition.sizes)
    means, within = last + sums / lengths, squares - sums * sums / lengths
    block_sums = total(means * lengths)
    if owners.n_features > owners.n_communities:
        within += lengths * (means - pick(block_sums / size, owners.codes)) ** 2
    return block_sums / per_row(norms(partition)), total(within)
