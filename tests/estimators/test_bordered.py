"""The bordered fit and its repair, against the dense definition."""

import dask.array
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import cg

import ubcov_accel as ub
from tests import oracle
from ubcov_accel._estimators import bordered, pair_sweep
from ubcov_accel._matrix import schur

LABELS = oracle.shuffled_codes([6, 4, 1, 3, 5]) - 1  # -1 marks the singletons
PART, P = ub.Partition.from_labels(LABELS, singleton=-1), len(LABELS)
_rng = np.random.default_rng(0)
X = _rng.normal(size=(12, P)) + _rng.normal(size=(12, 2)) @ _rng.normal(size=(2, P)) + 0.5
V = _rng.normal(size=(P, 3))
S = np.cov(X.T)


def definition(S, labels, level, rule="soft", keep_diagonal=True):
    soft = np.sign(S) * np.maximum(np.abs(S) - level, 0)
    result = soft if rule == "soft" else S * (np.abs(S) > level)
    if keep_diagonal:
        np.fill_diagonal(result, S.diagonal())
    inside, codes = np.ix_(labels >= 0, labels >= 0), labels[labels >= 0]
    result[inside] = oracle.dense(*oracle.block_averages(S[inside], codes), codes)
    return result


def repaired(dense, labels, floor=0.01):
    base = np.where(np.outer(labels >= 0, labels >= 0), dense, np.diag(dense.diagonal()))
    lowest = scipy.linalg.eigvalsh(dense, base)[0]
    return base + (dense - base) * (1 - floor) / (1 - min(lowest, floor))


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(pair_sweep, "SIDE", 3)
    monkeypatch.setattr(bordered, "_PANEL_IN_MEMORY", 100)
    monkeypatch.setattr(bordered, "_PANEL_STREAMED", 100)


@pytest.mark.parametrize(("rule", "keep"), [("soft", True), ("hard", True), ("soft", False)])
def test_equals_the_definition(quick_backend, small_tiles, rule, keep):
    expected = definition(S, LABELS, 0.7, rule, keep)
    options = {"threshold": 0.7, "rule": rule, "keep_diagonal": keep}
    assert 0.1 < (expected[LABELS < 0] == 0).mean() < 0.9
    for fit in (
        ub.fit_bordered(quick_backend(X), PART, **options),
        ub.fit_bordered_from_matrix(quick_backend(S), PART, 12, **options),
    ):
        assert fit.covariance.shape == (P, P)
        quick_backend.assert_close(fit.covariance.to_dense(), expected)
        quick_backend.assert_close(fit.covariance.diagonal(), expected.diagonal())


def test_centring_scaling_and_the_rate():
    second = X.T @ X / 12
    for options, matrix in [
        ({"center": False}, second),
        ({"standardize": True}, np.corrcoef(X.T)),
        (
            {"center": False, "standardize": True},
            second / np.outer(*[second.diagonal() ** 0.5] * 2),
        ),
    ]:
        m = ub.fit_bordered(X, PART, threshold="rate", constant=0.5, **options).covariance
        expected = definition(matrix, LABELS, 0.5 * np.sqrt(np.log(P) / 12))
        np.testing.assert_allclose(m.to_dense(), expected, atol=1e-12)


