"""Entries of the sample covariance behind a fit, for a chosen few features."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import cast, constant, take, to_host, wide_float
from .._backend.memory import require_memory
from .._inputs.opening import open_data
from .._inputs.square import open_square
from .._inputs.validation import in_feature_order
from .._partition.partition import check_same

Panel = Callable[[slice, slice], NDArray[np.float64]]


def open_matrix(fit: Any, S: Any) -> Any:
    """The p×p matrix from which `fit` was made, in the order of its features."""
    return open_square(
        in_feature_order(S, fit.partition), fit.partition, "The matrix behind this fit"
    )[0]


def open_rows(fit: Any, X: Any) -> Any:
    """The source of the rows from which `fit` was made."""
    source, partition = open_data(in_feature_order(X, fit.partition), fit.partition)
    check_same(partition, fit.partition)
    if source.shape[-2] not in (None, fit.n) or len(source.shape) != 2:
        raise ValueError(
            f"The fit was made from {fit.n:,} rows, but the data have shape {source.shape}. Pass "
            "the data that were fitted."
        )
    return source


def as_fitted(fit: Any, columns: Any, features: Any) -> Any:
    """These columns of the data, centred and scaled as the fit did, in the wide dtype."""
    columns = cast(columns, wide_float(columns))
    columns = columns - constant(to_host(take(fit.mean, features)), columns)
    if fit.scale is None:
        return columns
    return columns / constant(to_host(take(fit.scale, features)), columns)


def sample_entries(fit: Any, data: Any, features: NDArray[Any]) -> Panel:
    """A function from two slices of `features` to that panel of S, on the host.

    `data` is X, or S itself if the fit was made from a matrix. With missing values each entry
    uses its available pairs, and is NaN if there are too few.
    """
    if len(fit.covariance.shape) != 2:
        raise ValueError("This describes one fit, not a batch. Fit one member of the batch.")
    if fit.mean is None:
        S = open_matrix(fit, data)
        return lambda rows, columns: to_host(take(take(S, features[rows], 0), features[columns]))

    source = open_rows(fit, data)
    what = f"A copy of {len(features):,} columns"
    require_memory(32 * fit.n * len(features), what, "Fit and pass fewer rows.")
    if hasattr(data, "tocsc"):
        chosen = [data.tocsc()[:, features].toarray()]
    else:
        chosen = [to_host(take(chunk, features)) for chunk in source.chunks()]
    Y = as_fitted(fit, np.concatenate(chosen), features)
    present = ~np.isnan(Y)
    if present.all():
        return lambda rows, columns: Y[:, rows].T @ Y[:, columns] / fit.df
    Y, mask = np.where(present, Y, 0), present.astype(np.float64)

    def pairwise(rows: slice, columns: slice) -> Any:
        df = mask[:, rows].T @ mask[:, columns] - fit.center
        return Y[:, rows].T @ Y[:, columns] / np.where(df > 0, df, np.nan)

    return pairwise
