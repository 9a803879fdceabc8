"""Thresholding a large matrix a tile at a time, so that memory follows the entries kept."""

import functools
import math
from collections.abc import Iterable
from numbers import Real
from typing import Any, Literal

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, cast, constant, guard, indices, is_array, namespace
from .._backend.checks import check_choice
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._backend.sharing import share
from .._backend.sparse import Sparse, is_concrete
from .._containers.conversion import as_float
from .._matrix.core import Core, DenseCore
from .._matrix.sparse import SparseCore
from .entries import Entries
from .pair_sweep import Indices, Pairs, Sweep, Tiles, by_column, gathered, joined

Rule = Literal["hard", "soft"]

_BYTES_PER_ENTRY = 96  # at the peak, while both triangles are put together
_FEW_PAIRS = 1 << 22  # so many can be counted as they come, without a forecast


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


def large_products(left: Array, right: Array | None, level: float, cluster: Any) -> Pairs:
    """The entries of leftᵀ right that are above the level; without `right`, those with k < l."""
    columns = by_column(left if right is None else namespace(left).concat([left, right], axis=1))
    split, parts, count = left.shape[1], {}, 0
    sweep = Sweep(columns) if right is None else Sweep(columns[:split, :], columns[split:, :])
    if sweep.n_pairs > _FEW_PAIRS:
        sample = sweep.evaluate(sweep.sample(), functools.partial(_products, columns), True)
        _require_room(np.mean(abs(sample.values) > level) * sweep.n_pairs)

    def collect(i: int, found: Pairs) -> None:
        nonlocal count
        parts[i], count = found, count + len(found.values)
        _require_room(count)

    job = functools.partial(_above_level, sweep, columns, level)
    share(job, sweep.tasks(), collect, "Thresholding", columns, cluster)
    return joined([parts[i] for i in sorted(parts)])


def _products(columns: Array, chosen: Indices, at: Entries) -> Array:
    table = gathered(columns, chosen)
    return at.products(table, table)


def _above_level(sweep: Sweep, columns: Array, level: float, tiles: Tiles) -> Pairs:
    found = sweep.evaluate(sweep.screen(tiles, level)[0], functools.partial(_products, columns))
    return found.where(abs(found.values) > level)


def _require_room(entries: float) -> None:
    what = f"Keeping some {entries:,.0f} entries"
    require_memory(_BYTES_PER_ENTRY * entries, what, "Raise the threshold, or use fit_shrunk.")


def kept_entries(
    strips: Iterable[tuple[int, Pairs]], shape: tuple[int, int], level: Array, rule: Rule
) -> Any:
    """The large entries of strips, each given with its first row, thresholded in a SciPy array."""
    from scipy.sparse import coo_array

    parts, count = [], 0
    for first_row, found in strips:
        parts.append(found._replace(first=found.first + first_row))
        _require_room(count := count + len(found.values))
    rows, columns, values = joined(parts)
    return coo_array((thresholded(values, float(level), rule), (rows, columns)), shape=shape)


def mirrored(upper: Any, like: Array) -> Sparse:
    """The symmetric matrix beside `like` whose upper triangle is this SciPy COO array."""
    i, j = (x.astype(np.int32, copy=False) for x in upper.coords)
    rows, columns = indices(np.append(i, j), like), indices(np.append(j, i), like)
    return Sparse(rows, columns, constant(np.tile(upper.data, 2), like), upper.shape)


def stays_sparse(rows: Array, level: Array) -> bool:
    """Whether the count of entries kept may depend on the data: not in a batch, nor under jit."""
    return rows.ndim == 2 and is_concrete(rows, level)


def require_dense(shape: tuple[int, ...], like: Array) -> None:
    """Refuse the dense form of a thresholded matrix unless it fits in memory."""
    remedy = "Fit one data set at a time, outside jax.jit, vmap and grad, to get the sparse form."
    require_memory(32 * math.prod(shape), f"A dense result of shape {shape}", remedy, like)


def thresholded_links(rows: Array, level: Array, rule: Rule, cluster: Any = None) -> Core:
    """The thresholded Gram matrix of wide `rows` (..., n, K), with zeros on its diagonal.

    The result has the dtype of the level. `cluster` is a Dask client that shares the work.
    """
    K, zeros = rows.shape[-1], cast(namespace(rows).zeros_like(rows[..., 0, :]), level.dtype)
    if stays_sparse(rows, level):
        found = large_products(rows, None, float(level), cluster)
        return SparseCore(zeros, mirrored(kept_entries([(0, found)], (K, K), level, rule), zeros))
    require_dense((*zeros.shape, K), rows)
    dense = thresholded(linalg.gram(cast(rows, level.dtype)), level[..., None, None], rule)
    return DenseCore(linalg.with_diagonal(dense, zeros))
