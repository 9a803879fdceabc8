"""A p×p covariance or correlation matrix that a user passes in place of the data."""

from typing import Any

from .._backend.arrays import Array, as_real
from .._partition.labels import square_by_name
from .._partition.partition import Partition, as_partition


def open_square(S: Any, partition: Any, name: str) -> tuple[Array, Partition]:
    """`S` as a real array (..., p, p), and the partition aligned with it."""
    S, features = square_by_name(S)
    if hasattr(S, "nnz"):
        raise TypeError(f"{name} must be a dense array. Pass {name}.toarray(), or fit the data.")
    S = as_real(S, name)
    if S.ndim < 2 or S.shape[-1] != S.shape[-2] or 0 in S.shape:
        raise ValueError(
            f"{name} must be a square matrix, but its shape is {tuple(S.shape)}. For data with "
            "samples in rows, use fit."
        )
    return S, as_partition(partition, S.shape[-1:], features)
