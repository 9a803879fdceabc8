"""The sample covariance S behind a fit, read in parts. From rows it is never formed.

S is adjusted and scaled as the fit was, and its opposing features are reversed.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, cast, constant, namespace, result_float, take, to_host
from .._backend.memory import require_memory
from .._backend.row_tiles import TILE_ELEMENTS, row_tiles, slices
from .._estimators.fitted import Fitted
from .._inputs.dataset import Dataset
from .._inputs.opening import Data
from .._inputs.square_matrix import prepare_matrix
from .._inputs.validation import in_feature_order

Bands: TypeAlias = Callable[[int, int], Array]
"""From a start and a stop to S[start:stop, start:], where S has only some chosen features."""


class GivenCovariance:
    """S itself, for a fit that was made from a matrix."""

    def __init__(self, fit: Fitted, S: object) -> None:
        self._signs, S = fit.partition.signs, in_feature_order(S, fit.partition)
        self.matrix = prepare_matrix(S, fit.partition, "The matrix behind this fit")[0]

    def entries(self, features: NDArray[np.intp]) -> NDArray[np.float64]:
        """These rows and columns of S, on the host."""
        return to_host(self.bands(features)(0, len(features))).astype(np.float64)

    def bands(self, features: NDArray[np.intp]) -> Bands:
        """The same entries, a band at a time, on the device."""
        signs = constant(self._signs[features], self.matrix, result_float(self.matrix))

        def band(start: int, stop: int) -> Array:
            values = take(take(self.matrix, features[start:stop], 0), features[start:])
            return cast(values, signs.dtype) * linalg.outer(signs[start:stop], signs[start:])

        return band

    def off_diagonal_squares(self, unit: float) -> float:
        """The sum of squares of S / unit off its diagonal."""
        xp = namespace(self.matrix)
        diagonal = to_host(linalg.diagonal(self.matrix)).astype(np.float64) / unit
        total = sum(float(xp.sum((x / unit) ** 2)) for x in row_tiles(self.matrix))
        return total - float(diagonal @ diagonal)


class RowProducts:
    """S as the products of the fitted rows. The methods are those of `GivenCovariance`."""

    def __init__(self, fit: Fitted, data: Dataset) -> None:
        self._fit, self._data = fit, data

    def _columns(self, features: NDArray[np.intp]) -> Array:
        fit = self._fit
        assert fit.mean is not None
        Y = self._data.columns(features, fit.mean, fit.scale)
        return Y * constant(fit.partition.signs[features], Y)

    def _factor(self, features: NDArray[np.intp]) -> Array:
        """Columns Y such that YᵀY / df estimates their part of S off the diagonal, with gaps too.

        Counting the available pairs of each entry would take O(np²). So a gap becomes 0, and the
        rest of its column grows by the share that is missing, which has the same expectation.
        """
        xp = namespace(Y := self._columns(features))
        if not self._data.pairwise:
            return Y
        present = ~xp.isnan(Y)
        return xp.where(present, Y, 0.0) / xp.mean(cast(present, Y.dtype), axis=0)

    def entries(self, features: NDArray[np.intp]) -> NDArray[np.float64]:
        """Each entry uses its available pairs, and is NaN if there are too few."""
        present = ~np.isnan(Y := to_host(self._columns(features)).astype(np.float64))
        Y, counts = np.where(present, Y, 0), present.astype(np.float64)
        df = counts.T @ counts - (self._fit.n - self._fit.df)
        return np.asarray(Y.T @ Y / np.where(df > 0, df, np.nan))

    def bands(self, features: NDArray[np.intp]) -> Bands:
        """It keeps one copy of these columns."""
        Y, df = self._factor(features), self._fit.df
        return lambda i, j: linalg.matmul(linalg.transpose(Y[:, i:j]), Y[:, i:]) / df

    def off_diagonal_squares(self, unit: float) -> float:
        """O(np min(n, p)), from a panel of columns at a time."""
        n, p, like = self._fit.n, self._fit.partition.n_features, self._fit.mean
        xp, width = namespace(like), max(256, 4 * TILE_ELEMENTS // n if n < p else 0)
        require_memory(
            32 * n * (n if n < p else width), "The check", "Fit and pass fewer rows.", like
        )

        def panels(stop: int) -> Iterator[Array]:
            for span in slices(stop, width):
                yield self._factor(np.arange(span.start, span.stop)) / unit**0.5

        total, inner = 0.0, None
        for i, Y in enumerate(panels(p)):
            total -= float(xp.sum(xp.sum(Y * Y, axis=0) ** 2))
            if n < p:  # YYᵀ has the same sum of squares as YᵀY, and is the smaller.
                products = linalg.gram(linalg.transpose(Y))
                inner = products if inner is None else inner + products
                continue
            total += float(xp.sum(linalg.gram(Y) ** 2))
            for earlier in panels(i * width):
                total += 2 * float(xp.sum(linalg.matmul(linalg.transpose(Y), earlier) ** 2))
        total += 0 if inner is None else float(xp.sum(inner * inner))
        return total / self._fit.df**2


SampleCovariance: TypeAlias = GivenCovariance | RowProducts


def sample_covariance(fit: Fitted, data: Data) -> SampleCovariance:
    """The S of `data`, which is X, or S itself if the fit was made from a matrix."""
    fit._require_single()
    if fit.mean is None:
        return GivenCovariance(fit, data)
    return RowProducts(fit, fit._prepare(data, rereads=False))
