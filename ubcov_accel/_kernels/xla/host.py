"""Concrete JAX arrays on one CPU are NumPy's memory too, so NumPy's kernel reads them in place."""

from typing import Any

import jax
import numpy as np

from ..._backend.arrays import Array, is_traced, wide_float
from ..._partition.partition import Partition
from . import kernel as xla


def is_on_host(X: Array) -> bool:
    """Whether `np.asarray(X)` is a view of X, in one of NumPy's own dtypes."""
    if is_traced(X) or X.dtype.isbuiltin != 1:
        return False
    return [device.platform for device in X.sharding.device_set] == ["cpu"]


class OnHost:
    """NumPy's `kernel` with JAX arrays in and out. A traced vector sends the call to XLA."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def column_moments(self, X: Array) -> Any:
        """See `portable.column_moments`."""
        return _beside(X, _with_exact_origin(X, *self._kernel.column_moments(np.asarray(X))))

    def block_sums(
        self, X: Array, partition: Partition, shift: Array, weight: Array, by_row: bool
    ) -> Any:
        """See `portable.block_sums`."""
        if is_traced(shift) or is_traced(weight):
            return xla.block_sums(X, partition, shift, weight, by_row)
        shift, weight = (x if x is None else np.asarray(x, np.float64) for x in (shift, weight))
        return _beside(X, self._kernel.block_sums(np.asarray(X), partition, shift, weight, by_row))

    def centered_sums(self, X: Array, partition: Partition) -> Any:
        """See `portable.centered_sums`."""
        sums = self._kernel.centered_sums(np.asarray(X), partition)
        return _beside(X, _with_exact_origin(X, *sums))

    def matrix_sums(self, S: Array, partition: Partition, probe: Array) -> Any:
        """See `portable.matrix_sums`."""
        if is_traced(probe):
            return xla.matrix_sums(S, partition, probe)
        probe = np.asarray(probe, np.float64)
        return _beside(S, self._kernel.matrix_sums(np.asarray(S), partition, probe))


def _with_exact_origin(X: Array, origin: Array, offset: Array, *rest: Array) -> tuple[Array, ...]:
    """Move to the offset what the origin loses where JAX has no float64."""
    rounded = origin.astype(wide_float(X))
    return rounded, offset + (origin - rounded), *rest


def _beside(X: Array, results: tuple[Array, ...]) -> Any:
    """The results on the device of X, and committed to it only if X is."""
    (device,) = X.devices()
    results = tuple(x.astype(wide_float(X), copy=False) for x in results)
    with jax.default_device(device):
        return jax.device_put(results, device if X.committed else None)
