"""Each feature's noise: the error with which its value in a new row follows from the others.

The variance that a fit leaves in its own rows would be far too small with p > n. So each row is
predicted by uniform blocks and by the other rows' covariance, and the errors of that are used.
"""

import numpy as np

from ..._backend.arrays import Array, constant
from ..._backend.linalg import matmul
from ..._kernels.dispatch import kernel_for
from ..._partition.basis import to_features
from ..._partition.partition import Partition
from .pairs import Pairs, find_pairs
from .scaling import group_means
from .shrinkage import RATIOS, Floats, Gram, LeaveOneOut, Rows, likeliest, on_host

_TAILS = 1.5  # real errors have heavier tails than normal ones, so their variances vary more


def column_squares(Y: Array) -> Floats:
    """The sum of squares of each column, in one read."""
    origin, offset, squares = map(on_host, kernel_for(Y).column_moments(Y))
    return squares + Y.shape[0] * (origin + offset) ** 2


def estimate_noise(
    Y: Array, scores: Array, shares: Floats, gram: Gram, rows: Rows, partition: Partition
) -> tuple[Floats, Pairs]:
    """The variance of each feature's noise, and the pairs whose noise is correlated.

    The rows Y (n, p) have these `scores`. Their uniform blocks have the inverse
    T⁻¹ = I - U diag(shares) Uᵀ, and `gram` is Y T⁻¹ Yᵀ.
    """
    (n, p), trial = Y.shape, LeaveOneOut(gram, rows)
    level, choice = likeliest([(trial, rows.weights)], p)
    # Each row's errors are brought to one size, so that an outlying sample does not decide.
    sizes = np.maximum(trial.distances[:, choice] / (level * p), 0.25) * rows.counts
    weights = 1 / (trial.slack[:, choice] * np.sqrt(sizes))
    solved = to_features(scores * constant(-shares, Y), partition)
    solved += Y
    errors = trial.unexplained(solved, choice, weights)
    # A value's error is its entry of the precision times the row, over the precision's diagonal.
    solved *= errors
    leverage = on_host(matmul(constant(RATIOS[choice] / rows.df / weights, Y), solved))
    del solved
    own = 1 - (shares / partition.sizes)[partition.codes]
    squares = np.maximum(column_squares(errors), 1e-12)
    variance = squares / rows.distinct_df * own / np.maximum(own - leverage, 1e-3 * own) ** 2
    # With more rows, the sample covariance finds the pairs by itself.
    pairs = find_pairs(errors, squares**0.5, partition, variance) if p >= 2 * n else Pairs.none(p)
    return _pooled(variance, partition, rows.distinct_df), pairs


def _pooled(variance: Floats, partition: Partition, df: float) -> Floats:
    """Pull variances to their community's mean, by the share of their spread that is chance."""
    alone = partition.sizes[partition.codes] == 1
    groups = np.where(alone, partition.n_communities, partition.codes)
    logs = np.log(variance)
    spread = np.sum((logs - group_means(logs, groups)) ** 2)
    chance = _TAILS * 2 / (df - 1) * (len(groups) - np.count_nonzero(np.bincount(groups)))
    share = chance / spread if spread > chance else 1.0
    pooled = variance + share * (group_means(variance, groups) - variance)
    # No variance falls by more than three standard errors, so an exception stays one.
    limited: Floats = np.maximum(pooled, variance / (1 + 3 * np.sqrt(2 / df)))
    return limited
