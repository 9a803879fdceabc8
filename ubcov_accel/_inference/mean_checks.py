"""The cautions of `mean_tests`, whose statistics take the covariance as true and known."""

import numpy as np

from .._backend.types import HostFloats
from .._partition.partition import Partition

_FEW_DF = 60  # below which the normal tail is too thin for an estimated variance
_FALSE_ALARMS = 0.005  # of each check of the variances, if the covariance is right
_FEATURES_A_FACTOR = 100  # fewer leave so much error in the factors that false alarms pass 7%


def variance_caution(ratios: HostFloats, df: int, partition: Partition) -> dict[str, str]:
    """The caution, if any, for the sample variances over the model's (p,), which have this df."""
    from scipy.special import chdtri

    if df < _FEW_DF:
        return {
            "few rows": "If the covariance was estimated from these few rows, or the features of a "
            "community differ in variance, the smallest p-values are too small. Use t tests."
        }
    p, free = len(ratios), len(ratios) - partition.n_communities
    means = (np.bincount(partition.codes, ratios) / partition.sizes).clip(1e-99)
    # Dependence within a community only lowers the spread of its features' variances.
    spread = np.sum((ratios / means[partition.codes] - 1) ** 2) * df / 2
    uneven = spread > 1.2 * chdtri(max(free, 1), _FALSE_ALARMS)
    if not uneven and ratios.max() * df <= chdtri(df, _FALSE_ALARMS / p):
        return {}
    return {
        "unequal variances": f"Some features vary up to {ratios.max():.2g} times as much as the "
        "covariance says, so their p-values are too small. Divide each feature by its standard "
        "deviation, and fit the covariance to the result."
    }


def factor_caution(partition: Partition, n_factors: int) -> dict[str, str]:
    """The caution, if any, for factors that may take out too much or too little.

    The directions that are left out of an estimated covariance vary more than it says.
    """
    K, p = partition.n_communities, partition.n_features
    if n_factors == 0 or (n_factors == K and p >= _FEATURES_A_FACTOR * K):
        return {}
    return {
        "rough factors": f"With {n_factors:,} factors for {p:,} features in {K:,} communities, the "
        "smallest adjusted p-values can be too small. Rank by them, and test with the unadjusted "
        "ones and fdp(t)."
    }
