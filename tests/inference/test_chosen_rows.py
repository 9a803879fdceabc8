import tracemalloc

import numpy as np
import pytest

import ubcov_accel as ub
from tests import oracle

SIZES = [4, 1, 2, 6, 3, 2, 2, 5]
CODES = oracle.shuffled_codes(SIZES)
X = oracle.draw(*oracle.random_parameters(SIZES), CODES, 30) + 5
LINKS = [(3, 0), (1, 7), (0, 3), (2, 2)]
FIRST, SECOND = np.triu_indices(8)
KEPT = np.append(np.ones(8, bool), (FIRST == SECOND) | np.isin(8 * FIRST + SECOND, [3, 15]))


@pytest.mark.parametrize("n", [30, 6])
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("options", [{}, {"robust": True}, {"missing": "pairwise"}])
def test_chosen_rows_are_those_of_the_whole(quick_backend, n, standardize, options):
    fit = ub.fit(quick_backend(X[:n]), CODES, standardize=standardize, **options)
    table, host = fit.summary(links=LINKS).columns, quick_backend.host
    whole = {
        "estimate": host(fit.theta),
        "stderr": oracle.theta(*map(host, fit.stderr())),
        "lower": host(fit.conf_int())[:, 0],
        "p_value": host(fit.p_values()),
    }
    for name, values in whole.items():
        np.testing.assert_allclose(table[name], values[KEPT], atol=1e-12)
    assert table["community_2"][8:11].tolist() == [0, 3, 1]


def test_regularised_fits():
    for fit in ub.fit_shrunk(X[:6], CODES), ub.fit_thresholded(X, CODES, threshold=0.2):
        shown = fit.summary(links=LINKS).columns["estimate"]
        np.testing.assert_allclose(shown, fit.theta[KEPT], atol=1e-12)
    table = fit.summary(max_rows=19).to_frame().query("community_1 != community_2")
    largest = np.sort(np.abs(np.triu(fit.covariance.b, 1)).ravel())[-3:]
    np.testing.assert_allclose(np.sort(table.estimate.abs()), largest)


@pytest.mark.parametrize("robust", [False, True])
def test_nothing_is_square_at_large_k(robust):
    data = np.random.default_rng(0).normal(size=(12, 20_006))
    fit = ub.fit(data, ub.Partition.from_sizes([2, 2, 2], singletons=20_000), robust=robust)
    scattered = [(k, 7 * k + 1) for k in range(2000)]
    tracemalloc.start()
    short, table = fit.summary(max_rows=50_000), fit.summary(links=scattered).to_frame()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2  # an eighth of one K×K array
    assert len(short.columns["sign"]) == 2 * 20_003 + 3
    row = table.query("community_1 == 10 and community_2 == 71")
    assert row.estimate.item() == pytest.approx(np.cov(data[:, 13], data[:, 74])[0, 1])


def test_refusals():
    fit = ub.fit(X, CODES)
    for links in [(0, 9)], [0, 1], ["01"]:
        with pytest.raises(ub.UBError, match="not a pair of communities"):
            fit.summary(links=links)
    with pytest.raises(ValueError, match="leaves out"):
        fit.summary(links=[]).sign_table()
