"""Each operation of a matrix m beside its definition on the dense D. V is (3, p)."""

import numpy as np
import scipy.stats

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


# These need no inverse.
PRODUCTS = {
    "to_dense": (lambda m, V: m.to_dense(), lambda D, V: D),
    "m @ v": (lambda m, V: m @ V[0, :], lambda D, V: D @ V[0]),
    "m @ V": (lambda m, V: m @ V.T, lambda D, V: D @ V.T),
    # Spelled out because array-api-strict does not defer to the right operand.
    "V @ m": (lambda m, V: m.__rmatmul__(V), lambda D, V: V @ D),
    "scale": (lambda m, V: (-2 * m / 4).to_dense(), lambda D, V: -D / 2),
    "square": (lambda m, V: (m @ m).to_dense(), lambda D, V: D @ D),
    "cube": (lambda m, V: (m**3).to_dense(), lambda D, V: D @ D @ D),
    "zeroth": (lambda m, V: (m**0).to_dense(), lambda D, V: _eye(D)),
    "power": (lambda m, V: (m**1.7).to_dense(), lambda D, V: power(D, 1.7)),
    "root": (lambda m, V: (m.sqrt() @ m.sqrt()).to_dense(), lambda D, V: D),
    "eigvalsh": (lambda m, V: m.eigvalsh(), lambda D, V: la.eigvalsh(D)),
    "diagonal": (lambda m, V: m.diagonal(), lambda D, V: _diagonal(D)),
    "trace": (lambda m, V: m.trace(), lambda D, V: _diagonal(D).sum(axis=-1)),
    "frobenius": (lambda m, V: m.norm(), lambda D, V: la.matrix_norm(D)),
    "spectral": (lambda m, V: (-m).norm("spectral"), lambda D, V: la.matrix_norm(D, ord=2)),
    "correlation": (lambda m, V: m.to_correlation().to_dense(), lambda D, V: correlation(D)),
}

INVERSES = {
    "inv": (lambda m, V: m.inv().to_dense(), lambda D, V: la.inv(D)),
    "inv of inv": (lambda m, V: m.inv().inv().to_dense(), lambda D, V: D),
    "solve": (lambda m, V: m.solve(V.T), lambda D, V: la.inv(D) @ V.T),
    "solve, negative": (lambda m, V: (-m).solve(V[0, :]), lambda D, V: -la.inv(D) @ V[0]),
    "sqrt": (lambda m, V: m.sqrt().to_dense(), lambda D, V: power(D, 0.5)),
    "whiten": (lambda m, V: m.whiten(V), lambda D, V: V @ power(D, -0.5)),
    "whiten, mean": (lambda m, V: m.whiten(V, V[0, :]), lambda D, V: (V - V[0]) @ power(D, -0.5)),
    "logdet": (lambda m, V: m.logdet(), lambda D, V: la.slogdet(D)[1]),
    "logdet of inv": (lambda m, V: m.inv().logdet(), lambda D, V: -la.slogdet(D)[1]),
    "logpdf": (lambda m, V: m.logpdf(V, V[0, :]), lambda D, V: logpdf(D, V, V[0])),
    "logpdf, one": (lambda m, V: m.logpdf(V[0, :]), lambda D, V: logpdf(D, V[0], None)),
    "partial": (
        lambda m, V: m.to_partial_correlation().to_dense(),
        lambda D, V: 2 * _eye(D) - correlation(la.inv(D)),
    ),
    "unconstrained": (
        lambda m, V: m.from_unconstrained(m.to_unconstrained(), m.partition).to_dense(),
        lambda D, V: D,
    ),
}

OPERATIONS = PRODUCTS | INVERSES
