import numpy as np
import pytest
from scipy.stats import norm
from sklearn.linear_model import QuantileRegressor

import ubcov_accel as ub
from tests import oracle
from tests.operations import correlation
from ubcov_accel._matrix import core

# Odd sizes, so that the fit by least absolute deviations is unique.
SIZES = [41, 21, 61, 33, 15, 1, 1, 5]
CODES = oracle.shuffled_codes(SIZES)
A, B = oracle.random_parameters(SIZES)
A = A / 8
X = oracle.draw(A, B, CODES, 20) + 0.8 * (np.arange(len(CODES)) < 10)
Y = oracle.draw(A, B, CODES, 30, seed=1)
T = np.array([1e-9, 0.01, 0.05, 0.3])


def dense_pfa(z, sigma):
    values, vectors = (x[..., ::-1] for x in np.linalg.eigh(correlation(sigma)))
    k = next(k for k in range(len(z)) if np.linalg.norm(values[k:]) < 0.05 * values.sum())
    loadings = vectors[:, :k] * np.sqrt(values[:k])
    common = QuantileRegressor(alpha=0, fit_intercept=False).fit(loadings, z).predict(loadings)
    s, cut = np.sqrt(1 - (loadings**2).sum(axis=1)), norm.ppf(T / 2)[:, None]
    found = (2 * norm.sf(np.abs(z)) <= T[:, None]).sum(axis=1)
    false = (norm.cdf((cut + common) / s) + norm.cdf((cut - common) / s)).sum(axis=1)
    fdp = np.where(found > 0, np.minimum(1, false / np.maximum(found, 1)), 0)
    return k, 2 * norm.sf(np.abs(z - common) / s), found, fdp


def check(backend, result, z, sigma):
    k, adjusted, found, fdp = dense_pfa(z, sigma)
    assert result.n_factors == k
    backend.assert_close(result.z, z)
    backend.assert_close(result.adjusted_p_values, adjusted, 1e-6)
    backend.assert_close(result.rejections(T.tolist()), found)
    backend.assert_close(result.fdp(T.tolist()), fdp, 1e-6)


def test_one_and_two_samples(backend):
    m, sigma = ub.UBMatrix(backend(A), backend(B), CODES), oracle.dense(A, B, CODES)
    z = X.mean(axis=0) / np.sqrt(np.diag(sigma) / 20)
    check(backend, ub.mean_tests(backend(X), covariance=m), z, sigma)
    z = (X.mean(axis=0) - Y.mean(axis=0)) / np.sqrt(np.diag(sigma) * (1 / 20 + 1 / 30))
    check(backend, ub.mean_tests(backend(X), backend(Y), covariance=m), z, sigma)


@pytest.mark.parametrize("shrinkage", [None, 0.2])
def test_more_communities_than_samples(backend, shrinkage, monkeypatch):
    monkeypatch.setattr(core, "_DIRECT_EIGENVALUES", 10)
    codes = np.arange(240) // 3
    rng = np.random.default_rng(0)
    data = rng.normal(size=(6, 80))[:, codes] + 0.3 * rng.normal(size=(6, 240))
    a, b = oracle.block_averages(np.cov(data.T), codes)
    b = np.where(np.eye(80), b, (1 - (shrinkage or 0)) * b)
    options = {} if shrinkage is None else {"shrinkage": shrinkage}
    m = (ub.fit_shrunk if options else ub.fit)(backend(data), codes, **options).covariance
    sigma = oracle.dense(a, b, codes)
    z = data.mean(axis=0) / np.sqrt(np.diag(sigma) / 6)
    check(backend, ub.mean_tests(backend(data), covariance=m), z, sigma)


