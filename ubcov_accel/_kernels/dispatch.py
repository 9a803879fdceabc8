"""Choose the kernel for an array. This is the only place where the reduction knows libraries."""

import functools
import importlib
import warnings
from types import ModuleType
from typing import cast

from .._backend.arrays import Array, library
from . import densified, portable, sparse
from .cpu import small
from .protocol import Kernel

# Below this many elements NumPy takes a few milliseconds at most, and numba is not worth loading.
LARGE = 1 << 19


def kernel_for(X: Array) -> Kernel:
    """The fastest kernel for this array."""
    name = library(X)
    if name == "numpy":
        return numpy_kernel(X.size)
    if name == "scipy":  # a sparse table is only ever data, so `matrix_sums` is not needed
        return cast("Kernel", sparse if _can_compile() else densified)
    if name == "jax":
        from .xla import callback, host, kernel

        if host.is_on_host(X):
            return host.HostKernel(numpy_kernel(X.size))
        if X.size >= LARGE and callback.may_reach_host(X) and _can_compile():
            return callback.CallbackKernel(numpy_kernel(X.size))
        return kernel
    if name == "cupy":
        from .cuda import kernel as cuda

        return cuda
    return portable


def traced_weighted_sums(X: Array, weights: Array, shift: Array | None) -> tuple[Array, ...]:
    """Weighted sums and squares of the columns of X - shift, in one loop that JAX can trace."""
    from .xla import kernel

    sums: tuple[Array, ...] = kernel.weighted_sums(X, weights, shift)
    return sums


def numpy_kernel(size: int) -> Kernel:
    """Chosen by the number of elements alone, so that the bits never depend on what ran before."""
    if size < LARGE:
        return cast("Kernel", small)
    if not _can_compile():
        return portable
    from .cpu import large

    return cast("Kernel", large)


def _can_compile() -> bool:
    """Whether numba is there and switched on. Our vector instructions have no Python form."""
    numba = _import_numba()
    return numba is not None and not numba.config.DISABLE_JIT


@functools.cache
def _import_numba() -> ModuleType | None:
    try:
        return importlib.import_module("numba")
    except (ImportError, OSError) as error:  # llvmlite raises OSError if its library will not load
        warnings.warn(
            f"numba cannot be imported ({error}), so large arrays are reduced in plain NumPy, "
            "which is many times slower. Install a numba that fits your NumPy.",
            stacklevel=2,
        )
        return None
