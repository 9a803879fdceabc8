"""The block reduction for XLA: JAX arrays that are traced, sharded, or on an accelerator.

Each pass is one loop over tiles of rows. Differentiating such a loop would add a whole cotangent of
X at every step, so each pass has a derivative rule written on whole arrays.
"""

# JAX's functions have no types here.
# mypy: no-warn-return-any

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from ..._backend.arrays import wide_float
from ..._backend.linalg import matmul
from ..._partition.basis import norms_beside, signed
from ..._partition.partition import Partition, is_signed
from .gathers import PieceTable, merge_pieces, pick, piece_plan
from .row_loop import RowTile, fold_rows, sum_and_squares

# Rows that a CPU adds to the column sums at a time: few enough for it to prefetch them all.
_COLUMN_ROWS = 8

TwoArrays = tuple[Array, Array]
ThreeArrays = tuple[Array, Array, Array]


def _compiled(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Jit a function of X. On a mesh with explicit axes, its results are replicated."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def on_any_mesh(*arguments: Any) -> Any:
            mesh = jax.typeof(arguments[0]).sharding.mesh
            if AxisType.Explicit not in mesh.axis_types:
                return function(*arguments)
            arrays = {i: x for i, x in enumerate(arguments) if i not in static}

            def of_arrays(arrays: dict[int, Any]) -> Any:
                return function(*(arrays.get(i, x) for i, x in enumerate(arguments)))

            whole = NamedSharding(mesh, PartitionSpec())
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(of_arrays, out_sharding=whole)(arrays)

        return jax.jit(on_any_mesh, static_argnums=static)

    return decorate


@_compiled()
def column_moments(X: Array) -> tuple[Array, Array, Array]:
    """See `Kernel.column_moments`."""
    origin = _origin(X)
    sums, squares = _column_sums(X, origin)
    offset = sums / X.shape[-2]
    return origin, offset, _not_negative(squares - sums * offset)


@_compiled()
def weighted_sums(X: Array, weights: Array, shift: Array | None) -> TwoArrays:
    """The sums and the sums of squares of the columns of X - shift, with `weights` (..., n)."""

    def step(tile: RowTile) -> tuple[None, TwoArrays]:
        values = _adjusted(tile.values, shift, None, lambda vector: vector[..., None, None, :])
        weighted = jnp.where(tile.fresh, weights[..., tile.rows, None], 0) * values
        return None, (weighted.sum(axis=(-3, -2)), (weighted * values).sum(axis=(-3, -2)))

    return fold_rows(step, X, _COLUMN_ROWS)[1]


@_compiled(1, 4)
def block_sums(
    X: Array, partition: Partition, shift: Array | None, weight: Array | None, by_row: bool
) -> TwoArrays:
    """See `Kernel.block_sums`."""
    return _signed_sums(partition, by_row, X, shift, weight)[:2]


@_compiled(1)
def centered_sums(X: Array, partition: Partition) -> tuple[Array, Array, Array, Array]:
    """See `Kernel.centered_sums`. One loop sums about the origin, and the rest is O(nK + p)."""
    n, origin = X.shape[-2], _origin(X)
    scores, within, totals = _signed_sums(partition, False, X, origin, None)
    offset = totals / n
    row = signed(offset, partition)[..., None, :]
    mean_scores, mean_within = merge_pieces(
        [x.sums(*x.take(row)) for x in piece_plan(partition).tables], partition
    )
    within = _not_negative(within - n * mean_within[..., 0, :])
    return origin, offset, scores - mean_scores, within


@_compiled(1)
def matrix_sums(S: Array, partition: Partition, probe: Array) -> TwoArrays:
    """See `Kernel.matrix_sums`."""
    half = _signed_sums(partition, False, S, None, None)[0]
    core = _signed_sums(partition, False, half.mT, None, None)[0]
    return core.mT, _asymmetry(S, probe)


def _origin(X: Array) -> Array:
    """Each column's median over three rows. An outlier as origin could magnify rounding by n."""
    first, middle, last = (X[..., i, :].astype(wide_float(X)) for i in (0, X.shape[-2] // 2, -1))
    median = jnp.clip(middle, jnp.minimum(first, last), jnp.maximum(first, last))
    return jax.lax.stop_gradient(median)


def _not_negative(squares: Array) -> Array:
    return jnp.where(squares < 0, 0, squares)  # unlike `maximum`, it keeps the derivative at 0


def _adjusted(
    values: Array, shift: Array | None, weight: Array | None, align: Callable[..., Any]
) -> Array:
    """(values - shift) * weight, where `align` lays a vector out like the values."""
    values = values.astype(wide_float(values))
    values = values if shift is None else values - align(shift)
    return values if weight is None else values * align(weight)


def _whole(X: Array, shift: Array | None, weight: Array | None = None) -> Array:
    return _adjusted(X, shift, weight, lambda vector: vector[..., None, :])


def _tile_columns(tile: RowTile, shift: Array | None) -> TwoArrays:
    values = _adjusted(tile.values, shift, None, lambda vector: vector[..., None, None, :])
    return sum_and_squares(jnp.where(tile.fresh, values, 0), (-3, -2))


@jax.custom_jvp
def _column_sums(X: Array, shift: Array) -> TwoArrays:
    """The sums and the sums of squares of the columns of X - shift."""
    return fold_rows(lambda tile: (None, _tile_columns(tile, shift)), X, _COLUMN_ROWS)[1]


@_column_sums.defjvp
def _column_sums_jvp(primals: Any, tangents: Any) -> tuple[TwoArrays, TwoArrays]:
    values, change = jax.jvp(_whole, primals, tangents)
    return _column_sums(*primals), (change.sum(axis=-2), 2 * (values * change).sum(axis=-2))


def _signed_sums(
    partition: Partition, by_row: bool, X: Array, shift: Array | None, weight: Array | None
) -> ThreeArrays:
    """The signs join the weights, so the sums and their derivatives need not know of them."""
    if is_signed(partition):
        ones = jnp.ones((*X.shape[:-2], X.shape[-1]), wide_float(X))
        weight = signed(ones if weight is None else weight, partition)
    return _block_sums(partition, by_row, X, shift, weight)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _block_sums(
    partition: Partition, by_row: bool, X: Array, shift: Array | None, weight: Array | None
) -> ThreeArrays:
    """The scores, the squares, and the column sums of X - shift, which XLA drops if unused."""
    tables = piece_plan(partition).tables
    # Gathered once, outside the loop, the vectors are read in sequence however the labels lie.
    gathered = [jax.tree.map(table.take, (shift, weight)) for table in tables]

    def of_table(values: Array, table: PieceTable, vectors: Any) -> tuple[Array, Array, Array]:
        every, last = table.take(values)
        return table.sums(
            _adjusted(every, vectors[0], vectors[1], lambda taken: taken[0][..., None, None, :, :]),
            _adjusted(last, vectors[0], vectors[1], lambda taken: taken[1][..., None, None, :, :]),
        )

    def step(tile: RowTile) -> tuple[Any, Any]:
        parts = [of_table(tile.values, *pair) for pair in zip(tables, gathered, strict=True)]
        scores, within = merge_pieces(parts, partition)
        sums, squares = _tile_columns(tile, shift)
        # Unused squares would be pruned, and the plain sum that remained is twenty times slower.
        sums = jnp.where(jnp.isfinite(squares), sums, jnp.nan)
        if by_row:
            return (scores, within), (sums,)
        return (scores,), (jnp.where(tile.fresh, within, 0).sum(axis=(-3, -2)), sums)

    rows, totals = fold_rows(step, X)
    return (*rows, *totals)


@_block_sums.defjvp
def _block_sums_jvp(
    partition: Partition, by_row: bool, primals: Any, tangents: Any
) -> tuple[ThreeArrays, ThreeArrays]:
    def totals(x: Array) -> Array:
        # Reverse mode, the usual one, turns this scatter into a gather.
        zeros = jnp.zeros_like(x, shape=(*x.shape[:-1], partition.n_communities))
        place = zeros.at[..., partition.codes]
        return place.add(x, mode="promise_in_bounds", wrap_negative_indices=False)

    scores, within, sums = _block_sums(partition, by_row, *primals)
    values, change = jax.jvp(_whole, primals, tangents)
    norms = jnp.broadcast_to(norms_beside(partition, scores), scores.shape)
    # Deviations sum to zero in each block, so the change of the block mean drops out.
    products = 2 * (values - pick(scores / norms, partition.codes)) * change
    products = products if by_row else products.sum(axis=-2)
    moved = jax.jvp(_whole, primals[:2], tangents[:2])[1].sum(axis=-2)
    return (scores, within, sums), (totals(change) / norms, totals(products), moved)


@jax.custom_jvp
def _asymmetry(S: Array, probe: Array) -> Array:
    """(S - Sᵀ) probe."""

    def step(tile: RowTile) -> TwoArrays:
        factors = jnp.where(tile.fresh, probe[..., tile.rows, None], 0)
        backward = jnp.sum(matmul(factors.mT, tile.values), axis=(-3, -2))
        return matmul(tile.values, probe[..., None, :, None]), backward

    forward, backward = fold_rows(step, S)
    return forward[..., 0] - backward


@_asymmetry.defjvp
def _asymmetry_jvp(primals: Any, tangents: Any) -> TwoArrays:
    def plain(S: Array, probe: Array) -> Array:
        S = S.astype(probe.dtype)
        return matmul(S - S.mT, probe[..., None])[..., 0]

    return _asymmetry(*primals), jax.jvp(plain, primals, tangents)[1]
