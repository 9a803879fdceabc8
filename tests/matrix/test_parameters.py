"""Matrices from factors and from a sparse B, against the dense definition."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import scipy.stats

import ubcov_accel as ub
from tests import oracle
from tests.forms import CODES, PART, K, P, vectors


def factors(rank, batch=()):
    rng = np.random.default_rng(rank)
    return rng.uniform(0.5, 2, K), rng.uniform(0.1, 1, K), rng.normal(size=(*batch, K, rank))


def sparse_b():
    links = sp.random_array((K, K), density=0.1, rng=0)
    return links + links.T + 3 * sp.eye_array(K)


@pytest.mark.parametrize(("rank", "batch"), [(1, ()), (3, (2,)), (K, ()), (K + 2, (2,))])
def test_factors_give_their_definition(quick_backend, rank, batch):
    a, d, W = factors(rank, batch)
    m = ub.UBMatrix.from_factors(*map(quick_backend, (a, d, W)), PART)
    D = oracle.dense(a, np.diag(d) + W @ W.mT, CODES)
    quick_backend.assert_close(m.to_dense(), D)
    quick_backend.assert_close(m.logdet(), np.linalg.slogdet(D)[1])
    quick_backend.assert_close(
        m.solve(quick_backend(vectors(D).T)), np.linalg.solve(D, vectors(D).T)
    )


def test_gradients_in_the_factors_are_the_dense_ones():
    X = np.random.default_rng(0).normal(size=(4, P))

    def ours(a, d, W):
        return ub.UBMatrix.from_factors(a, d, W, PART).logpdf(jnp.asarray(X)).sum()

    def dense(a, d, W):
        D = oracle.dense(a, jnp.diag(d) + W @ W.T, CODES)
        return jax.scipy.stats.multivariate_normal.logpdf(X, jnp.zeros(P), D).sum()

    got, expected = (jax.jit(jax.grad(f, (0, 1, 2)))(*factors(2)) for f in (ours, dense))
    for x, y in zip(got, expected, strict=True):
        np.testing.assert_allclose(x, y, atol=1e-9)


def test_labelled_factors_are_matched_by_name():
    part, (a, d, W) = ub.Partition.from_labels([f"c{k:02}" for k in CODES]), factors(2)
    turned = pd.Series(d, part.names)[::-1], pd.DataFrame(W, part.names)[::-1]
    m = ub.UBMatrix.from_factors(a, *turned, part)
    np.testing.assert_allclose(m.to_dense(), oracle.dense(a, np.diag(d) + W @ W.T, part.codes))


@pytest.mark.parametrize("kind", [sp.csr_array, sp.coo_matrix, sp.lil_array, sp.dia_array])
def test_a_sparse_b_gives_its_definition(backend, kind):
    a, b = factors(1)[0], kind(sparse_b())
    m, D = ub.UBMatrix(backend(a), b, PART), oracle.dense(a, b.toarray(), CODES)
    backend.assert_close(m.to_dense(), D)
    densities = scipy.stats.multivariate_normal(cov=D).logpdf(vectors(D))
    backend.assert_close(m.logpdf(backend(vectors(D))), densities)


def test_a_sparse_b_may_hold_integers_and_repeated_positions():
    b = sp.coo_array(([1, 1, 2, 5], ([0, 0, 1, 1], [1, 1, 0, 1])))
    m = ub.UBMatrix(np.ones(2, np.float32), b, [0, 0, 1, 1])
    np.testing.assert_allclose(m.b, [[0, 2], [2, 5]], atol=1e-6)
    assert m.dtype == np.float32
    assert b.nnz == 4


def test_neither_form_builds_a_dense_b():
    many = 20_000
    part, ones = ub.Partition.from_sizes([2] * many), np.ones(many)
    chain = sp.diags_array([0.2, 1, 0.2], offsets=[-1, 0, 1], shape=(many, many))
    tracemalloc.start()
    for m in (
        ub.UBMatrix(ones, chain, part),
        ub.UBMatrix.from_factors(ones, ones, ones[:, None], part),
    ):
        np.testing.assert_allclose(m @ m.solve(np.ones(2 * many)), 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < many**2 / 4


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (
            lambda a, d, W: ub.UBMatrix.from_factors(a, d, W.T, PART),
            r"W must have shape \(..., 12, r",
        ),
        (lambda a, d, W: ub.UBMatrix.from_factors(a, d, W[:, 0], PART), "W must have shape"),
        (lambda a, d, W: ub.UBMatrix.from_factors(a, d, W[:, :0], PART), "W must have shape"),
        (lambda a, d, W: ub.UBMatrix.from_factors(a, 1.0, W, PART), "d must have shape"),
        (lambda a, d, W: ub.UBMatrix.from_factors(a, d * np.nan, W, PART), "d must be finite"),
        (lambda a, d, W: ub.UBMatrix(a, sp.triu(sparse_b()), PART), "b must be symmetric"),
        (lambda a, d, W: ub.UBMatrix(a, sparse_b() * np.inf, PART), "b must be finite"),
        (lambda a, d, W: ub.UBMatrix(a, sparse_b() * 1j, PART), "b must hold real numbers"),
        (lambda a, d, W: ub.UBMatrix(a, sp.eye_array(3), PART), "b must have shape"),
        (lambda a, d, W: ub.UBMatrix([a, a], sparse_b(), PART), "batch axes"),
    ],
)
def test_bad_parameters_are_refused(build, words):
    with pytest.raises(ub.UBError, match=words):
        build(*factors(2))
