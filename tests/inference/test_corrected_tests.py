"""What `corrected=True` promises beside its error rates, which test_error_rates.py measures."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import ubcov_accel as ub

RNG = np.random.default_rng(0)
CODES = np.arange(60) // 2
FACTORS = RNG.standard_t(5, (40, 30)) + 0.6 * RNG.normal(size=(40, 1))
X = 0.7 * FACTORS[:, CODES] + RNG.normal(size=(40, 60))
LINKS = "community_1 != community_2"


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("options", [{}, {"robust": True}, {"clusters": np.arange(40) // 2}])
def test_an_interval_excludes_0_where_its_p_value_is_small(standardize, options):
    fit = ub.fit(X, CODES, standardize=standardize, **options)
    for level in 0.8, 0.95:
        table = fit.summary(level, corrected=True).to_frame()
        np.testing.assert_allclose(table[["lower", "upper"]], fit.conf_int(level, corrected=True))
        np.testing.assert_allclose(table.p_value, fit.p_values(corrected=True))
        b = table.query("parameter == 'b'")
        assert 0.05 < (small := b.p_value < 1 - level).mean() < 0.95
        assert small.equals((b.lower > 0) | (b.upper < 0))


def test_a_link_is_never_bolder_than_pearsons_test():
    means = X.reshape(40, 30, 2).mean(axis=2).T
    first, second = np.triu_indices(30, 1)
    pearson = scipy.stats.pearsonr(means[first], means[second], axis=1).pvalue
    found = ub.fit(X, CODES, robust=True).summary(corrected=True).to_frame().query(LINKS).p_value
    assert (found >= pearson * (1 - 1e-9)).all()
    assert 0.2 < np.isclose(found, pearson).mean() < 0.8


def test_the_textbook_sandwich_says_where_it_fails():
    rare = RNG.binomial(2, 0.02, (1000, 30))[:, CODES] + RNG.binomial(1, 0.002, (1000, 60))
    for data, cause in (rare, "rare"), (X, "few rows"):
        fit = ub.fit(data, CODES, robust=True)
        assert cause in fit.summary().cautions["uncorrected"]
        assert "uncorrected" not in fit.summary(corrected=True).cautions
    assert not ub.fit(RNG.normal(size=(1000, 60)), CODES, robust=True).summary().cautions


@pytest.mark.parametrize("corrected", [False, True])
def test_the_room_is_filled_with_the_best_links(corrected):
    fit, options = ub.fit(X, CODES, robust=True), {"fdr": 0.05, "corrected": corrected}
    whole = fit.summary(**options).to_frame().query(LINKS)
    summary = fit.summary(max_rows=100, **options)
    expected = whole.nsmallest(100 - 60, "p_value").sort_index()
    shown = summary.to_frame().query(LINKS)
    pd.testing.assert_frame_equal(shown.reset_index(drop=True), expected.reset_index(drop=True))
    assert "q_value of an a or an own b is its p-value" in str(summary)


def test_most_of_the_sandwichs_links_in_leukaemia_are_kept(paper_data):
    data, labels = (
        pd.read_csv(paper_data / "real" / f"leukaemia{name}", index_col=0)
        for name in (".csv.gz", "_wgcna.csv")
    )
    fit = ub.fit(data.T, labels.module, robust=True)
    textbook, corrected = (
        fit.summary(fdr=0.05, corrected=x).to_frame().query(LINKS).q_value <= 0.05
        for x in (False, True)
    )
    assert corrected[textbook].mean() >= 0.9
