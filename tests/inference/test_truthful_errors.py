import numpy as np
import pandas as pd
import pytest

import ubcov_accel as ub
from tests import oracle

CODES = np.arange(60) // 20
A, B = np.ones(3), np.eye(3) + 0.5


def uneven(n, seed=0):
    """Normal rows with a second factor in every community, which the blocks do not describe."""
    hidden = np.random.default_rng(seed + 10_000).normal(size=(n, 1))
    return oracle.draw(A, B, CODES, n, seed) + 1.5 * hidden * (-1.0) ** np.arange(60)


def test_the_factor_is_that_of_the_robust_fit(quick_backend):
    X = quick_backend(uneven(200))
    fit, host = ub.fit(X, CODES), quick_backend.host
    factor = np.median(host(ub.fit(X, CODES, robust=True).stderr().a) / host(fit.stderr().a))
    assert fit.error_factor(X) == pytest.approx(factor)
    assert f"about {factor:.1f} times as large. Fit with robust=True" in str(ub.diagnose(fit, X))


def test_the_notice_is_rare_under_the_model():
    count, codes = 300, np.repeat(range(4), [2, 3, 10, 1])
    a, b = oracle.random_parameters([2, 3, 10, 1])
    samples = (oracle.draw(a, b, codes, (20, 100, 500)[i % 3], i) for i in range(count))
    assert sum(ub.fit(X, codes).error_factor(X) is not None for X in samples) < 0.05 * count


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"missing": "pairwise"}])
def test_the_sample_that_dominates_is_named(options):
    X = pd.DataFrame(oracle.draw(A, B, CODES, 100), index=[f"s{i}" for i in range(100)])
    X.iloc[7, 20:40] += 8 * (-1.0) ** np.arange(20)
    fit = ub.fit(X, CODES, **options)
    (row,) = fit.dominant_samples(X).to_frame().itertuples(index=False)
    assert row[:3] == ("s7", "a", 1)
    without = ub.fit(X.drop("s7"), CODES).covariance.a[1]
    assert row.effect == pytest.approx(fit.covariance.a[1] - without, rel=0.02)  # to order 1/n
    assert "'s7'" in str(fit.summary() if options else ub.diagnose(fit, X))


def test_no_p_value_is_printed_for_a():
    summary = ub.fit(uneven(50), CODES).summary(fdr=0.1)
    assert [len(line.split()) for line in str(summary).splitlines()[2:7]] == [7, 7, 7, 10, 10]
    assert summary.to_frame().p_value[0] == 0


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("robust", [False, True])
def test_corrected_intervals_stay_in_range(quick_backend, robust, standardize):
    codes = np.array([0, 0, 1, 1, 2])
    X = oracle.draw(np.array([0.1, 1, 0]), np.ones((3, 3)) + np.eye(3), codes, 5 * 40)
    fit = ub.fit(quick_backend(X.reshape(40, 5, 5)), codes, robust=robust, standardize=standardize)
    wald, limits = (quick_backend.host(fit.conf_int(corrected=x)) for x in (False, True))
    theta = quick_backend.host(fit.theta)
    assert wald[:, :2].min() < 0 < limits[:, [0, 1, 8]].min()
    assert (limits[..., 0] <= theta + 1e-12).all()
    assert (theta <= limits[..., 1] + 1e-12).all()
    if standardize:
        assert abs(limits[:, 3:]).max() <= 1 < abs(wald[:, 3:]).max()


def test_corrected_intervals_are_on_the_log_scale_and_fishers():
    X, z = uneven(80), 1.959963984540054
    fit = ub.fit(X, CODES)
    expected = fit.covariance.a[0] * np.exp(np.array([-z, z]) * np.sqrt(2 / (79 * 19)))
    np.testing.assert_allclose(fit.conf_int(corrected=True)[0], expected)
    pair = X[:, :2] + X[:, 2:3]  # clearly correlated, because a limit near 0 follows the p-value
    r = np.corrcoef(pair.T)[0, 1]
    table = ub.fit(pair, [0, 1], standardize=True).summary(corrected=True).to_frame()
    expected = np.tanh(np.arctanh(r) + np.array([-z, z]) / np.sqrt(79))
    np.testing.assert_allclose(table.loc[3, ["lower", "upper"]].astype(float), expected)


def test_corrected_intervals_cover_on_real_rows(paper_data):
    X = pd.read_csv(paper_data / "real" / "liver_male.csv.gz", index_col=0).dropna(axis=1)
    labels = pd.read_csv(paper_data / "real" / "liver_wgcna.csv", index_col=0).module[X.columns]
    kept = labels[labels.isin(labels.value_counts().index[:6])].index[::12]
    X, labels = X[kept].to_numpy(), labels[kept].tolist()
    truth = ub.fit(X, labels).theta * (len(X) - 1) / len(X)
    rows = X[np.random.default_rng(0).integers(len(X), size=(300, 100))]
    lower, upper = ub.fit(rows, labels, robust=True).conf_int(corrected=True).T
    covered = (truth >= lower.T) & (truth <= upper.T)
    assert covered[:, :6].mean() > 0.93
    assert covered[:, 6:].mean() > 0.93


def test_sandwich_errors_with_many_covariates():
    rng, count, codes = np.random.default_rng(0), 1000, np.array([0, 0, 0, 1, 1])
    X = oracle.draw(np.ones(2), np.eye(2), codes, 100 * count).reshape(count, 100, 5)
    fit = ub.fit(X, codes, robust=True, covariates=rng.normal(size=(100, 40)))
    ratio = (oracle.theta(*fit.stderr()) ** 2).mean(axis=0) / fit.theta.var(axis=0)
    # Without the correction for residuals the ratio would be df / n = 0.59.
    assert np.abs(ratio - 1).max() < 4 * np.sqrt(2 / count)


@pytest.mark.parametrize("standardize", [False, True])
def test_a_sample_alone_in_its_batch_counts_as_absent(quick_backend, standardize):
    X, batch = oracle.draw(A, B, CODES, 80), {"batch": ["x"] * 79 + ["y"]}
    options = {"robust": True, "standardize": standardize}
    fit, without = (
        ub.fit(quick_backend(X), CODES, covariates=batch, **options),
        ub.fit(X[:79], CODES, **options),
    )
    # The two corrections for the df differ by 1 / n².
    quick_backend.assert_close(fit.vcov(), without.vcov(), 2 / 80**2)
    np.testing.assert_allclose(
        quick_backend.host(fit.stderr().a), without.stderr().a, rtol=2 / 80**2
    )


def test_uneven_leverage_raises_no_caution_and_widens_no_comparison():
    codes, batch = np.arange(1000) // 500, {"batch": ["x"] * 59 + ["y"]}
    X, groups = oracle.draw(np.ones(2), np.eye(2), codes, 60), np.arange(60) % 2
    assert not ub.diagnose(ub.fit(X, codes, covariates=batch), X).cautions
    adjusted = ub.compare(X, codes, groups, covariates=batch, permutations=9).to_frame()
    without = ub.compare(X[:59], codes, groups[:59], permutations=9).to_frame()
    np.testing.assert_allclose(adjusted.stderr, without.stderr, rtol=2 / 30**2)


def test_few_normal_rows_seldom_have_a_sample_named():
    tables = oracle.draw(A, B, CODES, 100 * 30).reshape(100, 30, -1)
    named = [ub.fit(X, CODES, robust=True).dominant_samples().columns["sample"] for X in tables]
    assert np.mean([len(x) > 0 for x in named]) < 0.05 + 2 * np.sqrt(0.05 * 0.95 / 100)
