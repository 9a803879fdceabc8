"""Extreme eigenvalues of a symmetric matrix from its products alone, on the host."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

Product = Callable[[Any], Any]


def extreme(product: Product, size: int, epsilon: float, which: str) -> float:
    """The smallest eigenvalue ("SA"), or the largest in size ("LM"), to precision `epsilon`."""
    return float(_iterate(product, size, epsilon, which, count=1, seed=0)[0][0])


def leading(product: Product, size: int, epsilon: float, count: int) -> tuple[Any, Any]:
    """The `count` largest eigenvalues, descending and with their repeats, and their columns."""
    values, vectors = _iterate(product, size, epsilon, "LA", count, seed=0)
    # An iteration may miss copies of a repeated value, so deflate those found and search again.
    for seed in itertools.count(1):
        top = np.abs(values).max()
        deflated = _lowered(product, vectors, values - values.min() + top)
        more, columns = _iterate(deflated, size, epsilon, "LA", count, seed)
        missed = more > values.min() + epsilon**0.5 * top
        values, vectors = np.append(values, more[missed]), np.hstack([vectors, columns[:, missed]])
        best = np.argsort(-values, kind="stable")[:count]
        values, vectors = values[best], vectors[:, best]
        if not missed.any():
            break
    return values, vectors


def _lowered(product: Product, vectors: Any, drops: Any) -> Product:
    """The product with the eigenvalues of `vectors` lowered by `drops`."""
    return lambda x: product(x) - vectors @ (drops * (vectors.T @ x))


def _iterate(
    product: Product, size: int, epsilon: float, which: str, count: int, seed: int
) -> tuple[Any, Any]:
    from scipy.sparse.linalg import LinearOperator, eigsh

    start = np.random.default_rng(seed).normal(size=size)
    if not (unit := np.abs(product(start)).max()):  # the iteration cannot start on a zero matrix
        return np.zeros(count), np.eye(size, count)
    # Scaled, because ARPACK's tolerance has an absolute floor.
    operator = LinearOperator((size, size), lambda x: product(x.ravel()) / unit, dtype=np.float64)
    values, vectors = eigsh(operator, count, which=which, v0=start, tol=epsilon**0.75)
    return values * unit, vectors
