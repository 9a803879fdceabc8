"""Whole fits and studies on the stand-in for CuPy: their values, their launches and their waits."""

# ruff: noqa: F811

import numpy as np
import pytest

import ubcov_accel as ub
from bench.gpu import labels
from tests import oracle
from tests.cuda_harness.stand_in import gpu, ndarray  # noqa: F401
from ubcov_accel._estimators import pair_sweep, threshold_choice

SIZES = [4, 1, 2] * 4
CODES = oracle.shuffled_codes(SIZES)
A, B = oracle.random_parameters(SIZES)


def counts(gpu, function):
    """The launches and waits of a second call. The first sends the partition to the device."""
    function()
    gpu.launches, gpu.synchronisations = [], 0
    function()
    return len(gpu.launches), gpu.synchronisations


@pytest.mark.parametrize("n", [9, 30], ids=["low rank", "dense"])
def test_a_fit_is_the_dense_one(gpu, n):
    X = oracle.draw(A, B, CODES, n)
    expected = oracle.theta(*oracle.block_averages(np.cov(X.T), CODES))
    np.testing.assert_allclose(ub.fit(ndarray(X), CODES).theta.get(), expected, atol=1e-12)
    X[3, 5] = np.nan
    with pytest.raises(ValueError, match="NaN in feature 5, row 3"):
        ub.fit(ndarray(X), CODES)


@pytest.mark.parametrize("K", [1_000, 50_000])
@pytest.mark.parametrize("kind", ["sorted", "shuffled"])
def test_a_fit_takes_20_launches_and_one_wait(gpu, kind, K):
    gpu.executes, part = False, labels(1_000_000, K, kind)
    X = ndarray(np.zeros((200, 1_000_000), np.float32))  # never touched, so it takes no memory
    launches, waits = counts(gpu, lambda: ub.fit(X, part))
    assert "sum_pieces" in gpu.launches
    assert (launches <= 20, waits) == (True, 1)


@pytest.mark.parametrize("rule", ["hard", "soft"])
def test_choosing_a_threshold_takes_2000_launches(gpu, monkeypatch, rule):
    """K = 50,000 in miniature: it and every size of tile or sample are divided by 16."""
    monkeypatch.setattr(threshold_choice, "SAMPLED_COMMUNITIES", 128)
    for module, name in (threshold_choice, "_GPU_SIDE"), (pair_sweep, "GPU_SIDE"):
        monkeypatch.setattr(module, name, getattr(module, name) // 16)
    X, part = np.random.default_rng(0).normal(size=(12, 6250)), labels(6250, 3125, "shuffled")
    fit = ub.fit_thresholded(ndarray(X), part, rule=rule)
    assert len(gpu.launches) <= 2000
    expected = ub.fit_thresholded(X, part, rule=rule)
    np.testing.assert_allclose(fit.risk.get(), expected.risk, rtol=1e-9)
    assert float(fit.threshold) == pytest.approx(expected.threshold)


@pytest.mark.parametrize("generator", [None, "own"])
def test_a_study_from_data_fits_its_replicates_together(gpu, generator):
    m, host = ub.UBMatrix(ndarray(A), ndarray(B), CODES), ub.UBMatrix(A, B, CODES)
    sets = map(ndarray, host.sample(30 * 20).reshape(30, 20, -1))
    options = {"generator": generator and (lambda n, seed: next(sets)), "estimator": ub.fit}
    study = ub.simulate(m, 20, 30, **options)
    assert gpu.launches.count("sum_pieces") <= 3  # one draw, one read of the data, and their mean
    expected = ub.simulate(host, 20, 30, estimator=lambda X, part: ub.fit(X, part))
    np.testing.assert_allclose(study.mcsd.get(), expected.mcsd, atol=1e-12)
    assert float(study.precision_loss.spectral) == pytest.approx(expected.precision_loss.spectral)


@pytest.mark.parametrize("estimator", [None, ub.fit_shrunk, ub.fit_thresholded])
def test_a_study_from_statistics(gpu, estimator):
    options = {"estimator": estimator, "draw": estimator and "statistics"}
    study = ub.simulate(ub.UBMatrix(ndarray(A), ndarray(B), CODES), 20, 30, **options)
    expected = ub.simulate(ub.UBMatrix(A, B, CODES), 20, 30, **options)
    for name in ["mcsd"] if estimator else ["mcsd", "ase"]:
        np.testing.assert_allclose(getattr(study, name).get(), getattr(expected, name), atol=1e-12)
