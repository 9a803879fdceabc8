"""How uniform the blocks of the data really are."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, constant, namespace, take, to_host, wide_float
from .._backend.checks import check_count, check_type
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._backend.pytree import pytree, static
from .._backend.row_tiles import TILE_ELEMENTS, row_tiles
from .._estimators.uniform import Fit
from .._estimators.uniform import fit as fit_data
from .._estimators.uniform_from_matrix import fit_covariance
from .._inputs.opening import Data
from .._inputs.streams import Chunks
from .._inputs.validation import as_table, in_feature_order
from .._partition.partition import Partition, order, starts
from .sample_entries import Panel, as_fitted, open_matrix, open_rows, sample_entries

# The spread uses every feature up to this many, and a random choice of about this many beyond.
_MAX_FEATURES = 4096


@pytree
class Diagnostics:
    """What `diagnose` returns.

    Attributes
    ----------
    explained : array of shape ()
        The share of the off-diagonal sum of squares of S that the blocks explain.
    explained_if_uniform : array of shape ()
        About what that share would be if the model held, and only sampling noise were left.
    quantiles : array of shape (5, K, K)
        The minimum, the three quartiles and the maximum of each block's off-diagonal entries.
    sd : array of shape (K, K)
        Their standard deviation. Both are NaN for a block without any: that of a singleton.
    n_features_used : int
        How many features `quantiles` and `sd` rest on; all p, up to 4,096.
    partition : Partition

    Examples
    --------
    >>> S = ub.UBMatrix([1.0], [[2.0]], [0, 0, 0]).to_dense()
    >>> ub.diagnose(ub.fit_covariance(S, [0, 0, 0], n=50), S).quantiles.ravel()
    array([2., 2., 2., 2., 2.])
    """

    explained: Array
    explained_if_uniform: Array
    quantiles: Array
    sd: Array
    n_features_used: int = static()
    partition: Partition = static()

    def __repr__(self) -> str:
        return (
            f"The blocks explain {float(self.explained):.1%} of the off-diagonal sum of squares; "
            f"about {float(self.explained_if_uniform):.1%} if they were exactly uniform."
        )


def diagnose(fit: Fit, data: Data, *, seed: int = 0) -> Diagnostics:
    """Check the model against the sample covariance S, without forming S.

    From data it costs O(np min(n, p)). It takes no batches, and does not run under jit.

    Parameters
    ----------
    fit : Fit
    data : array of shape (n, p), or (p, p)
        What was fitted: X in memory, or the matrix for `fit_covariance` and `fit_correlation`.
    seed : int
        Chooses the features that give the spread where there are more than 4,096.

    Examples
    --------
    >>> m = ub.UBMatrix([1.0, 1.0], [[2.0, 1.0], [1.0, 2.0]], [0] * 20 + [1] * 20)
    >>> X = m.sample(500)
    >>> bool(ub.diagnose(ub.fit(X, m.partition), X).explained > 0.99)
    True
    """
    check_type(fit, "fit", Fit, "a plain fit")
    fit._require_single()
    if fit.pairwise:
        raise ValueError("diagnose needs complete data. Fit and pass the complete rows.")
    fit._require_parameters(40, "The spread of each block")
    like, part = fit.covariance.a, fit.partition
    if fit.mean is not None:
        if isinstance(open_rows(fit, data), Chunks):
            raise TypeError("diagnose needs the data in memory, as one table. Join the chunks.")
        table = as_table(in_feature_order(data, part))
    else:
        table = open_matrix(fit, data)
    _require_fitted(fit, table)
    features, counts = _choose_features(part, check_count(seed, "seed", 0))
    spread = _spread(sample_entries(fit, table, features), counts)
    total = _matrix_squares(table) if fit.mean is None else _data_squares(fit, table)
    explained, noise = _model_squares(fit)
    if not total > 0:
        raise ValueError("No two features covary, so there is nothing for the blocks to explain.")
    shares = (constant(x, like) for x in (explained / total, explained / (explained + noise)))
    quantiles, sd = constant(spread[:5], like), constant(spread[5], like)
    return Diagnostics(next(shares), next(shares), quantiles, sd, len(features), part)


def _require_fitted(fit: Fit, data: Array) -> None:
    """The shares hold only for the data whose block averages the fit is."""
    m, center = fit.covariance, fit.center
    if fit.mean is None:
        again = fit_covariance(data, m.partition, fit.n).covariance
    else:
        again = fit_data(data, m.partition, center=center, standardize=fit.standardize).covariance
    if not (again - m).norm() <= 1e-4 * m.norm():
        cause, remedy = "These data are not those that were fitted.", "Pass what the fit was given."
        raise InputError(cause, remedy, fault="other data", argument="data")


def _choose_features(partition: Partition, seed: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Features in community order, and how many of each. Only the largest communities are cut."""
    cap = _MAX_FEATURES
    while cap > 2 and np.minimum(partition.sizes, cap).sum() > _MAX_FEATURES:
        cap = cap * 9 // 10
    rng, members = np.random.default_rng(seed), np.split(order(partition), starts(partition)[1:-1])
    chosen = [rng.choice(x, cap, replace=False) if len(x) > cap else x for x in members]
    return np.concatenate(chosen), np.minimum(partition.sizes, cap)


