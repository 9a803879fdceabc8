"""Each operation of a matrix m beside its definition on the dense D. V is (3, p)."""

import numpy as np
import scipy.stats
from array_api_compat import array_namespace, device

from tests.forms import vectors

la = np.linalg


def _diagonal(D):
    return np.diagonal(D, axis1=-2, axis2=-1)


def power(D, t):
    values, vectors = la.eigh(D)
    return (vectors * np.maximum(values, 0)[..., None, :] ** t) @ vectors.mT


def correlation(D):
    scale = np.sqrt(_diagonal(D))
    return D / scale[..., None] / scale[..., None, :]


def logpdf(D, X, mean):
    if D.ndim > 2:
        return np.stack([logpdf(member, X, mean) for member in D])
    return scipy.stats.multivariate_normal(mean, D).logpdf(X)


def _eye(D):
    return np.broadcast_to(np.eye(D.shape[-1]), D.shape)


def _colored_identity(m, V):
    """The covariance of the rows that `sample` makes of white noise, with no random error."""
    root = m._color(array_namespace(V).eye(V.shape[-1], dtype=V.dtype, device=device(V)))
    return root.mT @ root


def _distances(D, X):
    return (X * la.solve(D, X.T).mT).sum(axis=-1)


# Every kind of matrix has these. The first table needs no inverse.
_SHARED_PRODUCTS = {
    "to_dense": (lambda m, V: m.to_dense(), lambda D, V: D),
    "m @ v": (lambda m, V: m @ V[0, :], lambda D, V: D @ V[0]),
    "m @ V": (lambda m, V: m @ V.T, lambda D, V: D @ V.T),
    # Spelled out because array-api-strict does not defer to the right operand.
    "V @ m": (lambda m, V: m.__rmatmul__(V), lambda D, V: V @ D),
    "diagonal": (lambda m, V: m.diagonal(), lambda D, V: _diagonal(D)),
    "trace": (lambda m, V: m.trace(), lambda D, V: _diagonal(D).sum(axis=-1)),
    "T": (lambda m, V: m.T.matvec(V.T) + m.rmatvec(V.T), lambda D, V: 2 * D.mT @ V.T),
    "scaled": (lambda m, V: (3 * m * 2 / 4) @ V.T, lambda D, V: 1.5 * D @ V.T),
    "coloring": (_colored_identity, lambda D, V: D),
}
SHARED = _SHARED_PRODUCTS | {
    "solve": (lambda m, V: m.solve(V.T), lambda D, V: la.inv(D) @ V.T),
    "logdet": (lambda m, V: m.logdet(), lambda D, V: la.slogdet(D)[1]),
    "logpdf": (lambda m, V: m.logpdf(V, V[0, :]), lambda D, V: logpdf(D, V, V[0])),
    "logpdf, one": (lambda m, V: m.logpdf(V[0, :]), lambda D, V: logpdf(D, V[0], None)),
    "mahalanobis": (lambda m, V: m.mahalanobis(V, V[0, :]), lambda D, V: _distances(D, V - V[0])),
    # By now the matrix is factorised, and a scaled one may take its factors over.
    "logpdf, scaled": (lambda m, V: (m / 4).logpdf(V), lambda D, V: logpdf(D / 4, V, None)),
    "coloring, scaled": (lambda m, V: _colored_identity(4 * m, V), lambda D, V: 4 * D),
}

_UNIFORM_PRODUCTS = {
    "scale": (lambda m, V: (-2 * m / 4).to_dense(), lambda D, V: -D / 2),
    "square": (lambda m, V: (m @ m).to_dense(), lambda D, V: D @ D),
    "cube": (lambda m, V: (m**3).to_dense(), lambda D, V: D @ D @ D),
    "zeroth": (lambda m, V: (m**0).to_dense(), lambda D, V: _eye(D)),
    "power": (lambda m, V: (m**1.7).to_dense(), lambda D, V: power(D, 1.7)),
    "root": (lambda m, V: (m.sqrt() @ m.sqrt()).to_dense(), lambda D, V: D),
    "eigvalsh": (lambda m, V: m.eigvalsh(), lambda D, V: la.eigvalsh(D)),
    "frobenius": (lambda m, V: m.norm(), lambda D, V: la.matrix_norm(D)),
    "spectral": (lambda m, V: (-m).norm("spectral"), lambda D, V: la.matrix_norm(D, ord=2)),
    "correlation": (lambda m, V: m.to_correlation().to_dense(), lambda D, V: correlation(D)),
}
UNIFORM_ONLY = _UNIFORM_PRODUCTS | {
    "inv": (lambda m, V: m.inv().to_dense(), lambda D, V: la.inv(D)),
    "inv of inv": (lambda m, V: m.inv().inv().to_dense(), lambda D, V: D),
    "solve, negative": (lambda m, V: (-m).solve(V[0, :]), lambda D, V: -la.inv(D) @ V[0]),
    "sqrt": (lambda m, V: m.sqrt().to_dense(), lambda D, V: power(D, 0.5)),
    "whiten": (lambda m, V: m.whiten(V), lambda D, V: V @ power(D, -0.5)),
    "whiten, mean": (lambda m, V: m.whiten(V, V[0, :]), lambda D, V: (V - V[0]) @ power(D, -0.5)),
    "logdet of inv": (lambda m, V: m.inv().logdet(), lambda D, V: -la.slogdet(D)[1]),
    "partial": (
        lambda m, V: m.to_partial_correlation().to_dense(),
        lambda D, V: 2 * _eye(D) - correlation(la.inv(D)),
    ),
    "unconstrained": (
        lambda m, V: m.from_unconstrained(m.to_unconstrained(), m.partition).to_dense(),
        lambda D, V: D,
    ),
}

PRODUCTS, OPERATIONS = _SHARED_PRODUCTS | _UNIFORM_PRODUCTS, SHARED | UNIFORM_ONLY


def check(backend, m, D, operations, tolerance=1e-10):
    V = vectors(D)
    for name, (actual, expected) in operations.items():
        try:
            backend.assert_close(actual(m, backend(V)), expected(D, V), tolerance)
        except Exception as error:
            error.add_note(f"in the operation {name!r}")
            raise


def assert_samples_match(backend, m, D):
    n = 20_000
    X = backend.host(m.sample(n, seed=1))
    stderr = np.sqrt((D**2 + np.outer(np.diag(D), np.diag(D))) / n)
    # Of up to 465 distinct entries, the chance that any is 4.5 standard errors out is 0.3%.
    assert np.abs((X.T @ X / n - D) / stderr).max() < 4.5
    np.testing.assert_array_equal(backend.host(m.sample(n, seed=1)), X)
