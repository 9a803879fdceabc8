"""Chunks of rows from a list, an iterator or a function."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from functools import cached_property
from typing import Any

import numpy as np

from .._backend.arrays import Array, DType, device, is_array, namespace
from .._backend.errors import InputError, InputTypeError, some
from .._backend.progress import progress
from .._containers.adapters import is_container, shape_of
from .._containers.conversion import as_real
from .._partition.labels import Names, in_order, must_match
from .source import InMemory, Source, Tile
from .stores import Store
from .tiles import Transfer, result_dtype, stored
from .validation import has_no_rows


@dataclasses.dataclass(frozen=True, eq=False)
class Stream:
    """Data, and how to read them: what `stream` returns."""

    data: Any = dataclasses.field(repr=False)
    rows: int | None
    to: Transfer


def refuse_one_shot(X: Any, option: str) -> None:
    """Refuse an iterator, because `option` reads the data more than once."""
    if isinstance(X.data if isinstance(X, Stream) else X, Iterator):
        raise InputError(
            f"{option} reads X more than once, but an iterator gives its chunks only once.",
            "Pass a function that returns a new iterator each time, or a list of the chunks.",
        )


class Chunks(Source):
    """Tables one below another. Each may be any input of `fit`; the first sets the columns."""

    dtype: DType = None

    def __init__(self, given: Any, open_table: Callable[[Any], Source]) -> None:
        self._given, self._open = given, open_table
        sources = self._open_all()
        if (first := next(sources, None)) is None:
            raise InputError("X has no rows. If it is an iterator, it may have been used up.")
        self.shape = (*first.shape[:-2], None, first.shape[-1])
        self.dtype, self.features = first.dtype, first.features
        # The first pass continues with this iterator. Going through iter() frees the first chunk
        # once it has been read.
        self._started: Iterator[Source] | None = itertools.chain(iter([first]), sources)
        self._like: Array | None = None
        self._named_rows = isinstance(first.samples, tuple)

    @cached_property
    def samples(self) -> Names | None:
        """The rows' names, if every chunk has them. Gathering them takes a pass."""
        if not self._named_rows:
            return None
        refuse_one_shot(self._given, "Matching rows by name")
        names = [source.samples or () for source in self._open_all()]
        return tuple(itertools.chain(*names)) if all(names) else None

    def chunks(self) -> Iterator[Array]:
        """The chunks, copied if they come from a reader, because it may refill the same buffer."""
        for _, source in self._numbered(copy=not isinstance(self._given, list | tuple)):
            yield from map(self._noted, source.chunks())

    def tiles(self, n_communities: int) -> Iterator[Tile]:
        """Each table's own tiles."""
        for top, source in self._numbered(copy=False):
            for row, column, X in source.tiles(n_communities):
                yield top + row, column, self._noted(X)

    def _open_all(self) -> Iterator[Source]:
        chunks = self._given if isinstance(self._given, Iterable) else self._given()
        if not isinstance(chunks, Iterable) or hasattr(chunks, "shape"):
            raise InputTypeError(
                "A function that stands for X must return an iterator of chunks of rows, but this "
                f"one returned {type(chunks).__name__}."
            )
        first: tuple[Any, Any] | None = None
        for index, chunk in enumerate(chunks):
            if not (is_container(chunk) or hasattr(chunk, "shape") or isinstance(chunk, Stream)):
                chunk = as_real(chunk, f"Chunk {index} of X")
            if not isinstance(chunk, Stream):
                if has_no_rows(shape := shape_of(chunk)):
                    continue
                if len(shape) < 2:
                    raise InputError(
                        f"Chunk {index} of X has shape {shape}, but a chunk is a table of rows.",
                        "Give a single row the shape (1, p).",
                    )
            source = self._open(chunk)
            first = first or (source.shape, source.features)
            unmatchable = not isinstance(first[1], tuple) and isinstance(source.features, tuple)
            if unmatchable or must_match(first[1], source.features):
                source = self._open(_in_order(chunk, source, first[1], index))
            _check_shape(source.shape, first[0], index)
            yield source

    def _numbered(self, copy: bool) -> Iterator[tuple[int, Source]]:
        """One pass over the tables, each with the index of its first row."""
        if self._started is None:
            refuse_one_shot(self._given, "This")
        sources, self._started, n = self._started or self._open_all(), None, 0
        total = len(self._given) if isinstance(self._given, Sized) else None
        for source in progress(sources, "Reading chunks of X", total):
            if must_match(self.features, source.features) or source.shape[-1] != self.shape[-1]:
                raise InputError(
                    "The columns of X changed between passes.", "Give the same chunks."
                )
            if copy and isinstance(source, InMemory | Store) and _is_buffer(source.array):
                source.array = namespace(source.array).asarray(source.array, copy=True)
            yield n, source
            n += source.shape[-2]
        if self.shape[-2] not in (None, n):
            raise InputError(
                f"X gave {self.shape[-2]:,} rows on one pass and {n:,} on the next.",
                "Every pass needs the same rows, so a function must return a new iterator each "
                "time.",
            )
        self.shape = (*self.shape[:-2], n, self.shape[-1])

    def _noted(self, X: Array) -> Array:
        """Check that X is in the first chunk's library, and widen the results' dtype to suit it."""
        entries = stored(X)
        if self._like is None:
            self._like = namespace(entries).zeros(0, device=device(entries))
        remedy = "Convert the chunks of X to one library, for example with stream(X, to=...)."
        xp = namespace(self._like, entries, remedy=remedy)
        self.dtype = xp.result_type(self.dtype, result_dtype(X))
        return X


def _is_buffer(array: Any) -> bool:
    return is_array(array) and not hasattr(array, "compute") and not isinstance(array, np.memmap)


def _in_order(chunk: Any, source: Source, features: Any, index: int) -> Any:
    """A container whose columns are the first chunk's, in its order."""
    if features is None:
        raise InputError(
            f"Chunk {index} of X names its columns, but the first chunk does not, so they cannot "
            "be matched.",
            "Name the columns of all chunks, or of none.",
        )
    if odd := sorted(set(features) ^ set(source.features or ()), key=str):
        raise InputError(
            f"Chunk {index} of X and the first chunk do not share the columns {some(odd)}.",
            "Give every chunk the same columns, in any order.",
        )
    if isinstance(chunk, Stream):
        return dataclasses.replace(chunk, data=in_order(chunk.data, features))
    return in_order(chunk, features)


def _check_shape(shape: tuple[Any, ...], first: tuple[Any, ...], index: int) -> None:
    if (shape[:-2], shape[-1]) != (first[:-2], first[-1]):
        raise InputError(
            f"Chunk {index} of X has shape {shape}, but the first has {first}.",
            "Chunks may differ only in their number of rows.",
        )


def is_chunks(X: Any) -> bool:
    """Whether `X` is a list, an iterator or a function that gives tables one below another."""
    if isinstance(X, list | tuple):  # nested lists and lists of rows are one table
        return any(len(shape_of(x)) > 1 or isinstance(x, Stream) for x in X[:2])
    if isinstance(X, str | bytes | Mapping) or hasattr(X, "shape") or hasattr(X, "__array__"):
        return False
    return isinstance(X, Iterable) or callable(X)
