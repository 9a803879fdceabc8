"""How the CUDA kernels divide their work. It is all worked out on the host, from shapes and labels.

A block of threads reads one *window* of columns, a tile of a few rows at a time. A *piece* is the
part of a community that lies in one window, and is the unit whose sum goes to memory. A *run* is
the part of a piece that one thread adds up.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._partition.basis import norms
from ..._partition.partition import Partition, derived, is_contiguous, order, starts

# As in kernel.cu.
THREADS = 1024
LOADS = 4
TILE = THREADS * LOADS
TALLEST = 256

# Enough blocks to fill the largest devices several times. It is not read from the device, so the
# order of the sums is the same on all of them.
BLOCKS = 1024
# A sum held as a pair of floats gains error with each term, so a block takes at most so many tiles.
MOST_TILES = 256
# The scratch space allowed is half the size of X, clipped to this range.
SCRATCH_BYTES = 32 << 20, 1 << 30

Indices = NDArray[np.int32]


class WindowPlan(NamedTuple):
    """The arrays that the kernels' parameters describe, for windows of one width."""

    edges: Indices
    columns: Indices | None
    places: NDArray[np.int16]
    run_starts: Indices
    # For each run: its first place, its length, its piece's number of runs (0 unless it is the
    # piece's first run, which adds them up), its piece, and its community.
    runs: Indices
    owned: Indices
    owned_starts: Indices
    constants: NDArray[np.float64]
    firsts: Indices
    opposed_firsts: NDArray[np.bool_]
    led: Indices
    stored: Indices  # the column at each place


class ReadRoute(NamedTuple):
    """How one array is read."""

    height: int  # of a tile
    row_major: bool  # whether columns are read in the order of memory, and not by community
    slab: int  # the rows that are transposed at a time, or 0 if X is read where it lies

    def plan(self, partition: Partition) -> WindowPlan:
        """The plan for this route, which is built once. O(p log p)."""
        key = "cuda plan", self.height, self.row_major
        return derived(partition, key, lambda: _plan(partition, TILE // self.height, key[2]))


def power_of_two(count: int) -> int:
    """The smallest power of two that is at least `count`."""
    return 1 << (count - 1).bit_length()


def is_row_major(shape: tuple[int, ...], strides: tuple[int, ...]) -> bool:
    """Whether neighbours in memory are in one row."""
    return shape[-2] == 1 or (shape[-1] > 1 and abs(strides[-1]) <= abs(strides[-2]))


def route(
    shape: tuple[int, ...], row_major: bool, itemsize: int, partition: Partition
) -> ReadRoute:
    """The route with the least memory traffic.

    Contiguous columns can be read in any order, so they are taken by community. Contiguous rows
    are sorted inside each window, which suits sorted labels or few communities. Where that would
    leave nearly as many pieces as entries, it is cheaper to transpose slabs of rows first.
    """
    (n, p), K, rows = shape[-2:], partition.n_communities, int(np.prod(shape[:-1]))
    shortest = min(TALLEST, max(1, TILE // power_of_two(p)))  # a narrow X makes tall tiles
    by_community = max(shortest, min(power_of_two(n), max(16, 32 // itemsize)))
    if not row_major or n < 8:
        return ReadRoute(by_community, False, 0)
    width = 512 if is_contiguous(partition) else min(max(512, power_of_two(128 * K)), TILE)
    direct = ReadRoute(max(shortest, TILE // width), True, 0)
    if is_contiguous(partition):
        return direct
    scratch = int(np.clip(rows * p * itemsize // 2, *SCRATCH_BYTES))
    # Each piece's sum is written and read, and its pivot is read. A transposed entry moves twice.
    extra = len(direct.plan(partition).owned) - K
    if extra * (16 + itemsize) <= 2.5 * p * itemsize and 8 * rows * extra <= scratch:
        return direct
    fitting = min(n, scratch // (rows // n * p * itemsize) + 1)
    return ReadRoute(by_community, False, -(-fitting // by_community) * by_community)


def row_groups(n: int, height: int, blocks: int) -> int:
    """The number of groups to split n rows into, if each group takes `blocks` blocks of threads."""
    tiles = -(-n // height)
    return min(tiles, max(-(-BLOCKS // blocks), -(-tiles // MOST_TILES)))


def merge_shape(members: int, n: int, K: int) -> tuple[int, int]:
    """The communities in a block of `merge_pieces`, and the bands into which it splits the rows."""
    across = min(max(power_of_two(K) // 256, 8), 128)
    across = min(max(across, THREADS // power_of_two(n)), power_of_two(K))
    rows = 32 * THREADS // across
    return across, min(-(-n // rows), -(-BLOCKS // (-(-K // across) * members)))


def _plan(partition: Partition, width: int, row_major: bool) -> WindowPlan:
    p, K, sizes = partition.n_features, partition.n_communities, partition.sizes
    columns = np.arange(p) if row_major else order(partition)
    edges = np.append(np.arange(0, p, width), p)
    while True:  # a window with more runs than threads is halved, which happens at most twice
        window_at = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        keys = window_at * K + partition.codes[columns]
        slots = np.argsort(keys, kind="stable")
        piece_starts = np.flatnonzero(np.diff(keys[slots], prepend=-1))
        lengths = np.diff(piece_starts, append=p)
        windows, owners = np.divmod(keys[slots[piece_starts]], K)
        cuts = -(-lengths // (16 if width < 1024 else 32))
        counts = np.bincount(windows, cuts)
        if not (crowded := counts > width // LOADS).any():
            break
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[crowded] // 2)

    # Runs are listed by length, because the threads of a warp all wait for its longest one.
    listed = np.lexsort((-(-lengths // cuts), windows))
    piece = np.repeat(listed, cuts[listed])
    index = np.arange(len(piece)) - np.repeat(np.cumsum(cuts[listed]) - cuts[listed], cuts[listed])
    begin, end = ((index + i) * lengths[piece] // cuts[piece] for i in (0, 1))
    place = piece_starts[piece] - edges[windows[piece]] + begin
    runs = np.column_stack([place, end - begin, cuts[piece] * (index == 0), piece, owners[piece]])

    places = np.empty(p, np.int16)
    places[slots] = np.arange(p) - edges[window_at]
    firsts, led = order(partition)[starts(partition)[:-1]], np.full(p, -1, np.int32)
    led[firsts] = np.arange(K)
    return WindowPlan(
        edges=edges.astype(np.int32),
        columns=None if row_major or is_contiguous(partition) else order(partition),
        places=np.where(partition.signs[columns] < 0, ~places, places),
        run_starts=np.append(0, np.cumsum(counts)).astype(np.int32),
        runs=runs.astype(np.int32, order="C"),
        owned=np.argsort(owners, kind="stable").astype(np.int32),
        owned_starts=np.append(0, np.cumsum(np.bincount(owners))).astype(np.int32),
        constants=np.column_stack([sizes, 1 / sizes, 1 / norms(partition)]),
        firsts=firsts,
        opposed_firsts=partition.signs[firsts] < 0,
        led=led,
        stored=columns[slots].astype(np.int32),
    )
