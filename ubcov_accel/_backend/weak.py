"""A reference to an array that does not keep its memory alive."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np


def weakly(x: object) -> Callable[[], Any]:
    """A function that gives `x` for as long as someone else holds its values, and then None."""
    if not (type(x) is np.ndarray and type(x.base) is np.ndarray and x.base.flags.forc):
        return weakref.ref(x) if type(x).__weakrefoffset__ else lambda: None
    # A view such as X.T or X[:100] is gone after the call that it was made for, unlike its base.
    base, shape, dtype, strides = weakref.ref(x.base), x.shape, x.dtype, x.strides
    offset = x.ctypes.data - x.base.ctypes.data

    def view() -> Any:
        memory = base()
        if memory is None:
            return None
        return np.ndarray(shape, dtype, memory.ravel(order="K"), offset, strides)

    return view
