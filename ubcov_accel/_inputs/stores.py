"""Arrays that are read a slice at a time: memory maps, HDF5, Zarr and sparse matrices."""

import itertools
import math
import mmap
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, DType, device, is_array, is_sparse, namespace
from .._backend.memory import free_memory, require_memory
from .._backend.progress import progress
from .._backend.row_tiles import slices
from .._partition.partition import is_contiguous, starts
from .source import InMemory, Partial, Pass, Source, Tile, Total, run_tiles
from .tiles import (
    Transfer,
    as_csr,
    as_dense,
    as_tile,
    check_table,
    csr_rows,
    result_dtype,
)

TILE = 1 << 22  # entries that are read at a time, and scores that they may give
VIEW = 1 << 25  # entries of a memory map for one tile, which is only a view
# A tile has at least this many rows, because merging it costs O(p) however few it has.
FEWEST_ROWS = 8
COLUMN_RUN = 1 << 14  # entries that make a read from one column worth its seek
LONG_ROW = 1 << 23  # entries from which even the fewest rows are too large for a tile


class Store(Source):
    """An array whose slices are cheapest in multiples of `unit`, a number of rows and of columns.

    `density` is the share of the entries that take memory. `stream` sets `rows` and `to`.
    """

    rows: int | None = None
    to: Transfer = None

    def __init__(self, array: Any, unit: tuple[int, int] = (1, 1), density: float = 1) -> None:
        self.array, self.shape, self.density = array, tuple(array.shape), density
        self.unit = min(unit[0], self.shape[-2]), min(unit[1], self.shape[-1])

    @cached_property
    def like(self) -> Array:
        """A tile of one zero, with the library and the dtype that real tiles have after `to`."""
        held = getattr(self.array, "_meta", self.array)  # Dask keeps an empty block for this
        like = held if is_array(held) else np.empty(0, self.array.dtype)
        probe = namespace(like).zeros((1, 1), dtype=self.array.dtype, device=device(like))
        return as_tile(probe, self.to)

    @property
    def dtype(self) -> DType:
        """The dtype of the results."""
        return result_dtype(self.like)

    def read(self, rows: slice, columns: slice) -> Any:
        """These entries, in memory."""
        return self.array[(slice(None),) * (len(self.shape) - 2) + (rows, columns)]

    def chunks(self) -> Iterator[Array]:
        """Whole rows, even if a storage chunk with more rows must then be read several times."""
        height = self._height(self._per_member(TILE) // self.shape[-1])
        for rows in progress(parts := slices(self.shape[-2], height), "Reading X", len(parts)):
            yield as_dense(as_tile(self.read(rows, slice(0, self.shape[-1])), self.to))

    def tiles(self, n_communities: int) -> Iterator[Tile]:
        """Whole units, so that each is read once."""
        return self._read_grid(*map(slices, self.shape[-2:], self._tile(n_communities)))

    def run(self, job: Pass[Partial, Total]) -> Total:
        """One pass. Very long rows of sorted features are read in panels of whole communities.

        Bands of a few whole rows would each need several vectors of length p to be merged.
        """
        (n, p), part = self.shape[-2:], job.partition
        if (
            p < LONG_ROW
            or self.rows
            or self.unit != (1, 1)
            or self.density < 1
            or not is_contiguous(part)
        ):
            return super().run(job)
        height = min(n, max(FEWEST_ROWS, min(p // part.n_communities, VIEW // COLUMN_RUN)))
        width = max(1, VIEW // (math.prod(self.shape[:-2]) * height))
        cuts = np.arange(0, p, width)
        below = starts(part)[np.searchsorted(starts(part), cuts, side="right") - 1]
        cuts = np.where(2 * (cuts - below) < width, below, cuts)
        panels = list(itertools.starmap(slice, itertools.pairwise([*cuts.tolist(), p])))
        return run_tiles(job, self._read_grid(slices(n, height), panels))

    def _read_grid(self, bands: list[slice], panels: list[slice]) -> Iterator[Tile]:
        grid = itertools.product(bands, panels)
        for rows, columns in progress(grid, "Reading X", len(bands) * len(panels)):
            yield rows.start, columns.start, as_tile(self.read(rows, columns), self.to)

    def load(self, task: str) -> Source:
        """All the entries, in one read."""
        n_bytes = self.array.dtype.itemsize * math.prod(self.shape) * self.density
        require_memory(n_bytes, f"Reading X into memory for {task}", "Pass fewer rows or features.")
        whole = as_tile(self.read(*(slice(0, length) for length in self.shape[-2:])), self.to)
        loaded = SparseRows(whole) if is_sparse(whole) else InMemory(whole)
        loaded.features, loaded.container = self.features, self.container
        return loaded

    def _per_member(self, entries: int) -> int:
        """Each batch member's share of `entries`, or more if the rows are very long."""
        fewest = FEWEST_ROWS * self.shape[-1]
        return max(entries // math.prod(self.shape[:-2]), fewest, min(4 * fewest, 8 * TILE))

    def _area(self) -> int:
        return int(self._per_member(TILE) / self.density)

    def _height(self, most: int) -> int:
        return self.rows or (most - most % self.unit[0] or most)

    def _tile(self, K: int) -> tuple[int, int]:
        (height, unit_width), p = self.unit, self.shape[-1]
        area = self._area()
        most = min(area // p, self._per_member(TILE) // K)
        if self.rows or height <= most:
            return self._height(most), p
        # The scores of a band are held whatever its tiles, and a smaller tile would take less time
        # to reduce than to merge.
        width = max(area // height, int(K / self.density), unit_width)
        return height, width - width % unit_width


class MemoryMap(Store):
    """A `np.memmap`. Its tiles are views, so they can be large."""

    def __init__(self, X: Any) -> None:
        by_column = abs(X.strides[-2]) < abs(X.strides[-1])
        super().__init__(X, (COLUMN_RUN if by_column else 1, 1))
        # A copy-on-write map (mode "c") would lose its changes with its pages.
        shared = X.mode in ("r", "r+", "w+") and hasattr(mmap, "MADV_DONTNEED")
        self._releases = shared and X.nbytes > 8 * VIEW and 2 * X.nbytes > free_memory()

    def read(self, rows: slice, columns: slice) -> Any:
        """A view. Of a file too large to stay cached, the pages read so far are handed back."""
        # Otherwise the pages count as resident memory, and a job scheduler may kill the process.
        if self._releases:
            self.array._mmap.madvise(mmap.MADV_DONTNEED)
        return super().read(rows, columns)

    def _area(self) -> int:
        if self.to is not None:
            return super()._area()
        return max(self._per_member(VIEW), min(16 * FEWEST_ROWS * self.shape[-1], 4 * VIEW))


class SparseRows(Store):
    """A SciPy sparse table in memory."""

    def __init__(self, X: Any) -> None:
        X = as_csr(X)
        super().__init__(X, density=_density(X.nnz, X.shape))

    def read(self, rows: slice, columns: slice) -> Any:
        """Whole rows: with a unit of one row, a tile is never narrower."""
        return csr_rows(self.array, rows.start, rows.stop)

    def columns(self, features: NDArray[np.intp]) -> Array:
        """Only these columns are made dense."""
        return as_dense(self.array[:, features])


def _density(n_stored: int, shape: tuple[int, ...]) -> float:
    return min(1, max(n_stored, 1) / math.prod(shape))


def open_store(X: Any) -> Store | None:
    """The source for whatever has a shape, a NumPy dtype and slices, but is no array in memory."""
    if is_sparse(X):
        return SparseRows(X)
    mapped = isinstance(X, np.memmap)
    if not (mapped or _is_sliceable(X)):
        return None
    check_table(X.shape or (), X.dtype)
    if mapped:
        return MemoryMap(X)
    if hasattr(X, "group") and hasattr(X, "format"):  # AnnData's sparse matrix in a file
        unit = (X.shape[0] if X.format == "csc" else 1, 1)
        return Store(X, unit, _density(X.group["data"].shape[0], X.shape))
    # Wrappers of Dask arrays list every chunk's length.
    height, width = (int(np.max(x)) for x in (getattr(X, "chunks", None) or (1, 1))[-2:])
    return Store(X, (height, width))


def _is_sliceable(X: Any) -> bool:
    kind = type(X)
    if is_array(X) or hasattr(kind, "nnz") or not hasattr(kind, "__getitem__"):
        return False
    return hasattr(X, "shape") and isinstance(getattr(X, "dtype", None), np.dtype)
