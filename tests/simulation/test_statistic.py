"""`simulate` with the user's statistic, chosen losses and corrected intervals."""

import pickle
from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

import ubcov_accel as ub
from tests.backends import JAX
from tests.simulation.designs import (
    CODES,
    DATA,
    DENSE,
    ESTIMATES,
    FITTED,
    THETA,
    A,
    B,
    M,
    N,
    R,
    replay,
)
from ubcov_accel._simulation import from_statistics


def test_means_and_errors_of_numbers_and_arrays(quick_backend):
    shapes = []

    def statistic(fit):
        shapes.append(fit.theta.shape)
        return {"bias": fit.theta[..., 4] > 0, "a": fit.covariance.a}

    m = ub.UBMatrix(quick_backend(A), quick_backend(B), CODES)
    study = replay(m, quick_backend, statistic=statistic, keep_replicates=True)
    for name, values in {"bias": 1.0 * (ESTIMATES[:, 4] > 0), "a": ESTIMATES[:, :3]}.items():
        quick_backend.assert_close(study.statistics[name], values.mean(0))
        quick_backend.assert_close(study.statistics_mc_error[name], stats.sem(values))
        quick_backend.assert_close(study.statistics_replicates[name], values)
    quick_backend.assert_close(study.bias, ESTIMATES.mean(0) - THETA)
    assert shapes.count((8, 9)) == 5
    rows = study.to_frame().set_index(["figure", "entry"]).value
    assert rows["a", "2"] == pytest.approx(ESTIMATES[:, 2].mean())
    assert rows["bias", "b[0, 1]"] == pytest.approx(ESTIMATES[:, 4].mean() - THETA[4])
    assert rows["statistic bias", ""] == pytest.approx((ESTIMATES[:, 4] > 0).mean())


def test_power_is_that_of_the_f_distribution():
    # Ĉ / â is (1 + p b / a) times an F variable.
    n, p, b = 10, 5, 0.3
    study = ub.simulate(
        ub.UBMatrix([1.0], [[b]], [0] * p),
        n,
        20_000,
        statistic=lambda fit: {"power": fit.p_values()[..., 1] < 0.05},
    )
    F = stats.f(n - 1, (n - 1) * (p - 1))
    power = 1 - np.diff(F.cdf(F.ppf([0.025, 0.975]) / (1 + p * b)))[0]
    assert abs(study.statistics["power"] - power) < 4 * study.statistics_mc_error["power"] < 0.015


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda fit: fit.theta[4], ESTIMATES[:, 4]),
        (lambda fit: fit.summary().columns["estimate"][4], ESTIMATES[:, 4]),
        (lambda fit: fit.theta[..., 4] / fit.theta.max(), ESTIMATES[:, 4] / ESTIMATES.max(1)),
    ],
)
def test_a_statistic_for_one_fit_gets_single_fits(function, expected):
    study = replay(statistic=lambda fit: {"x": function(fit)})
    np.testing.assert_allclose(study.statistics["x"], expected.mean())
    assert "one fit at a time" in study.notes[-1]


def test_an_index_is_not_taken_for_a_replicate():
    options = {"statistic": lambda fit: {"x": fit.theta[4]}, "keep_replicates": True}
    study = ub.simulate(M, N, len(THETA), **options)
    np.testing.assert_allclose(study.statistics_replicates["x"], study.replicates.theta[:, 4])


def test_any_result_of_any_data():
    def generator(n, rng):
        return M.sample(n, rng), rng.normal(size=n)

    study = ub.simulate(
        M,
        N,
        20,
        generator=generator,
        estimator=lambda data, part: ub.associate(data[0], part, data[1]),
        statistic=lambda found: {"r": found.summary().columns["correlation"][0]},
    )
    rng = np.random.default_rng(0)
    sets = (generator(N, rng) for _ in range(20))
    expected = [np.corrcoef(X[:, CODES == 0].mean(1), trait)[0, 1] for X, trait in sets]
    np.testing.assert_allclose(study.statistics["r"], np.mean(expected))
    assert study.bias is study.covariance_loss is study.precision_failures is None
    assert study.to_frame().figure.tolist() == ["r"]


def test_a_standardised_fit_of_a_covariance_has_only_its_statistic():
    study = replay(estimator=partial(ub.fit, standardize=True), statistic=lambda x: {"n": x.theta})
    assert study.bias is None
    assert study.statistics["n"].shape == (9,)


