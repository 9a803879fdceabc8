"""Errors and permutations for rows that depend on each other, and the caution that names them."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
import statsmodels.api as sm

import ubcov_accel as ub
from tests import oracle

SIZES = [4, 1, 3]
CODES = oracle.shuffled_codes(SIZES)
A, B = oracle.random_parameters(SIZES)
RNG = np.random.default_rng(0)
DONORS = RNG.permutation(np.repeat(np.arange(30), RNG.integers(1, 6, 30)))
N = len(DONORS)
X = oracle.draw(A, B, CODES, 30, 1)[DONORS] + oracle.draw(A, B, CODES, N, 2) + 5
MEANS = (CODES[:, None] == np.arange(3)) / SIZES


def averages(S):
    return oracle.theta(*oracle.block_averages(S, CODES))


def clustered_mean(values, clusters):
    model = sm.OLS(values, np.ones(len(values)))
    return model.fit(cov_type="cluster", cov_kwds={"groups": clusters})


def test_a_fit_has_statsmodels_errors_of_the_rows_contributions(backend):
    rows = np.array([averages(np.outer(x, x)) for x in X - X.mean(axis=0)]) * N / (N - 1)
    fit = ub.fit(backend(X), CODES, clusters=DONORS)
    assert (fit.robust, fit.n_clusters) == (True, 30)
    backend.assert_close(fit.theta, rows.mean(axis=0))
    errors = np.array([clustered_mean(x, DONORS).bse[0] for x in rows.T])
    np.testing.assert_allclose(oracle.theta(*map(backend.host, fit.stderr())), errors, atol=1e-12)
    np.testing.assert_allclose(backend.host(fit.vcov()).diagonal(), errors**2, atol=1e-12)
    weights = np.arange(9.0)
    expected = clustered_mean(rows @ weights, DONORS).bse[0]
    backend.assert_close(fit.contrast(backend(weights)).stderr, expected)


def test_errors_of_correlations_against_leaving_out_clusters():
    donors = np.arange(900) // 3
    data = oracle.draw(A, B, CODES, 300, 1)[donors] + oracle.draw(A, B, CODES, 900, 2)
    without = np.array([averages(np.corrcoef(data[donors != g].T)) for g in range(300)])
    errors = oracle.theta(*ub.fit(data, CODES, standardize=True, clusters=donors).stderr())
    # The jackknife and the delta method differ by a few times 1 / 300.
    np.testing.assert_allclose(errors, np.sqrt(299 * without.var(axis=0)), rtol=0.02, atol=1e-12)


def test_clusters_are_matched_by_name_saved_and_traced(tmp_path):
    expected = ub.fit(X, CODES, clusters=DONORS).conf_int(corrected=True)
    names = [f"s{i}" for i in range(N)]
    fit = ub.fit(pd.DataFrame(X, names), CODES, clusters=pd.Series(DONORS, names).astype(str)[::-1])
    ub.save(tmp_path / "fit.npz", fit)
    np.testing.assert_allclose(ub.load(tmp_path / "fit.npz").conf_int(corrected=True), expected)
    for long_ids in DONORS + 2**60, (DONORS + 2**60).tolist():
        assert ub.fit(X, CODES, clusters=long_ids).n_clusters == 30
    traced = jax.jit(lambda X: ub.fit(X, CODES, clusters=DONORS).conf_int(corrected=True))
    np.testing.assert_allclose(traced(X), expected)
    for others in [X[:20], X[20:]], np.stack([X, X]):
        limits = ub.fit(others, CODES, clusters=DONORS).conf_int(corrected=True)
        np.testing.assert_allclose(limits, np.broadcast_to(expected, limits.shape))


@pytest.mark.parametrize("trait", [RNG.normal(size=30)[DONORS], RNG.normal(size=N)])
def test_slopes_have_statsmodels_errors(trait):
    age = RNG.normal(size=N)
    table = ub.associate(X, CODES, trait, covariates=age, clusters=DONORS).to_frame()
    for k, score in enumerate((X @ MEANS).T):
        model = sm.OLS(score, np.column_stack([trait, age, np.ones(N)]))
        fit = model.fit(cov_type="cluster-crv3", cov_kwds={"groups": DONORS})
        assert table.slope[k] == pytest.approx(fit.params[0])
        assert table.stderr[k] == pytest.approx(fit.bse[0])


def test_a_paired_trait_has_the_paired_t_test():
    data = X[:40] + 3 * np.repeat(X[40:60], 2, axis=0)
    table = ub.associate(data, CODES, np.arange(40) % 2, clusters=np.arange(40) // 2).to_frame()
    scores = data @ MEANS
    expected = scipy.stats.ttest_rel(scores[1::2], scores[::2]).pvalue
    np.testing.assert_allclose(table.p_value, expected)


def pseudo_values(rows):
    without = np.array([averages(np.cov(np.delete(rows, i, 0).T)) for i in range(len(rows))])
    return len(rows) * averages(np.cov(rows.T)) - (len(rows) - 1) * without


def test_duplicates_count_once_in_a_comparison(quick_backend):
    groups, twice = np.arange(40) < 16, np.arange(80) // 2
    table = ub.compare(quick_backend(X[twice]), CODES, groups[twice], clusters=twice).to_frame()
    sides = (np.delete(pseudo_values(X[:40][x]), 1, axis=1) for x in (groups, ~groups))
    welch = scipy.stats.ttest_ind(*sides, equal_var=False).confidence_interval()
    np.testing.assert_allclose(table.drop(1)[["lower", "upper"]], np.transpose(welch))


def test_a_paired_comparison_swaps_within_subjects(quick_backend):
    before, after = X[:10], 1.5 * X[:10] + X[10:20]
    changes = np.delete(pseudo_values(after) - pseudo_values(before), 1, axis=1)
    data, groups = quick_backend(np.vstack([before, after])), np.arange(20) // 10
    table = ub.compare(data, CODES, groups, clusters=np.arange(20) % 10).to_frame().drop(1)
    limits = scipy.stats.ttest_1samp(changes, 0).confidence_interval()
    np.testing.assert_allclose(table[["lower", "upper"]], np.transpose(limits))
    signs = np.array(list(itertools.product([1, -1], repeat=10)))[..., None]
    t = abs(scipy.stats.ttest_1samp(signs * changes, 0, axis=1).statistic)
    tolerance = 4 * np.sqrt(0.25 / 9999)
    np.testing.assert_allclose(table.p_value, (t >= t[0] - 1e-9).mean(axis=0), atol=tolerance)


def test_a_comparison_of_many_uneven_clusters_has_statsmodels_errors():
    donors = np.repeat(np.arange(400), RNG.integers(1, 6, 400))
    data = oracle.draw(A, B, CODES, 400, 1)[donors] + oracle.draw(A, B, CODES, len(donors), 2)
    groups = np.where(donors < 200, donors, RNG.integers(2, size=len(donors))) % 2
    centred = data - np.array([data[groups == g].mean(axis=0) for g in (0, 1)])[groups]
    rows = np.delete([averages(np.outer(x, x)) for x in centred], 1, axis=1)
    models = (sm.OLS(x, sm.add_constant(groups)) for x in rows.T)
    errors = [x.fit(cov_type="cluster", cov_kwds={"groups": donors}).bse[1] for x in models]
    table = ub.compare(data, CODES, groups, clusters=donors, permutations=9).to_frame()
    # The corrections for few clusters differ by a few times 1 / 300.
    np.testing.assert_allclose(table.stderr.drop(1), errors, rtol=0.02)


@pytest.mark.parametrize(
    ("clusters", "message"),
    [
        (DONORS % 2, "fewer than 3 clusters"),
        (DONORS[:9], "9 rows"),
        (np.where(np.arange(N) == 7, np.nan, DONORS), "no label for the samples 7"),
        (np.ones((N, 2)), "2 columns"),
    ],
)
def test_refusals(clusters, message):
    for function, others in (ub.fit, ()), (ub.compare, [DONORS % 2]), (ub.associate, [X[:, 0]]):
        with pytest.raises(ub.UBError, match=message):
            function(X, CODES, *others, clusters=clusters)


def cautions(data, **options):
    fit, n = ub.fit(data, CODES, robust=True, **options), len(data)
    groups, trait = np.arange(n) < n / 2, np.sin(np.arange(n))
    return [
        fit.summary().cautions,
        ub.diagnose(fit, data).cautions,
        ub.compare(data, CODES, groups, permutations=1, **options).summary().cautions,
        ub.associate(data, CODES, trait, **options).summary().cautions,
    ]


def test_correlated_neighbours_draw_a_caution_until_they_are_clusters():
    series = scipy.signal.lfilter([1], [1, -0.6], oracle.draw(A, B, CODES, 1200), axis=0)
    for data, length in (series, 60), (np.repeat(X[:40], 2, axis=0), 2):
        assert all("clusters=" in x["dependent"] for x in cautions(data))
        runs = np.arange(len(data)) // length
        assert not any("dependent" in x for x in cautions(data, clusters=runs))
    assert all("larger" in x["dependent"] for x in cautions(series, clusters=np.arange(1200) // 3))


@pytest.mark.parametrize("shift", [0, 5])  # the second has cases, and then controls
def test_independent_rows_seldom_draw_it(shift):
    tables = oracle.draw(A, B, CODES, 300 * 50).reshape(300, 50, -1)
    tables = (
        tables / np.sqrt(RNG.chisquare(4, (300, 50, 1))) + shift * (np.arange(50) < 20)[:, None]
    )
    found = ["dependent" in ub.fit(x, CODES, robust=True).summary().cautions for x in tables]
    assert np.mean(found) <= 0.004 + 3 * np.sqrt(0.004 / 300)
