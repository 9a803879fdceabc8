"""A compiled loop over tiles of rows, which bounds XLA's temporaries whatever it fuses."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.arrays import wide_float

CPU_TILE_ELEMENTS = 1 << 18
GPU_TILE_ELEMENTS = 1 << 22
GPU_STEPS = 32


class RowTile(NamedTuple):
    """The rows of X are split into g equal runs. A tile has r rows of each, at the same offset."""

    values: Array  # (..., g, r, p), in the wide float
    rows: Array  # (g, r) their indices in X
    fresh: Array  # (r, 1) false where the last tile overlaps the one before it


TileStep = Callable[[RowTile], tuple[Any, Any]]


def fold_rows(step: TileStep, X: Array, cpu_rows: int = 1) -> tuple[Any, Any]:
    """Apply `step` to each tile. It returns results by row, to be joined, and totals, to be added.

    Results by row go from (..., g, r, k) to (..., n, k). The totals must leave out the rows
    that are not `fresh`. A CPU takes tiles that suit its cache, of at least `cpu_rows` rows; any
    other device takes a few large tiles, whose rows it works on in parallel.
    """
    n, row = X.shape[-2], math.prod(X.shape[:-2]) * X.shape[-1]
    heights = {
        "cpu": max(cpu_rows, CPU_TILE_ELEMENTS // row),
        "default": max(-(-n // GPU_STEPS), GPU_TILE_ELEMENTS // row),
    }
    forms = {name: functools.partial(_fold, step, height) for name, height in heights.items()}
    result: tuple[Any, Any] = lax.platform_dependent(X, **forms)
    return result


def _fold(step: TileStep, height: int, X: Array) -> tuple[Any, Any]:
    *batch, n, p = X.shape
    # Slicing a sharded axis would gather all of X on every device. Split into runs, the rows are
    # sharded along an axis that the loop leaves whole.
    runs = math.gcd(n, jax.device_count())
    length = n // runs
    steps = -(-length // max(1, height // runs))
    height = -(-length // steps)
    X = X.reshape(*batch, runs, length, p)

    def visit(i: Array) -> tuple[Array, tuple[Any, Any]]:
        start = jnp.minimum(i * height, length - height)
        rows = start + jnp.arange(height)
        tile = RowTile(
            lax.dynamic_slice_in_dim(X, start, height, axis=-2).astype(wide_float(X)),
            length * jnp.arange(runs)[:, None] + rows[None, :],
            (rows >= i * height)[:, None],
        )
        return start, step(tile)

    def body(i: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        start, (by_row, totals) = visit(i)
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=-2)
        return jax.tree.map(write, state[0], by_row), jax.tree.map(jnp.add, state[1], totals)

    # Zeros "like X" vary over the same devices as X inside `shard_map`, as a loop's state must.
    zeros = functools.partial(jnp.zeros_like, X, dtype=wide_float(X))
    by_row, totals = jax.eval_shape(visit, 0)[1]
    state = (
        jax.tree.map(lambda x: zeros(shape=(*batch, runs, length, x.shape[-1])), by_row),
        jax.tree.map(lambda x: zeros(shape=x.shape), totals),
    )
    by_row, totals = lax.fori_loop(0, steps, body, state)
    return jax.tree.map(lambda x: x.reshape(*batch, n, x.shape[-1]), by_row), totals


def sum_and_squares(values: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """Σ values and Σ values² over the negative `axes`.

    XLA fuses a joint reduction with whatever computes `values`. On a CPU it stores the operand of
    a plain sum, which takes several times as long.
    """
    zero = jnp.zeros((), values.dtype)
    sums: tuple[Array, Array] = lax.reduce(
        (values, values * values),
        (zero, zero),
        lambda first, second: (first[0] + second[0], first[1] + second[1]),
        [values.ndim + axis for axis in axes],
    )
    return sums
