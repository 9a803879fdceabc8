"""Small dense linear algebra that behaves alike in every library.

A failed factorisation gives NaN for that batch member alone, and callers turn it into an error.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import autodiff
from .arrays import Array, device, fails, is_traced, namespace, quiet
from .blas import one_thread
from .libraries import library_of
from .row_tiles import slices
from .threads import run_tasks
from .types import DType

# NumPy sends F.T @ F to BLAS's symmetric product, which has crashed at 20,000 columns.
_SYMMETRIC_PRODUCT_LIMIT = 4096
_PRODUCTS_A_CALL = 1 << 35  # about a second, because Ctrl-C is not heard inside BLAS
_TILE = 128  # three squares of this side fit in the second-level cache
_BELOW_DIAGONAL = np.tri(_TILE, k=-1, dtype=bool)
_STRIP = 768  # rows of a large Gram product in one call; a multiple of BLAS's register tiles
# A Gram product of this many multiplications would wake BLAS's threads, which then spin for longer
# than the product took. So BLAS is held to one thread for it.
_MODEST_PRODUCTS = range(1 << 18, 1 << 31)
_MODEST_SIDE = 1200
_SHARED_PRODUCTS = 1 << 24  # enough to repay starting a second thread


def matmul(left: Array, right: Array) -> Array:
    """`left @ right` at the dtype's full precision, which JAX on a GPU gives only on request."""
    return left @ right if type(left) is np.ndarray else library_of(left).matmul(left, right)


def transpose(matrix: Array) -> Array:
    """Swap the last two axes."""
    return namespace(matrix).matrix_transpose(matrix)


def upper_tiles(size: int, side: int) -> list[tuple[slice, slice]]:
    """The rows and columns of the tiles on and above the diagonal of a square matrix."""
    return list(itertools.combinations_with_replacement(slices(size, side), 2))


def symmetrize(matrix: Array, overwrite: bool = False) -> Array:
    """The symmetric part of `matrix`, whose memory may be reused if `overwrite`."""
    if not isinstance(matrix, np.ndarray) or (K := matrix.shape[-1]) <= 4 * _TILE:
        return (matrix + transpose(matrix)) * 0.5
    # Reading a large transpose uses one entry of each cache line. Small tiles use the whole line.
    result = matrix if overwrite else np.empty_like(matrix)
    for rows, columns in upper_tiles(K, _TILE):
        tile = matrix[..., rows, columns] + matrix[..., columns, rows].mT
        tile *= 0.5
        result[..., rows, columns], result[..., columns, rows] = tile, tile.mT
    return result


def gram(rows: Array) -> Array:
    """The (..., K, K) product rowsᵀ rows of (..., m, K) rows. It is exactly symmetric."""
    if not isinstance(rows, np.ndarray):
        return symmetrize(matmul(transpose(rows), rows))
    result = _upper_gram(rows)
    # For contiguous matrices, NumPy asks BLAS for one triangle and has mirrored it already. Other
    # layouts may get the general product, which can round (i, j) and (j, i) differently.
    contiguous = rows.flags.c_contiguous or rows.mT.flags.c_contiguous
    if not (contiguous and rows.flags.aligned and rows.shape[-1] <= _SYMMETRIC_PRODUCT_LIMIT):
        _mirror_upper(result)
    return result


def _mirror_upper(matrix: NDArray[Any]) -> None:
    """Copy the upper triangle onto the lower one, in place and a tile at a time."""
    if (K := matrix.shape[-1]) <= _TILE:
        np.copyto(matrix, matrix.mT, where=_BELOW_DIAGONAL[:K, :K])
        return
    for rows, columns in upper_tiles(K, _TILE):
        if rows == columns:
            _mirror_upper(matrix[..., rows, rows])
        else:
            matrix[..., columns, rows] = matrix[..., rows, columns].mT


