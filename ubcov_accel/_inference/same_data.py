"""Refuse data that are not those of a fit, by what the fit records of them.

That is each feature's mean and scale, and the a and B of the largest communities.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import namespace, on_host, quiet, take, to_host
from .._backend.types import HostFloats
from .._estimators.fitted import Fitted, other_data
from .._estimators.sandwich import Sandwich
from .._estimators.thresholding import thresholded
from .._estimators.uniform import estimate_a
from .._inputs.dataset import Dataset
from .._inputs.opening import Data
from .._inputs.source import InMemory
from .._matrix.blocks import b_from_core
from .._partition.partition import new_partition, order, starts
from .._statistics.block_averages import square_sums
from .._statistics.missing import available_moments, available_rows
from .._statistics.reduction import reduce_dataset
from .._statistics.statistics import scores_of
from .sample_covariance import GivenCovariance
from .scores import assigned_communities

_COMMUNITIES = 200
_TOLERANCE = 1e-3  # in standard deviations, which allows for sums in float32
_MOST_LOST = 0.3  # of a typical feature's sd, when a refined fit merges near copies


class _Averages(NamedTuple):
    """The plain estimates of some data, on the host."""

    a: HostFloats  # (m,) of the chosen communities
    b: HostFloats  # (m, m)
    mean: HostFloats  # (p,)
    scale: HostFloats  # (p,) ones, unless the data were standardised
    sd: HostFloats  # (p,) that of each feature's community, in units of `scale`
    eps: float  # the precision of the data's values


def require_fitted_rows(fit: Fitted, data: Dataset) -> None:
    """Refuse `data`, from `Fitted._prepare`, unless they give this fit. It takes a fit's passes."""
    if (observed := getattr(fit, "_observed_mean", None)) is not None:
        return _require_observed_means(fit, data, on_host(observed))
    chosen, part = _largest(fit), fit.partition
    found = _averages(data, chosen)
    if data.raw.shape[-2] != fit.n:  # a stream has been counted only now
        raise other_data()
    mean = on_host(fit.mean)
    # The data may have been fitted in float32 and passed in float64, or the other way round.
    eps = max(found.eps, float(np.finfo(to_host(fit.mean).dtype).eps))
    rounding = 4 * eps * on_host(data.rounding_size(mean))
    error = _TOLERANCE * found.sd + rounding / found.scale
    _require(abs(found.mean - mean) <= error * found.scale)
    loss = np.zeros(part.n_features)
    if (rows := fit._kept_rows()) is None:
        (a, b), scale = _fitted_blocks(fit, chosen), 1 if fit.scale is None else on_host(fit.scale)
    else:
        kept = _averages(Dataset(InMemory(rows), part, center=False, standardize=True), chosen)
        a, b, scale = kept.a, kept.b, kept.scale * (len(rows) / fit.df) ** 0.5
        if len(rows) < fit.n <= part.n_features:
            # Near copies were merged. By Cauchy and Schwarz, that moves a correlation by at most
            # twice the shares of their spreads that the two features lost.
            loss = np.maximum(1 - scale / found.scale, 0)
            _require(np.median(loss, keepdims=True) < _MOST_LOST)
    _require(abs(found.scale - scale) <= (error + loss) * found.scale)
    errors = np.bincount(part.codes, error + 2 * loss)[chosen] / part.sizes[chosen]
    _require_blocks(fit, (found.a, found.b), (a, b), errors)


def _require_observed_means(fit: Fitted, data: Dataset, observed: HostFloats) -> None:
    """A fit that imputed gaps has no plain estimates to compare, so it keeps these means."""
    counts, mean, squares = map(on_host, available_moments(data.raw, data.partition))
    error = _TOLERANCE * np.sqrt(squares / counts) + 4 * np.finfo(np.float32).eps * abs(mean)
    _require((abs(mean - observed) <= error) & (data.raw.shape[-2] == fit.n))


