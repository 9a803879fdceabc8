"""The sum of squares of the sample covariance S, and its blocks' spread, without forming S."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, cast, constant, namespace, take, to_host, wide_float
from .._backend.memory import require_memory
from .._backend.row_tiles import TILE_ELEMENTS, row_tiles
from .._estimators.uniform import Fit
from .._inputs.residuals import Residuals
from .._inputs.source import InMemory
from .._partition.partition import Partition, order, starts

# The spread uses every feature up to this many, and a random choice of about this many beyond.
_MAX_FEATURES = 4096


def fitted_columns(fit: Fit, X: Any, features: NDArray[np.intp]) -> Array:
    """These columns Y of an array or a CSC matrix, such that YᵀY / df is their part of S.

    They are adjusted, centred, scaled and signed as in the fit. A gap becomes 0, and the rest of
    its column grows to make up for that, which leaves the entries off the diagonal unbiased.
    """
    Y: Array = X[:, features].toarray() if hasattr(X, "toarray") else take(X, features)
    xp, Y = namespace(Y), cast(Y, wide_float(Y))
    if fit._design is not None:
        Y = xp.concat(list(Residuals(InMemory(Y), fit._design, fit.pairwise).chunks()))
    elif fit.mean is not None:
        Y = Y - take(fit.mean, features)
    if fit.pairwise:
        present = ~xp.isnan(Y)
        Y = xp.where(present, Y, 0.0) / xp.mean(cast(present, Y.dtype), axis=0)
    Y = Y * constant(fit.partition.signs[features], Y)
    return Y if fit.scale is None else Y / take(fit.scale, features)


def off_diagonal_squares(fit: Fit, data: Any, unit: float) -> float:
    """The sum of squares of S / unit off its diagonal, from a panel of columns at a time."""
    xp, (n, p), like = namespace(fit.covariance.a), data.shape, fit.covariance.a
    if fit.mean is None:
        diagonal = to_host(linalg.diagonal(data)).astype(np.float64) / unit
        total = sum(float(xp.sum((x / unit) ** 2)) for x in row_tiles(data))
        return total - float(diagonal @ diagonal)
    width = max(256, 4 * TILE_ELEMENTS // n if n < p else 0)
    require_memory(32 * n * (n if n < p else width), "The check", "Fit and pass fewer rows.", like)

    def panels(stop: int) -> Iterator[Array]:
        for start in range(0, stop, width):
            yield fitted_columns(fit, data, np.arange(start, min(start + width, p))) / unit**0.5

    total, inner = 0.0, constant(0.0, like, wide_float(like))
    for i, Y in enumerate(panels(p)):
        total -= float(xp.sum(xp.sum(Y * Y, axis=0) ** 2))
        if n < p:  # YYᵀ has the same sum of squares as YᵀY, and is the smaller.
            inner = inner + linalg.gram(linalg.transpose(Y))
            continue
        total += float(xp.sum(linalg.gram(Y) ** 2))
        for earlier in panels(i * width):
            total += 2 * float(xp.sum(linalg.matmul(linalg.transpose(Y), earlier) ** 2))
    return (total + float(xp.sum(inner * inner))) / fit.df**2


def block_spread(fit: Fit, data: Any, seed: int, unit: float) -> tuple[NDArray[np.float64], int]:
    """Five quantiles and the standard deviation of each block (6, K, K), and the features used."""
    features, counts = _choose_features(fit.partition, seed)
    K, edges, band_of = len(counts), np.append(0, np.cumsum(counts)), _bands(fit, data, features)
    result = np.full((6, K, K), np.nan)

    def describe(entries: NDArray[np.float64]) -> list[NDArray[np.float64]]:
        sd = (entries / unit).std(axis=-1) * unit
        return [*np.quantile(entries, [0, 0.25, 0.5, 0.75, 1], axis=-1), sd]

    for k in range(K):
        band = to_host(band_of(int(edges[k]), int(edges[k + 1])))
        if counts[k] > 1:
            result[:, k, k] = describe(band[np.triu_indices(counts[k], 1)])
        for width in np.unique(counts[k + 1 :]):  # Blocks of one width are described at once.
            others = k + 1 + np.flatnonzero(counts[k + 1 :] == width)
            entries = band.T[edges[others, None] - edges[k] + np.arange(width)]
            result[:, k, others] = result[:, others, k] = describe(entries.reshape(len(others), -1))
    return result, len(features)


def _choose_features(partition: Partition, seed: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Features in community order, and how many of each. Only the largest communities are cut."""
    cap = _MAX_FEATURES
    while cap > 2 and np.minimum(partition.sizes, cap).sum() > _MAX_FEATURES:
        cap = cap * 9 // 10
    rng, members = np.random.default_rng(seed), np.split(order(partition), starts(partition)[1:-1])
    chosen = [rng.choice(x, cap, replace=False) if len(x) > cap else x for x in members]
    return np.concatenate(chosen), np.minimum(partition.sizes, cap)


def _bands(fit: Fit, data: Any, features: NDArray[np.intp]) -> Callable[[int, int], Array]:
    """A function that gives S[start:stop, start:], where S has only these features."""
    like = fit.covariance.a
    if fit.mean is None:
        signs = constant(fit.partition.signs[features], like)
        return lambda i, j: (
            take(take(data, features[i:j], 0), features[i:]) * linalg.outer(signs[i:j], signs[i:])
        )
    what = f"A copy of {len(features):,} columns"
    require_memory(32 * fit.n * len(features), what, "Fit and pass fewer rows.", like)
    Y = fitted_columns(fit, data, features)
    return lambda i, j: linalg.matmul(linalg.transpose(Y[:, i:j]), Y[:, i:]) / fit.df
