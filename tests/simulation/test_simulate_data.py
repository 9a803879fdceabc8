"""`simulate` from data: users' generators and estimators, and replicates that fail."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ubcov_accel as ub
from bench.harness import peak_memory
from tests import oracle
from tests.backends import JAX, NUMPY
from tests.forms import OPERATORS
from tests.simulation.designs import (
    CODES,
    DATA,
    DENSE,
    ESTIMATES,
    FITTED,
    SAMPLE,
    THETA,
    A,
    B,
    M,
    N,
    R,
    replay,
)


def assert_losses(study, estimates, truth):
    inv = np.linalg.inv
    gaps = estimates - truth, inv(estimates) - inv(truth)
    expected = [[np.linalg.norm(x, k, axis=(1, 2)).mean() for k in ("fro", 2)] for x in gaps]
    np.testing.assert_allclose([study.covariance_loss, study.precision_loss], expected, rtol=1e-8)


def test_a_users_generator(quick_backend):
    study = replay(
        ub.UBMatrix(quick_backend(A), quick_backend(B), CODES), quick_backend, keep_replicates=True
    )
    quick_backend.assert_close(study.replicates.theta, ESTIMATES)
    quick_backend.assert_close(study.bias, ESTIMATES.mean(0) - THETA)
    quick_backend.assert_close(study.ase, oracle.theta(*ub.fit(DATA, CODES).stderr()).mean(0))
    quick_backend.assert_close(
        study.replicates.covariance_loss.spectral, np.linalg.norm(FITTED - DENSE, 2, axis=(1, 2))
    )


@pytest.mark.parametrize(("n", "center"), [(6, True), (2, False)])
def test_the_two_modes_agree_in_distribution(n, center):
    options = {"center": center, "keep_replicates": True}
    direct = ub.simulate(M, n, 20_000, **options).replicates
    from_data = ub.simulate(M, n, 1000, generator=M.sample, **options).replicates
    assert (direct.precision_loss is None) == (from_data.precision_loss is None) == (n == 2)
    columns = (
        np.column_stack([x.theta, x.stderr, *x.covariance_loss, *(x.precision_loss or ())])
        for x in (direct, from_data)
    )
    assert stats.ks_2samp(*columns, method="asymp").pvalue.min() > 0.01 / 22


def test_a_dense_estimate():
    study = replay(estimator=lambda X, partition: np.cov(X.T))
    np.testing.assert_allclose(study.mcsd, ESTIMATES.std(0, ddof=1), atol=1e-12)
    assert_losses(study, SAMPLE, DENSE)
    assert study.ase is study.coverage is study.mc_error.ase is None
    assert "No ASE or coverage" in repr(study)
    assert "coverage" not in study.to_frame()


def test_a_dense_truth():
    truth = DENSE + np.diag(np.arange(7.0))
    study = replay(truth, partition=CODES)
    target = oracle.theta(*oracle.block_averages(truth, CODES))
    np.testing.assert_allclose(study.truth, target, atol=1e-12)
    assert_losses(study, FITTED, truth)
    drawn = ub.simulate(truth, 200, 200, partition=CODES, losses=False)
    assert np.all(abs(drawn.bias) <= 4.5 * drawn.mc_error.bias)


@pytest.mark.parametrize("name", ["bordered, sparse", "bordered, full", "refined"])
@pytest.mark.parametrize("own", [True, False], ids=["own partition", "another"])
def test_a_structured_truth_gives_the_study_of_its_dense_matrix(quick_backend, name, own):
    m, D = OPERATORS[name](quick_backend, (), 0)
    part = m.partition if own else ub.Partition.from_labels(np.arange(len(D)) % 3)
    target = oracle.block_averages(D * np.outer(part.signs, part.signs), part.codes)
    dense = ub.simulate(quick_backend(D), 40, 3, partition=part, generator=m.sample)
    for losses in False, True:
        study = ub.simulate(m, 40, 3, partition=None if own else part, losses=losses)
        quick_backend.assert_close(study.truth, oracle.theta(*target))
        for figure in "bias", "ase", "coverage":
            expected = quick_backend.host(getattr(dense, figure))
            quick_backend.assert_close(getattr(study, figure), expected)
    pairs = [(*x.covariance_loss, *x.precision_loss) for x in (study, dense)]
    for actual, expected in zip(*pairs, strict=True):
        quick_backend.assert_close(actual, quick_backend.host(expected), 1e-8)


def test_a_batch_of_bordered_truths():
    m, D = OPERATORS["bordered, full"](NUMPY, (2,), 0)
    codes = np.arange(D.shape[-1]) % 3
    study = ub.simulate(m, N, 200, partition=codes, losses=False)
    NUMPY.assert_close(study.truth, [oracle.theta(*oracle.block_averages(x, codes)) for x in D])
    assert np.all(abs(study.bias) <= 4.5 * study.mc_error.bias)


def test_a_refined_truth_under_jit():
    m, D = OPERATORS["refined"](NUMPY, (), 0)
    codes = np.arange(len(D)) % 2
    study = jax.jit(lambda m: ub.simulate(m, N, 8, partition=codes, losses=False))(m)
    JAX.assert_close(study.truth, oracle.theta(*oracle.block_averages(D, codes)))
    assert study.failures == 0


def test_only_the_losses_of_a_refined_truth_need_its_dense_matrix():
    p = 100_000
    rows = np.random.default_rng(0).normal(size=(6, p))
    m = ub.fit_refined(rows, np.arange(p) % 2).covariance
    assert peak_memory(lambda: ub.simulate(m, 6, 2, losses=False)) < 30 * rows.nbytes
    with pytest.raises(MemoryError, match="losses=False"):
        ub.simulate(m, 6, 2)


def test_an_indefinite_bordered_truth_is_refused():
    part = ub.Partition.from_sizes([1], singletons=1)
    m = ub.fit_bordered_from_matrix([[1, 2], [2, 1]], part, 9, threshold=0).covariance
    with pytest.raises(np.linalg.LinAlgError, match="bordered matrix is not positive definite"):
        ub.simulate(m, N)


def test_structured_estimates_have_the_same_figures_without_losses():
    partition = ub.Partition.from_labels(CODES, singleton=1)
    options = {"estimator": partial(ub.fit_bordered, threshold=0.1), "partition": partition}
    np.testing.assert_allclose(
        replay(losses=False, **options).bias, replay(**options).bias, atol=1e-12
    )


def test_wrong_communities():
    wrong = np.arange(7) // 4
    fitted = np.array([oracle.dense(*oracle.block_averages(S, wrong), wrong) for S in SAMPLE])
    given, chosen = replay(partition=wrong), replay(estimator=lambda X, _: ub.fit(X, wrong))
    np.testing.assert_allclose(given.truth, oracle.theta(*oracle.block_averages(DENSE, wrong)))
    assert_losses(given, fitted, DENSE)
    assert_losses(chosen, fitted, DENSE)
    assert chosen.coverage is None


@pytest.mark.parametrize(
    "estimator",
    [
        ub.fit_shrunk,
        ub.fit_thresholded,
        partial(ub.fit_bordered, threshold=0.1),
        partial(ub.fit, robust=True),
        lambda X, partition: ub.fit(X, partition).covariance,
    ],
)
def test_our_estimators(estimator):
    partition = ub.Partition.from_labels(CODES, singleton=1)
    fits = (estimator(X, partition) for X in DATA)
    dense = np.array([getattr(x, "covariance", x).to_dense() for x in fits])
    assert_losses(replay(estimator=estimator, partition=partition), dense, DENSE)


def test_a_batch_of_truths():
    scales = np.array([1.0, 9.0])
    sets = iter(DATA[:, None] * scales[:, None, None] ** 0.5)
    m = ub.UBMatrix(scales[:, None] * A, scales[:, None, None] * B, CODES)
    study = ub.simulate(m, N, R, generator=lambda n, seed: next(sets))
    np.testing.assert_allclose(study.bias, np.outer(scales, ESTIMATES.mean(0) - THETA), atol=1e-12)


def test_standardising_needs_a_correlation_matrix():
    estimator = partial(ub.fit, standardize=True)
    with pytest.raises(ValueError, match="to_correlation"):
        replay(estimator=estimator)
    study = replay(M.to_correlation(), estimator=estimator)
    assert study.coverage[6] == 1  # the singleton's correlation with itself


@pytest.mark.parametrize("cause", ["no convergence", "NaN"])
def test_failures_are_counted_and_reported(cause):
    def fragile(X, partition):
        if X[0, 0] < 0 and cause == "NaN":
            return np.full((7, 7), np.nan)
        if X[0, 0] < 0:
            raise RuntimeError(cause)
        return ub.fit(X, partition)

    bad = DATA[:, 0, 0] < 0
    with pytest.warns(UserWarning, match=f"{bad.sum()} of {R} replicates failed.*{cause}"):
        study = replay(estimator=fragile, keep_replicates=True)
    assert study.failures == study.precision_failures == bad.sum()
    assert f"Failed replicates: {bad.sum()}" in repr(study)
    np.testing.assert_array_equal(np.isnan(study.replicates.theta).all(1), bad)
    np.testing.assert_allclose(study.bias, ESTIMATES[~bad].mean(0) - THETA, atol=1e-12)
    np.testing.assert_allclose(study.mc_error.bias, stats.sem(ESTIMATES[~bad]), atol=1e-12)
    hits = abs(ESTIMATES - THETA) <= stats.norm.ppf(0.975) * study.replicates.stderr
    np.testing.assert_allclose(study.coverage, hits.sum(0) / R)
    assert_losses(study, FITTED[~bad], DENSE)


def test_singular_estimates_lack_only_the_precision():
    def sometimes_singular(X, partition):
        m = ub.fit(X, partition).covariance
        return ub.UBMatrix(m.a * (X[0, 0] > 0), m.b, partition)

    study, good = replay(estimator=sometimes_singular), DATA[:, 0, 0] > 0
    assert (study.failures, study.precision_failures) == (0, R - good.sum())
    gaps = np.linalg.inv(FITTED[good]) - np.linalg.inv(DENSE)
    np.testing.assert_allclose(
        study.precision_loss.frobenius, np.linalg.norm(gaps, axis=(1, 2)).mean()
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"estimator": partial(ub.fit_shrunk, shrinkage=2)}, ValueError, "nothing to.*shrinkage"),
        ({"estimator": lambda X: X}, TypeError, "positional"),
        ({"estimator": lambda X, partition: None}, TypeError, "must return a fit"),
        ({"estimator": lambda X, partition: jnp.eye(7)}, TypeError, "Cannot mix"),
        ({"generator": lambda n, seed: M.sample(n, seed).T}, ValueError, r"shape \(12, 7\)"),
    ],
)
def test_mistakes_are_not_taken_for_failures(options, error, message):
    with pytest.raises(error, match=message):
        ub.simulate(M, N, 5, **options)


def test_jit_gives_the_eager_study_and_counts_failures():
    m, traces = ub.UBMatrix(JAX(A), JAX(B), CODES), []

    def generator(n, key):
        traces.append(n)
        X = m.sample(n, key)
        return jnp.where(X[0, 0] > 1, jnp.nan, X)

    def run(key):
        return ub.simulate(m, N, 32, seed=key, generator=generator, losses=False)

    jitted = jax.jit(run)(jax.random.key(3))
    assert len(traces) == 2
    with pytest.warns(UserWarning, match="replicates failed"):
        eager = run(jax.random.key(3))
    assert jitted.failures == eager.failures > 0
    for actual, expected in zip(*map(jax.tree.leaves, (jitted, eager)), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-14)


def test_an_error_while_tracing_is_raised():
    m, bad = ub.UBMatrix(JAX(A), JAX(B), CODES), partial(ub.fit_shrunk, shrinkage=2)
    with pytest.raises(ValueError, match="shrinkage"):
        jax.make_jaxpr(lambda m: ub.simulate(m, N, estimator=bad))(m)


@pytest.mark.parametrize("truth", ["blocks", "dense"])
@pytest.mark.parametrize(
    "estimator", [ub.fit, lambda X, part: ub.fit(X, part)], ids=["ours", "own"]
)
def test_signs_give_the_study_of_the_flipped_columns(truth, estimator):
    signs = np.array([1, -1, -1, 1, -1, 1, 1])
    part, sets = ub.Partition.from_labels(CODES, signs=signs), iter(DATA * signs)
    m = ub.UBMatrix(A, B, part) if truth == "blocks" else DENSE * np.outer(signs, signs)
    options = {"partition": part, "estimator": estimator}
    study = ub.simulate(m, N, R, generator=lambda n, seed: next(sets), **options)
    np.testing.assert_allclose(study.bias, ESTIMATES.mean(0) - THETA, atol=1e-12)
    assert_losses(study, FITTED, DENSE)
    for drawn in ub.simulate(m, N, 200, **options), ub.simulate(ub.UBMatrix(A, B, part), N, 200):
        assert np.all(abs(drawn.bias) <= 4.5 * drawn.mc_error.bias)


def test_a_signed_truth_fitted_without_its_signs():
    signs = np.array([1, -1, -1, 1, -1, 1, 1])
    m = ub.UBMatrix(A, B, ub.Partition.from_labels(CODES, signs=signs))
    study, truth = replay(m, partition=CODES), DENSE * np.outer(signs, signs)
    np.testing.assert_allclose(study.truth, oracle.theta(*oracle.block_averages(truth, CODES)))
    assert_losses(study, FITTED, truth)


def test_a_batch_sees_the_data_of_single_fits_and_loses_only_its_bad_ones():
    buffer = np.empty((N, 7))

    def generator(n, rng):
        buffer[...] = M.sample(n, rng)
        buffer[buffer > 4] = np.nan
        return buffer

    def theta(**options):
        return ub.simulate(M, N, R, keep_replicates=True, **options).replicates.theta

    singly = theta(estimator=lambda X, part: ub.fit(X, part))
    np.testing.assert_allclose(theta(estimator=ub.fit), singly, atol=1e-12)
    with pytest.warns(UserWarning, match="replicates failed.*NaN in feature"):
        spoilt = theta(generator=generator)
    rng = np.random.default_rng(0)
    bad = np.array([(M.sample(N, rng) > 4).any() for _ in range(R)])
    np.testing.assert_allclose(spoilt, np.where(bad[:, None], np.nan, singly), atol=1e-12)


def test_an_error_of_the_device_stops_the_study():
    runtime = pytest.importorskip("cupy").cuda.runtime
    for error in runtime.CUDARuntimeError(700), jax.errors.JaxRuntimeError("INTERNAL"):

        def estimator(X, partition, error=error):
            if X[0, 0] < 0:
                raise error
            return ub.fit(X, partition)

        with pytest.raises(type(error)):
            replay(estimator=estimator)
