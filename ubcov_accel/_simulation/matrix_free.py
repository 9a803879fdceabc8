"""Distances between large sparse or low-rank matrices, and between their inverses.

The difference of a sparse and a low-rank core is neither, and the inverse of a sparse one is dense.
Both have cheap products with vectors, and the norms need no more than those.
"""

import math
from collections.abc import Callable

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, constant, fails, namespace, quiet
from .._backend.errors import MatrixError, TooLargeError
from .._backend.pytree import cached
from .._backend.row_tiles import TILE_ELEMENTS, slices
from .._backend.sparse import is_concrete
from .._matrix.blocks import usable_a, where_grouped
from .._matrix.core import Core
from .._matrix.lowrank import LowRankCore
from .._matrix.sparse import SparseCore
from .._matrix.uniform import UBMatrix, from_core
from .._partition.basis import sizes


class ProductCore(Core):
    """A symmetric core that is known by its products alone. `a` (..., K) gives its shape."""

    symmetric = True

    def __init__(self, product: Callable[[Array], Array], a: Array) -> None:
        self._product, self._a = product, a

    @property
    def like(self) -> Array:
        return self._a

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self._a.shape, self._a.shape[-1])

    def apply(self, rows: Array) -> Array:
        return self._product(rows)

    def entries(self) -> Array:
        return self.apply(linalg.identity(self.shape[-1], self._a))

    def diagonal(self) -> Array:
        return self._sweep()[0]

    def frobenius_squared(self) -> Array:
        return self._sweep()[1]

    @cached
    def _sweep(self) -> tuple[Array, Array]:
        """The diagonal and the sum of squares, from K products, a band of rows at a time."""
        xp, K, diagonal, squares = namespace(self._a), self.shape[-1], [], []
        for band in slices(K, TILE_ELEMENTS // math.prod(self._a.shape)):
            rows = self.apply(constant(np.eye(band.stop - band.start, K, band.start), self._a))
            diagonal.append(xp.asarray(linalg.diagonal(rows[..., band]), copy=True))
            squares.append(xp.sum(rows * rows, axis=(-2, -1)))
        return xp.concat(diagonal, axis=-1), xp.sum(xp.stack(squares), axis=0)

    def _iterates(self) -> bool:
        return self._a.ndim == 1 and is_concrete(self._a)


def structured_inverse(m: UBMatrix) -> UBMatrix | None:
    """The inverse, or None if `m` is singular. That of a sparse core is a solve with its factor."""
    core, part = m._core, m.partition
    # A low-rank core would otherwise turn to its dense form to find that it is singular.
    if isinstance(core, LowRankCore) and fails(core.is_positive_definite()):
        return None
    if fails(usable_a(m.a, core, part)):
        return None
    try:
        inverse = ProductCore(core.solve, m.a) if isinstance(core, SparseCore) else core.inverse()
        inverse.apply(m.a[..., None, :])
    except MatrixError:
        return None
    except TooLargeError as error:
        cause = (
            f"A precision loss needs a matrix's inverse, and no sparse form has it. {error.cause()}"
        )
        raise TooLargeError(cause, 'Pass losses=("frobenius", "spectral").') from None
    with quiet():
        return from_core(where_grouped(part, 1 / m.a, 0.0), inverse, part)


def structured_distance(x: UBMatrix, y: UBMatrix, norm: str) -> Array:
    """The "frobenius" or "spectral" norm of x - y, for two matrices with the same blocks."""
    xp, a = namespace(x.a), x.a - y.a
    difference = ProductCore(lambda rows: x._core.apply(rows) - y._core.apply(rows), a)
    if norm == "spectral":
        return xp.maximum(xp.max(xp.abs(a), axis=-1), difference.spectral_norm())
    if isinstance(x._core, LowRankCore) or isinstance(y._core, LowRankCore):
        own = _inner(x._core, x._core) + _inner(y._core, y._core)
        squares = xp.abs(own - 2 * _inner(x._core, y._core))
    elif isinstance(x._core, SparseCore) and isinstance(y._core, SparseCore):
        squares = (x - y)._core.frobenius_squared()
    else:
        squares = difference.frobenius_squared()
    return xp.sqrt(squares + xp.sum((sizes(x.partition, a) - 1) * a * a, axis=-1))


def _inner(x: Core, y: Core) -> Array:
    """tr(x y) from r products, if either core has rank r beside its diagonal; else x must be y."""
    if not isinstance(x, LowRankCore):
        return x.frobenius_squared() if x is y else _inner(y, x)
    xp = namespace(x.like)
    total = xp.sum(linalg.matmul(x.middle, x.factor) * y.apply(x.factor), axis=(-2, -1))
    return total if x.d is None else total + xp.sum(x.d * y.diagonal(), axis=-1)
