"""The spread of the sample covariances within each block."""

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import to_host
from .._partition.partition import Partition, order, starts
from .sample_covariance import SampleCovariance

# The spread uses every feature up to this many, and a random choice of about this many beyond.
_MAX_FEATURES = 4096


def block_spread(
    S: SampleCovariance, partition: Partition, seed: int, unit: float
) -> tuple[NDArray[np.float64], int]:
    """Five quantiles and the standard deviation of each block (6, K, K), and the features used."""
    features, counts = _choose_features(partition, seed)
    K, edges, band_of = len(counts), np.append(0, np.cumsum(counts)), S.bands(features)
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
