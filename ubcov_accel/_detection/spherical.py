"""Signed spherical k-means: a cheap detection at a fixed K, for use inside other estimators."""

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, cast, indices, namespace, take, to_host
from .._backend.linalg import matmul


def spherical_kmeans(
    Z: Array, K: int, rng: np.random.Generator, start: NDArray[np.intp] | None = None
) -> tuple[NDArray[np.intp], NDArray[np.int8]]:
    """Codes and signs (p,), on the host, for centred columns (n, p) of equal length, or zero.

    Each of up to 20 sweeps costs O(npK). `start` holds codes below K, whose signs are found
    afresh. The codes returned have no gaps, so there may be fewer than K.
    """
    xp = namespace(Z)
    Z = cast(Z, xp.float32)
    places = indices(np.arange(K), Z)
    if start is None:
        chosen = _spread_features(Z, K, rng)
    else:
        chosen = np.resize(np.unique(start, return_index=True)[1], K)
    profile = matmul(Z.mT, take(Z, chosen))
    codes = xp.argmax(xp.abs(profile), axis=1) if start is None else indices(start, Z)
    for _ in range(20):
        # Weighting by the correlation itself turns each centre to its first principal component.
        centres = matmul(Z, profile * cast(codes[:, None] == places, xp.float32))
        lengths = xp.sqrt(xp.sum(centres * centres, axis=0))
        profile = matmul(Z.mT, centres / xp.where(lengths > 0, lengths, xp.inf))
        before, codes = codes, xp.argmax(xp.abs(profile), axis=1)
        if 200 * int(xp.count_nonzero(codes != before)) < Z.shape[1]:
            break
    own = to_host(xp.take_along_axis(profile, codes[:, None], axis=1))[:, 0]
    return np.unique(to_host(codes), return_inverse=True)[1], np.where(own < 0, -1, 1).astype("i1")


def _spread_features(Z: Array, K: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """K features, drawn in eight batches that each favour those unlike the earlier ones."""
    xp = namespace(Z)
    squares = xp.sum(Z * Z, axis=0)
    distance, chosen = squares, []
    for _ in range(8):
        odds = np.maximum(to_host(distance), 0) ** 2 / rng.exponential(size=Z.shape[1])
        chosen.append(np.argsort(-odds)[: -(-K // 8)])
        closest = xp.max(xp.abs(matmul(Z.mT, take(Z, chosen[-1]))), axis=1)
        distance = xp.minimum(distance, squares - closest)
    return np.resize(np.concatenate(chosen), K)
