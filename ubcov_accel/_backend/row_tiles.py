"""An array a few rows or columns at a time, so that temporaries stay small."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from .arrays import Array, cast, namespace, wide_float

TILE_ELEMENTS = 1 << 19
BANDED_ELEMENTS = 1 << 22


def slices(length: int, step: int, start: int = 0) -> list[slice]:
    """Consecutive slices of `step` items, or of one if `step` is zero, that end at `length`."""
    step = max(step, 1)
    return [slice(i, min(i + step, length)) for i in range(start, length, step)]


def row_slices(X: Array) -> list[slice]:
    """Slices of about TILE_ELEMENTS of X, or of one row if that is more."""
    return slices(X.shape[-2], TILE_ELEMENTS // max(1, math.prod(X.shape[:-2]) * X.shape[-1]))


def row_tiles(X: Array, shift: Array | None = None, weight: Array | None = None) -> Iterator[Array]:
    """Tiles of (X - shift) * weight in the wide dtype."""
    for rows in row_slices(X):
        tile = cast(X[..., rows, :], wide_float(X))
        tile = tile if shift is None else tile - shift[..., None, :]
        yield tile if weight is None else tile * weight[..., None, :]


def column_bands(*arrays: Array) -> list[Sequence[Array]]:
    """The arrays cut alike along their last axis, if the first is a large NumPy array.

    Other libraries get them whole, because there each band would cost launches or compilation.
    """
    first = arrays[0]
    if not isinstance(first, np.ndarray) or first.size <= BANDED_ELEMENTS:
        return [arrays]
    spans = slices(first.shape[-1], TILE_ELEMENTS * first.shape[-1] // first.size)
    return [[x[..., span] for x in arrays] for span in spans]


def by_bands(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)`, for a function of each column by itself, in small temporaries."""
    parts = [function(*band) for band in column_bands(*arrays)]
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts, axis=-1)


def column_squares(table: Array) -> Array:
    """The sum of squares of each column of a table (..., n, m)."""
    return by_bands(lambda band: namespace(band).sum(band * band, axis=-2), table)


def add_up(arrays: Iterable[Array]) -> Array:
    """The sum of one array or more."""
    return functools.reduce(operator.add, arrays)
