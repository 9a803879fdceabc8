import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import ubcov_accel as ub
from tests.backends import JAX
from ubcov_accel._estimators.refined.shrinkage import RATIOS, DistinctRows, Gram, LeaveOneOut

N = 60


def simulate(n, p, K=4, seed=0):
    """Rows with unequal noise, three stray factors and ten pairs; their codes; their loadings."""
    rng = np.random.default_rng(seed)
    codes, loadings = np.arange(p) % K, rng.uniform(0.3, 1.5, p)
    noise = rng.normal(size=(n, p))
    noise[:, 20:30] = 0.95 * noise[:, :10] + 0.31 * noise[:, 20:30]
    X = rng.normal(size=(n, K))[:, codes] * loadings + noise * rng.uniform(0.5, 1, p)
    return X + rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) * 0.3 + 5, codes, loadings


ROWS, CODES, _ = simulate(N + 300, 160)
X, NEW = ROWS[:N], ROWS[N:]
SIGNS = np.where(np.arange(160) % 7, 1, -1)


def by_definition(m):
    """D (P + Λ (C - I) Λᵀ + w FᵀF) D, entry by entry."""
    m = m.to(np)
    p, K = m.shape[0], m._core.shape[-1]
    P, L = np.eye(p), np.zeros((p, K))
    P[np.arange(p), m._partner] += m._correlation
    L[np.arange(p), np.minimum(m.partition.codes, K - 1)] = m._loadings
    inner = P + L @ (m._core.entries() - np.eye(K)) @ L.T + m._weight * m._factor.T @ m._factor
    return inner * np.outer(m._scale, m._scale)


def score(fit, rows=NEW):
    return fit.covariance.logpdf(rows, fit.mean).mean() / rows.shape[1]


def dense(*arguments, **options):
    return ub.fit_refined(*arguments, **options).covariance.to_dense()


def independent(train, rows):
    return stats.norm.logpdf(rows, train.mean(axis=0), train.std(axis=0, ddof=1)).mean()


