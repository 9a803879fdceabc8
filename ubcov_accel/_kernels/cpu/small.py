"""The four functions of `portable` for small NumPy arrays, in as few NumPy calls as possible."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backend.types import HostFloats
from ..._partition.basis import norms
from ..._partition.partition import Partition, derived, is_contiguous, is_signed, order, starts

# Up to this many multiplications, a product with the blocks' indicators costs less than the
# overhead of NumPy's segmented sums, and BLAS keeps it on one thread.
TINY = 1 << 18
_NEAR_ZERO = 30  # a mean of this many standard deviations costs under two digits


def column_moments(X: NDArray[Any]) -> tuple[HostFloats, ...]:
    """As `portable.column_moments`."""
    origin, offset, Y = _centered(X)
    return origin, offset, _column_squares(Y)


def block_sums(
    X: NDArray[Any],
    partition: Partition,
    shift: HostFloats | None,
    weight: HostFloats | None,
    by_row: bool,
) -> tuple[HostFloats, HostFloats]:
    """As `portable.block_sums`."""
    Y = X.astype(np.float64, copy=False)
    Y = Y if shift is None else Y - shift[..., None, :]
    return _sums(Y if weight is None else Y * weight[..., None, :], partition, by_row)


def centered_sums(X: NDArray[Any], partition: Partition) -> tuple[HostFloats, ...]:
    """As `portable.centered_sums`."""
    if X.ndim == 2 and X.size * partition.n_communities <= TINY:
        return _centered_by_products(X, partition)
    origin, offset, Y = _centered(X)
    return origin, offset, *_sums(Y, partition, by_row=False)


def matrix_sums(
    S: NDArray[Any], partition: Partition, probe: HostFloats
) -> tuple[HostFloats, HostFloats]:
    """As `portable.matrix_sums`."""
    S, firsts, roots = S.astype(np.float64, copy=False), starts(partition)[:-1], norms(partition)
    half = np.add.reduceat(_lined_up(S, partition), firsts, axis=-1) / roots
    core = np.add.reduceat(_lined_up(half.mT, partition), firsts, axis=-1) / roots
    return core.mT, np.einsum("...ij,...j->...i", S - S.mT, probe)


def _centered(X: NDArray[Any]) -> tuple[HostFloats, HostFloats, HostFloats]:
    origin = X[..., 0, :].astype(np.float64)
    Y = np.subtract(X, origin[..., None, :], dtype=np.float64)
    offset = np.add.reduce(Y, axis=-2) / X.shape[-2]
    Y -= offset[..., None, :]
    return origin, offset, Y


@functools.lru_cache(maxsize=4)
def _row_weights(n: int) -> tuple[HostFloats, HostFloats]:
    return np.ones((n, 1)), np.full(n, 1 / n)


def _centered_by_products(X: NDArray[Any], partition: Partition) -> tuple[HostFloats, ...]:
    def build() -> tuple[Any, ...]:
        members = 1.0 * (partition.codes[:, None] == np.arange(partition.n_communities))
        adders, grouped = members * partition.signs[:, None], partition.sizes > 1
        averages = (adders / partition.sizes).T.copy()
        return members, adders, averages, norms(partition), grouped, bool(grouped.all())

    members, adders, averages, roots, grouped, all_grouped = derived(partition, "indicators", build)
    X, (ones, shares) = X.astype(np.float64, copy=False), _row_weights(len(X))

    def about_zero(Y: HostFloats) -> tuple[HostFloats, HostFloats, HostFloats]:
        offset = shares.dot(Y)
        sums = Y.dot(adders) - offset.dot(adders)
        # One product gives each entry's block mean and column mean together, which saves a pass.
        rest = np.concatenate((sums, ones), axis=1).dot(np.concatenate((averages, offset[None])))
        rest -= Y
        return offset, sums, _column_squares(rest)

    # Most data have means near zero, so first try without subtracting the first row. Singletons and
    # constant columns need that subtraction, because their squares must be exactly zero.
    if all_grouped:
        offset, sums, squares = about_zero(X)
        if (offset * offset < squares * (_NEAR_ZERO**2 / len(X))).all():
            return np.zeros(len(offset)), offset, sums / roots, squares.dot(members)
    origin = X[0].copy()
    offset, sums, squares = about_zero(X - origin)
    return origin, offset, sums / roots, squares.dot(members) * grouped


def _column_squares(Y: HostFloats) -> HostFloats:
    squares: HostFloats = np.einsum("...ij,...ij->...j", Y, Y)
    return squares


def _lined_up(Y: HostFloats, partition: Partition) -> HostFloats:
    """Y with its columns in the order of the blocks, and each times its sign."""
    Y = Y * partition.signs if is_signed(partition) else Y
    # Clipping never acts here, but is twice as fast as checking the indices.
    return Y if is_contiguous(partition) else Y.take(order(partition), axis=-1, mode="clip")


def _sums(Y: HostFloats, partition: Partition, by_row: bool) -> tuple[HostFloats, HostFloats]:
    Y, firsts = _lined_up(Y, partition), starts(partition)[:-1]
    sums = np.add.reduceat(Y, firsts, axis=-1)
    deviations = (sums / partition.sizes).repeat(partition.sizes, axis=-1)
    deviations -= Y
    squares = np.square(deviations, out=deviations) if by_row else _column_squares(deviations)
    return sums / norms(partition), np.add.reduceat(squares, firsts, axis=-1)
