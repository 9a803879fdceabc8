import numpy as np
import pytest

import ubcov_accel as ub
from tests import oracle
from ubcov_accel._inference import spread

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
    monkeypatch.setattr(spread, "TILE_ELEMENTS", 1)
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
