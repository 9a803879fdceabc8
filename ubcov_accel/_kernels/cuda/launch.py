"""Compile the CUDA source, and pass arrays to its kernels."""

import functools
import importlib.resources

import cupy
import numpy as np
from cupy import ndarray as Array

from .plan import THREADS

SOURCE = "".join(
    importlib.resources.files(__package__).joinpath(name).read_text(encoding="ascii")
    for name in ("numbers.cuh", "kernel.cu")
)


def compiler_options(dtype: str, mode: str) -> tuple[str, ...]:
    """What the compiler is told, for entries of this dtype and one of the modes in kernel.cu."""
    return "--std=c++17", f"-DENTRY={dtype}", f"-DMODE={mode}"


@functools.cache
def _module(dtype: str, mode: str) -> cupy.RawModule:
    """CuPy compiles it on first use for each device, and keeps it on disk."""
    return cupy.RawModule(code=SOURCE, options=compiler_options(dtype, mode))


def launch(name: str, X: Array, mode: str, blocks: int, *arguments: object) -> None:
    """Run a kernel for the dtype of X.

    CuPy passes an array as the address of its first entry, and None as a null pointer. Python's
    numbers go as int64, double or bool.
    """
    typed = tuple(np.array(x)[()] if isinstance(x, int | float) else x for x in arguments)
    _module(X.dtype.name, mode).get_function(name)((blocks,), (THREADS,), typed)


def strides(X: Array) -> tuple[int, ...]:
    """The strides in entries."""
    return tuple(stride // X.itemsize for stride in X.strides)


def table_arguments(X: Array) -> tuple[object, ...]:
    """The arguments that kernel.cu calls TABLE."""
    offsets = None
    if X.ndim > 2:  # flattening the batch axes could copy X
        members = np.indices(X.shape[:-2], np.int64).reshape(X.ndim - 2, -1)
        offsets = cupy.asarray(np.array(strides(X)[:-2], np.int64) @ members)
    return X, offsets, *strides(X)[-2:], *X.shape[-2:]
