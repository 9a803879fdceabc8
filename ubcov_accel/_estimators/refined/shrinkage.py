"""Shrinking a sample covariance towards a target, by the likelihood of rows that are left out.

In the target's own units the estimate is a (I + t YᵀY). One eigendecomposition gives each row's
likelihood under the estimate from all the other rows, for every a and t.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._backend import linalg
from ..._backend.arrays import Array, constant, namespace, on_host
from ..._backend.linalg import matmul, transpose
from ..._backend.types import HostFloats

# Candidates for t × df, the weight of the sample covariance relative to the target's.
RATIOS = np.append(0, np.geomspace(1e-4, 1e3, 57))


class DistinctRows(NamedTuple):
    """The multiplicities and the design of the centred rows, once their copies are merged."""

    counts: HostFloats  # (n,) the copies merged into each row, which is their mean times √counts
    design: HostFloats  # (n, r) the model of the mean, in orthonormal columns
    df: int  # of all the samples, copies included

    @property
    def free(self) -> HostFloats:
        """1 minus each row's leverage in the model of the mean."""
        free: HostFloats = np.maximum(1 - np.sum(self.design**2, axis=1), 0)
        return free

    @property
    def weights(self) -> HostFloats:
        """Each row's weight in the held-out likelihood."""
        weights: HostFloats = self.counts * self.free
        return weights

    @property
    def distinct_df(self) -> float:
        """The degrees of freedom without the copies."""
        return float(self.free.sum())


class Gram(NamedTuple):
    """Y Yᵀ for rows (n, p). With n > p it is held as `frame @ inner @ frame.T`, in O(np) memory."""

    inner: Array
    frame: Array | None = None

    @staticmethod
    def of(Y: Array) -> "Gram":
        """The Gram matrix of these rows."""
        if Y.shape[0] <= Y.shape[1]:
            return Gram(linalg.gram(transpose(Y)))
        frame, triangle = namespace(Y).linalg.qr(Y)
        return Gram(linalg.gram(transpose(triangle)), frame)

    def plus(self, left: Array, right: Array) -> "Gram":
        """Add the symmetric `left @ right.T`, whose factors lie in the column space of Y."""
        if self.frame is not None:
            left, right = (matmul(transpose(self.frame), side) for side in (left, right))
        return Gram(self.inner + matmul(left, transpose(right)), self.frame)


class LeaveOneOut:
    """Each row's squared distance and log-determinant under I + t YᵀY of the other rows.

    The arrays have one column for each of `RATIOS`. `slack` is 1 minus the row's leverage.
    """

    def __init__(self, gram: Gram, rows: DistinctRows) -> None:
        values, vectors = linalg.eigh(gram.inner)
        self._vectors = vectors if gram.frame is None else matmul(gram.frame, vectors)
        spectrum, t = np.maximum(on_host(values), 0)[:, None], RATIOS / rows.df
        self._kept = 1 / (1 + spectrum * t)
        sizes = on_host(matmul(self._vectors**2, constant(spectrum * self._kept, vectors)))
        sizes = sizes / np.maximum(rows.free, 1e-6)[:, None]  # the mean is fitted without it too
        # By Sherman-Morrison, leaving a row out divides its distance by 1 minus its leverage.
        self.slack = np.maximum(1 - sizes * t, 16 * linalg.epsilon(vectors))
        self.distances = sizes / self.slack / rows.counts[:, None]
        self.logdets = np.log(self.slack) - np.log(self._kept).sum(axis=0)

    def unexplained(self, vectors: Array, choice: int, weights: HostFloats) -> Array:
        """`vectors` (m, n), from the span of Y's columns, times (I + t Y Yᵀ)⁻¹ diag(weights)."""
        axes = self._vectors
        back = transpose(axes * constant(np.outer(weights, self._kept[:, choice]), axes))
        if axes.shape[0] == axes.shape[1]:
            return matmul(vectors, matmul(axes, back))
        return matmul(matmul(vectors, axes), back)


def likeliest(trials: Sequence[tuple[LeaveOneOut, HostFloats]], p: int) -> tuple[float, int]:
    """The a, and the index in `RATIOS`, that maximise the trials' weighted likelihood."""
    total = sum(weights.sum() for _, weights in trials)
    sizes = np.sum([weights @ trial.distances for trial, weights in trials], axis=0) / (total * p)
    logdets = np.sum([weights @ trial.logdets for trial, weights in trials], axis=0) / total
    # Exact copies of features would drive a to zero, and every variance with it.
    a = np.maximum(sizes, 0.75 / (1 + RATIOS))
    choice = int(np.argmin(p * (np.log(a) + sizes / a) + logdets))
    return float(a[choice]), choice
