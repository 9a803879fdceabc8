"""From whatever a user passes as X to a `Source`, with the partition aligned to its columns."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

from .._backend.arrays import Array, is_array, is_plain_table, is_sparse, take
from .._backend.checks import check_count
from .._backend.errors import InputError, InputTypeError
from .._backend.types import Shaped
from .._containers.adapters import is_container, shape_of, with_layer, wrapped
from .._partition.labels import feature_names, match, must_match
from .._partition.partition import Labels, Partition, as_partition
from .annotations import partition_for
from .dask import open_dask
from .source import InMemory, Source
from .stores import Store, open_store
from .streams import Chunks, Stream, is_chunks, refuse_one_shot
from .tiles import Transfer, as_tile, concatenate, refuse_other_sparse
from .validation import as_table, in_feature_order, non_finite_error, warn_if_symmetric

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
    if isinstance(source, InMemory) and source.shape[-2] == source.shape[-1]:
        warn_if_symmetric(source.array, "fit_covariance or fit_correlation")
    if isinstance(partition, Partition) and source.features is None:
        return source, as_partition(partition, source.shape, None)
    return source, partition_for(partition, X, source.shape, source.features)


def open_source(X: Any, rows: int | None = None, to: Transfer = None) -> Source:
    """The source that reads `X`. `rows` and `to` are those of `stream`."""
    if is_plain_table(X) and not (rows or to):
        return InMemory(X)  # the usual case, in which a small fit would feel each further question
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


def open_chunk(X: Any, partition: Partition) -> tuple[Array, Partition]:
    """Rows as one tile, dense or sparse, in the partition's order; and it with any new names."""
    X = in_feature_order(X, partition)
    features, values = feature_names(X), wrapped(X, "X")
    values = values.to_memory() if hasattr(values, "to_memory") else values
    rows = as_tile(values) if is_sparse(values) else as_table(X)
    return rows, as_partition(partition, rows.shape, features)


def map_rows(
    X: Any, partition: Partition, function: Callable[[Any], Array], axis: int = -1
) -> Array:
    """`function(X)`, where `function` gives results for each row, which run along `axis`.

    Data that are sparse or on disk are handed over a few dense rows at a time.
    """
    if type(X) is InMemory:
        return function(X.array)
    if is_array(X) or not _is_read_in_pieces(X):
        return function(X)
    source, known, parts = open_source(X), partition.features, []
    order = None
    if known and source.features and must_match(known, source.features):
        order = np.argsort(match(known, source.features))
    for first_row, chunk in source.numbered_chunks():
        rows = chunk if order is None else take(chunk, order)
        try:
            parts.append(function(rows))
        except InputError as error:  # whose row would be counted from the top of the chunk
            if error.argument != "X" or error.feature is None:
                raise
            raise non_finite_error(rows, partition, "X", first_row, error.remedy) from None
    return concatenate(parts, axis)


def _is_read_in_pieces(X: object) -> bool:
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
