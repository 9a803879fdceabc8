"""One sweep over the pairs of columns of two tables, which finds the large entries of leftᵀ right.

Tiles of the product only screen. They are computed in float32, with a margin that bounds their
rounding, so no large entry is missed. `Sweep.evaluate` then computes what is wanted of the few
survivors in the wide dtype. The answer is that of the whole product in the wide dtype.

The margin. Each strip of columns is scaled so that no column is longer than 1. Let u = 2⁻²⁴. A
float32 sum of n products, in any order, of entries that were rounded to float32, is then wrong by
at most (n + 2) u / (1 - (n + 2) u) (Higham, Accuracy and Stability of Numerical Algorithms, §3.1).
If b bands of m rows are summed apart, m + b stands for n. We allow 2 (n + 4) u, which also covers
underflow, the rounding of the level to float32, and the far smaller error of the wide product.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, cast, is_on_gpu, namespace, on_host, take, wide_float
from .._backend.row_tiles import add_up, slices
from .._backend.sparse import for_search, nonzero_entries
from .._backend.types import HostFloats
from .entries import Crossed, Entries, Matched

SIDE = 512  # a tile stays in the cache between its product and its search
GPU_SIDE = 8192  # there each tile costs several launches and a wait
BAND = 4096  # rows in one float32 sum, which keeps the margin below 0.001 however many there are
_STRIP_ELEMENTS = 1 << 21  # tall tables get narrower strips, so that temporaries stay small
_MATCHED_ELEMENTS = 1 << 16
_DENSE = 64  # a tile in which more than one pair in this many survives is evaluated whole
_SAMPLE = 256

Indices: TypeAlias = NDArray[Any]
Tiles: TypeAlias = list[tuple[int, int]]
"""The strips of `left` and of `right` whose products are one task."""
Formula: TypeAlias = Callable[[Indices, Entries], Array]
"""The values at some entries, given the columns of the table that those entries refer to."""


class Pairs(NamedTuple):
    """Columns of `left` and of `right`, and a number for each pair of them. All are on the host."""

    first: NDArray[np.int32]
    second: NDArray[np.int32]
    values: HostFloats

    def where(self, chosen: Indices | slice) -> "Pairs":
        """The pairs that a mask, a slice or positions choose."""
        return Pairs(self.first[chosen], self.second[chosen], self.values[chosen])


NO_PAIRS = Pairs(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))


def joined(parts: Sequence[Pairs]) -> Pairs:
    """All of these pairs, in order."""
    return Pairs(*map(np.concatenate, zip(NO_PAIRS, *parts, strict=True)))


def by_column(table: Array) -> Array:
    """A wide copy (K, n) of a table (n, K), in which each column's entries lie together."""
    table = linalg.transpose(for_search(table))
    xp = namespace(table)
    return xp.reshape(xp.reshape(cast(table, wide_float(table)), (-1,)), table.shape)


def gathered(columns: Array, chosen: Indices) -> Array:
    """The table (n, m) of some of the `by_column` columns."""
    return linalg.transpose(take(columns, chosen, 0))


