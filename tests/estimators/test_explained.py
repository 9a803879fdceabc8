"""What the covariates explain wholly is exactly 0, and is named."""

import warnings

import jax
import numpy as np
import pytest

import ubcov_accel as ub

RNG = np.random.default_rng(0)
C, CODES = RNG.normal(50, 10, size=(40, 2)), np.arange(9) // 3
NOISE = RNG.normal(size=(40, 9)) + RNG.normal(size=(40, 1))
X = np.column_stack([NOISE[:, :6], 7 + C @ RNG.normal(size=(2, 3))])
ZEROED = np.where(CODES == 2, 0, NOISE)
NAMED = "explain these features wholly, so they count as constant: 6, 7, 8"


def residuals(Y):
    design = np.column_stack([np.ones(40), C])
    return Y - design @ np.linalg.lstsq(design, Y)[0]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("options", [{}, {"robust": True}, {"missing": "pairwise"}])
def test_fits_are_those_of_constant_features(quick_backend, dtype, options):
    data = X.astype(dtype)
    if "missing" in options:
        data[[1, 5, 9], [0, 6, 7]] = np.nan
    with pytest.warns(UserWarning, match=NAMED):
        fit = ub.fit(quick_backend(data), CODES, covariates=C, **options)
    assert not quick_backend.host(fit.covariance.b)[2].any()
    assert (fit.to_frame().query("community_2 == 2")["p_value"] == 1).all()


@pytest.mark.filterwarnings("ignore:The .*covariates explain")
def test_the_questions_that_follow():
    scores = ub.scores(X, CODES, covariates=C)
    np.testing.assert_allclose(scores, residuals(ZEROED).reshape(40, 3, 3).mean(axis=2), atol=1e-12)
    assert not scores[:, 2].any()
    assert not ub.membership(X, CODES, covariates=C)[6:].any()
    fit = ub.fit(X, CODES, covariates=C)
    assert fit.error_factor(X) is None
    assert not ub.diagnose(fit, X).quantiles[:, 2].any()
    table = ub.compare(X, CODES, [0, 1] * 20, covariates=C, permutations=19).to_frame()
    assert (table.query("community_2 == 2")["p_value"] == 1).all()
    assert (ub.detect(X, covariates=C).codes[6:] > 0).all()


def test_standardising_is_refused_with_the_cause():
    for call in [
        lambda: ub.fit(X, CODES, covariates=C, standardize=True),
        lambda: ub.fit(X, CODES, covariates=C, standardize=True, missing="pairwise"),
        lambda: ub.fit_refined(X, CODES, covariates=C),
    ]:
        cause = "feature 6 once adjusted, because the covariates explain it wholly"
        with warnings.catch_warnings(action="ignore"), pytest.raises(ub.UBError, match=cause):
            call()


def test_under_jit():
    b = jax.jit(lambda X, C: ub.fit(X, CODES, covariates=C).covariance.b)(X, C)
    assert not b[2].any()
    assert b[:2, :2].all()


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"missing": "pairwise"}])
def test_adjusting_for_a_communitys_total(options):
    data = (100 + NOISE).astype(np.float32)
    total = (100 + NOISE)[:, :3].sum(axis=1)
    with pytest.warns(UserWarning, match="communities are 0 once adjusted.*: 0"):
        fit = ub.fit(data, CODES, covariates=total, **options)
    links = fit.to_frame().query("community_1 == 0 and community_2 != 0")
    assert links["estimate"].tolist() == [0, 0]
    assert links["p_value"].tolist() == [1, 1]


def test_small_residuals_and_coarse_values_are_kept():
    with warnings.catch_warnings(action="error"):
        for data in 1e8 * C[:, :1] + NOISE, (1e7 + 2 * NOISE).astype(np.float32):
            expected = residuals(data - data[0].astype(float)).reshape(40, 3, 3).mean(axis=2)
            np.testing.assert_allclose(ub.scores(data, CODES, covariates=C), expected, atol=1e-4)


def test_a_rounded_mean_of_many_features():
    data = (25 + RNG.normal(size=(40, 600)) / 2 + NOISE[:, :1] / 2).astype(np.float32)
    with pytest.warns(UserWarning, match="communities are 0 once adjusted.*: 0. "):
        fit = ub.fit(data, np.arange(600) // 500, covariates=data[:, :500].mean(axis=1) * 1.0)
    assert fit.covariance.b[0, 1] == 0


def test_a_feature_that_is_explained_only_in_its_first_rows_is_kept():
    batch, data = np.arange(40) // 20, NOISE.copy()
    data[:20, 0] = 5
    expected = data - data.reshape(2, 20, 9).mean(axis=1)[batch]
    with warnings.catch_warnings(action="error"):
        for scores in ub.scores, jax.jit(ub.scores, static_argnums=1):
            found = scores(data, tuple(range(9)), covariates=batch * 1.0)
            np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_stream():
    with pytest.warns(UserWarning, match=NAMED):
        assert not ub.fit([X[:3], X[3:]], CODES, covariates=C).covariance.b[2].any()
