"""The entries of B that are in θ, for many replicates side by side.

NumPy's elementwise operations keep the layout of their operands. With the replicates innermost in
memory, the inner loop runs over the replicates and not over a few communities. That is several
times faster.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, indices, namespace, take
from .._estimators.entries import Entries
from .._matrix.core import Core
from .._matrix.packing import pairs


def replicates_innermost(x: Array) -> Array:
    """The same array, with its first axis contiguous in memory."""
    xp = namespace(x)
    flat = xp.reshape(xp.permute_dims(x, (*range(1, x.ndim), 0)), (-1,))
    return xp.permute_dims(xp.reshape(flat, (*x.shape[1:], -1)), (x.ndim - 1, *range(x.ndim - 1)))


class Triangle(Entries):
    """The upper triangle by rows, as vectors that keep that layout."""

    def __init__(self, K: int) -> None:
        self.rows, self.columns = pairs(K)
        self._flat, self._is_own = self.rows * K + self.columns, self.rows == self.columns

    def sides(self, values: Array) -> tuple[Array, Array]:
        """See `Entries.sides`."""
        return _take(values, self.rows), _take(values, self.columns)

    def of_core(self, core: Core) -> Array:
        """See `Entries.of_core`."""
        *batch, K, _ = core.shape
        flat = namespace(core.like).reshape(core.entries(), (*batch, K * K))
        return _take(flat, self._flat)

    def with_own(self, links: Array, own: Array) -> Array:
        """See `Entries.with_own`."""
        return namespace(own).where(indices(self._is_own, own), _take(own, self.rows), links)


triangle = functools.lru_cache(1)(Triangle)


def _take(values: Array, positions: NDArray[np.intp]) -> Array:
    """Like `take` along the last axis, but it keeps the replicates innermost."""
    if values.ndim == 1:
        return values[indices(positions, values)]
    return take(values.mT, positions, -2).mT