CASES = {
    "wide": (X, ub.Partition.from_labels(CODES, signs=SIGNS)),
    "tall": (ROWS[:, :30], CODES[:30]),
    "more communities than rows": (X[:20], np.arange(160) // 2),
    "singletons": (X, ub.Partition.from_labels(CODES, singleton=3)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_fit_has_the_form_that_its_inverse_relies_on(quick_backend, case):
    backend, (rows, labels) = quick_backend, CASES[case]
    fit = ub.fit_refined(backend(rows), labels)
    D, new = by_definition(fit.covariance), NEW[:5, : rows.shape[1]]
    np.testing.assert_allclose(D, dense(rows, labels), rtol=0, atol=1e-9)
    backend.assert_close(fit.precision().to_dense(), np.linalg.inv(D))
    backend.assert_close(fit.noise, 1 / np.diag(np.linalg.inv(D)))
    expected = stats.multivariate_normal(rows.mean(axis=0), D).logpdf(new)
    backend.assert_close(fit.covariance.logpdf(backend(new), fit.mean), expected)


def test_jax_fits_alike_outside_jit():
    D = by_definition(ub.fit_refined(JAX(X), CODES).covariance)
    np.testing.assert_allclose(D, dense(X, CODES), rtol=0, atol=1e-8)
    with pytest.raises(TypeError, match=r"outside jax\.jit"):
        jax.jit(lambda rows: ub.fit_refined(rows, CODES))(JAX(X))


@pytest.mark.parametrize("p", [5, 40])
def test_leaving_out_in_closed_form_equals_refitting(p):
    rng, n, choice = np.random.default_rng(0), 12, 30
    raw, design = rng.normal(size=(n, p)), np.column_stack([np.ones(n), rng.normal(size=n)])
    basis = np.linalg.qr(design)[0]
    trial = LeaveOneOut(
        Gram.of(raw - basis @ basis.T @ raw), DistinctRows(np.ones(n), basis, n - 2)
    )
    for i in range(n):
        others, x = np.delete(raw, i, 0), np.delete(design, i, 0)
        effects = np.linalg.lstsq(x, others)[0]
        rest, error = others - x @ effects, raw[i] - design[i] @ effects
        matrix = np.eye(p) + RATIOS[choice] / (n - 2) * rest.T @ rest
        inflation = 1 + design[i] @ np.linalg.solve(x.T @ x, design[i])
        distance = error @ np.linalg.solve(matrix, error) / inflation
        assert trial.distances[i, choice] == pytest.approx(distance)
        assert trial.logdets[i, choice] == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_it_finds_the_loadings_and_the_pairs():
    rows, codes, loadings = simulate(200, 400)
    fit = ub.fit_refined(rows, codes)
    assert np.corrcoef(fit.loadings, loadings)[0, 1] > 0.9
    assert np.median(fit.loadings / loadings) == pytest.approx(1, abs=0.15)
    assert fit.covariance._partner[:10].tolist() == list(range(20, 30))
    assert np.count_nonzero(fit.covariance._correlation) <= 30


def test_units_and_signs_carry_through():
    units, fit = 10.0 ** np.random.default_rng(0).uniform(-9, 9, 160), ub.fit_refined(X, CODES)
    units *= SIGNS
    other = ub.fit_refined(X * units, ub.Partition.from_labels(CODES, signs=SIGNS))
    restored = other.covariance.to_dense() / np.outer(units, units)
    np.testing.assert_allclose(restored, fit.covariance.to_dense(), rtol=0, atol=1e-9)
    np.testing.assert_allclose(other.loadings / units, fit.loadings)
    assert score(other, NEW * units) == pytest.approx(score(fit) - np.log(abs(units)).mean())


@pytest.mark.parametrize("standardised", [False, True])
@pytest.mark.parametrize(("n", "sizes"), [(50, [30] * 5), (300, [20, 9, 3, 1, 1])])
def test_it_gives_up_little_on_uniform_blocks(n, sizes, standardised):
    root, codes = np.random.default_rng(1).normal(size=(5, 7)), np.repeat(np.arange(5), sizes)
    rows = ub.UBMatrix([0.016, 0.2, 0.7, 0.07, 0.1], root @ root.T, codes).sample(n + 2000)
    rows = rows / rows[:n].std(axis=0) if standardised else rows
    plain, refined = (score(f(rows[:n], codes), rows[n:]) for f in (ub.fit, ub.fit_refined))
    assert refined > plain - 0.005


@pytest.mark.parametrize(("copies", "jitter"), [(2, 0), (2, 0.05), (5, 0)])
def test_repeated_rows_change_little(copies, jitter):
    repeated = np.tile(X, (copies, 1))
    repeated += jitter * np.random.default_rng(0).normal(size=repeated.shape)
    assert score(ub.fit_refined(repeated, CODES)) > score(ub.fit_refined(X, CODES)) - 0.02


def _copies(rows):
    rows[:, 100:] = rows[:, [0] * 20 + list(range(40))]
    return rows, np.r_[CODES[:100], [9] * 20, CODES[:40]]


def _clipped(rows):
    return np.maximum(
        rows, np.quantile(rows[:N], np.linspace(0, 0.97, 160), axis=0).diagonal()
    ), CODES


def _one_shared_value(rows):
    rows[:, :12] = np.random.default_rng(0).random((len(rows), 12)) < 1 / N
    rows[:N, :12] = np.arange(N)[:, None] == 3
    return rows, np.r_[[9] * 12, CODES[12:]]


def _at_each_samples_floor(rows):
    """Six features sit at the floor in the fitted rows, and leave it in some new ones."""
    rng = np.random.default_rng(0)
    jumps = (rng.random((len(rows), 6)) < 1 / N) * (np.arange(len(rows)) >= N)[:, None]
    rows[:, :6] = rng.normal(size=(len(rows), 1)) + 3 * jumps + 0.01 * rows[:, :6]
    return rows, np.r_[[9] * 6, CODES[6:]]


@pytest.mark.parametrize("spoil", [_copies, _clipped, _one_shared_value, _at_each_samples_floor])
def test_awkward_features_do_not_wreck_it(spoil):
    rows, labels = spoil(ROWS.copy())
    assert score(ub.fit_refined(rows[:N], labels), rows[N:]) > independent(rows[:N], rows[N:]) + 0.1


def test_a_partition_that_was_chosen_on_these_rows_does_not_make_it_overconfident():
    fit = ub.fit_refined(X, ub.detect(X, 40, signed=True))
    # Under the right covariance, the mean squared distance of new rows is p.
    assert fit.covariance.mahalanobis(NEW, fit.mean).mean() / 160 == pytest.approx(1, abs=0.15)


def test_covariates_are_taken_out_whatever_their_effects():
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(N, 3))
    shifted = X + 500 * covariates @ rng.normal(size=(3, 160))
    fit = ub.fit_refined(shifted, CODES, covariates=covariates)
    assert fit.df == N - 4
    expected = dense(X, CODES, covariates=covariates)
    np.testing.assert_allclose(fit.covariance.to_dense(), expected, rtol=0, atol=1e-8)
    np.testing.assert_allclose(fit.mean, shifted.mean(axis=0))
    new = NEW - X.mean(axis=0) + fit.mean
    assert score(fit, new) > score(ub.fit_refined(X[:-3], CODES)) - 0.02


@pytest.mark.parametrize(
    "make", [sparse.csr_array, lambda x: iter(np.array_split(x, 4)), lambda x: ub.stream(x, rows=7)]
)
def test_other_inputs_give_the_same(make):
    np.testing.assert_allclose(dense(make(X), CODES), dense(X, CODES), rtol=0, atol=1e-10)


def test_single_precision_stays_single():
    fit = ub.fit_refined(X.astype(np.float32), CODES)
    densities = fit.covariance.logpdf(NEW.astype(np.float32), fit.mean)
    assert fit.loadings.dtype == fit.covariance.dtype == densities.dtype == np.float32
    assert densities.mean() / 160 == pytest.approx(score(ub.fit_refined(X, CODES)), abs=1e-4)


def test_it_detects_and_keeps_the_names():
    frame = pd.DataFrame(X).add_prefix("gene ")
    fit = ub.fit_refined(frame, seed=3)
    assert fit.partition == ub.detect(frame, signed=True, seed=3)
    densities = fit.covariance.logpdf(frame.iloc[:, ::-1], fit.mean)
    np.testing.assert_allclose(densities, fit.covariance.logpdf(X, fit.mean))


def test_the_summary_lists_the_factors_correlations():
    B = np.array([[1, 0.7, 0], [0.7, 1, -0.4], [0, -0.4, 1]])
    part = ub.Partition.from_sizes([40] * 3)
    fit = ub.fit_refined(ub.UBMatrix([0.1] * 3, B, part).sample(2000), part)
    np.testing.assert_allclose(
        fit.summary().columns["estimate"], [0.7, 0, -0.4], atol=4 / 2000**0.5
    )
    assert fit.summary(max_rows=2).columns["community_2"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (X[:4], "at least 5 rows"),
        (np.tile(X[:3], (2, 1)), "only 3 distinct rows"),
        (np.where(np.arange(160) == 7, 0.1, X), "constant in feature 7"),
        (np.where(np.arange(160) == 7, np.nan, X), "NaN in feature 7"),
        (X[None], "batch axes"),
    ],
)
@pytest.mark.parametrize("labels", [CODES, None], ids=["given", "detected"])
def test_bad_data_are_refused(rows, labels, message):
    with pytest.raises(ValueError, match=message):
        ub.fit_refined(rows, labels)


def test_what_cannot_fit_in_memory_is_refused():
    huge = sparse.eye_array(300_000, format="csr")
    with pytest.raises(MemoryError, match="A refined fit of 300,000 × 300,000"):
        ub.fit_refined(huge, np.arange(300_000) % 3)
    rows = np.random.default_rng(0).normal(size=(5, 300_000))
    with pytest.raises(MemoryError, match="A dense 300,000"):
        dense(rows, np.arange(300_000) // 4)


@pytest.mark.parametrize("rank", [1, 2])
def test_data_without_noise_keep_their_variances(rank):
    rows = X[:, :rank] @ np.random.default_rng(0).normal(size=(rank, 160))
    ratios = ub.fit_refined(rows, CODES).covariance.diagonal() / rows.var(axis=0, ddof=1)
    assert 0.7 < ratios.min() <= ratios.max() < 2


@pytest.mark.parametrize("signs", [[1] * 5, [1, -1, 1, 1, 1]])
def test_a_feature_and_its_negative_leave_the_solves_accurate(signs):
    rows = np.random.default_rng(0).normal(size=(40, 5)).astype(np.float32)
    rows[:, 1] = -rows[:, 0]
    part, v = ub.Partition.from_labels([0, 0, 1, 1, 1], signs=signs), np.arange(1.0, 6)
    m = ub.fit_refined(rows[:30].astype(float), part).covariance
    np.testing.assert_allclose(m.solve(by_definition(m) @ v), v, rtol=1e-4)
    single = ub.fit_refined(rows[:30], part).covariance
    expected = np.sum(np.linalg.solve(by_definition(m), rows[30:].T).T * rows[30:], axis=1)
    np.testing.assert_allclose(single.mahalanobis(rows[30:]), expected, atol=0.01)
    assert single.inv().logdet() == pytest.approx(-np.linalg.slogdet(by_definition(m))[1], abs=1e-3)
    np.testing.assert_allclose(single.inv().solve(v), by_definition(m) @ v, rtol=1e-4)
    np.testing.assert_allclose((single.inv() / 2).solve(v), 2 * by_definition(m) @ v, rtol=1e-4)
    with jax.enable_x64(False):
        narrow = ub.fit_refined(rows[:30], [0, 0, 1, 1, 1]).covariance.to(jax.numpy)
        assert not narrow.is_positive_definite()
        with pytest.raises(np.linalg.LinAlgError, match="near copies"):
            narrow.logdet()
