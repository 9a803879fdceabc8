"""Each feature's noise: the error of predicting it, in a new row, from the other features.

With p > n, the in-sample residual variance would be far too small. So the noise is estimated from
leave-one-out errors: each row is predicted with uniform blocks and the other rows' covariance.
"""

import numpy as np

from ..._backend.arrays import Array, constant, namespace, on_host
from ..._backend.linalg import diagonal, matmul, transpose
from ..._backend.types import HostFloats
from ..._partition.basis import to_means
from ..._partition.partition import Partition
from .loadings import expand_rows
from .pairs import NoisePairs, find_pairs
from .scaling import group_means
from .shrinkage import RATIOS, DistinctRows, Gram, LeaveOneOut, likeliest

_TAILS = 1.5  # real errors have heavier tails than normal ones, so their variances vary more
# Above this many features per row, a feature has little leverage on its own prediction.
_NO_LEVERAGE = 40


def estimate_noise(
    Y: Array,
    scores: Array,
    shares: HostFloats,
    gram: Gram,
    rows: DistinctRows,
    partition: Partition,
) -> tuple[HostFloats, NoisePairs]:
    """The variance of each feature's noise, and the pairs whose noise is correlated.

    The rows Y (n, p) have these `scores`. Their uniform blocks have the inverse
    T⁻¹ = I - U diag(shares) Uᵀ, and `gram` is Y T⁻¹ Yᵀ.
    """
    (n, p), trial = Y.shape, LeaveOneOut(gram, rows)
    level, choice = likeliest([(trial, rows.weights)], p)
    # Each row's errors are scaled to a common size, so that an outlying sample does not dominate.
    sizes = np.maximum(trial.distances[:, choice] / (level * p), 0.25) * rows.counts
    weights = 1 / (trial.slack[:, choice] * np.sqrt(sizes))
    xp, solved = (
        namespace(Y),
        expand_rows(to_means(scores, partition) * constant(-shares, Y), partition),
    )
    solved += Y
    # A value's error is its entry of the precision times the row, over the precision's diagonal.
    errors = trial.unexplained(transpose(solved), choice, weights)
    squares = np.maximum(on_host(xp.vecdot(errors, errors)), 1e-12)
    own, leverage = 1 - (shares / partition.sizes)[partition.codes], np.zeros(p)
    if p < _NO_LEVERAGE * n:
        solved *= constant((RATIOS[choice] / rows.df / weights)[:, None], Y)
        leverage = on_host(xp.sum(errors * transpose(solved), axis=1))
    variance = squares / rows.distinct_df * own / np.maximum(own - leverage, 1e-3 * own) ** 2
    # With more rows, the sample covariance finds the pairs by itself.
    pairs = (
        find_pairs(errors, squares**0.5, partition, variance) if p >= 2 * n else NoisePairs.none(p)
    )
    return variance, pairs


def pooled_noise(variance: HostFloats, partition: Partition, df: float, doubt: float) -> HostFloats:
    """Shrink variances in standard units, by the share of their spread that is sampling error.

    With `doubt` 0 the target is each community's mean. With `doubt` 1 it is the mean over all
    features, because a community may have been chosen for having little noise in these rows.
    """
    codes, logs = partition.codes, np.log(variance)
    departures = logs - (1 - doubt) * group_means(logs, codes) - doubt * logs.mean()
    seen = np.minimum(departures**2, 1).sum()  # capped, or a few copied features would dominate
    chance = _TAILS * 2 / (df - 1) * (len(codes) - (1 - doubt) * partition.n_communities)
    share = chance / seen if seen > chance else 1.0
    target = (1 - doubt) * group_means(variance, codes) + doubt * variance.mean()
    # No variance falls by more than three standard errors, so a truly noisy feature stays noisy.
    lowest = variance / (1 + 3 * np.sqrt(2 / df))
    pooled: HostFloats = np.maximum(variance + share * (target - variance), lowest)
    return pooled


def doubt_of_blocks(gram: Gram, rows: DistinctRows, partition: Partition) -> float:
    """The lack of fit of uniform blocks, from 0 (none) to 1 (much correlation is left).

    `gram` is that of the rows' deviations from their block means. Under uniform blocks these are
    independent noise in p - K dimensions. So the mean squared correlation of two rows is
    1 / (p - K), plus a term due to centring.
    """
    if not (dimensions := partition.n_features - partition.n_communities):
        return 1.0
    xp, (inner, frame), df = namespace(gram.inner), gram, rows.distinct_df
    sizes = on_host(diagonal(inner) if frame is None else xp.vecdot(matmul(frame, inner), frame))
    mutual = (float(xp.sum(inner * inner)) - sizes @ sizes) / (sizes.sum() ** 2 - sizes @ sizes + 1)
    # The excess has a standard error of about 2 / df. Up to four standard errors count as none.
    excess = max(dimensions * (mutual - (len(sizes) - df) / df**2) - 1 - 8 / df, 0)
    return float(excess**2 / (1 + excess**2))
