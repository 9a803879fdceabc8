"""The array libraries that the suite runs on. Those on a GPU join when one is present."""

from collections.abc import Callable
from dataclasses import dataclass

import array_api_compat as compat
import array_api_strict as strict
import jax
import numpy as np


@dataclass(frozen=True)
class Backend:
    name: str
    asarray: Callable  # from a NumPy array
    to_numpy: Callable

    def __call__(self, values):
        return self.asarray(np.asarray(values))

    def host(self, array):
        """`array` in NumPy, after checking that it stayed in this library and on this device."""
        probe = self(np.zeros(1))
        assert compat.array_namespace(array) is compat.array_namespace(probe)
        assert compat.device(array) == compat.device(probe)
        return self.to_numpy(array)

    def assert_close(self, array, expected, tol=1e-10):
        """Equal shapes, and equal values to `tol` times the largest expected one."""
        actual, expected = self.host(array), np.asarray(expected)
        assert actual.shape == expected.shape
        atol = tol * np.nanmax(np.abs(expected), initial=0)
        np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def _read_only(values):
    values = values.view()
    values.flags.writeable = False
    return values


def _jax_on(device):
    return lambda values: jax.device_put(values, device)


def _gpu_backends():
    found = []
    if jax.default_backend() == "gpu":
        found.append(Backend("jax-gpu", _jax_on(jax.devices()[0]), np.asarray))
    try:
        import cupy

        if cupy.cuda.runtime.getDeviceCount():
            found.append(Backend("cupy", cupy.asarray, cupy.asnumpy))
    except (ImportError, RuntimeError):
        pass
    return found


NUMPY = Backend("numpy", _read_only, np.asarray)
# Arrays on this device refuse `np.asarray`, and `host_transfers` watches the package's `to_host`.
STRICT = Backend(
    "strict",
    lambda values: strict.asarray(values, device=strict.Device("device1")),
    lambda array: np.asarray(array.to_device(strict.Device("CPU_DEVICE"))),
)
JAX = Backend("jax", _jax_on(jax.devices("cpu")[0]), np.asarray)
BACKENDS = [NUMPY, STRICT, JAX, *_gpu_backends()]