class Sweep:
    """The pairs k < l of `by_column` columns (K, n), or their pairs with the columns of `right`.

    With `weights` (n,), each row's products count so many times.
    """

    def __init__(
        self, left: Array, right: Array | None = None, weights: Array | None = None
    ) -> None:
        (self.height, n), self.like, self.triangle = left.shape, left[:1, :1], right is None
        self.width = self.height if right is None else right.shape[0]
        self.side = GPU_SIDE if is_on_gpu(left) else min(SIDE, max(64, _STRIP_ELEMENTS // n))
        self.margin = (min(n, BAND) + n // BAND + 4) * 2.0**-23
        self._left = [_narrowed(left[x, :], weights) for x in slices(self.height, self.side)]
        self._right, right = self._left, left if right is None else right
        if weights is not None or not self.triangle:
            self._right = [_narrowed(right[x, :], None) for x in slices(self.width, self.side)]

    @property
    def n_pairs(self) -> int:
        """How many pairs there are."""
        return self.height * (self.height - 1) // 2 if self.triangle else self.height * self.width

    def tasks(self) -> list[Tiles]:
        """All tiles, a few to a task. They depend on the shapes alone."""
        strips = itertools.product(range(len(self._left)), range(len(self._right)))
        tiles = [(i, j) for i, j in strips if i <= j or not self.triangle]
        return [tiles[x] for x in slices(len(tiles), min(8, len(tiles) // 256))]

    def screen(
        self, tiles: Tiles, level: float, counted: Sequence[float] = ()
    ) -> tuple[Pairs, NDArray[np.int64]]:
        """The pairs whose product may be above `level` in size, each with a bound on that size.

        The second result has, for each of the levels `counted`, a bound on the number above it.
        """
        xp, parts, counts = namespace(self.like), [], np.zeros(len(counted), np.int64)
        for i, j in tiles:
            (left, of_left), (right, of_right) = self._left[i], self._right[j]
            bands = slices(left.shape[1], BAND)
            sizes = add_up(linalg.matmul(left[:, x], linalg.transpose(right[:, x])) for x in bands)
            sizes = xp.abs(sizes)
            on_diagonal = self.triangle and i == j
            sizes = xp.triu(sizes, k=1) if on_diagonal else sizes
            *cuts, cut = (min(x / of_left / of_right - self.margin, 2.0) for x in (*counted, level))
            if counted:
                above = [xp.asarray(xp.count_nonzero(sizes > x)) for x in cuts]
                counts += on_host(xp.stack(above)).astype(np.int64)
            first, second, values = nonzero_entries(sizes > cut, sizes)
            bounds = (values.astype(np.float64) + self.margin) * of_left * of_right
            found = Pairs(first + i * self.side, second + j * self.side, bounds)
            parts.append(found.where(first < second) if on_diagonal else found)
        return joined(parts), counts

    def sample(self) -> Pairs:
        """The pairs among a few random columns, from which to foresee the size of a result."""
        rng, sizes = np.random.default_rng(0), (self.height, self.width)
        left, right = (rng.permutation(x)[:_SAMPLE].astype(np.int32) for x in sizes)
        first, second = (x.ravel() for x in np.meshgrid(left, right, indexing="ij"))
        pairs = Pairs(first, second, np.zeros(len(first)))
        return pairs.where(first != second) if self.triangle else pairs

    def evaluate(self, pairs: Pairs, formula: Formula, together: bool = False) -> Pairs:
        """The pairs with the formula's values. They are in the order of `screen`, or `together`.

        The columns that the formula gets are numbered through those of `left`, and on through those
        of `right`, if that is another table.
        """
        values, offset = np.empty(len(pairs.first)), 0 if self.triangle else self.height
        for span, left, right, places in self._batches(pairs, together):
            at = (Matched if places is None else Crossed)(len(left))
            found = formula(np.concatenate([left, right + offset]).astype(np.intp), at)
            if places is not None:
                found = take(namespace(found).reshape(found, (-1,)), self._padded(places))
            values[span] = on_host(found)[: len(span)]
        return pairs._replace(values=values)

    def _batches(
        self, pairs: Pairs, together: bool
    ) -> Iterator[tuple[Indices, Indices, Indices, Indices | None]]:
        """Some pairs' positions, their columns, and their places if those columns are crossed."""
        first, second, _ = pairs
        if together:
            (left, rows), (right, columns) = map(np.unique_inverse, (first, second))
            yield np.arange(len(first)), left, right, rows * len(right) + columns
            return
        strips = np.stack([first, second]) // self.side
        starts = np.flatnonzero(np.diff(strips, prepend=-1).any(axis=0))
        scattered = [np.empty(0, np.intp)]
        for start, stop in itertools.pairwise([*starts, len(first)]):
            top, edge = strips[:, start] * self.side
            left = np.arange(top, min(top + self.side, self.height))
            right = np.arange(edge, min(edge + self.side, self.width))
            if (stop - start) * _DENSE < len(left) * len(right):
                scattered.append(np.arange(start, stop))
            else:
                places = (first[start:stop] - top) * len(right) + (second[start:stop] - edge)
                yield np.arange(start, stop), left, right, places
        rest, n = np.concatenate(scattered), self._left[0][0].shape[1]
        for span in slices(len(rest), (_MATCHED_ELEMENTS << 8 * is_on_gpu(self.like)) // n):
            left, right = (self._padded(x[rest[span]]) for x in (first, second))
            yield rest[span], left, right, None

    def _padded(self, positions: Indices) -> Indices:
        """On a GPU, repeats fill them up to a power of two, because JAX compiles each shape."""
        if not is_on_gpu(self.like):
            return positions
        return np.resize(positions, 1 << (len(positions) - 1).bit_length())


def _narrowed(strip: Array, weights: Array | None) -> tuple[Array, float]:
    """The strip's columns in float32 with lengths of at most 1, and what they were divided by."""
    xp, strip = namespace(strip), strip if weights is None else strip * weights
    # The squares of the entries as they are could overflow or underflow.
    largest = float(xp.max(xp.abs(strip))) or 1.0
    strip = strip / largest
    longest = float(xp.max(xp.sum(strip * strip, axis=1))) ** 0.5 or 1.0
    return cast(strip / longest, xp.float32), largest * longest
