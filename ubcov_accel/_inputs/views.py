"""Sources that show another source with fewer rows, or with its columns in another order."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, DType, take
from .._backend.row_tiles import TILE_ELEMENTS, slices
from .._partition.labels import Names, match
from .row_variables import check_length
from .source import Source


class RowSubset(Source):
    """The rows of `source` where `chosen` is true. Each pass reads the whole source."""

    def __init__(self, source: Source, chosen: NDArray[np.bool_]) -> None:
        self._source, self._chosen, self.features = source, chosen, source.features
        self.shape = (*source.shape[:-2], int(chosen.sum()), source.shape[-1])
        if isinstance(source.samples, tuple):
            self.samples = tuple(itertools.compress(source.samples, chosen))

    def __repr__(self) -> str:
        return f"<{self.shape[-2]:,} of {len(self._chosen):,} rows, read when they are used>"

    @property
    def dtype(self) -> DType:
        """That of the whole."""
        return self._source.dtype

    def cluster(self) -> Any:
        """That of the whole."""
        return self._source.cluster()

    def chunks(self) -> Iterator[Array]:
        """The chosen rows, copied a few at a time."""
        height, stop = max(8, 4 * TILE_ELEMENTS // self.shape[-1]), 0
        for first, chunk in self._source.numbered_chunks():
            rows = np.flatnonzero(self._chosen[first : (stop := first + chunk.shape[-2])])
            for span in slices(len(rows), height):
                yield take(chunk, rows[span], axis=-2)
        # Groups are the one choice of rows that is made before a stream has been counted.
        check_length(len(self._chosen), stop, "groups")


class Reordered(Source):
    """A source with named columns, put in the order of `features` a chunk at a time."""

    def __init__(self, source: Source, features: Names) -> None:
        self._source, self._order = source, np.argsort(match(features, source.features or ()))
        self.shape, self.features, self.container = source.shape, features, source.container

    @property
    def dtype(self) -> DType:
        """That of the source."""
        return self._source.dtype

    def chunks(self) -> Iterator[Array]:
        """Reordered copies of the source's chunks."""
        yield from (take(chunk, self._order) for chunk in self._source.chunks())
        self.shape = self._source.shape