def require_fitted_matrix(fit: Fitted, data: Data) -> None:
    """Refuse a matrix unless it gives this fit. It takes one read."""
    S = GivenCovariance(fit, data).matrix
    chosen, pooled = _largest(fit), assigned_communities(fit.partition)[0]
    a, core = square_sums(S, pooled, "S", fit._missing == "pairwise")
    a, core = on_host(a)[chosen], on_host(take(take(core, chosen), chosen, 0))
    b = on_host(b_from_core(a, core, new_partition(pooled.sizes[chosen])))
    errors = _TOLERANCE * np.sqrt(abs(a + b.diagonal()))
    _require_blocks(fit, (a, b), _fitted_blocks(fit, chosen), errors)


def _largest(fit: Fitted) -> NDArray[np.intp]:
    count = assigned_communities(fit.partition)[1]
    return np.argsort(-fit.partition.sizes[:count], kind="stable")[:_COMMUNITIES]


def _averages(data: Dataset, chosen: NDArray[np.intp]) -> _Averages:
    part, sizes = data.partition, data.partition.sizes
    if data.pairwise:
        mean, scale, rows = available_rows(data)
        with quiet():
            pairs = Sandwich(rows, part, data.center + data.n_covariates)
        a, b = on_host(pairs.a), on_host(pairs.b)
        if data.standardize:  # the rows give a + b near 1, and the fit has divided by it
            sd = np.sqrt(a + b.diagonal())
            a, b = a / sd**2, b / np.outer(sd, sd)
        variances, b = a + b.diagonal(), b[np.ix_(chosen, chosen)]
    else:
        stats, scale, _, residuals = reduce_dataset(data, keep_scores=True)
        mean, a, scores = (residuals or stats).mean, on_host(estimate_a(stats)), scores_of(stats)
        variances = a + (on_host(namespace(scores).sum(scores**2, axis=0)) / stats.df - a) / sizes
        columns = on_host(take(scores, chosen))
        core = columns.T @ columns / stats.df
        b = on_host(b_from_core(a[chosen], core, new_partition(sizes[chosen])))
    units = np.ones(part.n_features) if scale is None else on_host(scale)
    sd, eps = np.sqrt(abs(variances))[part.codes], namespace(mean).finfo(data.raw.dtype).eps
    return _Averages(a[chosen], b, on_host(mean), units, sd, float(eps))


def _fitted_blocks(fit: Fitted, chosen: NDArray[np.intp]) -> tuple[HostFloats, HostFloats]:
    """The fit's a and B, from the entries of each community's first and last feature."""
    part, m = fit.partition, len(chosen)
    ends = order(part)[np.append(starts(part)[chosen], starts(part)[chosen + 1] - 1)]
    features, places = np.unique(ends.astype(np.intp), return_inverse=True)
    signs = part.signs[features]
    entries = to_host(fit.covariance._subset(features).to_dense()) * np.outer(signs, signs)
    b = entries[np.ix_(places[:m], places[m:])]
    return entries.diagonal()[places[:m]] - b.diagonal(), b


def _require_blocks(
    fit: Fitted,
    found: tuple[HostFloats, HostFloats],
    fitted: tuple[HostFloats, HostFloats],
    errors: HostFloats,
) -> None:
    """Each estimate must be the plain one, or that one shrunk or thresholded as the fit says."""
    (a, b), level = found, float(getattr(fit, "threshold", 0))
    sd = np.sqrt(abs(a + b.diagonal()))
    limit = np.outer(sd + errors, sd + errors) - np.outer(sd, sd)
    b = b * (1 - float(getattr(fit, "shrinkage", 0)) * (1 - np.eye(len(a))))
    for plain, value, room in zip((a, b), fitted, (limit.diagonal(), limit), strict=True):
        # The soft rule also gives the zeros of the hard one.
        cut = to_host(thresholded(plain, level, "soft"))
        _require(np.minimum(abs(plain - value), abs(cut - value)) <= room)


def _require(ok: NDArray[np.bool_]) -> None:
    if not ok.all():
        raise other_data()
