"""A p×p covariance or correlation matrix that a user passes in place of the data."""

from .._backend.arrays import Array
from .._backend.errors import InputError, InputTypeError
from .._containers.conversion import as_real
from .._partition.labels import square_by_name
from .._partition.partition import Labels, Partition
from .annotations import NoPartition, partition_for


def prepare_matrix(
    S: object, partition: Labels | NoPartition, name: str, instead: str = "fit"
) -> tuple[Array, Partition]:
    """`S` as a real array (..., p, p), and the partition aligned with it."""
    given, features = square_by_name(S)
    if hasattr(given, "nnz"):
        raise InputTypeError(
            f"{name} must be a dense array.", f"Pass {name}.toarray(), or fit the data."
        )
    matrix = as_real(given, name)
    if len(shape := tuple(matrix.shape)) < 2 or shape[-1] != shape[-2] or 0 in shape:
        raise InputError(
            f"{name} must be a square matrix, but its shape is {shape}.",
            f"For data with samples in rows, use {instead}.",
        )
    return matrix, partition_for(partition, given, shape[-1:], features)
