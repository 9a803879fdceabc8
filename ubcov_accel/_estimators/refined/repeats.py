"""Repeated rows. Copies must be held out together, or they would predict each other."""

import numpy as np
from numpy.typing import NDArray

from ..._backend.arrays import Array, constant, namespace, on_host, take
from ..._backend.linalg import epsilon, matmul
from .shrinkage import Gram

# Two rows are near copies if their squared distance is below this share of the lower quartile of
# each one's squared distances to all rows.
_NEAR = 0.1
_FEWEST_FEATURES = 8  # with fewer, rows of discrete values are equal by chance


def repeat_groups(Y: Array, gram: Gram) -> NDArray[np.intp]:
    """A number for each row, shared by its copies, and with n ≤ p by its near copies too."""
    (n, p), groups = Y.shape, np.arange(Y.shape[0])
    if p < _FEWEST_FEATURES:
        return groups
    if gram.frame is not None:
        marks = on_host(matmul(Y, constant(np.sin(np.arange(1.0, p + 1) ** 2), Y)))
        order = np.argsort(marks)
        steps = np.diff(marks[order], prepend=-np.inf) > 16 * epsilon(Y) * marks.std()
        if np.count_nonzero(steps) < min(n, 4 * p):  # copies cannot mislead among many more rows
            groups[order] = np.cumsum(steps) - 1
        return groups
    products = on_host(gram.inner)
    sizes = np.add.outer(products.diagonal(), products.diagonal())
    distances = sizes - 2 * products
    close = np.partition(distances, n // 4 + 1, axis=1)[:, n // 4 + 1]
    near = distances <= _NEAR * np.minimum.outer(close, close) + 64 * epsilon(Y) * sizes
    while (joined := np.where(near, groups, n).min(axis=1)).sum() < groups.sum():
        groups = joined
    return np.unique(groups, return_inverse=True)[1]


def merge_repeats(Y: Array, groups: NDArray[np.intp]) -> Array:
    """One row for each group: its sum over the root of its size. Exact copies keep their YᵀY."""
    counts, ordered = np.bincount(groups), take(Y, np.argsort(groups, kind="stable"), 0)
    running = namespace(Y).cumulative_sum(ordered, axis=0, include_initial=True)
    sums = take(running, counts.cumsum(), 0) - take(running, counts.cumsum() - counts, 0)
    return sums / constant(np.sqrt(counts)[:, None], Y)
