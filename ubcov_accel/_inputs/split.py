"""Divide the rows at random, wherever they are."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import take
from .._backend.checks import check_count, check_fraction
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._containers.adapters import is_container, select_along, shape_of
from .._inputs.dask import DaskArray
from .._inputs.opening import Data, open_source
from .._inputs.source import InMemory, Source
from .._inputs.stores import MemoryMap, SparseRows
from .._inputs.streams import Stream, refuse_one_shot
from .views import RowSubset


def split_rows(X: Data, fraction: float = 0.5, *, seed: int = 0) -> tuple[Data, Data]:
    """Divide the rows at random: one set to detect communities on, and one to fit on.

    Parameters
    ----------
    X : any input of `fit` that can be read more than once, shape (..., n, p)
        Independent samples in rows.
    fraction : float
        The share of the rows, rounded, that goes to the first set.
    seed : int
        The same seed and n give the same rows, for every kind of input.

    Returns
    -------
    first, second
        Each with its rows in their original order. Arrays, data frames and other containers give
        copies of their own kind, on their device. Sparse data give compressed rows, and a Dask
        array gives Dask arrays. HDF5, Zarr and streams give objects that stand for X in `detect`
        and the estimators, and read their rows from X when they are used.

    Examples
    --------
    >>> first, second = ub.split_rows(np.ones((10, 4)), 0.3)
    >>> first.shape, second.shape
    ((3, 4), (7, 4))
    """
    fraction = check_fraction(fraction, "fraction")
    rng = np.random.default_rng(check_count(seed, "seed", 0))
    refuse_one_shot(X, "split_rows")
    if is_container(X):
        n = shape_of(X)[-2] if len(shape_of(X)) > 1 else open_source(X).shape[-2]
    else:
        source = open_source(X)
        n = source.shape[-2] or sum(chunk.shape[-2] for chunk in source.chunks())
    if not 0 < (size := round(fraction * n)) < n:
        raise InputError(
            f"{{argument}} is {fraction}, which leaves one set of the {n:,} rows empty.",
            "Move it towards 0.5.",
            fault="empty split",
            argument="fraction",
        )
    first, second = (
        select_along(X, rows, -2) if is_container(X) else _subset(X, source, rows, n)
        for rows in map(np.sort, np.split(rng.permutation(n), [size]))
    )
    return first, second


def _subset(X: Data, source: Source, rows: NDArray[np.intp], n: int) -> Any:
    if not isinstance(X, Stream):
        if isinstance(source, SparseRows):
            return source.array[rows]
        if isinstance(source, DaskArray):
            return source.array[..., rows, :]
        if isinstance(source, InMemory | MemoryMap):
            n_bytes = 8 * math.prod(source.shape) * len(rows) / n
            require_memory(n_bytes, "Copying the rows", "Pass stream(X) instead.", source.array)
            return take(source.array, rows, -2)
    return RowSubset(source, np.isin(np.arange(n), rows))
