"""From whatever a user passes as X to a `Source`."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from .._backend.arrays import Array, is_array, is_plain_table, is_sparse
from .._backend.checks import check_count
from .._backend.errors import InputTypeError
from .._backend.types import Shaped
from .._containers.adapters import is_container, shape_of, with_layer, wrapped
from .._partition.labels import feature_names
from .dask import open_dask
from .source import InMemory, Source
from .stores import Store, open_store
from .streams import Chunks, Stream, is_chunks
from .tiles import Transfer, refuse_other_sparse
from .validation import as_table

Data: TypeAlias = Shaped | Iterable[object] | Callable[[], Iterable[object]] | Stream
"""What may stand for X: a table in memory or on disk, or its chunks of rows."""


def open_source(X: Any, rows: int | None = None, to: Transfer = None) -> Source:
    """The source that reads `X`. `rows` and `to` are those of `stream`."""
    if is_plain_table(X) and not (rows or to):
        # This is the usual case, and the checks below would slow a small fit.
        return InMemory(X)
    if isinstance(X, Stream):
        return open_source(X.data, rows or X.rows, to or X.to)
    if Source in type(X).__mro__:
        source: Source = X
        return source
    if not is_container(X) and is_chunks(X):
        return Chunks(X, functools.partial(open_source, rows=rows, to=to))
    values = wrapped(X, "X")
    store, features = open_dask(values) or open_store(values), feature_names(X)
    if store is None:
        refuse_other_sparse(values)
    source = store or (Store if rows or to else InMemory)(as_table(values))
    if isinstance(source, Store):
        source.rows, source.to = rows, to
    source.features, source.container = features, X
    return source


def is_read_in_pieces(X: object) -> bool:
    """Whether X is a stream, sparse or on disk, so that it must not be made one dense array."""
    if is_array(X) or type(X) is InMemory:
        return False
    if isinstance(X, Stream) or Source in type(X).__mro__:
        return True
    values = wrapped(X, "X")
    is_table = not is_container(values) and len(shape_of(values)) > 1
    return is_table and (is_sparse(values) or bool(open_dask(values) or open_store(values)))


def stream(
    X: Data,
    *,
    rows: int | None = None,
    to: Callable[[Array], Array] | None = None,
    layer: str | None = None,
) -> Data:
    """Choose how `X` is read: how many rows at a time, on which device, and from which layer.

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
    layer : str, optional
        The layer of an AnnData object to use in place of its X. With no other option, the result
        is an AnnData object, which every function takes.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(1000, 6))
    >>> ub.fit(ub.stream(X, rows=128), [0, 0, 0, 1, 1, 1])
    Fit(uniform-block covariance, n = 1,000, p = 6, K = 2)
    """
    if to is not None and not callable(to):
        raise InputTypeError(f"to must be a function, such as cupy.asarray; got {to!r}.")
    rows = None if rows is None else check_count(rows, "rows")
    if isinstance(X, Stream):
        X, rows, to = X.data, rows or X.rows, to or X.to
    if layer is None:
        return Stream(X, rows, to)
    chosen: Data = with_layer(X, layer)
    return Stream(chosen, rows, to) if rows or to else chosen
