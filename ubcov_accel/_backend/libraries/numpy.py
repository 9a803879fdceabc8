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

    def bin_sums(self, bins: Array, weights: Array, count: int) -> Array:
        whole, terms = np.asarray(bins, np.intp), np.asarray(weights)
        sums = np.empty((*terms.shape[:-1], count), terms.dtype)
        for index in np.ndindex(terms.shape[:-1]):
            sums[index] = np.bincount(whole[index[:-1]], terms[index], count)
        return sums
