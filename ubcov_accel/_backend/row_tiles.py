"""An array a few rows at a time, so that temporaries stay small."""

import math
from collections.abc import Iterator

from .arrays import Array, cast, wide_float

TILE_ELEMENTS = 1 << 19


def row_slices(X: Array) -> Iterator[slice]:
    """Slices of about TILE_ELEMENTS of X, or of one row if that is more."""
    n = X.shape[-2]
    step = max(1, TILE_ELEMENTS // max(1, math.prod(X.shape[:-2]) * X.shape[-1]))
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def row_tiles(X: Array, shift: Array | None = None, weight: Array | None = None) -> Iterator[Array]:
    """Tiles of (X - shift) * weight in the wide dtype."""
    for rows in row_slices(X):
        tile = cast(X[..., rows, :], wide_float(X))
        tile = tile if shift is None else tile - shift[..., None, :]
        yield tile if weight is None else tile * weight[..., None, :]
