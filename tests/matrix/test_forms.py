"""The methods that only a UBMatrix has, in every form of its core."""

import jax
import numpy as np
import pytest

import ubcov_accel as ub
from tests import oracle
from tests.backends import JAX, NUMPY
from tests.forms import CODES, FORMS, PART, U, low_rank_form, vectors
from tests.operations import (
    OPERATIONS,
    PRODUCTS,
    UNIFORM_ONLY,
    assert_samples_match,
    check,
    correlation,
    logpdf,
)
from ubcov_accel._matrix import core as core_module

V = vectors(U.T)
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


@forms
def test_operations(quick_backend, form):
    check(quick_backend, *form(quick_backend, (), 0), UNIFORM_ONLY)


def test_eager_jax_where_a_sparse_core_visits_the_host():
    """The other operations take the same path as under jit, where test_jax.py runs them."""
    names = "square", "cube", "solve, negative"
    check(JAX, *FORMS["sparse"](JAX, (), 0), {name: UNIFORM_ONLY[name] for name in names})


@pytest.mark.parametrize("form", ["dense", "low-rank"])
def test_batches(quick_backend, form):
    check(quick_backend, *FORMS[form](quick_backend, (2,), 0), UNIFORM_ONLY)


@forms
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("other_form", ["dense", "low-rank"])
def test_with_a_batch(form, other_form, batch):
    (m, D), (other, E) = form(NUMPY, (), 0), FORMS[other_form](NUMPY, batch, 1)
    NUMPY.assert_close((other - m).to_dense(), E - D)
    NUMPY.assert_close((other @ m).to_dense(), E @ D)


@forms
@pytest.mark.parametrize("other_form", FORMS.values(), ids=FORMS)
def test_sums_and_products(quick_backend, form, other_form):
    (m, D), (other, E) = form(quick_backend, (), 0), other_form(quick_backend, (), 1)
    quick_backend.assert_close((m + other).solve(quick_backend(V.T)), np.linalg.solve(D + E, V.T))
    quick_backend.assert_close((m - other).eigvalsh(), np.linalg.eigvalsh(D - E))
    quick_backend.assert_close((m - other).norm(), np.linalg.norm(D - E))
    product = m @ other
    quick_backend.assert_close(product.to_dense(), D @ E)
    quick_backend.assert_close(product.__rmatmul__(quick_backend(V)), V @ D @ E)
    quick_backend.assert_close(product.solve(quick_backend(V.T)), np.linalg.solve(D @ E, V.T))
    quick_backend.assert_close(product.logdet(), np.linalg.slogdet(D @ E)[1])
    quick_backend.assert_close(product.norm("spectral"), np.linalg.norm(D @ E, 2))
    quick_backend.assert_close(product.symmetrize().to_dense(), (D @ E + E @ D) / 2)
    with pytest.raises(ValueError, match="symmetric"):
        product.eigvalsh()


def test_singular_low_rank(quick_backend):
    backend = quick_backend
    m, D = low_rank_form(backend, (), 0, diagonal=False)
    check(backend, m, D, PRODUCTS)
    assert_samples_match(backend, m, D)
    assert not backend.host(m.is_positive_definite())
    as_dense = ub.UBMatrix(m.a, m.b, PART)
    assert not backend.host(as_dense.is_positive_definite())
    for actual, _ in (OPERATIONS[name] for name in ("inv", "solve", "logdet", "logpdf", "whiten")):
        for either in (m, as_dense):
            with pytest.raises(np.linalg.LinAlgError, match="fit_shrunk"):
                actual(either, backend(V))


@forms
@pytest.mark.parametrize("lanczos", [False, True])
def test_repair_keeps_the_diagonal_blocks(backend, form, lanczos, monkeypatch):
    monkeypatch.setattr(core_module, "_DIRECT_EIGENVALUES", 2 if lanczos else 512)
    m, D = form(backend, (), 0)
    same = CODES[:, None] == CODES
    # Far too strong links between the communities.
    m = m._with(m.a, m._core.scaled(backend(30.0)).shifted(-29 * m._core.diagonal()))
    D = np.where(same, D, 30 * D)
    assert np.linalg.eigvalsh(D)[0] < 0
    assert not backend.host(m.is_positive_definite())
    backend.assert_close(m.norm("spectral"), np.linalg.norm(D, 2))
    backend.assert_close(m.solve(backend(V.T)), np.linalg.solve(D, V.T))
    with pytest.raises(np.linalg.LinAlgError, match="make_positive_definite"):
        m.sample(2)
    lowest = np.linalg.eigvalsh(correlation(U.T @ D @ U))[0]
    repaired = m.make_positive_definite(0.1)
    backend.assert_close(repaired.to_dense(), np.where(same, D, D * 0.9 / (1 - lowest)))
    assert backend.host(repaired.is_positive_definite())
    backend.assert_close(repaired.make_positive_definite(0.05).b, backend.host(repaired.b))


@pytest.mark.parametrize("form", ["dense", "low-rank", "sparse"])
def test_repair_finds_a_null_space(form):
    X, codes = np.random.default_rng(0).normal(size=(100, 1026)), np.arange(1026) // 2
    m = {
        "dense": lambda: ub.fit_covariance(np.cov(X.T), codes, 100),
        "low-rank": lambda: ub.fit_shrunk(X, codes, shrinkage=0),
        "sparse": lambda: ub.fit_thresholded(X, codes, threshold=0),
    }[form]().covariance
    expected = 0.99 * np.cov(X[:, :2].mean(axis=1), X[:, 2:4].mean(axis=1))[0, 1]
    assert m.make_positive_definite().b[0, 1] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-9), ("f4", 2e-4)])
@pytest.mark.parametrize("quiet", [0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-5])
def test_a_low_rank_sum_with_one_tiny_diagonal_entry(quiet, dtype, tolerance):
    """The sum is well conditioned, but Woodbury's identity would cancel."""
    X, Y = np.random.default_rng(0).normal(size=(2, 8, 60)).astype(dtype)
    X[:, :2] *= quiet
    codes = np.arange(60) // 2
    m = ub.fit_shrunk(X, codes, shrinkage=0.5).covariance + ub.fit(Y, codes).covariance
    first, second = (
        oracle.dense(*oracle.block_averages(np.cov(Z.T), codes), codes) for Z in (X, Y)
    )
    D = np.where(codes[:, None] == codes, first, first / 2) + second
    for name in "inv", "solve", "logdet", "logpdf", "partial":
        actual, expected = OPERATIONS[name]
        NUMPY.assert_close(actual(m, Y), expected(D, Y.astype(float)), tolerance)


def test_a_mildly_unbalanced_sum_stays_low_rank_under_jit():
    X, Y = np.random.default_rng(0).normal(size=(2, 8, 60)).astype("f4")
    Y[:, :2] *= 10
    codes = np.arange(60) // 2
    m = ub.fit_shrunk(X, codes).covariance + ub.fit(Y, codes).covariance
    with jax.enable_x64(False):
        actual = jax.jit(ub.UBMatrix.logpdf)(m, X)
    np.testing.assert_allclose(actual, logpdf(m.to_dense().astype(float), X, None), rtol=1e-4)


def test_float32_draws_keep_small_variances():
    b = (1e-4 * np.eye(300) + 0.9999).astype("f4")
    draws = ub.UBMatrix(np.zeros(300, "f4"), b, np.arange(300)).sample(300)
    assert np.diff(draws, axis=1).var() == pytest.approx(2e-4, rel=0.05)


def test_the_iteration_is_free_of_units():
    b = 0.5 ** abs(np.subtract.outer(*[np.arange(600)] * 2))
    m = ub.UBMatrix(np.zeros(600, "f4"), (1e-16 * b).astype("f4"), np.arange(600))
    assert m.norm("spectral") * 1e16 == pytest.approx(np.linalg.norm(b, 2), rel=1e-5)


def test_a_small_power_keeps_a_null_space():
    X, codes = np.random.default_rng(0).normal(size=(4, 10)), np.arange(10)
    _, singular, rows = np.linalg.svd((X - X.mean(axis=0)) / np.sqrt(3))
    for fit in ub.fit(X, codes), ub.fit_covariance(np.cov(X.T), codes, 4):
        NUMPY.assert_close((fit.covariance**0.1).b, rows[:3].T * singular[:3] ** 0.2 @ rows[:3])
    graded = ub.UBMatrix([0.0, 0.0], np.diag([1.0, 1e-20]), [0, 1])
    np.testing.assert_allclose((graded**0.1).diagonal(), [1, 0.01])


def test_a_million_communities():
    """A K×K array would take 8 TB, so whatever works here builds none, and the rest refuses."""
    X = np.random.default_rng(0).normal(size=(3, 2_000_000))
    part = ub.Partition.from_sizes(np.full(1_000_000, 2))
    fit, shrunk = ub.fit(X, part), ub.fit_shrunk(X, part, shrinkage=0.5).covariance
    scores = (X - X.mean(axis=0)).reshape(3, -1, 2).sum(axis=2) / 2
    largest = np.linalg.norm(scores, 2) ** 2
    assert fit.covariance.sqrt().norm("spectral") ** 2 == pytest.approx(largest)
    assert fit.covariance.trace() == pytest.approx(X.var(axis=0, ddof=1).sum())
    draw = shrunk.sample(1, seed=1)[0]
    assert shrunk.mahalanobis(draw) == pytest.approx(2e6, abs=5 * np.sqrt(4e6))
    np.testing.assert_allclose(shrunk.inv() @ (shrunk @ draw), draw, atol=1e-4)
    for refused in (fit.stderr, fit.vcov, fit.summary, shrunk.sqrt, shrunk.eigvalsh):
        with pytest.raises(MemoryError, match="GB are free"):
            refused()
    with pytest.raises(MemoryError, match="m @ v"):
        _ = fit.covariance.b
    with pytest.raises(MemoryError, match="2,000,000 × 2,000,000"):
        shrunk.to_dense()
