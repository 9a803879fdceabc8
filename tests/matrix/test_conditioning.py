"""Marginals, conditional means, divergences and members of a batch, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import ubcov_accel as ub
from tests import oracle
from tests.backends import JAX, NUMPY
from tests.forms import BATCHED, CODES, FORMS, OPERATORS, PART, SIZES, P
from tests.operations import SHARED, check, logpdf
from ubcov_accel._backend import conjugate_gradients
from ubcov_accel._backend.pytree import with_dtype

operators = pytest.mark.parametrize("name", OPERATORS)


def build(name, backend=NUMPY, batch=(), seed=0):
    return OPERATORS[name](backend, batch, seed)


def with_gaps(D):
    """Rows with no gap, with more and more gaps, and with nothing else; and a mean."""
    rng, shares = np.random.default_rng(1), np.array([[0], [0.2], [0.5], [0.9], [1]])
    X, mean = rng.normal(size=(5, D.shape[-1])), rng.normal(size=D.shape[-1])
    return np.where(rng.random(X.shape) < shares, np.nan, X), mean


def observed_logpdf(D, X, mean):
    seen = [np.flatnonzero(~np.isnan(x)) for x in X]
    return [
        logpdf(D[np.ix_(j, j)], x[j], mean[j]) if len(j) else 0
        for x, j in zip(X, seen, strict=True)
    ]


@operators
def test_impute(quick_backend, name):
    m, D = build(name, quick_backend)
    X, mean = with_gaps(D)
    filled = m.impute(quick_backend(X), quick_backend(mean))
    quick_backend.assert_close(filled, oracle.imputed(D, X, mean))
    np.testing.assert_array_equal(quick_backend.host(filled)[~np.isnan(X)], X[~np.isnan(X)])


@pytest.mark.parametrize("name", ["dense", "sparse", "bordered, full", "refined"])
def test_impute_other_kinds_of_rows(name):
    m, D = build(name)
    X, zero = with_gaps(D)[0], np.zeros(len(D))
    expected = oracle.imputed(D, X, zero)
    for rows in X.tolist(), scipy.sparse.csr_array(X), ub.stream(X, rows=2):
        NUMPY.assert_close(m.impute(rows), expected)
    NUMPY.assert_close(m.impute(X[1]), expected[1])
    NUMPY.assert_close(m.impute(1e-30 * X), 1e-30 * expected)
    single = with_dtype(m, np.float32).impute(X.astype(np.float32))
    assert single.dtype == np.float32
    NUMPY.assert_close(single, expected, 1e-4)


@pytest.mark.parametrize("name", FORMS)
def test_observed(quick_backend, name):
    m, D = build(name, quick_backend)
    X, mean = with_gaps(D)
    densities = m.logpdf(*map(quick_backend, (X, mean, ~np.isnan(X))))
    quick_backend.assert_close(densities, observed_logpdf(D, X, mean))
    one = m.logpdf(*map(quick_backend, (X[2], mean)), observed=(~np.isnan(X[2])).tolist())
    quick_backend.assert_close(one, observed_logpdf(D, X, mean)[2])


@pytest.mark.parametrize("name", ["dense", "low-rank", "refined"])
def test_a_batch_of_matrices(name):
    m, D = build(name, batch=(2,))
    X, mean = with_gaps(D)
    NUMPY.assert_close(m.impute(X, mean), [oracle.imputed(x, X, mean) for x in D])
    NUMPY.assert_close(m.subset([7, 2, 3]).to_dense(), D[:, [7, 2, 3]][:, :, [7, 2, 3]])
    if name != "refined":
        NUMPY.assert_close(
            m.logpdf(X, mean, ~np.isnan(X)), [observed_logpdf(x, X, mean) for x in D]
        )


@pytest.mark.parametrize("name", ["dense", "low-rank", "sparse", "refined"])
def test_jit_and_gradients_with_a_traced_mask(name):
    m, D = build(name, JAX)
    X, mean = with_gaps(D)
    other, D2 = build(name, JAX, seed=1)

    def ours(level, mean, X):
        results = [m.impute(X, mean).sum(), (level * m).kl_divergence(other)]
        return results + (
            [(level * m).logpdf(X, mean, ~jnp.isnan(X)).sum()] if name in FORMS else []
        )

    def definition(level, mean):
        results = [oracle.imputed(D, X, mean).sum(), oracle.kl_divergence(level * D, D2)]
        return np.array(results + [sum(observed_logpdf(level * D, X, mean))] * (name in FORMS))

    def along(t, X):
        results = jnp.stack(ours(1 + t, (1 + t) * JAX(mean), X))
        return results, results

    slopes, values = jax.jit(jax.jacrev(along, has_aux=True))(0.0, JAX(X))
    JAX.assert_close(values, definition(1, mean))
    change = definition(1 + 1e-5, (1 + 1e-5) * mean) - definition(1 - 1e-5, (1 - 1e-5) * mean)
    np.testing.assert_allclose(slopes, change / 2e-5, rtol=1e-6)


def test_the_gradient_of_conjugate_gradients_in_the_matrix():
    m, D = build("bordered, full", JAX)
    X, mean = with_gaps(D)

    def shrunk(t):
        return ub.BorderedMatrix(m.partition, m._parts.shrunk(t))

    above, below = (
        oracle.imputed(np.asarray(shrunk(JAX(t)).to_dense()), X, mean) for t in (0.50001, 0.49999)
    )
    slope = jax.jit(jax.grad(lambda t: shrunk(t).impute(JAX(X), JAX(mean)).sum()))(0.5)
    np.testing.assert_allclose(slope, (above - below).sum() / 2e-5, rtol=1e-6)


@operators
def test_subset(quick_backend, name):
    m, D = build(name, quick_backend)
    order, alone = (
        np.random.default_rng(2).permutation(len(D)),
        m.partition.sizes[m.partition.codes] == 1,
    )
    few = {x: SHARED[x] for x in ("to_dense", "logpdf", "coloring")}
    for chosen in order, order[:14], order[:2], np.flatnonzero(~alone), np.flatnonzero(alone)[::-1]:
        check(quick_backend, m.subset(chosen), D[np.ix_(chosen, chosen)], few)


def test_a_subset_of_bordered_singletons_keeps_their_signs():
    X = np.random.default_rng(0).normal(size=(30, 5))
    part = ub.Partition.from_labels([0, 0, -1, -1, -1], singleton=-1, signs=[1, -1, 1, -1, 1])
    m = ub.fit_bordered(X, part, threshold=0).covariance
    NUMPY.assert_close(m.subset([4, 3]).to_dense(), np.cov(X[:, [4, 3]].T))


def test_names():
    names = [f"g{j}" for j in range(P)]
    a, b = oracle.random_parameters(SIZES)
    labels = pd.Series(np.where(SIZES[CODES] > 1, CODES, -1), names)
    part = ub.Partition.from_labels(labels, singleton=-1, signs=np.resize([1, 1, -1], P))
    m = ub.UBMatrix(a + 1, b, part)
    D, alone = pd.DataFrame(m.to_dense(), names, names), labels.index[labels < 0]
    chosen = [alone[2], labels.idxmax(), alone[0]]
    sub = m.subset(chosen)
    assert sub.partition.features == tuple(chosen)
    assert sub.partition.names == (labels.max(), f"-1:{alone[2]}", f"-1:{alone[0]}")
    NUMPY.assert_close(sub.to_dense(), D.loc[chosen, chosen])
    for same in (
        slice(-2, None),
        [-2, -1],
        np.arange(P) >= P - 2,
        pd.Series(np.arange(P) >= P - 2, names)[::-1],
    ):
        assert m.subset(same).partition.features == tuple(names[-2:])
    X, mean = with_gaps(D)
    turned = pd.DataFrame(X, columns=names).iloc[:, np.roll(np.arange(P), 3)]
    NUMPY.assert_close(m.impute(turned, mean), np.roll(oracle.imputed(D.to_numpy(), X, mean), 3, 1))
    NUMPY.assert_close(
        m.logpdf(turned, mean, turned.notna()), observed_logpdf(D.to_numpy(), X, mean)
    )
    assert ub.UBMatrix([1], [[1]], {7: 0, 0: 0, 1: 0}).subset([0]).partition.features == range(1)


@pytest.mark.parametrize("first", ["dense", "low-rank", "sparse", "refined"])
@pytest.mark.parametrize("second", ["dense", "low-rank", "sparse", "refined, low-rank"])
def test_kl_divergence(quick_backend, first, second):
    batch = () if "sparse" in first + second else (2,)
    (m, D), (other, E) = build(first, quick_backend), build(second, quick_backend, batch, 1)
    quick_backend.assert_close(m.kl_divergence(other), oracle.kl_divergence(D, E))


def test_kl_divergence_between_partitions_in_several_bands():
    pairs = [(ub.UBMatrix([1, 2], [[1, 0.5], [0.5, c]], np.arange(1000) % c > 0)) for c in (2, 3)]
    expected = oracle.kl_divergence(*(m.to_dense() for m in pairs))
    NUMPY.assert_close(pairs[0].kl_divergence(pairs[1]), expected)


@pytest.mark.parametrize("name", BATCHED)
def test_members_of_a_batch(quick_backend, name):
    m, D = build(name, quick_backend, (2, 3))
    for index in (
        1,
        (0, -1),
        (..., slice(1, None)),
        ([1, 1, 0], 2),
        (None, 0),
        np.array([False, True]),
    ):
        members = np.arange(6).reshape(2, 3)[index]
        quick_backend.assert_close(m[index].to_dense(), D.reshape(6, *D.shape[2:])[members])
    assert len(list(m)) == 2


def test_a_traced_index_into_a_stack_of_sparse_matrices():
    m, D = build("sparse", JAX)
    stack = jax.vmap(lambda c: c * m)(JAX([1.0, 2.0]))
    JAX.assert_close(jax.jit(lambda stack, i: stack[i].to_dense())(stack, 1), 2 * D)
    JAX.assert_close(stack[1].logdet(), np.linalg.slogdet(2 * D)[1])


@pytest.mark.parametrize(
    ("name", "action", "message"),
    [
        ("dense", lambda m, X: m.logpdf(X, observed=np.ones(P, bool)), "X has NaN.*not observed"),
        ("dense", lambda m, X: m.logpdf(X, observed=np.ones(P)), "True or False"),
        ("dense", lambda m, X: m.logpdf(X, observed=np.isnan(X).T), "observed has the shape"),
        ("dense", lambda m, X: (-m).logpdf(X, observed=~np.isnan(X)), "not positive definite"),
        ("refined", lambda m, X: m.logpdf(X, observed=~np.isnan(X)), "needs a UBMatrix"),
        ("dense", lambda m, X: (m @ (2 * m)).impute(X), "symmetric"),
        ("dense", lambda m, X: (-m).impute(X), "not positive definite"),
        ("bordered, sparse", lambda m, X: (-m).impute(X), "not positive definite"),
        ("refined", lambda m, X: m.impute(X + np.inf), "infinity in feature 0"),
        ("dense", lambda m, X: m.subset([1, 1]), "repeats"),
        ("dense", lambda m, X: m.subset([]), "empty"),
        ("dense", lambda m, X: m.subset([P, 0.5, "g"]), "features: 25, 0.5, 'g'"),
        ("dense", lambda m, X: m.subset([True]), "mask has 1 values"),
        ("dense", lambda m, X: m.subset(3), "must be a list"),
        ("dense", lambda m, X: m.kl_divergence(m.subset([0])), "different features"),
        ("dense", lambda m, X: m.kl_divergence(X), "other must be a UBMatrix"),
        ("dense", lambda m, X: m.kl_divergence(-m), "not positive definite"),
        ("dense", lambda m, X: m[0], "no batch axes"),
        ("dense", lambda m, X: ub.UBMatrix([m.a], m.b, PART)[0, 0], "batch has the shape"),
    ],
)
def test_refusals(name, action, message):
    m, D = build(name)
    with pytest.raises(ub.UBError, match=message):
        action(m, with_gaps(D)[0])


def test_an_iteration_that_stops_short_is_refused(monkeypatch):
    m, D = build("refined")
    monkeypatch.setattr(conjugate_gradients, "_MOST_STEPS", 2)
    with pytest.raises(ub.UBError, match="converge"):
        m.impute(with_gaps(D)[0])
