"""Compile each loop on its first use, and keep the machine code on disk where possible."""

import functools
import inspect
import os
import pickle
import zlib
from collections.abc import Callable

from numba import njit, types
from numba.core.compiler_lock import global_compiler_lock

from . import block_loops, matrix_loops, moment_loops, simd

Loop = Callable[..., None]


def _array(dtype: types.Type, ndim: int, layout: str = "A", readonly: bool = False) -> types.Array:
    return types.Array(dtype, ndim, layout, readonly=readonly)


_INDEX, _EDGES, _TABLE = (
    _array(t, 1, "C", True) for t in (types.int32, types.int64, types.float64)
)
_GIVEN = _array(types.float64, 2, readonly=True)
_OUT2, _OUT3, _STATE = (_array(types.float64, *kind) for kind in ((2,), (3,), (2, "C")))
_RANGE, _SIGNS = (types.int64, types.int64, _EDGES, _INDEX), _array(types.int8, 1, "C", True)
_BLOCKS = _TABLE, _GIVEN, _GIVEN, _OUT2, _OUT3, _OUT3, types.boolean, _STATE
_MATRIX = _INDEX, _GIVEN, _TABLE, _TABLE, _OUT3, _OUT2, _OUT2, _STATE
ARGUMENTS: dict[Loop, tuple[types.Type, ...]] = {
    block_loops.row_runs: (*_RANGE, *_BLOCKS),
    block_loops.row_scatter: (*_RANGE, _TABLE, *_BLOCKS),
    block_loops.column_major_sums: (*_RANGE, *_BLOCKS),
    block_loops.center: (*_RANGE, _TABLE, _SIGNS, _GIVEN, _GIVEN, _OUT2),
    moment_loops.row_major_moments: (_GIVEN, _OUT2, _OUT2),
    moment_loops.column_major_moments: (_GIVEN, _OUT2, _OUT2),
    matrix_loops.matrix_rows: (*_RANGE, *_MATRIX),
}


@functools.cache
def compiled_for_dtype(loop: Loop, dtype: str = "float64") -> Loop:
    """The loop for "float32" or "float64" data. One signature serves all strides and flags."""
    data = _OUT3 if loop is block_loops.center else _array(getattr(types, dtype), 3, readonly=True)
    signature = types.none(data, *ARGUMENTS[loop])
    # numba's cache notices changes to the loop's own file only. It names its files by __qualname__,
    # so a checksum there makes a change to `simd` invalidate them too.
    loop.__qualname__ = f"{loop.__name__}_{zlib.crc32(inspect.getsource(simd).encode()):x}"
    return compile_loop(loop, signature, fastmath={"contract"})  # only fuses products with sums


def compile_loop(loop: Loop, signature: types.Type, **options: object) -> Loop:
    """Machine code that runs without the GIL, from the cache on disk if there can be one."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        machine_code: Loop = njit(signature, cache=True, **options)(loop)
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
        # No folder can hold a cache, or the disk is full, or the cache is damaged.
        machine_code = njit(signature, **options)(loop)
    return machine_code


if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would inherit a lock that nobody releases.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )
