import itertools

import numpy as np
import pytest
import scipy.stats

import ubcov_accel as ub
from tests import oracle
from tests.backends import JAX

SIZES = [4, 1, 2, 6]
CODES = oracle.shuffled_codes(SIZES)
A, B = oracle.random_parameters(SIZES)
X = oracle.draw(A, B, CODES, 30) + 5
Q = 14
# θ is linear in S: θ_t = Σ AVERAGES[t] * S.
AVERAGES = np.array(
    [
        oracle.theta(*oracle.block_averages((unit + unit.T) / 2, CODES))
        for unit in np.eye(169).reshape(169, 13, 13)
    ]
).T.reshape(Q, 13, 13)


def fitted_dense(standardize):
    S = np.corrcoef(X.T) if standardize else np.cov(X.T)
    return oracle.dense(*oracle.block_averages(S, CODES), CODES)


def linearised(standardize):
    """The weights on S, with the delta method applied to every single correlation."""
    on_variances = (AVERAGES * fitted_dense(True)).sum(axis=2)
    return AVERAGES - standardize * on_variances[:, :, None] * np.eye(13)


def dense_vcov(standardize, robust):
    weights = linearised(standardize)
    if not robust:
        products = weights @ fitted_dense(standardize)
        return 2 * np.einsum("sjl,tlj->st", products, products) / 29
    Y = (X - X.mean(axis=0)) / (X.std(axis=0, ddof=1) if standardize else 1)
    return np.cov(np.einsum("ij,tjl,il->ti", Y, weights, Y)) / 29


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("standardize", [False, True])
def test_variances_against_the_dense_definition(backend, standardize, robust):
    if backend is JAX and standardize != robust:
        pytest.skip("The other two cases run the same JAX operations.")
    fit = ub.fit(backend(X), CODES, standardize=standardize, robust=robust)
    vcov = dense_vcov(standardize, robust)
    backend.assert_close(fit.vcov(), vcov)
    errors = oracle.theta(*map(backend.host, fit.stderr()))
    np.testing.assert_allclose(errors**2, np.diag(vcov), atol=1e-13)
    weights = np.random.default_rng(0).normal(size=(3, Q))
    contrast = fit.contrast(backend(weights))
    backend.assert_close(contrast.stderr, np.sqrt(np.diag(weights @ vcov @ weights.T)))
    backend.assert_close(contrast.estimate, weights @ backend.host(fit.theta))


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("standardize", [False, True])
def test_a_batch_is_its_members(standardize, robust):
    def results(data):
        fit = ub.fit(data, CODES, standardize=standardize, robust=robust)
        return fit.vcov(), fit.conf_int(), fit.p_values(), *fit.contrast(np.arange(Q))

    for both, second in zip(results(np.stack([X, X**2])), results(X**2), strict=True):
        np.testing.assert_allclose(both[1], second, atol=1e-9)


