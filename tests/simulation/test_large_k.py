"""Studies of sparse and low-rank truths, which hold no K×K array."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse

import ubcov_accel as ub
from bench.harness import peak_memory
from tests import oracle
from tests.forms import CODES, FORMS
from ubcov_accel._matrix import sparse as sparse_core
from ubcov_accel._simulation import matrix_free, truth

ESTIMATORS = {
    "plain": ub.fit,
    "shrunk": partial(ub.fit_shrunk, shrinkage=0.5),
    "thresholded": partial(ub.fit_thresholded, threshold=0.2, rule="soft"),
}


@pytest.fixture
def _small_is_large(monkeypatch):
    monkeypatch.setattr(truth, "LARGE_K", 4)
    monkeypatch.setattr(matrix_free, "TILE_ELEMENTS", 60)  # bands of five rows


@pytest.mark.usefixtures("_small_is_large")
@pytest.mark.parametrize("form", ["low-rank", "sparse"])
@pytest.mark.parametrize(("name", "n"), [*((name, 9) for name in ESTIMATORS), ("plain", 30)])
def test_the_losses_are_the_dense_ones(quick_backend, form, name, n):
    (m, D), fits = FORMS[form](quick_backend, (), 0), []

    def statistic(fit):
        fits.append(quick_backend.host(fit.covariance.to_dense()))
        return {"n": fit.n}

    study = ub.simulate(m, n, 2, estimator=ESTIMATORS[name], draw="statistics", statistic=statistic)
    assert study.bias is None
    pairs = [(study.covariance_loss, np.array(fits) - D)]
    if (name, n) == ("plain", 9):
        assert study.precision_loss is None
    else:
        pairs.append((study.precision_loss, np.linalg.inv(fits) - np.linalg.inv(D)))
    for loss, gaps in pairs:
        for found, kind in zip(loss, ("fro", 2), strict=True):
            quick_backend.assert_close(found, np.linalg.norm(gaps, kind, (1, 2)).mean(), 1e-8)


@pytest.mark.usefixtures("_small_is_large")
def test_a_sparse_truth_needs_no_factor(quick_backend, monkeypatch):
    monkeypatch.setattr(sparse_core, "factorize", lambda *_: None)
    m, D = FORMS["sparse"](quick_backend, (), 0)
    drawn = truth.drawable(m)
    monkeypatch.setattr(sparse_core.SparseCore, "color", None)
    root = quick_backend.host(drawn._color(quick_backend(np.eye(len(D)))))
    np.testing.assert_allclose(root.T @ root, D, atol=1e-12)


@pytest.mark.usefixtures("_small_is_large")
@pytest.mark.parametrize("draw", ["statistics", "data"])
def test_the_draws_are_of_the_truth(draw):
    m, D = FORMS["sparse"](np.asarray, (), 0)
    options = {"draw": draw, "losses": False, "statistic": lambda fit: {"theta": fit.theta}}
    study = ub.simulate(m, 50, 200, **options)
    gaps = study.statistics["theta"] - oracle.theta(*oracle.block_averages(D, CODES))
    assert np.all(abs(gaps) <= 4.5 * study.statistics_mc_error["theta"] + 1e-12)


@pytest.mark.usefixtures("_small_is_large")
def test_a_released_call_keeps_its_figures_and_its_draws():
    m, _ = FORMS["low-rank"](np.asarray, (), 0)
    dense = ub.UBMatrix(m.a, m.b, m.partition)
    np.testing.assert_allclose(ub.simulate(m, 9, 5).bias, ub.simulate(dense, 9, 5).bias, atol=1e-12)


@pytest.mark.parametrize("form", ["low-rank", "banded", "random"])
def test_memory_is_far_below_one_core(form):
    K, rng = 6000, np.random.default_rng(0)
    part, ones = ub.Partition.from_sizes([3] * K), np.ones(K)
    if form == "low-rank":
        m = ub.UBMatrix.from_factors(ones, ones, rng.normal(size=(K, 3)), part)
    else:
        links = sparse.random_array((K, K), density=8 / K, rng=rng)
        links = 0.04 * (links if form == "random" else sparse.eye_array(K, k=1))
        m = ub.UBMatrix(ones, links + links.T + sparse.eye_array(K), part)
    losses = True if form == "low-rank" else ["frobenius", "spectral"]
    run = partial(ub.simulate, m, 10, 2, estimator=ub.fit_shrunk, draw="statistics", losses=losses)
    assert peak_memory(run) < 8 * K * K / 10


def test_parameters_that_cannot_fit_are_left_out_with_a_note():
    ones = np.ones(K := 200_000)  # their figures would take 13 TB
    m = ub.UBMatrix.from_factors(ones, ones, ones[:, None], ub.Partition.from_sizes([2] * K))
    study = ub.simulate(m, 5, 2, losses=False)
    assert study.bias is None
    assert "No figures for each parameter" in study.notes[0]
    with pytest.raises(MemoryError, match="parameters=False"):
        ub.simulate(m, 5, 2, parameters=True)
