"""Checks of the data. The search for a bad entry runs only after a sum has come out wrong."""

from numbers import Integral
from typing import Any

import numpy as np

from .._backend.arrays import (
    Array,
    DType,
    fails,
    first_failure,
    guard,
    is_traced,
    namespace,
    to_host,
)
from .._backend.errors import InputError, InputTypeError, warn
from .._backend.row_tiles import row_slices, row_tiles
from .._backend.sparse import is_concrete
from .._containers.conversion import as_real
from .._partition.labels import in_order
from .._partition.partition import Partition, feature_name

USE_PAIRS = (
    'Remove or impute it. Only the plain fit can skip it, with missing="pairwise"; fit_refined '
    'fills it in with missing="impute".'
)


def as_table(X: object) -> Array:
    """`X` as a real array of shape (..., n, p) that has some rows."""
    table = as_real(X, "X")
    check_shape(table.shape)
    return table


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse data that have no rows, no columns or too few axes."""
    if len(shape) < 2 or 0 in shape:
        raise InputError(
            f"X must have samples in rows and features in columns, but its shape is {shape}."
        )


def warn_if_symmetric(X: Array) -> None:
    """Warn of a covariance matrix that was passed as data, judging by its first row and column."""
    if X.ndim == 2 and X.shape[0] == X.shape[1] > 3 and not is_traced(X):
        rows, columns = (to_host(x) * 1.0 for x in (X[0, :], X[:, 0]))
        # The tolerance follows the spread, or any data with a large offset would look symmetric.
        alike = np.isfinite(rows).all() and np.allclose(rows, columns, 0, 1e-5 * np.ptp(rows))
        if rows[0] > 0 and alike and len(np.unique(rows)) > 2:
            warn(
                "X looks like a covariance or correlation matrix, but is taken as samples in rows. "
                "If it is one, use fit_covariance, fit_correlation or detect_from_matrix."
            )


def require_concrete(task: str, X: Array | None, *others: object) -> None:
    """Refuse a `task` that makes choices from the values, if JAX is tracing any of them."""
    if any(map(is_traced, others)) or (X is not None and not is_concrete(X)):
        raise InputTypeError(
            f"{task} makes choices from the values, so it needs concrete ones.",
            "Call it outside jax.jit, vmap and grad. Fits and matrices work inside them.",
            fault="traced",
        )


def in_feature_order(X: Any, partition: Partition, axis: int = -1) -> Any:
    """A container with its features in the partition's order; anything else as it is."""
    return in_order(X, partition.features, axis)


def has_no_rows(shape: Any) -> bool:
    """Whether a table is known to be empty. The length of a lazy one may be no number yet."""
    return any(isinstance(n, Integral) and not n for n in tuple(shape)[-2:][:1])


def all_finite(*sums: Array) -> bool:
    """Whether no sum is known to hold NaN or infinity."""
    return not any(fails(namespace(x).isfinite(x)) for x in sums)


def non_finite_error(
    X: Array,
    partition: Partition,
    name: str = "X",
    first_row: int = 0,
    remedy: str = USE_PAIRS,
    allow_nan: bool = False,
) -> ValueError:
    """The error for data whose sums are not finite. `first_row` is a chunk's place in the whole."""
    xp = namespace(X)
    for rows, tile in zip(row_slices(X), row_tiles(X), strict=True):
        if fails(finite := ~xp.isinf(tile) if allow_nan else xp.isfinite(tile)):
            *batch, row, column = index = first_failure(finite)
            value = to_host(tile)[index]
            gap, member = np.isnan(value), f" of batch member {tuple(batch)}" if batch else ""
            return InputError(
                f"{{argument}} has {'NaN' if gap else 'infinity'} in {{feature}}, row "
                f"{first_row + rows.start + row}{member}.",
                remedy if gap else "Remove or correct it.",
                fault="missing value" if gap else "infinite value",
                argument=name,
                feature=feature_name(partition, column),
            )
    return overflow_error(name)


def overflow_error(name: str = "X") -> ValueError:
    """The error for finite data whose squares are not."""
    return InputError(
        "The squares of {argument} overflow its dtype.",
        "Rescale it, or use float64.",
        fault="overflow",
        argument=name,
    )


def unit_weights(variance: Array, mean: Array | None, dtype: DType, partition: Partition) -> Array:
    """1 / sd of each feature. One whose spread is only the rounding of its values is refused."""
    xp = namespace(variance)
    scale = xp.sqrt(variance)
    varies = scale > (0 if mean is None else 2 * float(xp.finfo(dtype).eps) * xp.abs(mean))

    def error() -> Exception:
        return InputError(
            "{argument} is constant in {feature}, to the precision of its values, so it cannot be "
            "standardised.",
            "Drop that feature, or use standardize=False.",
            fault="constant feature",
            argument="X",
            feature=feature_name(partition, first_failure(varies)[-1]),
        )

    return 1 / guard(scale, xp.all(varies, axis=-1), error)
