"""The thresholded fit, against p×p definitions and against the truth."""

import csv

import dask.array
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import ubcov_accel as ub
from bench.harness import peak_memory
from tests import oracle
from ubcov_accel._backend import memory
from ubcov_accel._estimators import pair_sweep, threshold_choice, thresholding

SIZES = np.array([3, 1, 2, 4, 2, 1, 2, 3, 5])
CODES = oracle.shuffled_codes(SIZES)
TRUTH = oracle.random_parameters(SIZES)
X = oracle.draw(*TRUTH, CODES, 8) + 0.3
LEVEL = 0.9


def cut(values, level, rule):
    if rule == "hard":
        return values * (np.abs(values) > level)
    return np.sign(values) * np.maximum(np.abs(values) - level, 0)


def sample_matrix(X, center=True, standardize=False):
    S = np.cov(X.T) if center else X.T @ X / len(X)
    return S / np.sqrt(np.outer(S.diagonal(), S.diagonal())) if standardize else S


def definition(a, b, level, rule="hard", keep_a=True):
    kept = keep_a & np.diag(SIZES == 1)
    b = np.where(kept, b, cut(b, level, rule))
    return oracle.dense(a if keep_a else cut(a, level, rule), b, CODES)


def expected_fit(X, level, rule="hard", keep_a=True, **scale):
    return definition(*oracle.block_averages(sample_matrix(X, **scale), CODES), level, rule, keep_a)


@pytest.fixture
def few_splits(monkeypatch):
    monkeypatch.setattr(threshold_choice, "SPLITS", 3)


@pytest.mark.parametrize("rule", ["hard", "soft"])
@pytest.mark.parametrize(
    "options",
    [{}, {"keep_a": False}, {"center": False}, {"standardize": True}],
    ids=lambda options: "-".join(options),
)
def test_equals_the_definition(backend, monkeypatch, rule, options):
    monkeypatch.setattr(pair_sweep, "SIDE", 3 if backend.name == "jax" else 2)
    level = 0.4 if "standardize" in options else LEVEL
    fit = ub.fit_thresholded(backend(X), CODES, threshold=level, rule=rule, **options)
    expected = expected_fit(X, level, rule, **options)
    assert 0.1 < (expected == 0).mean() < 0.9
    backend.assert_close(fit.covariance.to_dense(), expected)
    assert np.array_equal(backend.host(fit.covariance.to_dense()) == 0, expected == 0)
    backend.assert_close(fit.threshold, level)
    assert fit.risk is fit.thresholds is None


def test_extreme_levels(quick_backend):
    plain = ub.fit_thresholded(quick_backend(X), CODES, threshold=0).covariance
    quick_backend.assert_close(plain.to_dense(), expected_fit(X, 0))
    empty = ub.fit_thresholded(quick_backend(X), CODES, threshold=1e9).covariance
    variances = expected_fit(X, 1e9).diagonal()
    quick_backend.assert_close(empty.solve(quick_backend(variances)), np.ones(len(CODES)))
    paper = ub.fit_thresholded(quick_backend(X), CODES, threshold=1e9, keep_a=False)
    assert not quick_backend.host(paper.covariance.to_dense()).any()
    assert "not positive definite" in paper.summary().notes[0]


def test_an_entry_at_the_level_is_dropped():
    data = np.array([[1.0, 2.0], [1.0, -1.0], [1.0, 1.0], [1.0, 0.0]])
    for level, link in (0.5, 0), (0.49, 0.5):
        assert ub.fit_thresholded(data, [0, 1], threshold=level, center=False).theta[3] == link


def test_rate():
    rate = np.sqrt(np.log(len(SIZES)) / len(X))
    assert ub.fit_thresholded(X, CODES, threshold="rate").threshold == pytest.approx(2 * rate)
    fit = ub.fit_thresholded(X, CODES, threshold="rate", constant=0.7)
    np.testing.assert_allclose(fit.covariance.to_dense(), expected_fit(X, 0.7 * rate))


def dense_risk(X, levels, rule, keep_a, center, hold_a=True):
    """Bickel and Levina's risk, with p×p matrices."""
    whole, losses = oracle.block_averages(sample_matrix(X, center), CODES)[0], []

    def estimate(rows):
        a, b = oracle.block_averages(sample_matrix(X[rows], center), CODES)
        return (whole, b + np.diag((a - whole) / SIZES)) if hold_a else (a, b)

    for train, test in threshold_choice.splits(len(X), seed=0):
        assert len(test) == int(len(X) / np.log(len(X)))
        assert sorted([*train, *test]) == list(range(len(X)))
        fitted, target = estimate(train), oracle.dense(*estimate(test), CODES)
        losses.append(
            [np.sum((definition(*fitted, t, rule, keep_a) - target) ** 2) for t in levels]
        )
    return np.mean(losses, axis=0)


