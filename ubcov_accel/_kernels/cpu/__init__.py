"""The reduction for NumPy arrays: plain NumPy for `small` ones, compiled kernels for `large` ones.

The choice is by size alone, so that an array gives the same bits whatever ran before it.
"""

import importlib
import os
from typing import Any

from .. import portable
from . import small

# Below this many elements NumPy takes a few milliseconds at most, and numba is not worth loading.
LARGE = 1 << 19


def kernel_of_size(size: int) -> Any:
    """The module that reduces a NumPy array of `size` elements."""
    if size < LARGE:
        return small
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":  # vector instructions have no Python form
        return portable
    return importlib.import_module(".large", __name__)
