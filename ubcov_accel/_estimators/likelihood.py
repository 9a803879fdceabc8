"""The normal log-likelihood of a candidate Σ and its derivatives in θ, from (Ĉ, â, df) alone."""

import math

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, constant, guard, namespace, wide_float
from .._backend.pytree import with_dtype
from .._matrix.core import indefinite_error
from .._matrix.packing import pack, pairs
from .._matrix.uniform import UBMatrix
from .._partition.basis import norms, sizes
from .normal_theory import pair_products


def log_likelihood(estimate: UBMatrix, df: int, candidate: UBMatrix) -> Array:
    """-df/2 (p log 2π + log det Σ + tr Σ⁻¹S), where `estimate` holds the block averages of S."""
    estimate, candidate = (with_dtype(m, wide_float(m.a)) for m in (estimate, candidate))
    logdet: Array = candidate.logdet() + estimate.partition.n_features * math.log(2 * math.pi)
    return (logdet + estimate._relative_trace(candidate)) * (-df / 2)


def _precision(candidate: UBMatrix) -> tuple[Array, Array]:
    inverse = candidate.inv()
    core = guard(inverse._core.entries(), candidate.is_positive_definite(), indefinite_error)
    return inverse.a, core


def _directions(m: UBMatrix) -> tuple[Array, Array, Array]:
    """(i, j, w) for each entry of θ, whose derivative of the core is w (E_ij + E_ji)."""
    counts, norm = m.partition.sizes, norms(m.partition)
    own, (rows, columns) = np.arange(len(counts)), pairs(len(counts))
    on_b = norm[rows] * norm[columns] / (1 + (rows == columns))
    weights = constant(np.append((counts > 1) / 2, on_b), m.a)
    return np.append(own, rows), np.append(own, columns), weights


def _on_a(values: Array) -> Array:
    """Values for a, padded with zeros to the length of θ."""
    return pack(values, namespace(values).zeros_like(linalg.outer(values, values)))


def score(estimate: UBMatrix, df: int, candidate: UBMatrix) -> Array:
    """The gradient of the log-likelihood, shape (..., q)."""
    inverse_a, inverse = _precision(candidate)
    slope = linalg.matmul(estimate._core.apply(inverse), inverse) - inverse
    within = (sizes(estimate.partition, inverse_a) - 1) * inverse_a * (estimate.a * inverse_a - 1)
    between = 2 * _directions(candidate)[2] * pack(linalg.diagonal(slope), slope)
    return df / 2 * (between + _on_a(within))


def fisher_information(df: int, candidate: UBMatrix) -> Array:
    """The expected information, shape (..., q, q)."""
    inverse_a, inverse = _precision(candidate)
    rows, columns, weights = _directions(candidate)
    between = pair_products(inverse, rows, columns) * linalg.outer(weights, weights)
    within = _on_a((sizes(candidate.partition, inverse_a) - 1) * inverse_a**2 / 2)
    return df * linalg.with_diagonal(between, linalg.diagonal(between) + within)
