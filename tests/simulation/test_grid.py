"""`simulate_grid`: its table, its draws, its executors and its plot."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ubcov_accel as ub
from tests.simulation import designs
from tests.simulation.designs import CODES, ESTIMATES, THETA, A, B, M, N, R
from ubcov_accel._backend import progress

KEYS = ["truth", "n", "generator", "estimator", "figure", "entry"]
BOTH = {"plain": ub.fit, "shrunk": partial(ub.fit_shrunk, shrinkage=0.5)}


def test_values_and_paired_differences(quick_backend):
    def spoiling(X, partition):
        S = quick_backend(np.cov(quick_backend.host(X).T))
        X *= 0
        return S

    m, sets = (
        ub.UBMatrix(quick_backend(A), quick_backend(B), CODES),
        map(quick_backend, designs.DATA),
    )
    estimators = {"plain": ub.fit, "sample": spoiling, "again": lambda X, part: ub.fit(X, part)}
    generators = {"replay": lambda m, n, seed: next(sets)}
    table = ub.simulate_grid(m, N, R, estimators=estimators, generators=generators).to_frame()
    rows = table.set_index(["estimator", "figure"]).sort_index().iloc[:, 4:8]
    plain, sample = (
        np.linalg.norm(x - designs.DENSE, axis=(1, 2)) for x in (designs.FITTED, designs.SAMPLE)
    )
    expected = [f(x) for x in (sample, sample - plain) for f in (np.mean, stats.sem)]
    np.testing.assert_allclose(rows.loc["sample", "frobenius"], [expected])
    np.testing.assert_allclose(
        rows.value["plain", "mse"], ((ESTIMATES - THETA) ** 2).mean(0), atol=1e-12
    )
    np.testing.assert_allclose(rows.value["again", "mcsd"], ESTIMATES.std(0, ddof=1), atol=1e-12)
    np.testing.assert_allclose(rows.difference["again", "bias"], 0, atol=1e-12)


@pytest.mark.parametrize(
    ("third", "draw"), [(ub.fit, "statistics"), (lambda *x: ub.fit(*x), "data")]
)
def test_the_fastest_route_that_all_allow(third, draw):
    table = ub.simulate_grid(M, N, 30, estimators=BOTH | {"third": third}).to_frame()
    assert set(table.draw) == {draw}
    bias = table.query("figure == 'bias'").pivot(index="entry", columns="estimator", values="value")
    np.testing.assert_allclose(bias.third, bias.plain, atol=1e-12)
    links = (bias + THETA[:, None]).loc["b[0, 1]"]
    assert links.shrunk == pytest.approx(links.plain / 2)


def test_a_statistic_may_have_the_name_of_a_figure():
    table = ub.simulate_grid(M, N, 5, estimators=BOTH, statistic=lambda x: {"ase": x.theta[..., 0]})
    counts = table.to_frame().figure.value_counts()
    assert (counts["statistic ase"], counts["ase"]) == (2, len(THETA))


def grid(truths=None, n=(N, 20), **options):
    options |= {"estimators": BOTH, "statistic": lambda fit: {"a": fit.covariance.a}}
    table = ub.simulate_grid(truths or {"one": M, "two": M}, n, 20, **options)
    return table.to_frame().set_index(KEYS).sort_index()


def test_a_cell_depends_on_the_seed_and_on_itself():
    whole, normal = grid(), {"other": lambda m, n, seed: m.sample(n, seed), "normal": None}
    others = grid({"new": 2 * M, "two": M}, np.array([20, 7]), generators=normal)
    cell = "two", 20, "normal"
    pd.testing.assert_frame_equal(others.loc[cell], whole.loc[cell], check_exact=True)
    for different in grid(seed=1).loc[cell], whole.loc["one", 20, "normal"]:
        assert (different.value != whole.loc[cell].value)["plain", "frobenius", ""]


def test_executors_give_the_same_table():
    from distributed import Client

    expected, spawn = grid(), multiprocessing.get_context("spawn")
    with (
        ThreadPoolExecutor(2) as threads,
        ProcessPoolExecutor(1, spawn) as processes,
        Client(processes=False, n_workers=1, dashboard_address=None) as client,
    ):
        for executor in threads, processes, client.get_executor():
            pd.testing.assert_frame_equal(grid(executor=executor), expected, check_exact=True)


def test_a_cell_that_fails_stops_no_other():
    estimators = {"plain": ub.fit, "cv": ub.fit_thresholded}
    with pytest.warns(UserWarning, match="n = 3.*'cv': 5 of 5 replicates failed.*at least"):
        table = ub.simulate_grid(M, [3, N], 5, estimators=estimators).to_frame()
    assert table.query("figure == 'failures'").value.tolist() == [0, 1, 0, 0]
    assert table.query("n == 3 and estimator == 'cv'").figure.tolist() == ["failures"]


def test_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    grid()
    assert "Cells" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truths": [M]}, "a dict that names them"),
        ({"truths": {M: M}}, "A name in truths"),
        ({"truths": ub.UBMatrix([A, A], B, CODES)}, "is a batch"),
        ({"n": []}, "n is empty"),
        ({"n": [N, 2.5]}, "integer"),
        ({"estimators": {}}, "is empty"),
        ({"estimators": {"x": None}}, "must be a function"),
        ({"generators": {"x": M.sample}}, r"\(m, n, seed\)"),
        ({"executor": 2}, "Executor"),
        ({"estimators": {"x": ub.fit_refined}, "draw": "statistics"}, "not be exact"),
        ({"folder": __file__}, "Name a folder"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ub.UBError, match=message):
        ub.simulate_grid(**{"truths": M, "n": N} | options)


def test_the_plot_shows_the_table():
    table = ub.simulate_grid({"$a_$": M, ("b", 2): 2 * M}, [20, N], 20, estimators=BOTH)
    rows = table.to_frame().query("figure == 'frobenius' and estimator == 'shrunk'")
    axes = ub.plot_grid(table, "frobenius", difference=True)
    axes[0].figure.canvas.draw()
    drawn = np.concatenate([bars[0].get_xydata()[::-1] for bars in axes[0].containers])
    np.testing.assert_allclose(drawn, rows[["n", "difference"]])
    given = plt.subplots(1, 2)[1]
    ub.plot_grid(table, "bias", "truth", entry="b[0, 1]", axes=given)[0].figure.canvas.draw()
    assert [ax.get_title() for ax in given] == ["n: 20", "n: 12"]
    plt.close("all")
    for options, message in [
        ({"figure": "power"}, "figure must be one of"),
        ({"figure": "bias"}, "entry="),
        ({"figure": "failures", "difference": True}, "no difference"),
    ]:
        with pytest.raises(ub.UBError, match=message):
            ub.plot_grid(table, **options)
