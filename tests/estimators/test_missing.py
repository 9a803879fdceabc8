import numpy as np
import pandas as pd
import pytest

import ubcov_accel as ub
from tests import oracle

SIZES = [4, 1, 2, 6]
CODES = oracle.shuffled_codes(SIZES)
X = oracle.draw(*oracle.random_parameters(SIZES), CODES, 30)
HOLED = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("standardize", [False, True])
def test_complete_data_give_the_robust_fit(backend, center, standardize):
    options = {"center": center, "standardize": standardize}
    fit = ub.fit(backend(X + 3), CODES, missing="pairwise", **options)
    backend.assert_close(fit.conf_int(), ub.fit(X + 3, CODES, robust=True, **options).conf_int())


def test_available_pairs_are_pooled(backend):
    products = HOLED[:, :, None] * HOLED[:, None, :]
    halved_gaps = (HOLED[:, :, None] - HOLED[:, None, :]) ** 2 / 2
    m = ub.fit(backend(HOLED), CODES, center=False, missing="pairwise").covariance
    a, b = backend.host(m.a), backend.host(m.b)
    for k, l in np.ndindex(4, 4):
        block = np.outer(k == CODES, l == CODES) & ~(np.eye(13, dtype=bool) * (SIZES[k] > 1))
        assert b[k, l] == pytest.approx(np.nanmean(products[:, block]))
    pair = np.flatnonzero(CODES == 2)
    assert a[2] == pytest.approx(np.nanmean(halved_gaps[:, pair[0], pair[1]]))


def test_offsets_do_not_matter(backend):
    fit = ub.fit(backend(HOLED + 1e6 * np.arange(13)), CODES, missing="pairwise")
    backend.assert_close(fit.theta, ub.fit(HOLED, CODES, missing="pairwise").theta, 1e-8)
    backend.assert_close(fit.mean, np.nanmean(HOLED, axis=0) + 1e6 * np.arange(13), 1e-15)


def test_unbiased_at_small_n_even_when_b_dwarfs_a():
    a, b = np.array([0.016, 0.2, 0]), np.array([[6.7, -1.7, 1], [-1.7, 5.2, 0], [1, 0, 2]])
    codes, replicates = np.repeat([0, 1, 2], [20, 5, 1]), 3000
    data = oracle.draw(a, b, codes, 40 * replicates).reshape(replicates, 40, 26)
    data[np.random.default_rng(1).random(data.shape) < 0.2] = np.nan
    theta = np.concatenate([ub.fit(x, codes, missing="pairwise").theta for x in np.split(data, 30)])
    bias = theta.mean(axis=0) - oracle.theta(a, b)
    assert (np.abs(bias) <= 4 * theta.std(axis=0) / np.sqrt(replicates)).all()


def test_nullable_columns():
    frame = pd.DataFrame(HOLED).astype("Float64")
    expected = ub.fit(HOLED, CODES, missing="pairwise").theta
    np.testing.assert_allclose(ub.fit(frame, CODES, missing="pairwise").theta, expected)


def test_nan_entries_of_a_matrix_are_skipped(backend):
    S, (j, l, m, _) = np.cov(X.T), np.flatnonzero(CODES == 0)
    S[j, l] = S[l, j] = S[m, m] = S[j, CODES == 3] = S[CODES == 3, j] = np.nan
    fit = ub.fit_covariance(backend(S), CODES, n=30, missing="pairwise")
    backend.assert_close(fit.theta, oracle.theta(*oracle.block_averages(S, CODES)))
    assert "skipped" in str(fit.summary())
    S[np.ix_(CODES == 2, CODES == 3)] = S[np.ix_(CODES == 3, CODES == 2)] = np.nan
    with pytest.raises(ValueError, match="communities 2 and 3"):
        ub.fit_covariance(backend(S), CODES, n=30, missing="pairwise")


def test_refusals():
    with pytest.raises(ValueError, match='missing="pairwise"'):
        ub.fit(HOLED, CODES)
    with pytest.raises(ValueError, match="fewer than two values in feature 5"):
        ub.fit(np.where(np.arange(13) == 5, np.nan, X), CODES, missing="pairwise")
    with pytest.raises(ValueError, match="infinity in feature 5"):
        ub.fit(np.where(np.arange(13) == 5, np.inf, HOLED), CODES, missing="pairwise")
    apart = np.where(np.where(np.arange(30)[:, None] < 15, CODES == 0, CODES == 2), np.nan, X)
    with pytest.raises(ValueError, match="between communities 0 and 2"):
        ub.fit(apart, CODES, missing="pairwise")


def test_a_constant_feature_is_not_standardised():
    constant = np.where(np.arange(13) == 5, 0.1 + 0 * HOLED, HOLED)
    with pytest.raises(ValueError, match="constant in feature 5"):
        ub.fit(constant, CODES, missing="pairwise", standardize=True)


@pytest.mark.parametrize("center", [True, False])
def test_standardising_leaks_no_b_into_a(center):
    codes, replicates = np.arange(20) // 10, 300
    data = oracle.draw(np.full(2, 0.001), np.eye(2), codes, 60 * replicates).reshape(-1, 60, 20)
    options = {"center": center, "standardize": True}
    complete = ub.fit(data, codes, **options).covariance.a
    data[np.random.default_rng(1).random(data.shape) < 0.2] = np.nan
    ratio = ub.fit(data, codes, missing="pairwise", **options).covariance.a / complete
    # Scales taken from different rows would triple a. What remains is of order 1/n.
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / np.sqrt(ratio.size) + 2 / 60
