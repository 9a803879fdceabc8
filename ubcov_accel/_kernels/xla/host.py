"""Concrete JAX arrays on one CPU are NumPy's memory too, so NumPy's kernel reads them in place."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._backend.arrays import DType, is_traced, wide_float
from ..protocol import Kernel
from . import kernel as xla


def is_on_host(X: Array) -> bool:
    """Whether `np.asarray(X)` is a view of X, in one of NumPy's own dtypes."""
    if is_traced(X) or X.dtype.isbuiltin != 1:
        return False
    return [device.platform for device in X.sharding.device_set] == ["cpu"]


class HostKernel:
    """The functions of a NumPy `kernel`, with JAX arrays in and out."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel

    def __getattr__(self, name: str) -> Callable[..., tuple[Array, ...]]:
        return functools.partial(self._call, name)

    def _call(self, name: str, X: Array, *rest: object) -> Any:
        if any(map(is_traced, rest)):  # a vector is being differentiated, which needs XLA's rules
            return getattr(xla, name)(X, *rest)
        given = (np.asarray(x) if isinstance(x, Array) else x for x in rest)
        sums = host_sums(self._kernel, name, wide_float(X), np.asarray(X), *given)
        (device,) = X.devices()
        with jax.default_device(device):  # the results are committed to the device only if X is
            return jax.device_put(tuple(sums), device if X.committed else None)


def host_sums(kernel: Kernel, name: str, dtype: DType, X: object, *rest: object) -> list[Any]:
    """One function of a NumPy kernel, with its results rounded to `dtype`."""
    given = (x.astype(np.float64, copy=False) if isinstance(x, np.ndarray) else x for x in rest)
    exact = getattr(kernel, name)(X, *given)
    sums = [x.astype(dtype, copy=False) for x in exact]
    if name in ("column_moments", "centered_sums") and dtype != np.float64:
        sums[1] = (exact[1] + (exact[0] - sums[0])).astype(dtype)  # takes up the origin's rounding
    return sums
