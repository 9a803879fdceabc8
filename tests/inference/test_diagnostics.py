import numpy as np
import pytest
import scipy.sparse

import ubcov_accel as ub
from tests import oracle
from tests.backends import NUMPY
from ubcov_accel._inference import sample_covariance

SIZES = [150, 1, 2, 120, 2]
CODES = oracle.shuffled_codes(SIZES)
A, B = oracle.random_parameters(SIZES)
X = oracle.draw(A, B, CODES, 300) + 7
OFF = ~np.eye(len(CODES), dtype=bool)


def check(backend, result, S):
    residual = S - oracle.dense(*oracle.block_averages(S, CODES), CODES)
    backend.assert_close(result.explained, 1 - (residual[OFF] ** 2).sum() / (S[OFF] ** 2).sum())
    quantiles, sd = np.full((5, 5, 5), np.nan), np.full((5, 5), np.nan)
    for k, l in np.ndindex(5, 5):
        block = np.outer(k == CODES, l == CODES)
        if (entries := S[np.triu(block | block.T, 1)]).size:
            quantiles[:, k, l], sd[k, l] = np.percentile(entries, range(0, 101, 25)), entries.std()
    backend.assert_close(result.quantiles, quantiles)
    backend.assert_close(result.sd, sd)


@pytest.mark.parametrize(("n", "standardize"), [(300, False), (20, True)])
def test_from_data(backend, n, standardize, monkeypatch):
    monkeypatch.setattr(sample_covariance, "TILE_ELEMENTS", 1)
    fit = ub.fit(backend(X[:n]), CODES, standardize=standardize)
    S = (np.corrcoef if standardize else np.cov)(X[:n].T)
    check(backend, ub.diagnose(fit, backend(X[:n])), S)


def test_from_a_matrix(backend):
    S = np.cov(X.T)
    check(backend, ub.diagnose(ub.fit_covariance(backend(S), CODES, n=300), backend(S)), S)


@pytest.mark.parametrize("standardize", [False, True])
def test_the_share_expected_of_uniform_blocks(standardize):
    def unexplained(data):
        result = ub.diagnose(ub.fit(data, CODES, standardize=standardize), data)
        return (1 - result.explained) / (1 - result.explained_if_uniform)

    ratios = [unexplained(oracle.draw(A, B, CODES, 200, seed)) for seed in range(20)]
    # The expectation is first order in 1/n.
    assert abs(np.mean(ratios) - 1) < 4 * np.std(ratios) / np.sqrt(20) + 2 / 200
    hidden = np.random.default_rng(1).normal(size=(300, 1)) * (np.arange(275) % 2)
    assert unexplained(X + hidden) > 3


def test_the_spread_of_many_features_is_sampled():
    m = ub.UBMatrix([1.0, 1.0], [[2.0, 1.0], [1.0, 2.0]], ub.Partition.from_sizes([60_000, 10]))
    data = m.sample(10)
    fit = ub.fit(data, m.partition)
    result = ub.diagnose(fit, data)
    assert 3600 < result.n_features_used <= 4096
    links = np.cov(data[:, :3000].T, data[:, -10:].T)[:3000, 3000:]
    assert result.quantiles[2, 0, 1] == pytest.approx(np.median(links), abs=0.1 * links.std())


def test_refusals():
    fit = ub.fit(X, CODES)
    with pytest.raises(ValueError, match="300 rows"):
        ub.diagnose(fit, X[:9])
    with pytest.raises(ValueError, match="not those that were fitted"):
        ub.diagnose(ub.fit(10 * (X - 7), CODES), X - 7)
    with pytest.raises(TypeError, match="plain fit"):
        ub.diagnose(ub.fit_shrunk(X, CODES), X)
    with pytest.raises(ValueError, match="complete"):
        ub.diagnose(ub.fit_covariance(np.cov(X.T), CODES, 300, missing="pairwise"), np.cov(X.T))


def test_signs_covariates_and_sparse_data(quick_backend):
    rng = np.random.default_rng(0)
    signs, design = rng.choice([-1, 1], 275), np.column_stack([np.ones(300), rng.normal(size=300)])
    part, data = ub.Partition.from_labels(CODES, signs=signs), X + 100 * design[:, 1:]
    residuals = data - design @ np.linalg.lstsq(design, data)[0]
    S, given = residuals.T @ residuals / 298, quick_backend(data * signs)
    check(quick_backend, ub.diagnose(ub.fit(given, part, covariates=design[:, 1]), given), S)
    given = quick_backend(S * np.outer(signs, signs))
    check(quick_backend, ub.diagnose(ub.fit_covariance(given, part, 300), given), S)
    given = scipy.sparse.csr_array(X * signs)
    check(NUMPY, ub.diagnose(ub.fit(given, part), given), np.cov(X.T))


@pytest.mark.parametrize("standardize", [False, True])
def test_gaps_change_little(standardize):
    data = X + np.random.default_rng(1).normal(size=(300, 1)) * (np.arange(275) % 2)
    whole = ub.diagnose(ub.fit(data, CODES, standardize=standardize), data)
    data[np.random.default_rng(2).random(X.shape) < 0.1] = np.nan
    result = ub.diagnose(ub.fit(data, CODES, standardize=standardize, missing="pairwise"), data)
    # Zeros in the gaps would shrink the entries by 19%. The gaps add noise of about 1%.
    assert result.explained == pytest.approx(whole.explained, abs=0.03)
    assert result.quantiles[2, 0, 0] == pytest.approx(whole.quantiles[2, 0, 0], rel=0.04)
    assert "<table>" in result._repr_html_()
