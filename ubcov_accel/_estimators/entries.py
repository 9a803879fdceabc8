"""The entries of B at which a formula is evaluated: all of them, or some that were chosen.

Each formula for errors and tests is written once, against `Entries`. With `ALL` its values are
K×K matrices. With `ChosenEntries` they are vectors, and nothing K×K is made. `Matched` and
`Crossed` serve the sweep over pairs.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, constant, indices, namespace, take
from .._backend.row_tiles import TILE_ELEMENTS
from .._matrix.core import Core
from .._matrix.lowrank import LowRankCore
from .._matrix.packing import from_upper, pairs, upper
from .._matrix.sparse import SparseCore
from .._matrix.uniform import UBMatrix
from .._partition.basis import norms_beside, sizes


class Entries:
    """Every entry (k, l), as an array of shape (..., K, K)."""

    def positions(self, K: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The k and the l of each entry, in the order of θ."""
        return pairs(K)

    def sides(self, values: Array) -> tuple[Array, Array]:
        """values[k] and values[l], from values (..., K)."""
        return values[..., :, None], values[..., None, :]

    def products(self, left: Array, right: Array) -> Array:
        """The sum over rows of left[k] right[l], from two tables (..., n, K)."""
        return linalg.gram(left) if left is right else linalg.matmul(linalg.transpose(left), right)

    def of_core(self, core: Core) -> Array:
        """The entries of a core."""
        return core.entries()

    def with_own(self, links: Array, own: Array) -> Array:
        """`links` where k ≠ l, and own[k] where k = l."""
        return linalg.with_diagonal(links, own)

    def flat(self, values: Array) -> Array:
        """The values in the order of θ."""
        return upper(values)

    def shaped(self, flat: Array, K: int) -> Array:
        """The inverse of `flat`."""
        return from_upper(flat, K)

    def outer(self, values: Array) -> Array:
        """values[k] values[l]."""
        left, right = self.sides(values)
        return left * right

    def of_b(self, m: UBMatrix) -> Array:
        """The entries of a matrix's B."""
        links = self.of_core(m._core) / self.outer(norms_beside(m.partition, m.a))
        return self.with_own(links, (m._core.diagonal() - m.a) / sizes(m.partition, m.a))


ALL = Entries()


class ChosenEntries(Entries):
    """The entries (first[i], second[i]) of one fit, as a vector."""

    def __init__(self, first: NDArray[np.intp], second: NDArray[np.intp]) -> None:
        self.first, self.second = first, second

    def positions(self, K: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        return self.first, self.second

    def sides(self, values: Array) -> tuple[Array, Array]:
        return take(values, self.first), take(values, self.second)

    @functools.cached_property
    def _links(self) -> tuple[NDArray[np.intp], ...]:
        """The k and l of the links, then each side's distinct communities and places among them."""
        first, second = (x[self.first != self.second] for x in (self.first, self.second))
        return first, second, *np.unique_inverse(first), *np.unique_inverse(second)

    def products(self, left: Array, right: Array) -> Array:
        xp, (n, K), is_link = namespace(left), left.shape, self.first != self.second
        first, second, rows, row, columns, column = self._links
        parts = [xp.sum(left * right, axis=0)]
        if 0 < len(rows) * len(columns) <= 8 * len(first):
            # The links fill much of a small table, which one matrix product gives.
            table = ALL.products(take(left, rows), take(right, columns))
            parts.append(take(xp.reshape(table, (-1,)), row * len(columns) + column))
        else:
            step = max(1, TILE_ELEMENTS // n)
            for span in (slice(i, i + step) for i in range(0, len(first), step)):
                parts.append(xp.sum(take(left, first[span]) * take(right, second[span]), axis=0))
        return take(xp.concat(parts), np.where(is_link, K + np.cumsum(is_link) - 1, self.first))

    def of_core(self, core: Core) -> Array:
        if isinstance(core, LowRankCore):
            links = self.products(core.factor, linalg.matmul(core.middle, core.factor))
            return self.with_own(links, core.diagonal())
        if isinstance(core, SparseCore):
            return constant(core.to_scipy()[self.first, self.second], core.like)
        flat = namespace(core.like).reshape(core.entries(), (-1,))
        return take(flat, self.first * core.shape[-1] + self.second)

    def with_own(self, links: Array, own: Array) -> Array:
        is_own = indices(self.first == self.second, own)
        return namespace(own).where(is_own, take(own, self.first), links)

    def flat(self, values: Array) -> Array:
        return values

    def shaped(self, flat: Array, K: int) -> Array:
        return flat


class Matched(Entries):
    """A table's first `split` columns, each with one of the others in turn, as a vector.

    It has no own entries. A table of one column stands for the same column in every community.
    """

    def __init__(self, split: int) -> None:
        self.split = split

    def sides(self, values: Array) -> tuple[Array, Array]:
        return self._halves(values, values)

    def products(self, left: Array, right: Array) -> Array:
        left, right = self._halves(left, right)
        return namespace(left).sum(left * right, axis=-2)

    def _halves(self, left: Array, right: Array) -> tuple[Array, Array]:
        left = left if left.shape[-1] == 1 else left[..., : self.split]
        return left, right if right.shape[-1] == 1 else right[..., self.split :]


class Crossed(Matched):
    """A table's first `split` columns, each with all of the others, as a matrix."""

    def sides(self, values: Array) -> tuple[Array, Array]:
        left, right = self._halves(values, values)
        return left[..., :, None], right[..., None, :]

    def products(self, left: Array, right: Array) -> Array:
        left, right = self._halves(left, right)
        return linalg.matmul(linalg.transpose(left), right)
