"""Data at the limits of their dtype give the right number or a refusal, never a wrong one."""

import jax
import numpy as np
import pytest

import ubcov_accel as ub
from tests import oracle
from tests.backends import JAX, NUMPY
from tests.operations import logpdf

CODES = np.arange(10) // 5
X = oracle.draw(*oracle.random_parameters([5, 5]), CODES, 50)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("library", [NUMPY, JAX], ids=["numpy", "jax"])
def test_float32_errors_follow_the_units(library, robust):
    plain, weights = ub.fit(X, CODES, robust=robust), np.arange(5.0).tolist()
    for unit in (1e-12, 1e11):
        with jax.enable_x64(False):
            fit = ub.fit(library(np.float32(X * unit)), CODES, robust=robust)
            library.assert_close(fit.stderr().b, plain.stderr().b * unit**2, 1e-4)
            expected = np.sqrt(weights @ plain.vcov() @ weights) * unit**2
            library.assert_close(fit.contrast(weights).stderr, expected, 1e-4)
            expected = np.linalg.norm(plain.covariance.to_dense()) * unit**2
            library.assert_close(fit.covariance.norm(), expected, 1e-4)
            for refused in (fit.vcov, fit.fisher_information):
                with pytest.raises(ValueError, match="fourth powers"):
                    refused()


def test_float32_correlations_near_one():
    data = X[:, :1] + 0.02 * X[::-1]
    single, double = (ub.fit(x, CODES, standardize=True) for x in (np.float32(data), data))
    np.testing.assert_allclose(single.stderr().b, double.stderr().b, rtol=2e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("n", [50, 2])
def test_features_with_a_constant_sum_have_no_inverse(dtype, n):
    data = np.hstack([np.random.default_rng(0).dirichlet(np.ones(5), 50), X[:, 5:]]).astype(dtype)
    for fit in (
        ub.fit(data, CODES),
        ub.fit_covariance(np.cov(data.T, dtype=dtype), CODES, n=50),
        ub.fit_shrunk(data[:n], CODES, shrinkage=0.5),
        ub.fit_thresholded(data, CODES, threshold=0),
    ):
        assert not fit.covariance.is_positive_definite()
    with pytest.raises(np.linalg.LinAlgError, match="community 0 is constant"):
        ub.fit(data, CODES).precision()
    assert not ub.UBMatrix([0.9], [[-0.3]], [0] * 3).is_positive_definite()


def strong_factor(n, p):
    rng = np.random.default_rng(0)
    return np.float32(rng.normal(size=(n, p)) + 3 * rng.normal(size=(n, 1)))


def test_float32_density_of_a_barely_shrunk_fit():
    data, codes = strong_factor(10, 400), np.arange(400) // 2
    a, b = oracle.block_averages(np.cov(data.T), codes)
    D = oracle.dense(a, np.where(np.eye(200), b, b * (1 - 2.0**-13)), codes)
    fit = ub.fit_shrunk(data, codes, shrinkage=2.0**-13)
    expected = logpdf(D, data, data.mean(axis=0, dtype=float))
    np.testing.assert_allclose(fit.covariance.logpdf(data, fit.mean), expected, atol=0.02)


def test_float32_is_not_called_singular_too_soon():
    m = ub.fit(strong_factor(600, 1000), np.arange(1000) // 2).covariance
    v = np.cos(np.arange(1000.0))
    NUMPY.assert_close(m.solve(v), np.linalg.solve(m.to_dense().astype(float), v), 0.05)


def test_float32_likelihood_ratios():
    def ratio(dtype):
        part, a = ub.Partition.from_sizes([50_000] * 2), np.ones(2, dtype)
        m, other = (ub.UBMatrix(a, np.array([[1, x], [x, 1]], dtype), part) for x in (0.5, 0.4375))
        fit = ub.Fit(m, None, None, 10_000, False, False)
        return fit.log_likelihood() - fit.log_likelihood(other)

    # Only the block means, whose covariance is B to within 1/50,000, differ between the two.
    expected = 5000 * (np.log((1 - 0.4375**2) / 0.75) + (2 - 0.4375) / (1 - 0.4375**2) - 2)
    assert ratio(np.float32) == pytest.approx(expected, rel=1e-3)


def test_a_root_that_drowns_a_community_is_refused():
    codes, units = np.arange(30) // 5, np.array([1, 1e9, 1, 1e9, 1, 3e4])
    a, b = oracle.random_parameters([5] * 6)
    m = ub.UBMatrix(a * units**2, b * np.outer(units, units), codes)
    with pytest.raises(np.linalg.LinAlgError, match="Standardise"):
        m.sqrt()


def test_nan_reaches_every_result_under_jit():
    @jax.jit
    def results(X):
        p_values = (ub.fit(X, CODES, robust=robust).p_values() for robust in (False, True))
        singular = ub.UBMatrix(0 * X[1, :2], jax.numpy.eye(2), CODES).inv().b
        return *p_values, ub.fit_shrunk(X, CODES).shrinkage, singular

    for result in results(JAX(np.where(np.arange(500).reshape(50, 10) == 0, np.nan, X))):
        assert np.isnan(result).all()


def test_identical_features_have_no_significant_a():
    assert ub.fit(X[:, :1].repeat(5, axis=1), [0] * 5).p_values()[0] == 1
