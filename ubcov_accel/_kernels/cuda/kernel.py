"""The block reduction for CuPy arrays: the launches of the kernels in kernel.cu.

Everything runs on the array's device and that device's current stream. X is read where it lies,
through its strides. Means and squares are taken about the first row and corrected afterwards, so
one read is enough; that row is part of the data, so at most a factor n of float64's precision
can cancel.
"""

import functools
import importlib.resources
import itertools
import math
from collections.abc import Iterator
from typing import Any

import cupy
import numpy as np
from cupy import ndarray as Array

from ..._partition.partition import Partition, derived
from . import plan as cuda_plan
from .plan import RUN, THREADS, WARP, Plan, Tiling

SOURCE = importlib.resources.files(__package__).joinpath("kernel.cu").read_text(encoding="ascii")
OPTIONS = ("--std=c++17",)
C_TYPES = {"float64": "double", "float32": "float"}
# The pieces' sums are kept for a slab of rows at a time: this many bytes, or 1/16 of X if more.
SCRATCH_BYTES = 32 << 20

Pair = tuple[Array, Array]


def column_moments(X: Array) -> tuple[Array, Array, Array]:
    """See `Kernel.column_moments`."""
    *batch, n, p = X.shape
    tiles, members = cuda_plan.tiling(X, run=1), math.prod(batch)
    groups = tiles.groups(members, n)
    with X.device:
        origin = _first_row(X)
        sums, squares = (cupy.empty((*batch, groups, p), dtype=np.float64) for _ in range(2))
        _launch(
            f"sum_columns<{C_TYPES[X.dtype.name]}>",
            tiles.windows * groups * members,
            *_table(X, _member_offsets(X), tiles, groups),
            *(origin, sums, squares),
        )
        offset = sums.sum(axis=-2) / n
        return origin, offset, cupy.maximum(squares.sum(axis=-2) - n * offset * offset, 0.0)


def block_sums(X: Array, partition: Partition, shift: Array, weight: Array, by_row: bool) -> Pair:
    """See `Kernel.block_sums`."""
    with X.device:
        return _sweep("Weighted", X, partition, shift=shift, weight=weight, by_row=by_row)[:2]


def centered_sums(X: Array, partition: Partition) -> tuple[Array, Array, Array, Array]:
    """See `Kernel.centered_sums`."""
    n = X.shape[-2]
    with X.device:
        origin = _first_row(X)
        scores, within, totals = _sweep("Totalled", X, partition, shift=origin)
        offset = totals / n
        mean_scores, mean_within, _ = _sweep("Weighted", offset[..., None, :], partition)
        scores -= mean_scores
        return origin, offset, scores, cupy.maximum(within - n * mean_within, 0.0)


def matrix_sums(S: Array, partition: Partition, probe: Array) -> Pair:
    """See `Kernel.matrix_sums`."""
    with S.device:
        half, forward, backward = _sweep("Probed", S, partition, probe=probe)
        core = _sweep("Weighted", half.swapaxes(-1, -2), partition)[0]
        return core.swapaxes(-1, -2), forward - backward


def _sweep(
    mode: str,
    X: Array,
    partition: Partition,
    *,
    shift: Array = None,
    weight: Array = None,
    probe: Array = None,
    by_row: bool = False,
) -> tuple[Array, Array, Array]:
    """One read of X for its scores, its within-block squares, and perhaps its column sums.

    `mode` is one of those in kernel.cu. With a `probe`, the last two are X probe and Xᵀ probe.
    """
    *batch, n, p = X.shape
    members, K, tiles = math.prod(batch), partition.n_communities, cuda_plan.tiling(X, RUN)
    plan, offsets = _plan_on_device(partition, tiles, X), _member_offsets(X)
    shift, weight, probe = (_dense_rows(x, X) for x in (shift, weight, probe))
    placed_probe = None if probe is None else cupy.take(probe, plan.stored, axis=1)

    pieces = len(plan.owned)
    slab_members, slab_rows = _slab(X, tiles, pieces)
    groups = tiles.groups(slab_members, slab_rows)
    partial = cupy.empty(2 * slab_members * slab_rows * pieces, dtype=np.float64)
    scores = cupy.empty((members, n, K), dtype=np.float64)
    second_shape = (n, K) if by_row else (K,) if probe is None else (n,)
    second = cupy.zeros((members, *second_shape), dtype=np.float64)
    totals = None if mode == "Weighted" else cupy.zeros((members, groups, p), dtype=np.float64)

    for some, rows in itertools.product(_slices(members, slab_members), _slices(n, slab_rows)):
        slab_scores = scores[some, rows]
        _launch(
            f"sum_pieces<{C_TYPES[X.dtype.name]}, {mode}>",
            tiles.windows * groups * len(slab_scores),
            *_table(X[..., rows, :], offsets[some], tiles, groups),
            *(plan.columns, plan.places, plan.piece_at, plan.piece_starts, plan.inverses),
            *(np.int64(pieces), _part(shift, some), _part(weight, some)),
            *(_part(probe, (some, rows)), _part(placed_probe, some)),
            *(partial, _part(totals, some)),
        )
        slab = second[some, rows] if by_row else cupy.empty(slab_scores.shape, dtype=np.float64)
        _merge(partial, plan, probe is None, slab_scores, slab)
        if probe is not None:
            second[some, rows] = slab.sum(axis=2)
        elif not by_row:
            second[some] += slab.sum(axis=1)
    return (
        scores.reshape(*batch, n, K),
        second.reshape(*batch, *second_shape),
        None if totals is None else totals.sum(axis=1).reshape(*batch, p),
    )


