"""Choose the kernel for an array. This is the only place where the reduction knows libraries."""

from .._backend.arrays import Array, library
from . import cpu, portable, sparse
from .protocol import Kernel


def kernel_for(X: Array) -> Kernel:
    """The fastest kernel for this array."""
    name = library(X)
    if name == "numpy":
        return cpu.kernel_of_size(X.size)
    if name == "scipy":
        return sparse
    if name == "jax":
        from .xla import host, kernel

        return host.OnHost(cpu.kernel_of_size(X.size)) if host.is_on_host(X) else kernel
    if name == "cupy":
        from .cuda import kernel as cuda

        return cuda if X.dtype.name in cuda.C_TYPES else portable
    return portable