def test_every_case_of_the_supplements_corollary():
    """Yang, Chen and Chen (2024), supplement, "Exact variance estimators"."""
    p, n, K = np.array([2, 3, 4, 5]), 21, range(4)
    a, b = oracle.random_parameters(p)
    codes = np.repeat(K, p)
    vcov = ub.fit_covariance(oracle.dense(a, b, codes), codes, n=n).vcov() * (n - 1)
    unit, position = (
        np.eye(Q),
        {x: 4 + i for i, x in enumerate(zip(*np.triu_indices(4), strict=True))},
    )
    delta = a + p * np.diag(b)

    def beta(k, l):
        return unit[position[min(k, l), max(k, l)]] + (k == l) * unit[k] / p[k]

    def alpha(k):
        return unit[k] + unit[position[k, k]]

    def check(first, second, value):
        assert first @ vcov @ second == pytest.approx(value)

    for k in K:
        own, b_kk = unit[position[k, k]], b[k, k]
        check(unit[k], unit[k], 2 * a[k] ** 2 / (p[k] - 1))
        check(own, own, 2 / (p[k] * (p[k] - 1)) * (delta[k] ** 2 - (2 * a[k] + p[k] * b_kk) * b_kk))
        check(alpha(k), alpha(k), 2 / p[k] * (a[k] ** 2 + 2 * a[k] * b_kk + p[k] * b_kk**2))
        check(beta(k, k), beta(k, k), 2 * delta[k] ** 2 / p[k] ** 2)
        check(alpha(k), beta(k, k), 2 * delta[k] ** 2 / p[k] ** 2)
    for k, l in itertools.permutations(K, 2):
        check(beta(k, l), beta(k, l), b[k, l] ** 2 + delta[k] * delta[l] / (p[k] * p[l]))
        for first in (alpha(k), beta(k, k)):
            check(first, alpha(l), 2 * b[k, l] ** 2)
            check(first, beta(l, l), 2 * b[k, l] ** 2)
            check(first, beta(k, l), 2 * b[k, l] * delta[k] / p[k])
    for k, l, m in itertools.permutations(K, 3):
        check(alpha(k), beta(l, m), 2 * b[l, k] * b[k, m])
        check(beta(k, k), beta(l, m), 2 * b[l, k] * b[k, m])
        shared = a[l] * b[k, m] / p[l]  # cases (1-2), (1-3), (2-1) and (3-1), by symmetry
        check(beta(k, l), beta(l, m), shared + b[l, k] * b[l, m] + b[m, k] * b[l, l])
    for k1, k2, l1, l2 in itertools.permutations(K):
        check(beta(k1, k2), beta(l1, l2), b[l1, k1] * b[k2, l2] + b[l2, k1] * b[k2, l1])


@pytest.mark.parametrize("n", [30, 3])
def test_likelihood_score_and_information(backend, n):
    fit, candidate = ub.fit(backend(X[:n]), CODES), ub.UBMatrix(backend(A), backend(B), CODES)
    sigma, S = oracle.dense(A, B, CODES), np.cov(X[:n].T)
    contrasts = scipy.linalg.helmert(n) @ X[:n]
    expected = scipy.stats.multivariate_normal(cov=sigma).logpdf(contrasts).sum()
    backend.assert_close(fit.log_likelihood(candidate), expected)

    directions = np.zeros((Q, 13, 13))
    for t, (k, l) in enumerate(zip(*np.triu_indices(4), strict=True)):
        block = np.outer(k == CODES, l == CODES)
        directions[4 + t] = block | block.T
    directions[:4] = [np.diag(k == CODES) * (SIZES[k] > 1) for k in range(4)]
    slopes = np.linalg.inv(sigma) @ directions
    score = np.einsum("tjl,lj->t", slopes, np.linalg.solve(sigma, S) - np.eye(13))
    backend.assert_close(fit.score(candidate), (n - 1) / 2 * score)
    information = (n - 1) / 2 * np.einsum("sjl,tlj->st", slopes, slopes)
    backend.assert_close(fit.fisher_information(candidate), information)


def test_exact_tests_and_intervals(backend):
    fit, a = ub.fit(backend(X), CODES), oracle.block_averages(np.cov(X.T), CODES)[0]
    scores = X @ (CODES[:, None] == np.arange(4)) / np.sqrt(SIZES)
    expected = np.array([[scipy.stats.pearsonr(x, y).pvalue for x in scores.T] for y in scores.T])
    limits = np.zeros((4, 2))
    for k in (0, 2, 3):
        nu = 29 * (SIZES[k] - 1)
        expected[k, k] = 2 * scipy.stats.f.sf(scores[:, k].var(ddof=1) / a[k], 29, nu)
        limits[k] = nu * a[k] / scipy.stats.chi2.ppf([0.95, 0.05], nu)
    expected = oracle.theta(np.array([0, 1, 0, 0]), expected)
    np.testing.assert_allclose(backend.host(fit.p_values()), expected, rtol=1e-7, atol=1e-100)
    backend.assert_close(fit.conf_int(0.9, exact=True)[:4, :], limits)


