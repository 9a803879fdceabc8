"""The rows of any input, in memory and checked. The refined fit keeps them all."""

from typing import NamedTuple

import numpy as np

from ..._backend.arrays import Array, namespace, on_host
from ..._backend.errors import InputError
from ..._backend.types import HostFloats
from ..._inputs.dataset import Dataset
from ..._inputs.design import check_rows
from ..._inputs.source import InMemory, Source, all_rows
from ..._partition.partition import feature_name
from ..._statistics.moments import column_moments
from .shrinkage import DistinctRows

_FEWEST_DF = 4
_BYTES_AN_ENTRY = 48  # six arrays in float64 at the peak


class LoadedRows(NamedTuple):
    """The data, or their residuals on covariates."""

    X: Array  # (n, p)
    centre: Array  # (p,) the mean of X, in the wide float
    variance: HostFloats  # (p,)
    design: HostFloats  # (n, r) orthonormal columns: the intercept, then the covariates
    df: int


def read_sample(data: Dataset) -> LoadedRows:
    """Read all the rows, and refuse a constant feature."""
    source, partition, residuals = data.source, data.partition, data.residuals
    X = kept_rows(source)
    n = X.shape[0]
    covariates = on_host(residuals.basis) if residuals else np.empty((n, 0))
    df = check_rows(n, True, _FEWEST_DF, covariates.shape[1])
    moments = column_moments(InMemory(X), partition)
    centre, variance = moments.origin + moments.offset, on_host(moments.squares) / df
    rounding = float(namespace(X).finfo(source.dtype).eps)
    size = on_host(data.rounding_size(centre))
    if not (varies := np.sqrt(variance) > 2 * rounding * size).all():
        raise InputError(
            f"{{argument}} is constant in {{feature}}{' once adjusted' if residuals else ''}, and "
            "a refined fit gives each feature a variance of its own.",
            f"Drop the constant features, of which there are {np.count_nonzero(~varies):,}.",
            fault="constant feature",
            argument="X",
            feature=feature_name(partition, int(np.argmin(varies))),
        )
    design = np.column_stack([np.full(n, n**-0.5), covariates])
    return LoadedRows(X, centre, variance, design, df)


def kept_rows(source: Source, imputes: bool = False) -> Array:
    """All the rows, if there is room to fit them."""
    remedy = "Use fewer features, or fit_shrunk, which does not keep the rows."
    return all_rows(source, _BYTES_AN_ENTRY * (1 + 3 * imputes), "A refined fit of", remedy)


def require_distinct(rows: DistinctRows) -> None:
    """Refuse rows that are too few once their copies are set aside."""
    if rows.distinct_df < _FEWEST_DF - 0.5:
        raise InputError(
            f"{{argument}} has only {len(rows.counts)} distinct rows (samples), which is too few "
            "to leave any out.",
            "Check it for repeated samples.",
            fault="too few rows",
            argument="X",
        )
