"""Clusters of rows that may depend on each other, such as the cells of one donor."""

import itertools

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, constant, indices
from .._backend.errors import InputError, some
from .._backend.sparse import Sparse
from .._backend.types import ArrayLike
from .row_variables import categorize, check_length, gaps, row_variables
from .source import Source

_FEWEST_CLUSTERS = 3


def cluster_codes(
    clusters: ArrayLike, source: Source, kept: NDArray[np.bool_] | None = None
) -> NDArray[np.intp]:
    """Each row's cluster, numbered from 0 without gaps. With `kept`, only those rows count."""

    def error(cause: str, remedy: str) -> InputError:
        return InputError("{argument} " + cause, remedy, fault="bad clusters", argument="clusters")

    values, *others = row_variables(clusters, "clusters", source).values()
    if others:
        raise error(f"has {1 + len(others):,} columns.", "Give one label for each sample.")
    kept = np.ones(len(values), bool) if kept is None else kept
    check_length(len(values), len(kept), "clusters")
    if (lacking := gaps(values) & kept).any():
        samples = list(itertools.compress(source.samples or range(len(values)), lacking))
        remedy = "Give each of them a cluster of its own, or leave them out of the data."
        raise error(f"has no label for the samples {some(samples)}.", remedy)
    names, codes = categorize(values[kept])
    if len(names) < _FEWEST_CLUSTERS:
        remedy = (
            "Errors come from the differences between clusters. A time series can be cut into runs."
        )
        raise error(f"has fewer than {_FEWEST_CLUSTERS} clusters: {some(names)}.", remedy)
    return codes


def cluster_indicator(codes: NDArray[np.intp], like: Array) -> Sparse:
    """The (G, n) matrix that has a 1 where a row belongs to a cluster, beside `like`."""
    check_length(len(codes), n := like.shape[-2], "clusters")
    rows, columns = (indices(x.astype(np.int32), like) for x in (codes, np.arange(n)))
    return Sparse(rows, columns, constant(np.ones(n), like), (int(codes.max()) + 1, n))


def cluster_sums(values: Array, indicator: Sparse) -> Array:
    """The sums (..., G, m) of the rows (..., n, m) of each cluster."""
    return linalg.transpose(indicator.apply(linalg.transpose(values)))
