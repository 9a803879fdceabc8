"""An array a few rows at a time, so that temporaries stay small."""

import functools
import math
import operator
from collections.abc import Iterable, Iterator

from .arrays import Array, cast, wide_float

TILE_ELEMENTS = 1 << 19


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


def add_up(arrays: Iterable[Array]) -> Array:
    """The sum of one array or more."""
    return functools.reduce(operator.add, arrays)
