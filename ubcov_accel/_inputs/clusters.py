"""Clusters of rows that may depend on each other, such as the cells of one donor."""

import itertools

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, constant, indices, namespace
from .._backend.errors import InputError, some
from .._backend.sparse import Sparse
from .._backend.types import ArrayLike
from .row_variables import categorize, check_length, gaps, row_labels
from .source import Source

_FEWEST_CLUSTERS = 3


def cluster_codes(
    clusters: ArrayLike, source: Source, kept: NDArray[np.bool_] | None = None
) -> NDArray[np.intp]:
    """Each row's cluster, numbered from 0 without gaps. With `kept`, only those rows count."""

    def error(cause: str, remedy: str) -> InputError:
        return InputError("{argument} " + cause, remedy, fault="bad clusters", argument="clusters")

    values = row_labels(clusters, "clusters", source)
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


def lost_share(indicator: Sparse, df: int, design: Array | None) -> Array:
    """The greatest share (..., 1) by which dependence in clusters can lower a covariance.

    The divisor df allows for a mean that was fitted to independent rows. If the rows of a cluster
    are alike, the mean and the covariates in `design` take more than that.
    """
    xp, (count, n) = namespace(ones := indicator.values[..., None]), indicator.shape
    basis = ones * (min(n - df, 1) / n) ** 0.5
    sizes = cluster_sums(ones, indicator)
    taken = between = xp.zeros_like(sizes[..., 0, :])
    for columns in [basis] if design is None else [basis, design]:
        squares = xp.sum(cluster_sums(columns, indicator) ** 2, axis=-1, keepdims=True)
        taken, between = (
            taken + xp.sum(squares, axis=-2),
            between + xp.sum(squares / sizes, axis=-2),
        )
    # Covariates that name each cluster ask for the covariance within clusters, which has no bias.
    return xp.where(count - between < 0.5, 0.0, xp.clip((taken - (n - df)) / df, 0.0, None))
