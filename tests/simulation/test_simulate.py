"""`simulate` from sufficient statistics, against exact distributions and dense definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ubcov_accel as ub
from bench.harness import peak_memory
from tests import oracle
from tests.backends import JAX
from ubcov_accel._backend import progress
from ubcov_accel._simulation import from_statistics

SIZES = [4, 1, 2]
CODES = oracle.shuffled_codes(SIZES)
A, B = oracle.random_parameters(SIZES)
M, THETA = ub.UBMatrix(A, B, CODES), oracle.theta(A, B)
N, R = 12, 4000


def exact_sd(a, b, df):
    """Each θ is tr(W S) for some W, so its variance is 2 tr((WΣ)²) / df."""
    p = len(CODES)
    units = np.eye(p * p).reshape(-1, p, p)
    weights = np.array([oracle.theta(*oracle.block_averages(e + e.T, CODES)) / 2 for e in units])
    products = weights.T.reshape(-1, p, p) @ oracle.dense(a, b, CODES)
    return np.sqrt(2 * np.einsum("qij,qji->q", products, products) / df)


def assert_within(values, expected, errors):
    assert np.all(np.abs(values - expected) <= 4.5 * errors)


def unpacked(theta):
    b = np.zeros((len(theta), 3, 3))
    b[:, *np.triu_indices(3)] = theta[:, 3:]
    return theta[:, :3], b + np.triu(b, 1).mT


@pytest.fixture(scope="module")
def study(quick_backend):
    return ub.simulate(
        ub.UBMatrix(quick_backend(A), quick_backend(B), CODES), N, R, keep_replicates=True
    )


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(from_statistics, "BATCH_ENTRIES", 15 * 7)  # seven replicates each


def test_moments_are_the_exact_ones(quick_backend, study):
    sd, host = exact_sd(A, B, N - 1), quick_backend.host
    quick_backend.assert_close(study.truth, THETA)
    assert_within(host(study.bias), 0, sd / R**0.5)
    assert_within(host(study.mcsd), sd, host(study.mc_error.mcsd))
    nu, z = (N - 1) * 3, stats.norm.ppf(0.975)
    limits = nu / (1 + np.array([1, -1]) * z * np.sqrt(2 / nu))
    coverage = np.diff(stats.chi2.cdf(limits, nu))
    assert_within(host(study.coverage)[0], coverage, host(study.mc_error.coverage)[0])
    assert host(study.coverage)[1] == 1  # a singleton has no a
    assert host(study.failures) == host(study.precision_failures) == 0
    assert "Frobenius" in repr(study)


def test_figures_describe_the_replicates(quick_backend, study):
    theta, stderr = (quick_backend.host(x) for x in study.replicates[:2])
    covered = (abs(theta - THETA) <= stats.norm.ppf(0.975) * stderr).mean(0)
    quick_backend.assert_close(study.bias, theta.mean(0) - THETA)
    quick_backend.assert_close(study.mcsd, theta.std(0, ddof=1))
    quick_backend.assert_close(study.ase, stderr.mean(0))
    quick_backend.assert_close(study.coverage, covered)
    quick_backend.assert_close(study.mc_error.bias, stats.sem(theta))
    quick_backend.assert_close(study.mc_error.ase, stats.sem(stderr))
    quick_backend.assert_close(study.mc_error.coverage, np.sqrt(covered * (1 - covered) / R))


def test_losses_are_the_dense_ones(quick_backend, study):
    dense = oracle.dense(*unpacked(quick_backend.host(study.replicates.theta)), CODES)
    truth, inv = oracle.dense(A, B, CODES), np.linalg.inv
    gaps = {"covariance_loss": dense - truth, "precision_loss": inv(dense) - inv(truth)}
    for name, gap in gaps.items():
        for i, kind in enumerate(("fro", 2)):
            norms = np.linalg.norm(gap, kind, axis=(1, 2))
            quick_backend.assert_close(getattr(study.replicates, name)[i], norms, 1e-9)
            quick_backend.assert_close(getattr(study, name)[i], norms.mean(), 1e-9)
            quick_backend.assert_close(getattr(study.mc_error, name)[i], stats.sem(norms), 1e-9)


def test_monte_carlo_errors_match_the_spread_between_studies():
    copies = ub.UBMatrix(np.tile(A, (400, 1)), B, CODES)
    # At n = 4 the estimates are skewed, and the normal-theory error of an SD is a third too small.
    study = ub.simulate(copies, 4, 1000, losses=False)
    for name in "bias", "mcsd", "ase", "coverage":
        spread, claimed = getattr(study, name).std(0, ddof=1), getattr(study.mc_error, name)
        claimed = np.sqrt((claimed**2).mean(0))
        assert_within(spread, claimed, claimed / np.sqrt(2 * 399))


@pytest.mark.parametrize(("n", "center"), [(3, True), (2, False), (2, True)])
def test_fewer_degrees_of_freedom_than_communities(n, center):
    study = ub.simulate(M, n, 20_000, center=center, keep_replicates=True)
    assert_within(study.bias, 0, study.mc_error.bias)
    assert_within(study.mcsd, exact_sd(A, B, n - center), study.mc_error.mcsd)
    dense = oracle.dense(*unpacked(study.replicates.theta[:5]), CODES)
    assert (np.linalg.matrix_rank(dense, tol=1e-10) == 4 + n - center).all()
    assert study.precision_loss is study.mc_error.precision_loss is None
    assert study.replicates.precision_loss is None
    assert "No precision loss: with K > df" in repr(study)


def test_a_singular_fit_serves_as_the_truth():
    truth = ub.fit(oracle.draw(A, B, CODES, 3), CODES).covariance
    study = ub.simulate(truth, N, R)
    assert_within(study.mcsd, exact_sd(truth.a, truth.b, N - 1), study.mc_error.mcsd)
    assert study.precision_loss is None
    assert "singular" in study.notes[0]


def test_each_member_of_a_batch_has_its_own_study():
    a, b = oracle.random_parameters(SIZES, batch=(2,))
    study = ub.simulate(ub.UBMatrix(a, b, CODES), N, R, keep_replicates=True)
    assert study.replicates.theta.shape == (2, R, 9)
    assert study.failures.shape == study.precision_loss.spectral.shape == (2,)
    for i in range(2):
        assert_within(study.mcsd[i], exact_sd(a[i], b[i], N - 1), study.mc_error.mcsd[i])
    assert repr(study).startswith("Study(")
    assert study._repr_html_() is None
    with pytest.raises(ValueError, match="batch"):
        study.to_frame()


@pytest.mark.parametrize("asarray", [np.asarray, jnp.asarray])
def test_float32_at_large_p_and_large_units(asarray):
    n, size, scale = 1001, 1_000_000, 1e12
    with jax.enable_x64(False):
        a, b = asarray(np.float32([scale])), asarray(np.float32([[scale]]))
        study = ub.simulate(
            ub.UBMatrix(a, b, ub.Partition.from_sizes([size])), n, 20_000, losses=False
        )
    assert study.bias.dtype == study.mc_error.mcsd.dtype == study.coverage.dtype == np.float32
    sd = scale * np.sqrt(2 / (n - 1) / np.array([size - 1, 1]))
    assert_within(np.asarray(study.mcsd), sd, sd / np.sqrt(2 * 20_000))
    np.testing.assert_allclose(study.mc_error.mcsd, sd / np.sqrt(2 * 20_000), rtol=0.1)
    assert_within(np.asarray(study.coverage), 0.95, np.asarray(study.mc_error.coverage))


def test_seeds_and_batches(small_batches):
    first, again, other = (ub.simulate(M, N, 30, seed=s, keep_replicates=True) for s in (1, 1, 2))
    theta = first.replicates.theta
    assert len(np.unique(theta[:, 0])) == 30
    np.testing.assert_array_equal(theta, again.replicates.theta)
    assert not np.isin(other.replicates.theta[:, 0], theta).any()
    np.testing.assert_allclose(first.mcsd, theta.std(0, ddof=1))
    np.testing.assert_array_equal(
        ub.simulate(M, N, 30, seed=np.random.default_rng(1)).ase, first.ase
    )


def test_jit_and_vmap_give_the_eager_study(small_batches):
    m, keys = ub.UBMatrix(JAX(A), JAX(B), CODES), jax.random.split(jax.random.key(0), 2)

    def run(m, key):
        return ub.simulate(m, N, 28, seed=key, keep_replicates=True)

    both = jax.jit(jax.vmap(run))(jax.tree.map(lambda x: jnp.stack([x, -x]), m), keys)
    for actual, expected in zip(*map(jax.tree.leaves, (both, run(m, keys[0]))), strict=True):
        np.testing.assert_allclose(actual[0], expected, rtol=1e-8)
    assert both.failures.tolist() == [0, 28]  # the second truth is no covariance matrix
    assert np.isnan(both.bias[1]).all()
    assert np.isnan(both.coverage[1]).all()


def test_the_traced_program_does_not_grow_with_replicates(small_batches):
    m = ub.UBMatrix(JAX(A), JAX(B), CODES)
    few, many = (jax.make_jaxpr(lambda m, r=r: ub.simulate(m, N, r))(m) for r in (28, 7_000_000))
    assert len(few.eqns) == len(many.eqns)


def test_memory_is_free_of_replicates_and_of_p():
    m = ub.UBMatrix(A, B, ub.Partition.from_sizes([10**8] * 3))
    few = peak_memory(lambda: ub.simulate(m, 10**6, 35_000, losses=False))
    assert peak_memory(lambda: ub.simulate(m, 10**6, 140_000, losses=False)) < 1.1 * few < 50e6


def test_long_runs_show_progress(small_batches, monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    ub.simulate(M, N, 30)
    assert "replicates" in capsys.readouterr().err


def test_tables():
    study = ub.simulate(M, N, 50, level=0.9)
    frame = study.to_frame()
    np.testing.assert_array_equal(frame["ase_mc_error"], study.mc_error.ase)
    np.testing.assert_array_equal(frame["coverage"], study.coverage)
    assert "90% Wald" in study._repr_html_()
    assert list(study.summary().columns) == list(frame)
    assert "mc_error" not in repr(study) + study._repr_html_()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n": 1}, ValueError, "n must be at least 2"),
        ({"replicates": 1}, ValueError, "replicates must be at least 2"),
        ({"replicates": 1e3}, TypeError, "integer"),
        ({"level": 95}, ValueError, "level"),
        ({"m": -M}, np.linalg.LinAlgError, "not positive semidefinite"),
        ({"m": ub.UBMatrix([1.0], [[-1.0]], [0, 0])}, np.linalg.LinAlgError, "not positive"),
        ({"m": M @ (2 * M)}, ValueError, "symmetric"),
        ({"m": np.eye(7)}, TypeError, "partition="),
        ({"m": ub.fit(np.eye(7), CODES)}, TypeError, r"\.covariance"),
        ({"m": np.tri(7), "partition": CODES}, ValueError, "not symmetric"),
        ({"m": np.full((7, 7), np.nan), "partition": range(7)}, ValueError, "NaN"),
        ({"m": np.tri(7), "partition": range(7)}, ValueError, "not symmetric"),
        ({"partition": [0, 1]}, ValueError, "labels for 2 features"),
        ({"estimator": "shrunk"}, TypeError, "must be a function"),
        ({"estimator": ub.fit_shrunk, "center": False}, ValueError, "functools.partial"),
        ({"replicates": 10**12, "keep_replicates": True}, MemoryError, "keep_replicates"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        ub.simulate(**{"m": M, "n": N} | options)


def test_a_seed_gives_the_draws_of_the_first_release():
    study = ub.simulate(M, N, 200, seed=3)
    found = study.bias[0], study.mcsd[4], study.ase[8], *study.precision_loss
    np.testing.assert_allclose(
        found,
        [-0.00936528190563, 0.311606515329, 1.4868704276, 1.15709066716, 0.894036719512],
        rtol=1e-9,
    )
