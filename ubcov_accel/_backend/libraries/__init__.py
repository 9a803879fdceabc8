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
    if (jax := sys.modules.get("jax")) and isinstance(x, jax.Array | jax.core.Tracer):
        from .jax import Jax

        return Jax("jax")
    if (cupy := sys.modules.get("cupy")) and isinstance(x, cupy.ndarray):
        from .cupy import CuPy

        return CuPy("cupy")
    if (torch := sys.modules.get("torch")) and isinstance(x, torch.Tensor):
        return Torch("torch")
    return Library(type(x).__module__.partition(".")[0])
