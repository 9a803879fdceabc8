"""From whatever a user passes as X to a `Source`, with the partition aligned to its columns."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

from .._backend.checks import check_count
from .._backend.types import Array, Shaped
from .._partition.partition import Labels, Partition, as_partition
from .dask import open_dask
from .source import InMemory, Source
from .stores import Store, open_store
from .streams import Chunks, Stream, is_chunks, refuse_one_shot
from .tiles import Transfer, refuse_other_sparse
from .validation import warn_if_symmetric

Data: TypeAlias = Shaped | Iterable[object] | Callable[[], Iterable[object]] | Stream
"""What may stand for X: a table in memory or on disk, or its chunks of rows."""


def open_data(X: Data, partition: Labels, rereader: str | None = None) -> tuple[Source, Partition]:
    """The source of the rows, and the partition aligned with its columns.

    `rereader` names the option, if any, that reads X more than once. Opening an iterator takes
    its first chunk, so an iterator is refused before that.
    """
    if rereader:
        refuse_one_shot(X, rereader)
    source = open_source(X)
    if isinstance(source, InMemory):
        warn_if_symmetric(source.array, "fit_covariance or fit_correlation")
    return source, as_partition(partition, source.shape, source.features)


def open_source(X: Any, rows: int | None = None, to: Transfer = None) -> Source:
    """The source that reads `X`. `rows` and `to` are those of `stream`."""
    if isinstance(X, Stream):
        return open_source(X.data, rows or X.rows, to or X.to)
    source: Source
    if type(X) is np.ndarray:
        source = InMemory(X)
    elif Source in type(X).__mro__:
        source = X
    elif found := open_dask(X) or open_store(X):
        source = found
    elif is_chunks(X):
        return Chunks(X, functools.partial(open_source, rows=rows, to=to))
    elif hasattr(type(X), "var_names"):
        raise TypeError("X is an AnnData object. Pass its .X, or one of its .layers.")
    else:
        refuse_other_sparse(X)
        source = InMemory(X)
    if rows or to:
        if isinstance(source, InMemory):
            features, source = source.features, Store(source.array)
            source.features = features
        if isinstance(source, Store):
            source.rows, source.to = rows, to
    return source


def stream(X: Data, *, rows: int | None = None, to: Callable[[Any], Array] | None = None) -> Stream:
    """Choose how `X` is read: how many rows at a time, and on which device they are reduced.

    The result stands for `X` in `fit`, `reduce` and the other estimators, and nothing is read until
    then. Without `stream`, they read what is not in memory about four million entries at a time.

    Parameters
    ----------
    X : any input of `fit`
    rows : int, optional
        Read whole rows, at most this many at a time, whatever the layout of the storage.
    to : callable, optional
        Takes each dense chunk to a device, as `cupy.asarray` and `jax.device_put` do. The results
        are in its library. For a Dask array it runs on the workers.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(1000, 6))
    >>> ub.fit(ub.stream(X, rows=128), [0, 0, 0, 1, 1, 1])
    Fit(uniform-block covariance, n = 1,000, p = 6, K = 2)
    """
    if to is not None and not callable(to):
        raise TypeError(f"to must be a function, such as cupy.asarray; got {to!r}.")
    rows = None if rows is None else check_count(rows, "rows")
    if isinstance(X, Stream):
        return Stream(X.data, rows or X.rows, to or X.to)
    return Stream(X, rows, to)
