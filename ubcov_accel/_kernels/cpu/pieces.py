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

from .small import Floats
from .threads import in_slices, slices

PIECE = 1 << 20  # elements for one call of a kernel
PANEL = 1 << 13  # columns whose shifts and sums stay in the second-level cache
TASKS = 32  # enough to balance the threads that it takes to saturate the memory
RUN = 96  # rows of column-major data that must be read together to use the memory well
LANES = 8  # rows that the kernels take at a time
LINE = 64  # bytes in a cache line


class Data:
    """An array (..., n, p) of any dtype and strides, read as pieces that the kernels accept."""

    def __init__(self, X: NDArray[Any]) -> None:
        self.batch, (self.n, self.p) = X.shape[:-2], X.shape[-2:]
        self.members, self.size = math.prod(self.batch), X.size
        self.dtype = "float32" if np.can_cast(X.dtype, np.float32) else "float64"
        down, across = map(abs, X.strides[-2:])
        self.column_major = self.n > 1 and (self.p == 1 or 0 < down < across)
        try:
            self.array = np.asarray(X).reshape((self.members, self.n, self.p), copy=False)
        except ValueError:  # no one stride steps through all the batch axes
            self.array = np.asarray(X)
        unit_stride = X.strides[-2 if self.column_major else -1] == X.itemsize
        native = X.dtype == self.dtype and X.flags.aligned
        self.direct = native and unit_stride and self.array.ndim == 3

    def piece(self, members: slice, rows: Any, columns: Any) -> NDArray[Any]:
        """Part of the array for a kernel: transposed if column-major, and converted if need be.

        Either the rows or the columns may be an array of indices.
        """
        if self.array.ndim == 3:
            chosen = self.array[members]
        elif members.stop - members.start == 1:
            chosen = self.array[np.unravel_index(members.start, self.batch)][None]
        else:  # a copy, but only small members share a task
            chosen = self.array[np.unravel_index(range(members.start, members.stop), self.batch)]
        part = chosen[:, rows, columns].mT if self.column_major else chosen[:, rows, columns]
        return part if self.direct else np.require(part, self.dtype, ["C", "A"])

    def first_row(self) -> Floats:
        """Each member's first row, as (members, p)."""
        row = aligned((*self.array.shape[:-2], self.p), np.empty)
        in_slices(lambda at: np.copyto(row[..., at], self.array[..., 0, at]), self.p, row.size)
        return row.reshape(self.members, self.p)

    def vector(self, values: Any) -> Floats:
        """A vector over the features as (members, p), and None as (members, 0)."""
        if values is None:
            return np.empty((self.members, 0))
        values = np.broadcast_to(values, (*self.batch, self.p)).reshape(self.members, self.p)
        usable = values.dtype == np.float64 and values.flags.aligned and values.strides[1] == 8
        return values if usable else np.array(values, np.float64, order="C")

    def unbatched(self, result: Floats) -> Floats:
        """A result with the array's own batch axes in place of its first axis."""
        return result.reshape(self.batch + result.shape[1:])

    @property
    def panel_width(self) -> int:
        """Columns for one task. Column-major data need no wide panel to be read in long runs."""
        return max(PIECE // self.n, LANES if self.column_major else PANEL)


class Task(NamedTuple):
    """Work for one thread. `first` and `last` index the edges at which its panel lies."""

    members: slice
    strip: int
    rows: slice
    first: int
    last: int
    width: int

    def pieces(self, data: Data) -> list[slice]:
        """The task's rows, about PIECE elements at a time."""
        height = max(1, PIECE // (self.width * LANES)) * LANES
        if data.column_major and data.direct:
            height = max(height, 2 * RUN)
        if self.rows.stop - self.rows.start < 2 * height:  # a remainder is not worth a call
            return [self.rows]
        return slices(self.rows.start, self.rows.stop, height)


def plan(data: Data, edges: NDArray[Any], width: int, room: int = 0) -> tuple[int, list[Task]]:
    """The number of strips, and the tasks, for panels of about `width` that are cut at `edges`.

    The strips' own column sums take O(p) memory, plus up to `room` elements.
    """
    marks = np.arange(0, data.p, width)
    # Cutting on both sides of a mark's block keeps a huge block from sharing its panel.
    below = np.searchsorted(edges, marks, side="right") - 1
    huge = below[edges[below + 1] - edges[below] > width]
    cuts = sorted({*below.tolist(), *(huge + 1).tolist(), len(edges) - 1})
    panels = [(a, b, int(edges[b] - edges[a])) for a, b in itertools.pairwise(cuts)]
    widest = max(panel[2] for panel in panels)
    strips = min(
        math.ceil(TASKS * widest / (data.p * data.members)),
        2 * data.n * widest // PIECE,
        # Adding up the strips must cost little beside reading them, but a second thread pays.
        max(data.n // (RUN if data.column_major else 4 * LANES), min(data.n // LANES, 2)),
        max(8, (room + PIECE) // (data.p * data.members)),
    )
    strips = 1 << max(strips.bit_length() - 1, 0)
    groups = -(-data.n // LANES)
    tops = [min(groups * s // strips * LANES, data.n) for s in range(strips + 1)]
    return strips, [
        Task(members, strip, slice(*rows), *panel)
        for members in slices(0, data.members, PIECE // (data.n * data.p))
        for strip, rows in enumerate(itertools.pairwise(tops))
        for panel in panels
    ]


def aligned(shape: tuple[int, ...], make: Callable[[int], Floats] = np.zeros) -> Floats:
    """An array that starts on a cache line, so that its vectors do not straddle two."""
    size = math.prod(shape)
    flat = make(size + LANES)
    skip = -flat.__array_interface__["data"][0] % LINE // 8
    return flat[skip : skip + size].reshape(shape)


def per_strip(strips: int, members: int, length: int) -> Floats:
    """Zeros (strips, members, length), padded so that no two strips share a cache line."""
    size = members * length
    padded = aligned((strips, size - size % LANES + 3 * LANES))
    return padded[:, :size].reshape(strips, members, length)


def add_strips(sums: Floats, divisor: int = 1) -> Floats:
    """The sum of `per_strip`'s strips, in their order, divided by `divisor`."""
    result: Floats = sums[0] if len(sums) == 1 else np.empty(sums.shape[1:])

    def add(columns: slice) -> None:
        if len(sums) > 1:
            np.sum(sums[..., columns], axis=0, out=result[:, columns])
        if divisor > 1:
            result[:, columns] /= divisor

    if result.size:
        in_slices(add, result.shape[1], sums.size)
    return result