def _spread(panel: Panel, counts: NDArray[np.intp]) -> NDArray[np.float64]:
    """The five quantiles and the standard deviation of each block, shape (6, K, K)."""
    K, edges = len(counts), np.append(0, np.cumsum(counts))
    result = np.full((6, K, K), np.nan)

    def describe(entries: NDArray[np.float64]) -> list[NDArray[np.float64]]:
        return [*np.quantile(entries, [0, 0.25, 0.5, 0.75, 1], axis=-1), entries.std(axis=-1)]

    for k in range(K):
        band = panel(slice(edges[k], edges[k + 1]), slice(edges[k], None))
        if counts[k] > 1:
            result[:, k, k] = describe(band[np.triu_indices(counts[k], 1)])
        for width in np.unique(counts[k + 1 :]):  # blocks of one width are described at once
            others = k + 1 + np.flatnonzero(counts[k + 1 :] == width)
            entries = band.T[edges[others, None] - edges[k] + np.arange(width)]
            result[:, k, others] = result[:, others, k] = describe(entries.reshape(len(others), -1))
    return result


def _matrix_squares(S: Array) -> float:
    xp, diagonal = namespace(S), to_host(linalg.diagonal(S)).astype(np.float64)
    return float(sum(xp.sum(tile * tile) for tile in row_tiles(S))) - float(diagonal @ diagonal)


def _data_squares(fit: Fit, X: Array) -> float:
    """The off-diagonal sum of squares of S = YᵀY / df, a panel of columns at a time."""
    xp, (n, p) = namespace(X), X.shape
    width = max(256, 4 * TILE_ELEMENTS // n if n < p else 0)
    require_memory(24 * n * (n if n < p else width), "The check", "Fit and pass fewer rows.", X)

    def panels(stop: int) -> Iterator[Array]:
        for span in (np.arange(i, min(i + width, p)) for i in range(0, stop, width)):
            yield as_fitted(fit, take(X, span), span)

    total, inner = 0.0, constant(0.0, X, wide_float(X))
    for i, Y in enumerate(panels(p)):
        total -= float(xp.sum(xp.sum(Y * Y, axis=0) ** 2))
        if n < p:  # YYᵀ has the same sum of squares as YᵀY, and is the smaller.
            inner = inner + linalg.gram(Y.mT)
        else:
            total += float(xp.sum(linalg.gram(Y) ** 2))
            total += 2 * sum(float(xp.sum(linalg.matmul(Y.mT, Z) ** 2)) for Z in panels(i * width))
    return (total + float(xp.sum(inner * inner))) / fit.df**2


def _model_squares(fit: Fit) -> tuple[float, float]:
    """The off-diagonal sum of squares of the fit, and the one that noise leaves about it."""
    counts = fit.partition.sizes.astype(np.float64)
    entries = np.outer(counts, counts) - np.diag(counts)
    a, b = (to_host(x).astype(np.float64) for x in (fit.covariance.a, fit.covariance.b))
    variances = a + np.diag(b)
    of_entry = (1 - b * b) ** 2 if fit.standardize else np.outer(variances, variances) + b * b
    of_average = to_host(dataclasses.replace(fit, _rows=None).stderr().b) ** 2
    return (entries * b * b).sum(), (entries * (of_entry / fit.df - of_average)).sum()