def test_gaps_and_failures_are_reported():
    def statistic(fit):
        if (x := float(fit.covariance.b[0, 1])) > 1:
            raise ValueError("too large")
        return {"x": x if x > 0 else np.inf}

    x = ESTIMATES[:, 4]
    with pytest.warns(UserWarning, match="replicates") as caught:
        study = replay(statistic=statistic)
    assert f"{(x > 1).sum()} of {R} replicates failed" in str(caught[0].message)
    assert f"not finite in {(x <= 0).sum()} replicates" in str(caught[1].message)
    np.testing.assert_allclose(study.statistics["x"], x[(x > 0) & (x <= 1)].mean())


def test_a_batch_of_truths():
    m = ub.UBMatrix([A, 4 * A], [B, 4 * B], CODES)
    options = {"estimator": ub.fit_shrunk, "draw": "statistics", "keep_replicates": True}
    study = ub.simulate(m, N, 500, statistic=lambda fit: {"a": fit.covariance.a}, **options)
    assert study.statistics_replicates["a"].shape == (2, 500, 3)
    assert np.all(abs(study.statistics["a"] - m.a) <= 4.5 * study.statistics_mc_error["a"])


def test_a_statistic_under_jit(monkeypatch):
    def statistic(fit):
        shapes.append(fit.shrinkage.shape)
        return {"a": fit.covariance.a}

    monkeypatch.setattr(from_statistics, "BATCH_ENTRIES", 100 * N * 3)
    options = {"estimator": ub.fit_shrunk, "draw": "statistics", "keep_replicates": True}
    options |= {"statistic": statistic, "losses": False, "parameters": False}
    m, shapes = ub.UBMatrix(JAX(A), JAX(B), CODES), []
    study = jax.jit(lambda m: ub.simulate(m, N, 1000, **options))(m)
    assert shapes == [(100,), (1,), (100,)]
    kept, nu = study.statistics_replicates["a"], 3 * (N - 1)
    assert stats.kstest(nu * kept[:, 0] / A[0], stats.chi2(nu).cdf).pvalue > 0.01
    np.testing.assert_allclose(study.statistics["a"], kept.mean(0))


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        ("power", "must be a function"),
        (lambda fit: fit.theta, "must return a dict"),
        (lambda fit: {"x": "text"}, "real numbers"),
        (lambda fit: {"x": fit.theta[fit.theta > 0]}, "same names and shapes"),
        (lambda fit: {"x": fit.mean}, 'draw="data"'),
        (lambda fit: {"x": fit.mean[..., 0]}, 'draw="data"'),
    ],
)
def test_mistakes(statistic, message):
    with pytest.raises(TypeError, match=message):
        ub.simulate(M, N, 50, statistic=statistic)


def test_chosen_losses():
    study = replay(losses=["frobenius", "precision_spectral"], parameters=False)
    gaps = FITTED - DENSE, np.linalg.inv(FITTED) - np.linalg.inv(DENSE)
    expected = [np.linalg.norm(x, k, (1, 2)).mean() for x, k in zip(gaps, ("fro", 2), strict=True)]
    np.testing.assert_allclose(study.to_frame().value, expected)
    assert study.covariance_loss.spectral is study.precision_loss.frobenius is study.bias is None
    assert "Precision" not in repr(replay(losses="frobenius"))
    with pytest.raises(ub.UBError, match="precision_frobenius"):
        replay(losses="stein")
    for options in {"m": np.tri(7), "partition": CODES}, {"estimator": lambda *_: np.tri(7)}:
        with pytest.raises(ub.UBError, match="not symmetric"):
            replay(parameters=False, **options)


@pytest.mark.parametrize("robust", [False, True])
def test_coverage_of_corrected_intervals(robust):
    study = replay(estimator=partial(ub.fit, robust=robust), corrected=True, level=0.8)
    limits = np.array([ub.fit(X, CODES, robust=robust).conf_int(0.8, corrected=True) for X in DATA])
    inside = (limits[..., 0] <= THETA) & (limits[..., 1] >= THETA)
    np.testing.assert_allclose(study.coverage, inside.mean(0))
    assert (study.coverage != replay(level=0.8).coverage).any()
    assert "80% corrected" in repr(study)


def test_a_study_is_saved(tmp_path):
    options = {"losses": "spectral", "keep_replicates": True}
    study = replay(statistic=lambda fit: {"array": fit.theta, "kind": fit.theta[..., 0]}, **options)
    ub.save(tmp_path / "study", study)
    for kept in ub.load(tmp_path / "study"), pickle.loads(pickle.dumps(study)):
        assert jax.tree.structure(kept) == jax.tree.structure(study)
        np.testing.assert_equal(jax.tree.leaves(kept), jax.tree.leaves(study))
        assert repr(kept) == repr(study)