def test_exact_methods_hold_their_level_at_n_5():
    replicates, codes = 20_000, np.array([0, 0, 1, 1, 1])
    fit = ub.fit(np.random.default_rng(0).normal(size=(replicates, 5, 5)), codes)
    tolerance = 4 * np.sqrt(0.05 * 0.95 / replicates)
    assert np.abs((fit.p_values()[:, 2:] < 0.05).mean(axis=0) - 0.05).max() < tolerance
    assert np.abs(coverage(fit.conf_int(exact=True)[:, :2], 1) - 0.95).max() < tolerance


def coverage(limits, truth):
    return ((limits[..., 0] <= truth) & (truth <= limits[..., 1])).mean(axis=0)


@pytest.mark.parametrize(
    ("design", "standardize"), [("normal", True), ("t(10)", False), ("20% missing", True)]
)
def test_coverage_at_n_500(design, standardize):
    """With 3,000 replicates the Monte Carlo error is 0.4%, a sixth of the way to either limit."""
    sizes, replicates, rng = [4, 2, 3], 3000, np.random.default_rng(1)
    codes, (a, b) = oracle.shuffled_codes(sizes), oracle.random_parameters(sizes)
    data = oracle.draw(a, b, codes, 500 * replicates).reshape(replicates, 500, 9)
    options = {"standardize": standardize}
    if design == "t(10)":
        data *= np.sqrt(8 / rng.chisquare(10, (replicates, 500, 1)))
        options["robust"] = True
    if design == "20% missing":
        data[rng.random(data.shape) < 0.2] = np.nan
        options["missing"] = "pairwise"
    scale = np.sqrt(a + np.diag(b)) if standardize else np.ones(3)
    truth = oracle.theta(a / scale**2, b / np.outer(scale, scale))
    limits = np.concatenate([ub.fit(x, codes, **options).conf_int() for x in np.split(data, 30)])
    covered = coverage(limits, truth)
    assert covered.min() >= 0.92
    assert covered.max() <= 0.975
    if design == "t(10)":
        assert coverage(ub.fit(data, codes).conf_int(), truth).min() < 0.92


def test_summary(backend):
    names = np.array(["<b>", "=x", "y", "z"])[CODES]
    summary = ub.fit(backend(X), names).summary(fdr=0.2)
    frame = summary.to_frame()
    assert frame.iloc[[0, 4, 5, -1], :3].to_numpy().tolist() == [
        ["a", "<b>", "<b>"],
        ["b", "<b>", "<b>"],
        ["b", "<b>", "=x"],
        ["b", "z", "z"],
    ]
    links = frame[frame.community_1 != frame.community_2].sort_values("p_value")
    stepped = np.minimum.accumulate((links.p_value * 6 / np.arange(1, 7))[::-1])[::-1]
    np.testing.assert_allclose(links.q_value, stepped)
    assert (links.sign != "0").tolist() == (stepped <= 0.2).tolist()
    assert summary.sign_table()[3, 0] == frame.sign[7]
    assert "<b>" not in summary._repr_html_()
    assert "&lt;b&gt;" in summary._repr_html_()


def test_a_long_summary_is_shortened():
    summary = ub.fit(np.random.default_rng(0).normal(size=(9, 200)), np.arange(200) // 2).summary()
    assert "40 of 5,150 rows shown" in str(summary)
    assert len(str(summary).splitlines()) < 50
    assert len(summary.to_frame()) == 5150


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: ub.fit(X, CODES).conf_int(95), "between 0 and 1"),
        (lambda: ub.fit(X, CODES, robust=True).conf_int(exact=True), "assumes normal"),
        (lambda: ub.fit(X, CODES, standardize=True).conf_int(exact=True), "covariance scale"),
        (lambda: ub.fit(X, CODES, standardize=True).precision(unbiased=True), "covariance scale"),
        (lambda: ub.fit(X, CODES, missing="pairwise").log_likelihood(), "complete data"),
        (lambda: ub.fit(X, CODES).contrast([1, 2]), "q = 14"),
        (lambda: ub.fit(X[:2], CODES).p_values(), "at least 3 rows"),
        (lambda: ub.fit(np.stack([X, X]), CODES).summary(), "batch"),
        (lambda: ub.fit_shrunk(X, CODES).summary().sign_table(), "no tests"),
    ],
)
def test_refusals(action, message):
    with pytest.raises(ValueError, match=message):
        action()
