"""Inverses and spectral norms of many small symmetric matrices.

NumPy calls LAPACK once for each matrix, which takes microseconds however small the matrix is. Here
each step is vectorised over the whole stack, and only ill-conditioned matrices go to LAPACK.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import linalg
from .arrays import Array, namespace, quiet

_LARGEST, _FEWEST = 8, 100  # beyond this size, or with fewer matrices, LAPACK is the faster


def _side_by_side(matrices: Array) -> NDArray[Any] | None:
    """The stack as (K, K, count), or None if LAPACK would be faster."""
    K = matrices.shape[-1]
    if isinstance(matrices, np.ndarray) and K <= _LARGEST and matrices.size >= _FEWEST * K * K:
        return np.ascontiguousarray(matrices.transpose(-2, -1, *range(matrices.ndim - 2))).reshape(
            K, K, -1
        )
    return None


def inverses(matrices: Array) -> tuple[Array, Array]:
    """What `linalg.inverse` gives, for symmetric matrices."""
    if (stack := _side_by_side(matrices)) is None:
        return linalg.inverse(matrices)
    result, ok = stack.copy(), np.ones(stack.shape[-1], bool)
    with quiet():
        # Gauss-Jordan elimination is stable without pivoting if all the pivots are positive.
        for k in range(len(stack)):
            pivot, column = result[k, k].copy(), result[:, k].copy()
            result[:, k], result[k, k] = 0, 1
            row = result[k] / pivot
            result -= column[:, None] * row
            result[k] = row
            ok &= pivot > 0
        ok &= np.einsum("kki,kki->i", result, stack) < linalg.epsilon(stack) ** -0.5
    result = result.transpose(2, 0, 1)
    if len(rest := np.flatnonzero(~ok)):
        result[rest], ok[rest] = linalg.inverse(stack[..., rest].transpose(2, 0, 1))
    return result.reshape(matrices.shape), ok.reshape(matrices.shape[:-2])


def spectral_norms(matrices: Array) -> Array:
    """The largest absolute eigenvalue of each finite, symmetric matrix. Shape (...,)."""
    xp = namespace(matrices)
    if (stack := _side_by_side(matrices)) is None:
        return xp.max(xp.abs(xp.linalg.eigvalsh(matrices)), axis=-1)
    with quiet():
        top, ok = _largest_eigenvalues(_product(stack, stack))
        norms: NDArray[Any] = np.sqrt(top)
    if len(rest := np.flatnonzero(~ok)):
        norms[rest] = np.abs(np.linalg.eigvalsh(stack[..., rest].transpose(2, 0, 1))).max(axis=-1)
    return norms.reshape(matrices.shape[:-2])


def _product(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """The products of two stacks (K, K, count) whose products are symmetric."""
    result = np.empty_like(left)
    for j in range(len(left)):
        result[j:, j] = np.einsum("ki,kli->li", left[j], right[:, j:], out=result[j, j:])
    return result


def _largest_eigenvalues(stack: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The largest eigenvalue of each semidefinite matrix, and whether it has about 13 digits."""
    K, powers = len(stack), [stack]
    while len(powers) < math.ceil(K / 2):
        powers.append(_product(powers[-1], stack))
    traces = [np.einsum("kki->i", stack)]
    for m in range(2, 2 * len(powers) + 1):
        traces.append(np.einsum("jki,jki->i", powers[m // 2 - 1], powers[(m - 1) // 2]))
    bound = traces[-1] ** (1 / len(traces))  # which is just above the largest eigenvalue
    # Newton's identities give the characteristic polynomial of stack / bound.
    sums = np.array(traces[:K])
    for m in range(K):
        sums[m:] /= bound
    terms = np.ones((K + 1, len(bound)))
    for m in range(1, K + 1):
        terms[m] = np.einsum("ki,ki->i", terms[m - 1 :: -1], sums[:m]) / -m
    root = terms[0].copy()
    for _ in range(6):  # from above, Newton's method descends to the largest root
        value, slope = root + terms[1], terms[0].copy()
        for term in terms[2:]:
            slope *= root
            slope += value
            value *= root
            value += term
        root -= (step := value / slope)
    # A small slope means that another root is near, and then the polynomial loses digits.
    return root * bound, (slope > 0.01) & (np.abs(step) < 1e-8)
