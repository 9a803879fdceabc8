"""Tiles: the rectangles of X that are in memory at one time, dense in any library or sparse."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._backend.arrays import Array, DType, is_sparse, namespace, result_float
from .._backend.errors import InputError, InputTypeError
from .._backend.memory import require_memory
from .._containers.conversion import as_real
from .._partition.partition import Partition, new_partition
from .validation import check_shape, non_finite_error, overflow_error

Transfer = Callable[[Any], Array] | None


def stored(X: Any) -> Array:
    """An array with the tile's dtype, library and device: itself, or its stored entries."""
    entries: Array = X.data if is_sparse(X) else X
    return entries


def result_dtype(X: Array) -> DType:
    """The dtype of results computed from a tile."""
    return result_float(stored(X))


def check_table(shape: tuple[int, ...], dtype: DType) -> None:
    """Refuse, without reading them, data that are not a table of real numbers."""
    as_real(np.empty(0, dtype), "X")
    check_shape(shape)


def as_csr(X: Any) -> Any:
    """A sparse table in compressed rows, copied only if it has another format."""
    check_table(X.shape, X.dtype)
    if len(X.shape) > 2:
        raise InputError(f"Sparse X takes no batch axes, but its shape is {X.shape}.")
    if X.format != "csr":
        n_bytes = (8 + X.dtype.itemsize) * X.nnz
        require_memory(n_bytes, "A copy of X in compressed rows", "Pass it in chunks of rows.")
    return X.tocsr()


def csr_rows(X: Any, start: int, stop: int) -> Any:
    """Rows of a CSR table as a new `csr_array`, which may share its buffers but not its flags."""
    from scipy.sparse import csr_array

    entries = slice(X.indptr[start], X.indptr[stop])
    parts = X.data[entries], X.indices[entries], X.indptr[start : stop + 1] - X.indptr[start]
    return csr_array(parts, shape=(stop - start, X.shape[1]))


def _canonical(X: Any) -> Array:
    X = csr_rows(as_csr(X), 0, X.shape[0])
    X.check_format()  # the compiled loops trust the indices
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    tile: Array = X
    return tile


def as_dense(tile: Any) -> Array:
    """A tile with its zeros."""
    dense: Array = tile.toarray() if is_sparse(tile) else tile
    return dense


def as_tile(X: object, to: Transfer = None) -> Array:
    """`X` as a real array, passed through `to`, or as a `csr_array` with no duplicate entry."""
    if is_sparse(X):
        if to is not None:
            raise InputTypeError(
                "Sparse data are reduced on the host, at a cost that follows the stored entries.",
                "Leave out `to`, or pass dense chunks.",
            )
        return _canonical(X)
    refuse_other_sparse(X)
    tile = as_real(X, "X")
    if to is None:
        return tile
    if isinstance(tile, np.ndarray):  # device libraries take only the machine's own byte order
        tile = tile.astype(tile.dtype.newbyteorder("="), copy=False)
    if (moved := as_real(to(tile), "The result of `to`")).shape != tile.shape:
        raise InputError(f"`to` must keep a chunk's shape, but made {tile.shape} {moved.shape}.")
    return moved


def refuse_other_sparse(X: object) -> None:
    """Refuse the sparse arrays of libraries other than SciPy."""
    if hasattr(type(X), "nnz"):
        raise InputTypeError(
            f"Sparse X must be SciPy's, but it is from {type(X).__module__}.",
            "Convert it, with .get() from CuPy or .to_scipy_sparse() from pydata's sparse.",
        )


def tile_error(X: Any, partition: Partition, row: int = 0, column: int = 0) -> ValueError:
    """The error for a tile whose sums are not finite. It begins at this row and column of X."""
    if is_sparse(X):
        finite = np.isfinite(X.data)
        if finite.all():
            return overflow_error()
        bad = int(np.searchsorted(X.indptr, np.argmin(finite), side="right")) - 1
        X, row = csr_rows(X, bad, bad + 1).toarray(), row + bad
    if column:
        names = (partition.features or range(partition.n_features))[column : column + X.shape[-1]]
        partition = new_partition(np.array([len(names)]), features=tuple(names))
    return non_finite_error(X, partition, first_row=row)


def concatenate(parts: Iterable[Array], axis: int) -> Array:
    """Join arrays, with no copy if there is one."""
    parts = list(parts)
    return parts[0] if len(parts) == 1 else namespace(*parts).concat(parts, axis=axis)


def stack_rows(parts: Iterable[Array]) -> Array:
    """Join tables one below another."""
    return concatenate(parts, -2)
