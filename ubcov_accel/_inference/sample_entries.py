"""Entries of the sample covariance behind a fit, for a chosen few features."""

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import take, to_host
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._estimators.result import Fitted
from .._estimators.row_checks import other_data
from .._inputs.opening import Data, open_data
from .._inputs.residuals import Residuals
from .._inputs.source import InMemory
from .._inputs.square import open_square
from .._inputs.stores import SparseRows
from .._inputs.validation import in_feature_order
from .._partition.partition import check_same


def sample_entries(fit: Fitted, data: Data, features: NDArray[np.intp]) -> NDArray[np.float64]:
    """The rows and columns `features` of S, on the host, adjusted and scaled as in the fit.

    `data` is X, or S itself if the fit was made from a matrix. With missing values each entry
    uses its available pairs, and is NaN if there are too few.
    """
    if len(fit.covariance.shape) != 2:
        raise InputError("This describes one fit, not a batch.", "Fit one member of the batch.")
    data = in_feature_order(data, fit.partition)
    if fit.mean is None:
        S = open_square(data, fit.partition, "The matrix behind this fit")[0]
        return to_host(take(take(S, features, 0), features)).astype(float)
    source, partition = open_data(data, fit.partition)
    check_same(partition, fit.partition)
    if source.shape[-2] not in (None, fit.n) or len(source.shape) != 2:
        raise other_data(f"The fit was made from {fit.n:,} rows, not from {source.shape}.")
    what = f"A copy of {len(features):,} columns"
    require_memory(32 * fit.n * len(features), what, "Fit and pass fewer rows.")
    if isinstance(source, SparseRows):
        Y = source.array[:, features].toarray().astype(float)
    else:
        Y = np.concatenate([to_host(take(x, features)) for x in source.chunks()], dtype=float)
    present = ~np.isnan(Y)
    if fit._design is None:
        Y -= to_host(take(fit.mean, features))
    else:
        residuals = Residuals(InMemory(Y), to_host(fit._design), not present.all())
        Y = np.concatenate([to_host(x) for x in residuals.chunks()])
    Y = np.where(present, Y if fit.scale is None else Y / to_host(take(fit.scale, features)), 0)
    df = present.T.astype(float) @ present - (fit.n - fit.df)
    entries: NDArray[np.float64] = Y.T @ Y / np.where(df > 0, df, np.nan)
    return entries