def _merge(partial: Array, plan: Plan, squares: bool, scores: Array, second: Array) -> None:
    members, n, K = scores.shape
    for listed, lanes in ((plan.by_thread, 1), (plan.by_warp, WARP)):
        if len(listed):
            _launch(
                "merge_pieces",
                -(-members * n * len(listed) * lanes // THREADS),
                *(partial, np.int64(members), np.int64(n), np.int64(len(plan.owned))),
                *(plan.piece_starts, listed, np.int64(len(listed)), np.int32(lanes)),
                *(plan.owned, plan.owned_starts, plan.sizes, np.int64(K), np.bool_(squares)),
                *(scores, _stride(scores, 0), second, _stride(second, 0)),
            )


def _slab(X: Array, tiles: Tiling, pieces: int) -> tuple[int, int]:
    """The batch members and the rows whose pieces fit in the scratch space."""
    n, fitting = X.shape[-2], max(SCRATCH_BYTES, X.nbytes // 16) // (16 * pieces)
    if fitting >= n:
        return min(math.prod(X.shape[:-2]), fitting // n), n
    return 1, min(n, max(1, fitting // tiles.height) * tiles.height)


def _slices(length: int, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, length, step))


def _part(array: Array, index: Any) -> Array:
    return None if array is None else array[index]


def _first_row(X: Array) -> Array:
    return X[..., 0, :].astype(np.float64, order="C", copy=True)


def _dense_rows(vector: Array, X: Array) -> Array:
    """A vector for each batch member, as the contiguous float64 table that a kernel assumes."""
    if vector is None:
        return None
    vectors = cupy.broadcast_to(vector, (*X.shape[:-2], X.shape[-1]))
    return cupy.ascontiguousarray(vectors, dtype=np.float64).reshape(-1, X.shape[-1])


def _stride(array: Array, axis: int) -> np.int64:
    return np.int64(array.strides[axis] // array.itemsize)


def _member_offsets(X: Array) -> Array:
    """Where each batch member begins, in entries. Flattening the batch axes could copy X."""
    offsets = cupy.zeros(1, dtype=np.int64)
    for axis, length in enumerate(X.shape[:-2]):
        offsets = offsets[:, None] + cupy.arange(length, dtype=np.int64) * _stride(X, axis)
        offsets = offsets.reshape(-1)
    return offsets


def _table(X: Array, offsets: Array, tiles: Tiling, groups: int) -> tuple[Any, ...]:
    """The first arguments of both kernels that read X."""
    layout = _stride(X, -2), _stride(X, -1), np.int64(X.shape[-2]), np.int64(X.shape[-1])
    return X, offsets, *layout, np.int32(tiles.width), np.bool_(tiles.row_major), np.int64(groups)


def _plan_on_device(partition: Partition, tiles: Tiling, X: Array) -> Plan:
    def send() -> Plan:
        # Blocking, because a later call may use the plan from another stream.
        return Plan(*(cupy.asarray(x, blocking=True) for x in cuda_plan.plan(partition, tiles)))

    return derived(partition, ("cuda plan", tiles.width, tiles.row_major, X.device.id), send)


@functools.cache
def _module(name: str) -> Any:
    """One kernel, which CuPy compiles on first use for each device and keeps on disk."""
    return cupy.RawModule(code=SOURCE, options=OPTIONS, name_expressions=[name])


def _launch(name: str, blocks: int, *arguments: Any) -> None:
    """CuPy passes an array as the address of its first entry, and None as a null pointer."""
    _module(name).get_function(name)((blocks,), (THREADS,), arguments)
