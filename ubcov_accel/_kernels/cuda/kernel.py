"""The `Kernel` for CuPy arrays.

Everything runs on the array's device and that device's current stream, and nothing waits for it.
Means and squares are taken about the first row and corrected afterwards, so one read is enough;
that row is part of the data, so at most a factor n of the sums' precision can cancel.
"""

import math

import cupy
import numpy as np
from cupy import ndarray as Array

from ..._partition.partition import Partition
from .launch import launch, table_arguments
from .plan import THREADS, is_row_major, power_of_two, row_groups
from .sweep import DeviceSweep, SweepMode


def column_moments(X: Array) -> tuple[Array, ...]:
    """See `Kernel.column_moments`."""
    *batch, n, p = X.shape
    members, row_major = math.prod(batch), is_row_major(X.shape, X.strides)
    height = max(THREADS // power_of_two(p), 1 if row_major else min(power_of_two(n), 32))
    spans = -(-p // (THREADS // height))
    groups = row_groups(n, height, spans * members)
    with X.device:
        origin, moments = (
            X[..., 0, :].astype(np.float64, order="C"),
            cupy.empty((groups, 2, *batch, p)),
        )
        launch(
            *("sum_columns", X, "Weighted", spans * groups * members),
            *(*table_arguments(X), members, groups, np.int32(height), row_major, origin, moments),
        )
        sums, squares = moments[0] if groups == 1 else moments.sum(axis=0)
        offset = sums / n
        return origin, offset, cupy.maximum(squares - sums * offset, 0.0)


def block_sums(
    X: Array, partition: Partition, shift: Array | None, weight: Array | None, by_row: bool
) -> tuple[Array, Array]:
    """See `Kernel.block_sums`."""
    mode: SweepMode = "Centred" if shift is None and weight is None else "Weighted"
    with X.device:
        sweep = DeviceSweep("ByRow" if by_row else mode, X, partition, shift, weight)
        sweep.sum_pieces()
        return sweep.merge()


def centered_sums(X: Array, partition: Partition) -> tuple[Array, ...]:
    """See `Kernel.centered_sums`."""
    with X.device:
        first = cupy.ascontiguousarray(X[..., 0, :])
        sweep = DeviceSweep("Centred", X, partition, first)
        offset: Array = sweep.sum_pieces(scale=1 / X.shape[-2])
        of_mean = block_sums(offset[..., None, :], partition, None, None, False)
        return first.astype(np.float64), offset, *sweep.merge(of_mean)


def matrix_sums(S: Array, partition: Partition, probe: Array) -> tuple[Array, Array]:
    """See `Kernel.matrix_sums`."""
    with S.device:
        sweep = DeviceSweep("Probed", S, partition)
        backward = sweep.sum_pieces(scale=1.0, probe=probe)
        half, forward = sweep.merge()
        core, _ = block_sums(half.swapaxes(-1, -2), partition, None, None, False)
        return core.swapaxes(-1, -2), forward.sum(axis=-1) - backward
