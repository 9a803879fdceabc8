"""Dask arrays: each block is reduced where it lies, and the small results merge in a tree."""

import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .._backend.arrays import Array, is_sparse, thread_initializer
from .._backend.checks import import_extra
from .._backend.errors import InputError, InputTypeError
from .._backend.progress import progress
from .._backend.row_tiles import slices
from .source import Partial, Pass, Total
from .stores import TILE, Store
from .tiles import Transfer, as_dense, as_tile, check_table, concatenate, csr_rows

FAN_IN = 4


class DaskArray(Store):
    """A Dask array whose blocks are dense in any library, or SciPy sparse."""

    def __init__(self, X: Any) -> None:
        if any(math.isnan(length) for length in X.shape):
            raise InputError(
                f"The shape of X is not known: {X.shape}.", "Call X.compute_chunk_sizes() first."
            )
        check_table(X.shape, X.dtype)
        super().__init__(X, X.chunksize[-2:])

    def run(self, job: Pass[Partial, Total]) -> Total:
        """One pass, on Dask's current scheduler. No block leaves its worker."""
        # As one key of the graph, the partition and the shifts go to each worker once.
        shared = import_extra("dask", "dask").delayed(job, traverse=False)
        bands = []
        for row, _, blocks in self._bands():
            parts = [_task(_tile, shared, X, self.to, row, column) for column, X in blocks]
            if len(parts) == 1:  # in one task, so that the scores need not wait or travel
                bands.append(_task(_whole_rows, shared, blocks[0][1], self.to, row))
            else:
                bands.append(_task(_band, shared, _tree(_across, shared, parts)))
        result: Total = self._compute(_tree(_down, shared, bands))[0]
        return result

    def cluster(self) -> Any:
        """The client, if Dask's current scheduler is a distributed one."""
        scheduler = import_extra("dask", "dask").base.get_scheduler(collections=[self.array])
        client = getattr(scheduler, "__self__", None)
        return client if hasattr(client, "scatter") else None

    def _compute(self, *tasks: Any) -> Any:
        """Run tasks. Dask's own threads would use GPU 0 and its null stream, not the caller's."""
        dask = import_extra("dask", "dask")
        threaded = dask.base.get_scheduler(collections=tasks) is dask.threaded.get
        if not threaded or (initialize := thread_initializer(self.like)) is None:
            return dask.compute(*tasks)
        workers = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
        with ThreadPoolExecutor(workers, initializer=initialize) as pool:
            return dask.compute(*tasks, pool=pool)

    def read(self, rows: slice, columns: slice) -> Any:
        """These entries, brought to this process."""
        return self._compute(super().read(rows, columns))[0]

    def chunks(self) -> Iterator[Array]:
        """Whole rows, brought to this process about a block's worth of dense entries at a time."""
        width = math.prod(self.shape[:-2]) * self.shape[-1]
        dense = not is_sparse(self.array._meta)
        most = self.rows or max(1, max(TILE, dense * math.prod(self.array.chunksize)) // width)
        parts = [(rows, blocks) for _, m, blocks in self._bands() for rows in slices(m, most)]
        for rows, blocks in progress(parts, "Reading X", len(parts)):
            pieces = self._compute(*(_task(_cut, X, rows) for _, X in blocks))
            yield concatenate((as_dense(as_tile(piece, self.to)) for piece in pieces), -1)

    def _bands(self) -> Iterator[tuple[int, int, list[tuple[int, Any]]]]:
        """Each band's first row and height, and its blocks with their first columns."""
        X = self.array.rechunk(dict.fromkeys(range(self.array.ndim - 2), -1))
        if self.rows:
            X = X.rechunk({X.ndim - 2: self.rows, X.ndim - 1: -1})
        blocks = X.to_delayed().reshape(X.numblocks[-2:])
        rows, columns = (_filled(lengths) for lengths in X.chunks[-2:])
        for i, row, height in rows:
            yield row, height, [(column, blocks[i, j]) for j, column, _ in columns]


def _filled(lengths: tuple[int, ...]) -> list[tuple[int, int, int]]:
    """The index, start and length of each chunk that is not empty."""
    starts = itertools.accumulate(lengths, initial=0)
    return [(i, start, m) for i, (m, start) in enumerate(zip(lengths, starts, strict=False)) if m]


def _task(function: Callable[..., object], *arguments: Any) -> Any:
    return import_extra("dask", "dask").delayed(function)(*arguments)


def _tree(merge: Callable[..., object], job: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        parts = [_task(merge, job, *parts[group]) for group in slices(len(parts), FAN_IN)]
    return parts[0]


def _tile(job: Pass[Any, Any], block: Any, to: Transfer, row: int, column: int) -> Any:
    return job.tile(as_tile(block, to), row, column)


def _across(job: Pass[Any, Any], *parts: Any) -> Any:
    return job.across(parts)


def _band(job: Pass[Any, Any], part: Any) -> Any:
    return job.down([job.band(part)])


def _whole_rows(job: Pass[Any, Any], block: Any, to: Transfer, row: int) -> Any:
    return _band(job, _tile(job, block, to, row, 0))


def _down(job: Pass[Any, Any], *bands: Any) -> Any:
    return job.down(bands)


def _cut(block: Any, rows: slice) -> Any:
    block = as_tile(block)
    return csr_rows(block, rows.start, rows.stop) if is_sparse(block) else block[..., rows, :]


def open_dask(X: Any) -> Store | None:
    """The source for a Dask array."""
    if not hasattr(type(X), "__dask_graph__") or hasattr(type(X), "dims"):  # xarray has both
        return None
    if hasattr(type(X), "to_dask_array"):
        raise InputTypeError(
            "X is a Dask data frame.",
            "Pass lambda: (part.compute() for part in X.partitions), which keeps its names, or "
            "X.to_dask_array(lengths=True) with labels in its columns' order.",
        )
    if not hasattr(type(X), "numblocks"):
        raise InputTypeError(f"X must be a Dask array, not a {type(X).__name__}.")
    return DaskArray(X)
