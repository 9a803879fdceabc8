"""Choose the kernel for an array. This is the only place where the reduction knows libraries."""

import os
from typing import cast

from .._backend.arrays import Array, library
from . import portable, sparse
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
        return cast("Kernel", sparse)
    if name == "jax":
        from .xla import host, kernel

        return host.OnHost(numpy_kernel(X.size)) if host.is_on_host(X) else kernel
    if name == "cupy":
        from .cuda import kernel as cuda

        return cuda
    return portable


def numpy_kernel(size: int) -> Kernel:
    """Chosen by the number of elements alone, so that the bits never depend on what ran before."""
    if size < LARGE:
        return cast("Kernel", small)
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":  # vector instructions have no Python form
        return portable
    from .cpu import large

    return cast("Kernel", large)
