"""Compile each kernel on its first use, and keep the machine code on disk where possible."""

import functools
import inspect
import os
import pickle
import zlib
from typing import Any

from numba import njit, types
from numba.core.compiler_lock import global_compiler_lock

from . import kernels, simd


def _array(dtype: Any, ndim: int, layout: str = "A", readonly: bool = False) -> Any:
    return types.Array(dtype, ndim, layout, readonly=readonly)


_INDEX, _GIVEN = _array(types.int32, 1, "C", True), _array(types.float64, 2, readonly=True)
_OUT2, _OUT3, _STATE = (_array(types.float64, *kind) for kind in ((2,), (3,), (2, "C")))
_TABLE = _array(types.float64, 1, "C", True)
_RANGE = _array(types.int64, 1, "C", True), _INDEX, types.int64, types.int64
_BLOCKS = *_RANGE, _GIVEN, _GIVEN, _OUT2, _OUT3, _OUT3, types.boolean, _STATE
_ARGUMENTS = {
    kernels.row_runs: _BLOCKS,
    kernels.row_scatter: (*_BLOCKS, _TABLE),
    kernels.columns: _BLOCKS,
    kernels.row_moments: (_GIVEN, _OUT2, _OUT2),
    kernels.column_moments: (_GIVEN, _OUT2, _OUT2),
    kernels.matrix_rows: (*_RANGE, _INDEX, _GIVEN, _TABLE, _TABLE, _OUT3, _OUT2, _OUT2, _STATE),
}


@functools.cache
def compiled(kernel: Any, dtype: str) -> Any:
    """The kernel for "float32" or "float64" data. One signature serves all strides and flags."""
    signature = types.none(_array(getattr(types, dtype), 3, readonly=True), *_ARGUMENTS[kernel])
    # numba's cache watches the kernel's own file only, and takes its file names from this.
    kernel.__qualname__ = f"{kernel.__name__}_{zlib.crc32(inspect.getsource(simd).encode()):x}"
    return compile_loop(kernel, signature)


def compile_loop(kernel: Any, signature: Any) -> Any:
    """Machine code that runs without the GIL, from the cache on disk if there can be one."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return njit(signature, cache=True, **options)(kernel)
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
        # No folder can hold a cache, or the disk is full, or the cache is damaged.
        return njit(signature, **options)(kernel)


if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would inherit a lock that nobody releases.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )
