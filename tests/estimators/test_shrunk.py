import warnings

import numpy as np
import pytest

import ubcov_accel as ub
from bench.harness import peak_memory
from tests import oracle
from tests.operations import logpdf
from ubcov_accel._backend import row_tiles

SIZES = [3, 1, 2, 4, 2, 2, 3, 2]
CODES = oracle.shuffled_codes(SIZES)
A, B = oracle.random_parameters(SIZES)
X = oracle.draw(A, B + 2, CODES, 30)


def dense_shrunk(X):
    """Schäfer and Strimmer (2005), target D, applied to the block sums."""
    n, scores = len(X), X @ (CODES[:, None] == np.arange(8))
    scores = (scores - scores.mean(axis=0)) / scores.std(axis=0, ddof=1)
    products, links = scores[:, :, None] * scores[:, None, :], ~np.eye(8, dtype=bool)
    variances = n / (n - 1) ** 3 * ((products - products.mean(axis=0)) ** 2).sum(axis=0)
    share = variances[links].sum() / (np.corrcoef(scores.T)[links] ** 2).sum()
    a, b = oracle.block_averages(np.cov(X.T), CODES)
    return share, oracle.dense(a, np.where(links, (1 - share) * b, b), CODES)


@pytest.mark.parametrize("n", [30, 6])
def test_against_the_dense_definition(backend, n):
    fit, (share, D) = ub.fit_shrunk(backend(X[:n]), CODES), dense_shrunk(X[:n])
    assert 0 < share < 1
    backend.assert_close(fit.shrinkage, share)
    backend.assert_close(fit.covariance.to_dense(), D)
    backend.assert_close(fit.precision().to_dense(), np.linalg.inv(D))
    backend.assert_close(fit.covariance.logpdf(backend(X), fit.mean), logpdf(D, X, X[:n].mean(0)))
    assert not hasattr(fit, "conf_int")


def test_batches():
    fit = ub.fit_shrunk(X[:12].reshape(2, 6, -1), CODES)
    np.testing.assert_allclose(fit.covariance.to_dense()[1], dense_shrunk(X[6:12])[1])


def test_one_community_has_nothing_to_shrink():
    m = ub.fit_shrunk(X, np.zeros(19)).covariance
    np.testing.assert_allclose(m.b, oracle.block_averages(np.cov(X.T), 0 * CODES)[1])


def test_no_shrinkage_stays_singular():
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        ub.fit_shrunk(X[:4], CODES, shrinkage=0).precision()


@pytest.mark.parametrize("shrinkage", [-0.1, 2, "oracle", None, np.nan])
def test_bad_shrinkage(shrinkage):
    with pytest.raises(ValueError, match="from 0 to 1"):
        ub.fit_shrunk(X, CODES, shrinkage=shrinkage)


def test_it_warns_where_clipped_values_leave_an_a_near_zero(quick_backend):
    rng = np.random.default_rng(0)
    rows, floors = rng.normal(size=(30, 6)), rng.normal(size=(30, 1))
    labels = ["free"] * 3 + ["clipped"] * 2 + ["alone"]
    with warnings.catch_warnings(action="error"):
        ub.fit_shrunk(quick_backend(rows), labels)
    # Two features stay at each sample's own floor, but for the rounding of their values.
    rows[:, 3:5] = floors + 0.01 * rows[:, 3:5]
    with pytest.warns(UserWarning, match="a is near zero in community 'clipped',") as caught:
        ub.fit_shrunk(quick_backend(rows), labels)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bands_of_columns_give_the_dense_answer(monkeypatch, dtype):
    data, codes = np.random.default_rng(3).normal(size=(6, 90)).astype(dtype), np.arange(90) // 3
    whole = ub.fit_shrunk(data, codes)
    monkeypatch.setattr(row_tiles, "BANDED_ELEMENTS", 0)
    monkeypatch.setattr(row_tiles, "TILE_ELEMENTS", 40)
    fit, tol = ub.fit_shrunk(data, codes), 100 * float(np.finfo(dtype).eps)
    dense, rows = whole.covariance.to_dense().astype(float), data[:2]
    np.testing.assert_allclose(fit.mean, data.mean(axis=0, dtype=float), tol)
    np.testing.assert_allclose(fit.covariance.diagonal(), dense.diagonal(), tol)
    np.testing.assert_allclose(dense @ fit.covariance.solve(rows.T), rows.T, atol=tol)
    expected = np.sum(rows.T * np.linalg.solve(dense, rows.T), axis=0)
    np.testing.assert_allclose(fit.covariance.mahalanobis(rows), expected, tol)
    assert fit.shrinkage == pytest.approx(whole.shrinkage, tol)


def test_a_fit_and_a_solve_take_a_quarter_of_a_float32_table():
    n, K, size = 50, 210_000, 20
    data = np.random.default_rng(0).standard_normal((n, K * size), np.float32)

    def job():
        fit = ub.fit_shrunk(data, ub.Partition.from_sizes(np.full(K, size)))
        fit.covariance.solve(data[0])

    job()  # loads the kernels
    assert peak_memory(job) < data.nbytes / 4
