"""Where rows come from, and what one read of them is. Estimators see every input as a `Source`."""

import itertools
import operator
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, DType, namespace, result_float, take
from .._backend.errors import InputTypeError
from .._backend.memory import require_memory
from .._partition.labels import Names, sample_names
from .._partition.partition import Partition
from .tiles import stack_rows

Tile = tuple[int, int, Array]  # the first row, the first column, and the entries from there
Partial = TypeVar("Partial")
Total = TypeVar("Total")


class Pass(Protocol[Partial, Total]):
    """One read of the data: what a tile gives, and how those parts merge into the result.

    Tiles that share their rows form a band. A source may run the steps on any thread or machine,
    and may group each merge in any way that keeps the order.
    """

    partition: Partition

    def tile(self, X: Array, row: int, column: int) -> Partial:
        """Reduce the tile that begins here. Nothing reads X once this has returned."""

    def across(self, parts: Iterable[Partial]) -> Partial:
        """Merge the parts of tiles that lie side by side."""

    def band(self, part: Partial) -> Total:
        """The result for the rows of a part that covers all the columns."""

    def down(self, bands: Iterable[Total]) -> Total:
        """Merge the results of consecutive bands."""


class Source(Protocol):
    """Rows of data, wherever they are.

    For a new kind of input, subclass this, set `shape` and `dtype`, write `chunks`, and add a
    branch to `opening.open_source`. Override `tiles` if whole dense rows are not the cheapest
    thing to read, and `run` if the work should go to the data.
    """

    shape: tuple[Any, ...]  # (..., n, p); n is None until a pass has counted the rows
    features: Names | None = None
    container: object = None  # what the user passed, if it has names

    @cached_property
    def samples(self) -> Names | None:
        """The names of the rows, which may repeat. A range if pandas merely numbered them."""
        return sample_names(self.container)

    @property
    def dtype(self) -> DType:
        """The float dtype of the results. A stream's may widen during its first pass."""

    def chunks(self) -> Iterator[Array]:
        """All rows in order, as non-empty dense arrays (..., m, p). Each call is one pass."""

    def columns(self, features: NDArray[np.intp]) -> Array:
        """These columns of all rows, as one dense array (..., n, m). Each call is one pass."""
        # NumPy's `take` first copies an array that is not in C order, so it gets only this span.
        span = slice(first := int(features.min()), int(features.max()) + 1)
        return stack_rows(take(chunk[..., span], features - first) for chunk in self.chunks())

    def load(self, task: str) -> "Source":
        """The same rows in memory, sparse if they were. Chunks are refused, naming `task`."""
        raise InputTypeError(f"{task} needs the data in memory, as one table.", "Join the chunks.")

    def cluster(self) -> Any:
        """The Dask client whose workers hold the rows, and so can share other work, or None."""
        return None

    def numbered_chunks(self) -> Iterator[tuple[int, Array]]:
        """The chunks, each with the index of its first row."""
        first_row = 0
        for chunk in self.chunks():
            yield first_row, chunk
            first_row += chunk.shape[-2]

    def tiles(self, n_communities: int) -> Iterator[Tile]:
        """All entries, band by band and from left to right, as dense arrays or SciPy's CSR.

        A tile is valid until the next is read. Its scores take `n_communities` numbers a row.
        """
        return ((row, 0, chunk) for row, chunk in self.numbered_chunks())

    def run(self, job: Pass[Partial, Total]) -> Total:
        """The result of one pass."""
        return run_tiles(job, self.tiles(job.partition.n_communities))


def run_tiles(job: Pass[Partial, Total], tiles: Iterable[Tile]) -> Total:
    """The result of a pass over these tiles, which come band by band and from left to right."""
    return job.down(
        job.band(job.across(job.tile(X, row, column) for row, column, X in band))
        for _, band in itertools.groupby(tiles, operator.itemgetter(0))
    )


class InMemory(Source):
    """A dense array, as a single chunk."""

    dtype: DType = None

    def __init__(self, array: Array) -> None:
        self.array, self.shape, self.dtype = array, array.shape, result_float(array)

    def chunks(self) -> Iterator[Array]:
        """The array itself."""
        yield self.array

    def load(self, task: str) -> Source:
        """The source itself."""
        return self

    def run(self, job: Pass[Partial, Total]) -> Total:
        """One tile, with nothing to merge."""
        return job.band(job.tile(self.array, 0, 0))


def all_rows(source: Source, bytes_an_entry: int, task: str, remedy: str) -> Array:
    """The rows as one dense array. It is refused unless the whole `task` fits in memory."""
    chunks: list[Array] = []
    for first, chunk in source.numbered_chunks():
        if not chunks or source.shape[0] is None:
            n, p = source.shape[0] or first + chunk.shape[0], chunk.shape[1]
            require_memory(bytes_an_entry * n * p, f"{task} {n:,} × {p:,} values", remedy, chunk)
        if isinstance(source, InMemory):
            return chunk
        chunks.append(namespace(chunk).asarray(chunk, copy=True))  # a reader may reuse its buffer
    return namespace(*chunks).concat(chunks, axis=0)
