"""Thresholding a large matrix a tile at a time, so that memory follows the entries kept."""

import math
from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any, Literal

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, cast, guard, is_array, is_on_gpu, namespace, take
from .._backend.checks import check_choice
from .._backend.errors import InputError
from .._backend.linalg import upper_tiles
from .._backend.memory import require_memory
from .._backend.progress import progress
from .._backend.row_tiles import slices
from .._backend.sparse import from_scipy, is_concrete, large_entries
from .._containers.conversion import as_float
from .._matrix.core import Core, DenseCore
from .._matrix.sparse import SparseCore

Rule = Literal["hard", "soft"]
Tile = tuple[int, int, Array]  # its first row, its first column, and its entries

SIDE = 1024
GPU_SIDE = 8192  # there each tile costs several launches and a wait
_BYTES_PER_ENTRY = 96  # at the peak, while both triangles are put together
_SAMPLE = 512


def check_level(threshold: Any, constant: float | None, rule: Rule, *others: str) -> None:
    """Refuse a level or a rule that makes no sense, before any data are read."""
    check_choice(rule, "rule", ("hard", "soft"))
    named = isinstance(threshold, str)
    if not (threshold in ("rate", *others) if named else _is_size(threshold)):
        words = " or ".join(f'"{word}"' for word in ("rate", *others))
        raise InputError(f"threshold must be a finite number ≥ 0, or {words}; got {threshold!r}.")
    if constant is not None and not (named and threshold == "rate"):
        raise InputError('constant is the C of threshold="rate", and has no other use.')
    if constant is not None and not _is_size(constant):
        raise InputError(f"constant must be a finite number ≥ 0, got {constant!r}.")


def _is_size(value: Any) -> bool:
    if is_array(value):
        return bool(value.ndim == 0)  # it may be traced, so `given_level` checks its value
    return isinstance(value, Real) and 0 <= float(value) < math.inf


def given_level(threshold: Any, constant: float | None, size: int, n: int, like: Array) -> Array:
    """A number, or the rate C √(log size / n), for each batch member of `like` (..., K)."""
    if isinstance(threshold, str):
        threshold = (2.0 if constant is None else constant) * math.sqrt(math.log(size) / n)
    threshold = float(threshold) if isinstance(threshold, np.generic | np.ndarray) else threshold
    level = cast(as_float(threshold, "threshold", like), like.dtype)
    xp = namespace(level, like)
    error = InputError("threshold must be a finite number ≥ 0.")
    level = guard(level, xp.isfinite(level) & (level >= 0), lambda: error)
    return xp.broadcast_to(level, like.shape[:-1])


def thresholded(values: Array, level: Array | float, rule: Rule) -> Array:
    """Zero where |values| ≤ level. The soft rule also moves the rest towards zero by the level."""
    xp = namespace(values)
    # Under jit an invalid level is NaN, which must reach the result under either rule.
    kept = values - (0 if rule == "hard" else xp.sign(values)) * level
    return xp.where(xp.abs(values) <= level, 0.0, kept)


def product_tiles(left: Array, right: Array, level: float, first: int = 0) -> Iterator[Tile]:
    """Tiles of leftᵀ right; only the upper ones if both are one array. Rows start at `first`."""
    height, width = left.shape[-1], right.shape[-1]
    side = GPU_SIDE if is_on_gpu(left) else SIDE
    if left is right:
        pairs = upper_tiles(height, side)
    else:
        pairs = [
            (rows, columns) for rows in slices(height, side) for columns in slices(width, side)
        ]
    if height * width > 4 * SIDE**2:
        _require_room(_share_kept(left, right, level) * height * width / (1 + (left is right)))
    for rows, columns in progress(pairs, "Thresholding", len(pairs)):
        tile = linalg.matmul(linalg.transpose(left[:, rows]), right[:, columns])
        yield first + rows.start, columns.start, tile


def _share_kept(left: Array, right: Array, level: float) -> float:
    """The share of a random part of leftᵀ right that is above the level."""
    rng = np.random.default_rng(0)
    left, right = (take(x, rng.integers(x.shape[-1], size=_SAMPLE)) for x in (left, right))
    return len(large_entries(linalg.matmul(linalg.transpose(left), right), level)[0]) / _SAMPLE**2


def _require_room(entries: float) -> None:
    what = f"Keeping some {entries:,.0f} entries"
    require_memory(_BYTES_PER_ENTRY * entries, what, "Raise the threshold, or use fit_shrunk.")


def kept_entries(
    tiles: Iterable[Tile], shape: tuple[int, int], level: float, rule: Rule, mirror: bool
) -> Any:
    """The thresholded tiles as a SciPy COO array.

    With `mirror`, the result is symmetric, from the entries above the diagonal alone.
    """
    from scipy.sparse import coo_array

    parts, count = [], 0
    for first_row, first_column, tile in tiles:
        rows, columns, values = large_entries(tile, level)
        part = rows + first_row, columns + first_column, thresholded(values, level, rule)
        parts.append([x[part[0] < part[1]] for x in part] if mirror else list(part))
        count += parts[-1][0].size
        _require_room(count)
    if mirror:
        parts += [[columns, rows, values] for rows, columns, values in parts]
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return coo_array((values, (rows, columns)), shape=shape)


def stays_sparse(rows: Array, level: Array) -> bool:
    """Whether the count of entries kept may depend on the data: not in a batch, nor under jit."""
    return rows.ndim == 2 and is_concrete(rows, level)


def require_dense(shape: tuple[int, ...], like: Array) -> None:
    """Refuse the dense form of a thresholded matrix unless it fits in memory."""
    remedy = "Fit one data set at a time, outside jax.jit, vmap and grad, to get the sparse form."
    require_memory(32 * math.prod(shape), f"A dense result of shape {shape}", remedy, like)


def thresholded_links(rows: Array, level: Array, rule: Rule) -> Core:
    """The thresholded Gram matrix of `rows` (..., n, K), with zeros on its diagonal."""
    K, zeros = rows.shape[-1], namespace(rows).zeros_like(rows[..., 0, :])
    if stays_sparse(rows, level):
        tiles = product_tiles(rows, rows, float(level))
        links = kept_entries(tiles, (K, K), float(level), rule, mirror=True)
        return SparseCore(zeros, from_scipy(links, rows))
    require_dense((*zeros.shape, K), rows)
    dense = thresholded(linalg.gram(rows), level[..., None, None], rule)
    return DenseCore(linalg.with_diagonal(dense, zeros))
