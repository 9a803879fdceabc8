"""Cut an array into tasks and pieces. The cuts depend on shapes alone, never on the threads.

A task is some batch members, a strip of rows and a panel of columns. No two tasks write to one
place: each strip has its own column sums, which are added in order at the end. So every run gives
the same bits. A task is done in pieces, which bound converted copies and the wait after Ctrl-C.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backend.row_tiles import slices
from ..._backend.threads import in_slices
from ..._backend.types import HostFloats

SliceOrIndices = slice | NDArray[Any]

PIECE = 1 << 20  # elements for one call of a loop, if they must be converted first
PANEL = 1 << 13  # columns whose shifts, weights and sums stay in the second-level cache
TASKS = 32  # enough to balance the threads that it takes to saturate the memory
RUN = 96  # rows of column-major data that must be read together to use the memory well
ROWS = 8  # the most rows that a loop takes at a time
LINE = 64  # bytes in a cache line


class ArrayLayout(NamedTuple):
    """An array's shape and order in memory, which alone decide how it is cut into tasks."""

    members: int
    n: int
    p: int
    column_major: bool
    direct: bool  # whether the loops can read the array where it lies

    @property
    def panel_width(self) -> int:
        """Columns for one task. Column-major data need no wide panel to be read in long runs."""
        return max(PIECE // 2 // self.n, ROWS if self.column_major else PANEL)


class PieceReader:
    """An array (..., n, p) of any dtype and strides, read as pieces that the loops accept."""

    def __init__(self, X: NDArray[Any]) -> None:
        self.batch, (self.n, self.p) = X.shape[:-2], X.shape[-2:]
        self.members, self.size = math.prod(self.batch), X.size
        # float32 holds every value of the types of one or two bytes.
        self.dtype = "float32" if X.itemsize < 4 or X.dtype.char == "f" else "float64"
        down, across = X.strides[-2:]
        column_major = self.n > 1 and (self.p == 1 or 0 < abs(down) < abs(across))
        try:
            self.array = np.asarray(X).reshape((self.members, self.n, self.p), copy=False)
        except ValueError:  # no one stride steps through all the batch axes
            self.array = np.asarray(X)
        unit_stride = (down if column_major else across) == X.itemsize
        native = X.dtype == self.dtype and X.flags.aligned
        direct = native and unit_stride and self.array.ndim == 3
        self.layout = ArrayLayout(self.members, self.n, self.p, column_major, direct)

    def piece(self, members: slice, rows: SliceOrIndices, columns: SliceOrIndices) -> NDArray[Any]:
        """Part of the array for a loop: transposed if column-major, and converted if need be.

        Either the rows or the columns may be an array of indices.
        """
        if self.array.ndim == 3:
            chosen = self.array[members]
        elif members.stop - members.start == 1:
            chosen = self.array[np.unravel_index(members.start, self.batch)][None]
        else:  # this copies, but a task has several batch members only if they are small
            chosen = self.array[np.unravel_index(range(members.start, members.stop), self.batch)]
        part = chosen[:, rows, columns].mT if self.layout.column_major else chosen[:, rows, columns]
        return part if self.layout.direct else np.require(part, self.dtype, ["C", "A"])

    def first_row(self) -> HostFloats:
        """Each member's first row, as (members, p)."""
        row = np.empty((*self.array.shape[:-2], self.p))
        in_slices(lambda at: np.copyto(row[..., at], self.array[..., 0, at]), self.p, row.size)
        return row.reshape(self.members, self.p)

    def vector(self, values: HostFloats) -> HostFloats:
        """A vector over the features as (members, p)."""
        if values.size != self.members * self.p:
            values = np.broadcast_to(values, (*self.batch, self.p))
        values = values.reshape(self.members, self.p)
        usable = values.dtype == np.float64 and values.flags.aligned and values.strides[1] == 8
        return values if usable else np.array(values, np.float64, order="C")

    def unbatched(self, result: HostFloats) -> HostFloats:
        """A result with the array's own batch axes in place of its first axis."""
        return result.reshape(self.batch + result.shape[1:])


class Task(NamedTuple):
    """Work for one thread. `first` and `last` index the edges at which its panel lies."""

    members: slice
    strip: int
    first: int
    last: int
    columns: slice
    pieces: list[slice]  # of its rows


def plan_tasks(
    layout: ArrayLayout, edges: NDArray[Any], width: int, room: int = 0
) -> tuple[int, list[Task]]:
    """The number of strips, and the tasks, for panels of about `width` that are cut at `edges`.

    The strips' own column sums take O(p) memory, plus up to `room` elements.
    """
    members, n, p, column_major, _ = layout
    count = -(-p // width)
    count += count % 2 if count > 1 else 0  # so that two threads finish together
    # Cut at the edge below each evenly spaced column. A block wider than a panel gets its own.
    below = np.searchsorted(edges, np.arange(count) * p // count, side="right") - 1
    huge = below[edges[below + 1] - edges[below] > width]
    cuts = sorted({*below.tolist(), *(huge + 1).tolist(), len(edges) - 1})
    panels = [(a, b, slice(int(edges[a]), int(edges[b]))) for a, b in itertools.pairwise(cuts)]
    widest = max(columns.stop - columns.start for *_, columns in panels)
    strips = min(
        math.ceil(TASKS * widest / (p * members)),
        max(2 * n * widest // PIECE, n // 1024),  # shorter sums also round less
        # Keep strips tall, so that adding them up is cheap, but allow two for a second thread.
        max(n // (RUN if column_major else RUN // 2), min(n // ROWS, 2)),
        max(8, (room + PIECE) // (p * members)),
    )
    strips = 1 << max(strips.bit_length() - 1, 0)
    groups = -(-n // ROWS)
    tops = [min(groups * s // strips * ROWS, n) for s in range(strips + 1)]
    return strips, [
        Task(some, strip, first, last, columns, _pieces(layout, *rows, columns))
        for some in slices(members, PIECE // (n * p))
        for strip, rows in enumerate(itertools.pairwise(tops))
        for first, last, columns in panels
    ]


def _pieces(layout: ArrayLayout, top: int, bottom: int, columns: slice) -> list[slice]:
    height = max(1, PIECE // ((columns.stop - columns.start) * ROWS)) * ROWS
    if layout.direct:  # nothing is copied, so calls can be fewer and runs longer
        height = max(8 * height, 2 * RUN * layout.column_major)
    if bottom - top < 2 * height:  # a remainder is not worth a call
        return [slice(top, bottom)]
    return slices(bottom, height, top)


def cache_aligned(
    shape: tuple[int, ...], make: Callable[[int], HostFloats] = np.zeros
) -> HostFloats:
    """An array that starts on a cache line, so that its vectors do not straddle two."""
    size = math.prod(shape)
    flat = make(size + LINE // 8)
    skip = -flat.__array_interface__["data"][0] % LINE // 8
    return flat[skip : skip + size].reshape(shape)


def per_strip(
    strips: int, members: int, length: int, make: Callable[..., HostFloats] = np.zeros
) -> HostFloats:
    """An array (strips, members, length), padded so that no two strips share a cache line."""
    return make((strips, members, length + (strips > 1) * LINE // 4))[..., :length]


def add_strips(sums: HostFloats, divisor: int = 1) -> HostFloats:
    """The sum of `per_strip`'s strips, in their order, divided by `divisor`."""
    result: HostFloats = sums[0] if len(sums) == 1 else np.empty(sums.shape[1:])

    def add(columns: slice) -> None:
        part = result[:, columns]
        if len(sums) > 1:
            np.add.reduce(sums[..., columns], axis=0, out=part)
        if divisor > 1:
            part /= divisor

    if len(sums) > 1 or divisor > 1:
        in_slices(add, result.shape[1], sums.size)
    return result
