"""The correlations between features, held as standardised data or as a matrix."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._backend.linalg import gram
from .._backend.memory import require_memory

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]

TILE_ELEMENTS = 1 << 20
_NO_VARIANCE = 1e-5


def tiles(length: int, width: int) -> Iterator[slice]:
    """Slices of `length` rows that each hold about TILE_ELEMENTS, at `width` to a row."""
    step = max(16, TILE_ELEMENTS // max(width, 1))
    return (slice(start, start + step) for start in range(0, length, step))


def count(labels: Ints) -> int:
    """The number of communities."""
    return int(labels.max(initial=-1)) + 1


def sizes(labels: Ints, K: int = 0) -> Ints:
    """The size of each community, of which there are at least K."""
    return np.bincount(labels + 1, minlength=K + 1)[1:]


def compact(labels: Ints) -> Ints:
    """The same communities, numbered without gaps."""
    return np.append(np.cumsum(sizes(labels) > 0) - 1, -1)[labels]


def members(labels: Ints) -> list[Ints]:
    """The features of each community."""
    order: Ints = np.argsort(labels, kind="stable")
    return list(np.split(order, np.cumsum(np.bincount(labels + 1)))[1:-1])


def group_sums(values: Floats | Flags, labels: Ints, K: int) -> Floats:
    """The sum of each community's rows of `values`."""
    if K * values.size <= 1 << 18:  # building the sparse matrix would cost more
        return np.asarray((labels == np.arange(K)[:, None]).astype(float) @ values)
    from scipy.sparse import csc_array

    assigned = labels >= 0
    starts = np.append(0, np.cumsum(assigned))
    indicators = csc_array((np.ones(starts[-1]), labels[assigned], starts), (K, len(labels)))
    return np.asarray(indicators @ values)


class Correlations:
    """A p×p correlation matrix R with unit diagonal. It need not be positive definite.

    `values` has a row for each feature. Adding rows gives a row that stands for their sum.
    """

    def __init__(self, values: Floats) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def take(self, features: Ints) -> "Correlations":
        """The correlations among `features`."""
        return Correlations(self.values[np.ix_(features, features)])

    def against(self, rows: Floats, features: slice = slice(None)) -> Floats:
        """The covariances of `features` (down) with sums of rows of `values` (across)."""
        return rows.T[features].copy()

    def between(self, labels: Ints) -> Floats:
        """The sum of each block of R, shape (K, K)."""
        K = self._require_blocks(labels)
        return group_sums(group_sums(self.values, labels, K).T, labels, K)

    def within(self, sums: Floats, labels: Ints) -> Floats:
        """The sum of each diagonal block of R, from the `group_sums` of `values`."""
        assigned = np.flatnonzero(labels >= 0)
        own = labels[assigned]
        return np.asarray(np.bincount(own, sums[own, assigned], len(sums)), float)

    def squares(self) -> float:
        """The sum of the squares of R off its diagonal."""
        return float(np.vdot(self.values, self.values)) - len(self)

    def residuals(self) -> "Correlations":
        """The correlations of the features' deviations from their mean."""
        typical = self.values.mean(axis=0)
        centred = self.values - typical - typical[:, None] + typical.mean()
        scale = np.sqrt(np.maximum(np.diagonal(centred), _NO_VARIANCE))
        centred /= np.outer(scale, scale)
        np.fill_diagonal(centred, 1)
        return Correlations(centred)

    def _require_blocks(self, labels: Ints) -> int:
        K = count(labels)
        require_memory(80 * K * K, f"Comparing {K:,} communities", "Detect on fewer features.")
        return K


class DataCorrelations(Correlations):
    """R = values @ values.T, never formed. Each row of `values` is centred and has unit length."""

    def take(self, features: Ints) -> Correlations:
        """The correlations among `features`."""
        return DataCorrelations(self.values[features])

    def against(self, rows: Floats, features: slice = slice(None)) -> Floats:
        """The covariances of `features` (down) with sums of rows of `values` (across)."""
        return self.values[features] @ rows.T

    def between(self, labels: Ints) -> Floats:
        """The sum of each block of R, shape (K, K)."""
        sums = group_sums(self.values, labels, self._require_blocks(labels))
        return np.asarray(gram(sums.T))

    def within(self, sums: Floats, labels: Ints) -> Floats:
        """The sum of each diagonal block of R, from the `group_sums` of `values`."""
        return np.asarray(np.vecdot(sums, sums))

    def squares(self) -> float:
        """The sum of the squares of R off its diagonal."""
        narrow = self.values if len(self) > self.values.shape[1] else self.values.T
        parts = (narrow[:, part].T @ narrow for part in tiles(narrow.shape[1], narrow.shape[1]))
        return sum(float(np.vdot(part, part)) for part in parts) - len(self)

    def residuals(self) -> Correlations:
        """The correlations of the features' deviations from their mean."""
        return DataCorrelations(normalize(self.values - self.values.mean(axis=0)))


def normalize(rows: Floats) -> Floats:
    """Centre each row and give it unit length, in place. A constant row becomes zero."""
    rows -= rows.mean(axis=1, keepdims=True)
    rows /= np.maximum(np.sqrt(np.vecdot(rows, rows)), 1e-100)[:, None]
    return rows