@pytest.mark.parametrize(
    ("rule", "keep_a", "center"),
    [("hard", True, True), ("soft", True, False), ("soft", False, True)],
)
def test_risk_curve_equals_the_dense_one(
    quick_backend, monkeypatch, few_splits, rule, keep_a, center
):
    monkeypatch.setattr(threshold_choice, "_SIDE", 3 if quick_backend.name == "jax" else 4)
    fit = ub.fit_thresholded(quick_backend(X), CODES, rule=rule, keep_a=keep_a, center=center)
    levels = quick_backend.host(fit.thresholds)
    risk = dense_risk(X, levels, rule, keep_a, center)
    quick_backend.assert_close(fit.risk, risk)
    level = float(fit.threshold)
    assert risk[levels == level] == pytest.approx(risk.min())
    expected = expected_fit(X, level, rule, keep_a, center=center)
    quick_backend.assert_close(fit.covariance.to_dense(), expected)
    last = expected_fit(X, levels[-1], rule, keep_a, center=center)
    assert levels[0] == 0
    assert np.array_equal(last, np.diag(last.diagonal()))


def test_holding_a_fixed_barely_changes_the_choice():
    data = oracle.draw(*TRUTH, CODES, 60)
    fit = ub.fit_thresholded(data, CODES, rule="soft")
    risk = dense_risk(data, fit.thresholds, "soft", True, True, hold_a=False)
    assert risk[fit.risk.argmin()] < 1.001 * risk.min()


def linked(K, link, sizes=10, spread=0.0):
    """Chains of four communities, with this correlation between neighbours."""
    scale = np.exp(spread * np.random.default_rng(0).normal(size=K))
    b = np.diag(link * (np.arange(K - 1) % 4 < 3) * (-1.0) ** np.arange(K - 1), 1)
    b = (np.eye(K) + b + b.T) * np.outer(scale, scale)
    return ub.UBMatrix(scale**2, b, ub.Partition.from_sizes(np.resize(sizes, K)))


def test_sampled_pairs_estimate_the_whole_risk(monkeypatch):
    truth = linked(120, 0.5, sizes=[2, 3, 9], spread=0.5)
    data = truth.sample(40)
    monkeypatch.setattr(threshold_choice, "SPLITS", 1)
    exact = [ub.fit_thresholded(data, truth.partition, seed=s).risk for s in range(100)]
    monkeypatch.setattr(threshold_choice, "SAMPLED_COMMUNITIES", 40)
    sampled = [ub.fit_thresholded(data, truth.partition, seed=s).risk for s in range(100)]
    errors = np.subtract(sampled, exact)
    assert (np.abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / 10).all()
    assert (errors.std(axis=0) < 0.3 * np.mean(exact, axis=0)).all()


def test_every_library_samples_the_same_pairs(backend, monkeypatch, few_splits):
    monkeypatch.setattr(threshold_choice, "SAMPLED_COMMUNITIES", 3)
    risk = ub.fit_thresholded(backend(X), CODES).risk
    backend.assert_close(risk, ub.fit_thresholded(X, CODES).risk)