def _upper_gram(rows: NDArray[Any]) -> NDArray[Any]:
    """A matrix that holds rowsᵀ rows on and above its diagonal."""
    n, K = rows.shape[-2:]
    if rows.size * K in _MODEST_PRODUCTS and K <= _MODEST_SIDE:
        with one_thread():
            return rows.mT @ rows if rows.size * K < _SHARED_PRODUCTS else _threaded_gram(rows)
    if n > (band := max(512, _PRODUCTS_A_CALL // max(1, K * K))):
        total = _upper_gram(rows[..., :band, :])
        for start in range(band, n, band):
            total += _upper_gram(rows[..., start : start + band, :])
        return total
    if K <= _SYMMETRIC_PRODUCT_LIMIT:
        whole: NDArray[Any] = rows.mT @ rows
        return whole
    result, copy = np.zeros((*rows.shape[:-2], K, K), rows.dtype), rows.copy()
    for strip in slices(K, _STRIP):
        right = slice(strip.start, K)
        np.matmul(rows[..., strip].mT, copy[..., right], out=result[..., strip, right])
    return result


def _threaded_gram(rows: NDArray[Any]) -> NDArray[Any]:
    """The sum of the products of bands of rows, on our own threads, which do not spin after it."""
    n, K = rows.shape[-2:]
    count = 2 * min(4, max(1, n // (2 * K)))  # few, unless adding them up costs little
    parts: NDArray[Any] = np.empty((count, *rows.shape[:-2], K, K), rows.dtype)

    def steps(i: int) -> Iterator[None]:
        band = rows[..., n * i // count : n * (i + 1) // count, :]
        np.matmul(band.mT, band, out=parts[i])
        yield

    run_tasks(steps, range(count), rows.size * K)
    total: NDArray[Any] = functools.reduce(np.add, parts)
    return total


def diagonal(matrix: Array) -> Array:
    """The diagonals of a stack of matrices."""
    if isinstance(matrix, np.ndarray):  # the same, without three layers of wrappers
        return matrix.diagonal(0, -2, -1)
    return namespace(matrix).linalg.diagonal(matrix)


def outer(left: Array, right: Array) -> Array:
    """The outer products of two stacks of vectors."""
    return left[..., :, None] * right[..., None, :]


def identity(size: int, like: Array) -> Array:
    """An identity matrix beside `like`."""
    return namespace(like).eye(size, dtype=like.dtype, device=device(like))


def with_diagonal(matrix: Array, values: Array) -> Array:
    """A copy of `matrix` whose diagonal is `values`."""
    xp = namespace(matrix)
    on_diagonal = xp.eye(matrix.shape[-1], dtype=xp.bool, device=device(matrix))
    return xp.where(on_diagonal, values[..., None, :], matrix)


def epsilon(like: Array) -> float:
    """The spacing of floats at 1 in the dtype of `like`."""
    return _epsilon(namespace(like).finfo, like.dtype)


@functools.cache
def _epsilon(finfo: Callable[[DType], Any], dtype: DType) -> float:
    return float(finfo(dtype).eps)


def _or_nan(name: str, matrix: Array) -> Array:
    """Apply a factorisation, with NaN where it fails."""
    xp = namespace(matrix)
    function: Callable[[Array], Array] = getattr(xp.linalg, name)
    try:
        with library_of(matrix).linalg_errors():
            return function(matrix)
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return xp.full_like(matrix, xp.nan)
        return xp.stack([_or_nan(name, matrix[i, ...]) for i in range(matrix.shape[0])])


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, or NaN."""
    return _or_nan("cholesky", matrix)


def inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse, and whether it has any correct digits (shape (...,)).

    Rows and columns are balanced first, so that features in very different units do not pass for
    a singular matrix.
    """
    xp = namespace(matrix)
    with quiet():
        scale = 1 / xp.sqrt(unit(diagonal(matrix)))
        weights = outer(scale, scale)
        balanced = matrix * weights
        result = _or_nan("inv", balanced)
        limit = epsilon(matrix) ** -0.9
        ok = _norm_bound(balanced) * _norm_bound(result) < limit
        if is_traced(ok) or fails(ok):  # the bound is cheap, but too high by up to a factor of K
            ok |= _norm_estimate(balanced) * _norm_estimate(result) < limit
        return result * weights, ok


def _norm_bound(matrix: Array) -> Array:
    """The Frobenius norm, which is at least the spectral norm."""
    xp = namespace(matrix)
    flat = xp.reshape(autodiff.stop_gradient(matrix), (*matrix.shape[:-2], matrix.shape[-1] ** 2))
    return xp.sqrt(xp.vecdot(flat, flat))


def _norm_estimate(matrix: Array) -> Array:
    """The spectral norm, from the fourth and second powers of the singular values."""
    xp, matrix = namespace(matrix), autodiff.stop_gradient(matrix)
    square = matmul(matrix, transpose(matrix))
    return xp.sqrt(xp.sum(square * square, axis=(-2, -1)) / xp.sum(diagonal(square), axis=-1))


def unit(size: Array) -> Array:
    """A constant to divide by, so that squares and fourth powers stay in range: |size|, or 1."""
    xp, size = namespace(size), autodiff.stop_gradient(size)
    return xp.where(size != 0, xp.abs(size), xp.ones_like(size))


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors in columns."""
    values, vectors = namespace(matrix).linalg.eigh(matrix)
    return values, vectors


def rounding_floor(eigenvalues: Array) -> Array:
    """The size, of shape (..., 1), below which an eigenvalue cannot be told from zero."""
    xp = namespace(eigenvalues)
    largest = xp.max(xp.abs(eigenvalues), axis=-1, keepdims=True)
    return largest * (4 * epsilon(eigenvalues) * math.sqrt(eigenvalues.shape[-1]))


def symmetric_power(matrix: Array, exponent: float, graded: bool = False) -> tuple[Array, Array]:
    """A positive power of a symmetric matrix, and whether the matrix is semidefinite.

    If `graded`, rows may be in different units, and the flag also says that no small diagonal
    entry was lost in the rounding error of the large ones.
    """
    xp = namespace(matrix)
    root = exponent == 0.5 and is_traced(matrix)
    values, vectors = eigh(autodiff.stop_gradient(matrix) if root else matrix)
    ok = xp.all(values >= -rounding_floor(values), axis=-1)
    own, shares = xp.abs(diagonal(matrix)), vectors * vectors
    if graded:
        error = xp.abs(xp.sum(shares * values[..., None, :], axis=-1) - own)
        ok &= xp.all((own == 0) | (error <= epsilon(matrix) ** (1 / 3) * own), axis=-1)
    noise: Array | float = 0.0
    # A small power would magnify the rounding error of a zero eigenvalue, so such eigenvalues are
    # set to 0. The cut-off is lower for eigenvectors that lie along rows in small units.
    if exponent < 0.5:
        units = matmul((own / unit(xp.max(own, axis=-1, keepdims=True)))[..., None, :], shares)
        noise = 4 * epsilon(matrix) * xp.abs(values[..., -1:]) * units[..., 0, :]
    powers = xp.where(values > noise, values, xp.zeros_like(values)) ** exponent
    result = symmetrize(matmul(vectors * powers[..., None, :], transpose(vectors)))
    return (autodiff.differentiable_root(matrix, result, powers, vectors) if root else result), ok
