"""Some of the rows of a source, as a source."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, DType, take
from .._backend.row_tiles import TILE_ELEMENTS
from .._inputs.row_variables import check_length
from .._inputs.source import Source


class Subset(Source):
    """The rows of `source` where `chosen` is true, copied a few at a time.

    `argument` is blamed if a stream turns out to have another number of rows than `chosen`.
    """

    def __init__(self, source: Source, chosen: NDArray[np.bool_], argument: str) -> None:
        self._source, self._chosen, self._argument = source, chosen, argument
        self.shape, self.features = (int(chosen.sum()), source.shape[-1]), source.features
        names = source.samples or range(len(chosen))
        self.samples = tuple(names[i] for i in np.flatnonzero(chosen).tolist())

    @property
    def dtype(self) -> DType:
        """That of the whole."""
        return self._source.dtype

    def chunks(self) -> Iterator[Array]:
        """The chosen rows, in order."""
        height, stop = max(8, 4 * TILE_ELEMENTS // self.shape[-1]), 0
        for first, chunk in self._source.numbered_chunks():
            rows = np.flatnonzero(self._chosen[first : (stop := first + chunk.shape[-2])])
            for top in range(0, len(rows), height):
                yield take(chunk, rows[top : top + height], axis=-2)
        check_length(len(self._chosen), stop, self._argument)
