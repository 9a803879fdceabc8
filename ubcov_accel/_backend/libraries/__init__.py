"""One module for each array library. JAX's and CuPy's load when one of their arrays is seen."""

import sys

import numpy as np

from .numpy import NumPy
from .portable import Library
from .torch import Torch

_BY_TYPE: dict[type, Library] = {}


def library_of(x: object) -> Library:
    """The library of `x`. A small fit asks this many times, so each type is looked at once."""
    try:
        return _BY_TYPE[type(x)]
    except KeyError:
        return _BY_TYPE.setdefault(type(x), _identify(x))


def _identify(x: object) -> Library:
    if isinstance(x, np.ndarray | np.generic):
        return NumPy("numpy")
    if _is_a(x, "jax", "Array") or _is_a(x, "jax.core", "Tracer"):
        from .jax import Jax

        return Jax("jax")
    if _is_a(x, "cupy", "ndarray"):
        from .cupy import CuPy

        return CuPy("cupy")
    if _is_a(x, "torch", "Tensor"):
        return Torch("torch")
    return Library(type(x).__module__.partition(".")[0])


def _is_a(x: object, module: str, name: str) -> bool:
    """Whether `x` is of this class. A module that is absent or half loaded has no instances."""
    return isinstance(x, getattr(sys.modules.get(module), name, ()))
