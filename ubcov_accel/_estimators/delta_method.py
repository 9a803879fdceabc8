"""The delta method from the covariance scale to the correlation scale.

With v = a + diag(B), the map is a / v and b_kl / √(v_k v_l). Its derivative is taken at v = 1.
"""

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, namespace, take
from .._matrix.packing import pairs, upper


def push_forward(changes: Array, a: Array, b: Array) -> Array:
    """The changes in θ on the correlation scale, for changes (..., m, q) in the covariance's."""
    K = a.shape[-1]
    rows, columns = pairs(K)
    on_a, on_b = changes[..., :K], changes[..., K:]
    on_v = on_a + take(on_b, np.flatnonzero(rows == columns))
    on_b = on_b - upper(b)[..., None, :] * (take(on_v, rows) + take(on_v, columns)) / 2
    return namespace(a).concat([on_a - a[..., None, :] * on_v, on_b], axis=-1)


def pull_back(on_a: Array, on_b: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Contrast weights (..., m, K) and (..., m, K, K), moved to the covariance scale."""
    xp = namespace(a)
    on_v = -(on_a * a[..., None, :] + xp.sum(on_b * b[..., None, :, :], axis=-1))
    return on_a + on_v, linalg.with_diagonal(on_b, linalg.diagonal(on_b) + on_v)
