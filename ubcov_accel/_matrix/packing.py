"""Parameters as flat vectors: the paper's θ, and unconstrained coordinates for optimisers."""

import math

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, guard, namespace, quiet, take
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._partition.basis import size_products
from .._partition.partition import Partition
from .blocks import checked_a, where_grouped
from .core import Core, indefinite_error


def n_parameters(K: int) -> int:
    """q, the length of θ."""
    return K + K * (K + 1) // 2


def require_parameters(K: int, copies: float, what: str, like: Array | None = None) -> None:
    """Refuse `what` unless so many float64 vectors of length q fit in memory."""
    require_memory(
        8 * copies * n_parameters(K),
        f"{what} for {K:,} communities ({n_parameters(K):,} parameters)",
        "Work with the covariance matrix's own methods, or fit the communities of interest alone.",
        like,
    )


def pairs(K: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The row and column of each entry of B in θ: the upper triangle, by rows."""
    rows, columns = np.triu_indices(K)
    return rows, columns


def upper(matrix: Array) -> Array:
    """The upper triangle of (..., K, K) by rows, shape (..., K(K + 1)/2)."""
    *batch, K, _ = matrix.shape
    rows, columns = pairs(K)
    return take(namespace(matrix).reshape(matrix, (*batch, K * K)), rows * K + columns)


def pack(a: Array, b: Array) -> Array:
    """θ (..., q) from a (..., K) and B (..., K, K)."""
    return namespace(a).concat([a, upper(b)], axis=-1)


def from_upper(triangle: Array, K: int) -> Array:
    rows, columns = pairs(K)
    position = np.empty((K, K), dtype=np.intp)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    shape = (*triangle.shape[:-1], K, K)
    return namespace(triangle).reshape(take(triangle, position.ravel()), shape)


def unpack(theta: Array, K: int) -> tuple[Array, Array]:
    """The inverse of `pack`, with B symmetric."""
    return theta[..., :K], from_upper(theta[..., K:], K)


# The unconstrained vector is log a for each community of several features, then the triangle of T,
# where the covariance of the block means is L Lᵀ with L = diag(exp(T_kk)) (I + strict(T) / √K).
# Without the √K, entries of order 1 would make the condition number grow exponentially in K.


def from_unconstrained(vector: Array, partition: Partition) -> tuple[Array, Array]:
    """The (a, C) at this point."""
    xp, K, grouped = namespace(vector), partition.n_communities, partition.sizes > 1
    count = int(grouped.sum())
    length = count + K * (K + 1) // 2
    if vector.ndim == 0 or vector.shape[-1] != length:
        raise InputError(
            f"This partition has {length:,} free parameters, but the vector's shape is "
            f"{tuple(vector.shape)}.",
            "Take the length from to_unconstrained() of any matrix on this partition.",
        )
    log_a = where_grouped(partition, take(vector, np.maximum(np.cumsum(grouped) - 1, 0)), 0.0)
    triangle = from_upper(vector[..., count:], K)
    unit = xp.triu(triangle, k=1) / math.sqrt(K) + linalg.identity(K, vector)
    with quiet():
        means = linalg.gram(unit * xp.exp(linalg.diagonal(triangle))[..., None, :])
        a = where_grouped(partition, xp.exp(log_a), 0.0)
        core = means * size_products(partition, means)
        ok = xp.isfinite(xp.sum(a, axis=-1) + xp.sum(core, axis=(-2, -1)))
    cause = "vector has NaN, or entries whose exponentials overflow."
    return guard(a, ok, lambda: InputError(cause, "Use smaller steps, or rescale the data.")), core


def to_unconstrained(a: Array, core: Core, partition: Partition) -> Array:
    """The inverse of `from_unconstrained`."""
    xp = namespace(a)
    log_a = xp.log(checked_a(a, core, partition, positive=True))
    dense = core.densified("The unconstrained vector", "Use fewer communities.")
    root = linalg.cholesky(dense.entries() / size_products(partition, a))
    root = linalg.transpose(guard(root, dense.is_positive_definite(), indefinite_error))
    scale = linalg.diagonal(root)
    triangle = root * math.sqrt(partition.n_communities) / scale[..., None, :]
    triangle = upper(linalg.with_diagonal(triangle, xp.log(scale)))
    return xp.concat([take(log_a, np.flatnonzero(partition.sizes > 1)), triangle], axis=-1)