@pytest.mark.parametrize("direct", [512, 10])
def test_equal_eigenvalues_are_not_parted(direct, monkeypatch):
    monkeypatch.setattr(core, "_DIRECT_EIGENVALUES", direct)
    codes, a, b = np.arange(80 * 5) // 5, np.full(80, 0.1), np.eye(80) + 0.2
    data = oracle.draw(a, b, codes, 20)
    result = ub.mean_tests(data, covariance=ub.UBMatrix(a, b, codes))
    # With all 80 factors, each community's common part is its median.
    z = data.mean(axis=0) / np.sqrt(1.3 / 20)
    rest = z - np.median(z.reshape(80, 5), axis=1)[codes]
    expected = 2 * norm.sf(abs(rest) / np.sqrt(0.1 / 1.3 * 4 / 5))
    np.testing.assert_allclose(result.adjusted_p_values, expected, atol=1e-6)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_the_iteration_finds_every_copy_of_an_eigenvalue(dtype):
    b = np.kron(np.eye(30), 0.9 ** abs(np.subtract.outer(*[np.arange(20)] * 2)))
    values = np.linalg.eigvalsh(np.eye(600) + 5 * b)[::-1] / 2
    assert np.allclose(values[:30], values[0])
    assert np.sum(values[30:] ** 2) + 2400 / 4 < (0.05 * 3000) ** 2 < np.sum(values**2)
    m = ub.UBMatrix(np.ones(600, dtype), b.astype(dtype), np.arange(3000) // 5)
    assert ub.mean_tests(m.sample(10), covariance=m).n_factors == 30


def test_100_000_features():
    a, b = oracle.random_parameters([5000] * 20)
    m = ub.UBMatrix(a / 10, b + 1, ub.Partition.from_sizes([5000] * 20))
    shifted = np.arange(100_000) % 100 == 0
    result = ub.mean_tests(m.sample(20) + 3 * shifted, covariance=m)
    assert (result.adjusted_p_values[shifted] < 1e-3).mean() > 0.99
    assert 0 < result.n_factors <= 20


def test_too_few_factors_is_said():
    m = ub.UBMatrix([1.0], [[1.0]], [0] * 5)
    with pytest.warns(UserWarning, match="1 common factors"):
        result = ub.mean_tests(m.sample(3), covariance=m)
    with pytest.raises(ValueError, match="thresholds"):
        result.fdp(5)
    with pytest.raises(ValueError, match="no batches"):
        ub.mean_tests(np.ones((2, 3, 5)), covariance=m)
    with pytest.raises(TypeError, match="UBMatrix"):
        ub.mean_tests(np.ones((3, 5)), covariance=np.eye(5))


def test_a_covariance_in_other_units_is_noticed():
    with pytest.warns(UserWarning, match="units of the data"):
        ub.mean_tests(10 * Y, covariance=ub.fit(Y, CODES, standardize=True).covariance)


def test_signs_are_flipped_columns():
    signs = np.random.default_rng(0).choice([-1, 1], len(CODES))
    m = ub.UBMatrix(A, B, ub.Partition.from_labels(CODES, signs=signs))
    signed = ub.mean_tests(X * signs, covariance=m)
    plain = ub.mean_tests(X, covariance=ub.UBMatrix(A, B, CODES))
    np.testing.assert_allclose(signed.z, plain.z * signs)
    np.testing.assert_allclose(signed.adjusted_p_values, plain.adjusted_p_values)
    assert signed.fdp(0.05) == pytest.approx(plain.fdp(0.05))


def test_cautions_name_what_the_data_belie():
    m = ub.UBMatrix([1.0, 1.0], np.eye(2), np.arange(600) // 300)
    X, spreads = m.sample(100), np.linspace(0.7, 1.3, 600)
    small = ub.UBMatrix(np.ones(20), 9 * np.eye(20), np.arange(100) // 5)
    for data, covariance, kinds in [
        (X, m, []),
        (X[:15], m, ["few rows"]),
        (X * spreads, m, ["unequal variances"]),
        (X, m / 1.5, ["unequal variances"]),
        (small.sample(100), small, ["rough factors"]),
    ]:
        assert list(ub.mean_tests(data, covariance=covariance).summary().cautions) == kinds
    twice = ub.mean_tests(X, np.repeat(X, 2, axis=0), covariance=m).summary()
    assert "Average the rows" in twice.cautions["dependent"]