def test_offsets_integers_and_float32():
    counts = np.round(X * 16)
    expected = definition(np.cov(counts.T), LABELS, 100)
    for data, dtype in [
        (counts + 1e12, "float64"),
        (counts.astype(np.int16), "float64"),
        (counts.astype(np.float32) + 1e5, "float32"),
    ]:
        m = ub.fit_bordered(data, PART, threshold=100).covariance
        assert m.dtype == m.to_dense().dtype == m.solve(V.astype(np.float32)).dtype == dtype
        np.testing.assert_allclose(m.to_dense(), expected, atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("iterate", [False, True])
@pytest.mark.parametrize(("level", "definite"), [(0.7, False), (6.0, True), (99, True)])
def test_definiteness_and_the_repair(quick_backend, monkeypatch, level, definite, iterate):
    backend = quick_backend
    if iterate:
        monkeypatch.setattr(schur, "_DIRECT_ENTRIES", 0)
    m = ub.fit_bordered(backend(X), PART, threshold=level).covariance
    dense = definition(S, LABELS, level)
    backend.assert_close(m.solve(backend(V)), np.linalg.solve(dense, V))
    assert backend.host(m.is_positive_definite()) == (np.linalg.eigvalsh(dense)[0] > 0) == definite
    fixed = m.make_positive_definite()
    backend.assert_close(fixed.to_dense(), repaired(dense, LABELS), 1e-8)
    assert fixed.is_positive_definite()


@pytest.mark.parametrize("name", ["proteomics", "brain"])
def test_real_data(paper_data, name):
    data = oracle.real_example(paper_data, name)
    R, sizes, p = data["all"], data["sizes"], len(data["estimate"])
    labels = np.append(np.repeat(np.arange(len(sizes)), sizes), np.full(len(R) - p, -1))
    part, v = ub.Partition.from_sizes(sizes, singletons=len(R) - p), np.cos(np.arange(len(R)))
    assert len(R) == {"proteomics": 184, "brain": 445}[name]
    for keep, definite in (False, False), (True, name == "proteomics"):
        fit = ub.fit_bordered_from_matrix(R, part, data["n"], threshold=0.5, keep_diagonal=keep)
        m, dense = fit.covariance, definition(R, labels, 0.5, keep_diagonal=keep)
        np.testing.assert_allclose(m.to_dense(), dense, atol=1e-12)
        np.testing.assert_allclose(m.blocks.to_dense(), data["estimate"], atol=1e-12)
        np.testing.assert_allclose(m.solve(v), np.linalg.solve(dense, v), atol=1e-8)
        assert m.is_positive_definite() == (np.linalg.eigvalsh(dense)[0] > 0) == definite
        assert ("not positive" in fit.summary().notes[1]) != definite
        fixed, expected = m.make_positive_definite(), repaired(dense, labels)
        np.testing.assert_allclose(fixed.to_dense(), expected, atol=1e-8)
        assert fixed.logdet() == pytest.approx(np.linalg.slogdet(expected)[1])


def test_batches(quick_backend):
    batch = np.stack([X, X / 3, X * (LABELS != 0)])  # indefinite, definite, and with a = 0
    matrices = np.stack([np.cov(x.T) for x in batch])
    dense = np.stack([definition(s, LABELS, 0.7) for s in matrices])
    m = ub.fit_bordered_from_matrix(quick_backend(matrices), PART, 12, threshold=0.7).covariance
    quick_backend.assert_close(m.to_dense(), dense)
    assert quick_backend.host(m.is_positive_definite()).tolist() == [False, True, False]
    m = ub.fit_bordered(quick_backend(batch[:2]), PART, threshold=0.7).covariance
    quick_backend.assert_close(m.solve(quick_backend(V)), np.linalg.solve(dense[:2], V))
    expected = [repaired(x, LABELS) for x in dense[:2]]
    quick_backend.assert_close(m.make_positive_definite().to_dense(), expected, 1e-8)


def test_jit():
    @jax.jit
    def results(X):
        m = ub.fit_bordered(X, PART, threshold=0.7).covariance
        return m.to_dense(), m.is_positive_definite(), m.make_positive_definite().to_dense()

    dense = definition(S, LABELS, 0.7)
    for actual, wanted in zip(results(X), (dense, False, repaired(dense, LABELS)), strict=True):
        np.testing.assert_allclose(actual, wanted, atol=1e-8)


@pytest.mark.parametrize(
    "route",
    [[X[:5], X[5:]], scipy.sparse.csr_array(X), dask.array.from_array(X, (5, 7))],
    ids=["chunks", "sparse", "dask"],
)
def test_other_inputs(small_tiles, route):
    m = ub.fit_bordered(route, PART, threshold=0.7).covariance
    np.testing.assert_allclose(m.to_dense(), definition(S, LABELS, 0.7), atol=1e-12)


def test_names_are_aligned():
    names = [f"g{j}" for j in range(P)]
    part = ub.Partition.from_labels(pd.Series(LABELS, names)[::-1], singleton=-1)
    m = ub.fit_bordered(pd.DataFrame(X, columns=names), part, threshold=0.7).covariance
    product = m @ pd.Series(V[:, 0], names)[::-1]
    np.testing.assert_allclose(product, definition(S, LABELS, 0.7) @ V[:, 0])
    assert m.blocks.partition.features == tuple(np.array(names)[LABELS >= 0])


def test_many_singletons_that_touch_one_community():
    """The Schur complement is dense here, but its factor must not be."""
    rng, d = np.random.default_rng(0), 7000
    data = rng.normal(size=(30, 3000 + d))
    m = ub.fit_bordered(data, ub.Partition.from_sizes([3000], singletons=d), threshold=0.8)
    m, v = m.covariance.make_positive_definite(), rng.normal(size=3000 + d)
    assert np.count_nonzero((m @ (np.arange(3000 + d) < 3000))[3000:]) > 1000
    np.testing.assert_allclose(m.solve(v), cg(m, v, rtol=1e-11)[0], atol=1e-7)
    distances = m.mahalanobis(m.sample(2))
    np.testing.assert_allclose(distances, 3000 + d, atol=5 * np.sqrt(2 * (3000 + d)))
    assert "_cached__dense" not in vars(m._parts._sparse_schur())
    assert "_cached__dense_conditional" not in vars(m._parts)


def test_more_communities_than_samples_are_repaired():
    fit = ub.fit_bordered(X[:4], PART, threshold=0.7)
    assert not fit.covariance.is_positive_definite()
    with pytest.raises(np.linalg.LinAlgError, match="make_positive_definite"):
        fit.covariance.solve(V)
    m = fit.covariance.make_positive_definite()
    assert np.linalg.eigvalsh(m.to_dense())[0] > 0
    np.testing.assert_allclose(m.diagonal(), fit.covariance.diagonal())
    np.testing.assert_allclose(m.to_dense() @ m.solve(V), V, atol=1e-8)


def test_refusals():
    def fit(data=X, partition=PART, **options):
        return ub.fit_bordered(data, partition, **{"threshold": 0.7, **options}).covariance

    twin, (first, second) = X.copy(), np.flatnonzero(LABELS < 0)[:2]
    twin[:, second] = twin[:, first]
    constant, skewed = X * (np.arange(P) != second), S + np.outer(LABELS < 0, np.arange(P))
    for call, message in [
        (lambda: fit(partition=LABELS), "no singletons"),
        (lambda: fit(partition=ub.Partition.from_sizes([], singletons=P)), "only singletons"),
        (lambda: fit(iter([X])), "iterator"),
        (lambda: fit(threshold="cv"), "threshold must be"),
        (lambda: fit(np.where(np.arange(P) == first, np.nan, X)), f"NaN in feature {first}"),
        (lambda: fit(twin, rule="hard").solve(V), "singular"),
        (lambda: fit(constant).make_positive_definite(), f"feature {second} has no variance"),
        (lambda: ub.fit_bordered_from_matrix(skewed, PART, 12, threshold=1), "not symmetric"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
