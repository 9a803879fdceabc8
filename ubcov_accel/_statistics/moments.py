"""Each column's mean and sum of squares, in one pass."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple

from .._backend.arrays import Array, quiet
from .._inputs.source import Source
from .._inputs.tiles import concatenate, tile_error
from .._inputs.validation import all_finite
from .._kernels.dispatch import kernel_for
from .._partition.partition import Partition


class Moments(NamedTuple):
    """Column means (origin + offset) and sums of squares about them, over n rows."""

    n: int
    origin: Array
    offset: Array
    squares: Array


def merge_moments(first: Moments, second: Moments) -> Moments:
    """The moments of both sets of rows together."""
    n = first.n + second.n
    gap = (second.origin - first.origin) + (second.offset - first.offset)
    squares = first.squares + second.squares + gap * gap * (first.n * second.n / n)
    return Moments(n, first.origin, first.offset + gap * (second.n / n), squares)


@dataclasses.dataclass
class MomentsPass:
    """Gives the columns' `Moments`."""

    partition: Partition

    def tile(self, X: Array, row: int, column: int) -> Moments:
        with quiet():
            moments = Moments(X.shape[-2], *kernel_for(X).column_moments(X))
        if not all_finite(moments.squares):
            raise tile_error(X, self.partition, row, column)
        return moments

    def across(self, parts: Iterable[Moments]) -> Moments:
        counts, *vectors = zip(*parts, strict=True)
        return Moments(counts[0], *(concatenate(pieces, -1) for pieces in vectors))

    def band(self, part: Moments) -> Moments:
        return part

    def down(self, bands: Iterable[Moments]) -> Moments:
        return functools.reduce(merge_moments, bands)


def column_moments(source: Source, partition: Partition) -> Moments:
    """One pass for the column means and squares. The partition names a bad feature."""
    return source.run(MomentsPass(partition))
