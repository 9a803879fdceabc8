"""NumPy."""

import typing

import numpy as np

from ..types import Array, Namespace
from .portable import Library

# NumPy 2 follows the standard by itself, and its compat wrapper is slow to import and to call.
NAMESPACE = typing.cast(Namespace, np)


class NumPy(Library):
    """Arrays and scalars on the host."""

    def namespace(self, *arrays: Array) -> Namespace:
        return NAMESPACE

    def device(self, like: Array) -> None:
        return None
