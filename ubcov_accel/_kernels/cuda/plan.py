"""How the CUDA kernels cut an array into tiles, and a partition into pieces. All on the host."""

from typing import NamedTuple

import numpy as np
from cupy import ndarray as Array

from ..._partition.partition import Partition, order

# As in kernel.cu.
THREADS = 256
WARP = 32
RUN = 8

# Enough blocks to fill the largest devices several times. It is not read from the device, so the
# order of the sums is the same on all of them.
BLOCKS = 2048
# A community with more pieces than this is merged by a warp, not by one thread.
SERIAL_PIECES = 32


class Tiling(NamedTuple):
    """Tiles of `height` rows, in `windows` of `width` columns."""

    height: int
    width: int
    windows: int
    row_major: bool

    def groups(self, members: int, n: int) -> int:
        """How many blocks share the n rows of each window of each batch member."""
        return min(-(-n // self.height), -(-BLOCKS // (self.windows * members)))


def tiling(X: Array, run: int) -> Tiling:
    """Tiles with `run` entries a thread, long in the direction in which X is contiguous."""
    (n, p), (down, across) = X.shape[-2:], X.strides[-2:]
    row_major = n == 1 or (p > 1 and abs(across) <= abs(down))
    height = 1 if row_major else min(_power_of_two(n), WARP)
    width = max(run, min(_power_of_two(p), THREADS * run // height))
    return Tiling(THREADS * run // width, width, -(-p // width), row_major)


def _power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()


class Plan(NamedTuple):
    """The index arrays that `sum_pieces` and `merge_pieces` describe."""

    columns: Array
    places: Array
    piece_at: Array
    piece_starts: Array
    inverses: Array
    owned: Array
    owned_starts: Array
    sizes: Array
    stored: Array  # the column at each place
    by_thread: Array  # the communities of few pieces
    by_warp: Array  # and the others


def plan(partition: Partition, tiles: Tiling) -> Plan:
    """Cut the communities at the windows' edges. O(p log p).

    Rows are read in the order of memory whatever the labels, and each window is sorted as it is
    stored. Contiguous columns can be read in any order, so they are taken by community.
    """
    p, K = partition.n_features, partition.n_communities
    columns = np.arange(p) if tiles.row_major else order(partition)
    keys = np.arange(p) // tiles.width * K + partition.codes[columns]
    slots = np.argsort(keys, kind="stable")
    places = np.empty(p, np.int16)
    places[slots] = np.arange(p) % tiles.width
    keys = keys[slots]
    opens = np.diff(keys, prepend=-1) > 0
    piece_starts = np.append(np.flatnonzero(opens), p)
    owners = keys[opens] % K
    counts = np.bincount(owners)
    return Plan(
        columns=columns.astype(np.int32),
        places=places,
        piece_at=np.cumsum(opens, dtype=np.int32) - 1,
        piece_starts=piece_starts.astype(np.int32),
        inverses=1 / np.diff(piece_starts),
        owned=np.argsort(owners, kind="stable").astype(np.int32),
        owned_starts=np.append(0, np.cumsum(counts)).astype(np.int32),
        sizes=partition.sizes.astype(np.float64),
        stored=columns[slots].astype(np.int32),
        by_thread=np.flatnonzero(counts <= SERIAL_PIECES).astype(np.int32),
        by_warp=np.flatnonzero(counts > SERIAL_PIECES).astype(np.int32),
    )