@pytest.mark.parametrize("K", [30, 40, 50])
def test_scenario_2_beats_the_published_loss(paper_data, K):
    table = np.loadtxt(paper_data / f"scenario2_truth_K{K}.csv", delimiter=",")
    truth = ub.UBMatrix(table[:, 0], table[:, 1:], np.arange(10 * K) // 10)
    with open(paper_data / "published_losses.csv") as file:
        (published,) = (
            float(row["loss"])
            for row in csv.DictReader(file)
            if (row["scenario"], row["K"], row["method"], row["norm"])
            == ("2", str(K), "prop.", "Frobenius")
        )
    fits = (ub.fit_thresholded(truth.sample(30, seed), truth.partition) for seed in range(20))
    losses = [np.linalg.norm(fit.covariance.to_dense() - truth.to_dense()) for fit in fits]
    assert np.mean(losses) + 3 * np.std(losses) / np.sqrt(20) < 0.65 * published


@pytest.mark.parametrize(("rule", "sampled"), [("hard", 2048), ("soft", 2048), ("hard", 50)])
def test_chosen_level_is_near_the_best_fixed_one(monkeypatch, rule, sampled):
    monkeypatch.setattr(threshold_choice, "SAMPLED_COMMUNITIES", sampled)
    truth, levels, chosen, fixed = linked(150, 0.55), np.linspace(0, 1, 41), [], []
    for seed in range(4):
        data = truth.sample(100, seed)
        b = ub.fit(data, truth.partition).covariance.b
        fixed.append([np.linalg.norm(cut(b, level, rule) - truth.b) for level in levels])
        b = ub.fit_thresholded(data, truth.partition, rule=rule).covariance.b
        chosen.append(np.linalg.norm(b - truth.b))
    fixed = np.mean(fixed, axis=0)
    assert min(fixed[0], fixed[-1]) > 1.5 * fixed.min()  # so the level matters
    assert np.mean(chosen) < 1.15 * fixed.min()


def test_choice_follows_the_units_and_the_seed():
    fit = ub.fit_thresholded(X, CODES)
    assert ub.fit_thresholded(X * 2.0**-400, CODES).threshold == pytest.approx(
        fit.threshold * 2.0**-800, abs=0
    )
    assert np.array_equal(ub.fit_thresholded(X, CODES).risk, fit.risk)
    assert not np.allclose(ub.fit_thresholded(X, CODES, seed=1).risk, fit.risk)


def test_constant_data_give_zeros():
    fit = ub.fit_thresholded(np.ones((6, 4)), [0, 0, 1, 1])
    assert not fit.theta.any()
    assert not fit.risk.any()


def test_float32_is_kept(quick_backend, few_splits):
    fit = ub.fit_thresholded(quick_backend(X.astype(np.float32)), CODES, rule="soft")
    results = fit.threshold, fit.risk, fit.covariance.to_dense(), fit.covariance.norm()
    assert {quick_backend.host(x).dtype for x in results} == {np.dtype("float32")}
    quick_backend.assert_close(results[2], expected_fit(X, float(fit.threshold), "soft"), 1e-5)


def test_batches(quick_backend, few_splits):
    batch = np.stack([X, 3 * X[::-1]])
    fit = ub.fit_thresholded(quick_backend(batch), CODES, rule="soft")
    levels, chosen = quick_backend.host(fit.thresholds), quick_backend.host(fit.threshold)
    quick_backend.assert_close(
        fit.risk, [dense_risk(x, t, "soft", True, True) for x, t in zip(batch, levels, strict=True)]
    )
    expected = [expected_fit(x, t, "soft") for x, t in zip(batch, chosen, strict=True)]
    quick_backend.assert_close(fit.covariance.to_dense(), expected)


def test_jit_and_grad(few_splits):
    part = ub.Partition.from_labels(CODES)
    fit = jax.jit(lambda X: ub.fit_thresholded(X, part))(X)
    np.testing.assert_allclose(
        fit.risk, dense_risk(X, np.array(fit.thresholds), "hard", True, True)
    )
    np.testing.assert_allclose(fit.covariance.to_dense(), expected_fit(X, float(fit.threshold)))

    def size(X, level):
        return ub.fit_thresholded(X, part, threshold=level, rule="soft").covariance.norm()

    gradient = jax.jit(jax.grad(size, (0, 1)))
    assert np.isnan(gradient(X, -1.0)[0]).all()
    on_data, on_level = gradient(X, LEVEL)
    step = 1e-6 * np.random.default_rng(0).normal(size=X.shape)
    ends = [np.linalg.norm(expected_fit(X + s * step, LEVEL + s * 1e-6, "soft")) for s in (-1, 1)]
    assert jnp.sum(on_data * step) + 1e-6 * on_level == pytest.approx(np.diff(ends)[0] / 2, 1e-5)


@pytest.mark.parametrize(
    "route",
    [
        lambda: iter([X[:3], X[3:]]),
        lambda: scipy.sparse.csr_array(X),
        lambda: dask.array.from_array(X, (3, 7)),
    ],
    ids=["iterator", "sparse", "dask"],
)
def test_other_inputs(route):
    fit, expected = ub.fit_thresholded(route(), CODES), ub.fit_thresholded(X, CODES)
    np.testing.assert_allclose(fit.risk, expected.risk)
    np.testing.assert_allclose(fit.theta, expected.theta, atol=1e-12)


def test_memory_follows_the_entries_kept():
    K = 6000
    data, part = np.random.default_rng(0).normal(size=(20, 2 * K)), np.arange(2 * K) // 2
    ub.fit_thresholded(X, CODES, threshold=LEVEL)  # loads SciPy
    assert peak_memory(lambda: ub.fit_thresholded(data, part, threshold=0.5)) < 8 * K * K / 8


def test_too_many_entries_are_refused_before_the_first_tile(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda like=None: 1e9)
    monkeypatch.setattr(thresholding, "share", None)
    data = np.random.default_rng(0).normal(size=(4, 50_000))
    with pytest.raises(MemoryError, match="Raise the threshold"):
        ub.fit_thresholded(data, np.arange(50_000), threshold=0.01)
    with pytest.raises(MemoryError, match="one data set at a time"):
        ub.fit_thresholded(data[None], np.arange(50_000), threshold=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"threshold": t}, "threshold must be") for t in (-1, np.nan, np.inf, "auto", None)),
        ({"threshold": np.array(-1.0)}, "threshold must be"),
        ({"threshold": np.ones(2)}, "threshold must be"),
        ({"threshold": "rate", "constant": -1}, "constant must be"),
        ({"constant": 1}, "no other use"),
        ({"rule": "firm"}, "rule must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ub.fit_thresholded(X, CODES, **options)


def test_bad_data():
    with pytest.raises(ValueError, match="at least 4 rows"):
        ub.fit_thresholded(X[:3], CODES)
    with pytest.raises(ValueError, match="overflow"):
        ub.fit_thresholded((X * 1e25).astype(np.float32), CODES, threshold=1)
