"""Covariates with many levels: each column's own regression, in memory that follows the data."""

import tracemalloc

import jax
import numpy as np
import pytest

import ubcov_accel as ub
from ubcov_accel._backend import memory
from ubcov_accel._inputs.dataset import prepare

N, P = 160, 5
RNG = np.random.default_rng(0)
LEVELS = np.arange(N) % 20
DESIGN = np.equal.outer(LEVELS, np.arange(20)) * 1.0


def holed(share):
    X = RNG.normal(size=(N, P)) + 10 * DESIGN @ RNG.normal(size=(20, P))
    X[40:, 1:][RNG.random((N - 40, P - 1)) < share] = np.nan
    return X


@pytest.mark.parametrize("share", [0, 0.05, 0.5])  # fewer gaps than covariates, and more
def test_each_column_is_regressed_on_its_own_rows(quick_backend, share):
    X = np.stack([holed(share), holed(share)])
    expected = X.copy()
    for member, j in np.ndindex(2, P):
        y = X[member, has := ~np.isnan(X[member, :, j]), j]
        expected[member, has, j] = y - DESIGN[has] @ np.linalg.lstsq(DESIGN[has], y)[0]
    data = prepare(quick_backend(X), [0] * P, covariates=DESIGN[:, 1:], missing="pairwise")
    quick_backend.assert_close(next(data.source.chunks()), expected)


def test_jit_and_grad():
    def b(X):
        return ub.fit(X, [0] * P, covariates=DESIGN[:, 1:], missing="pairwise").theta[1]

    X, step = holed(0.05), 1e-5 * RNG.normal(size=(N, P))
    traced = jax.jit(jax.value_and_grad(b))
    value, gradient = traced(X)
    assert value == pytest.approx(b(X))
    assert np.sum(gradient * step) == pytest.approx((b(X + step) - b(X - step)) / 2, rel=1e-5)
    X[LEVELS == 3, 2] = np.nan
    assert np.isnan(traced(X)[0])
    with pytest.raises(ub.UBError, match="too few values in feature 2"):
        b(X)


def test_memory_follows_the_data():
    X = RNG.normal(size=(1000, 100))
    X[300:][RNG.random((700, 100)) < 0.1] = np.nan
    batch = (np.arange(1000) % 300).astype(str)
    ub.fit(X, [0] * 100, missing="pairwise")  # loads the kernel
    tracemalloc.start()
    ub.fit(X, [0] * 100, missing="pairwise", covariates=batch)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6


def test_a_design_beyond_memory_is_refused_before_it_is_made(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda like: 8e9)
    donors = (np.arange(100_000) // 5).astype(str)
    with pytest.raises(MemoryError, match=r"19,999 columns.*Merge categories") as caught:
        ub.fit(np.zeros((100_000, 2)), [0, 0], covariates=donors)
    assert caught.value.argument == "covariates"
