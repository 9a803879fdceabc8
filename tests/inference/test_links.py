"""`links`, against the dense definition of its tests, SciPy's q-values and the other functions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy import stats

import ubcov_accel as ub
from bench.harness import peak_memory
from tests import oracle
from ubcov_accel._backend import memory
from ubcov_accel._estimators import pair_sweep
from ubcov_accel._inference import link_search

RNG = np.random.default_rng(0)
CODES = oracle.shuffled_codes(np.array([3, 1, 2, 4, 2, 1, 2, 3, 5]))
N, P = 48, len(CODES)
X = RNG.standard_t(6, (N, P)) + RNG.normal(size=(N, 9))[:, CODES] + RNG.normal(size=(N, 1)) + 5
SIGNED = ub.Partition.from_labels(CODES, signs=np.where(np.arange(P) % 5, 1, -1))
GAPS = np.where(RNG.random(X.shape) < 0.15, np.nan, X)
DONORS = np.repeat(np.arange(12), [2, 6, 4, 1, 7, 4, 4, 4, 3, 5, 4, 4])[RNG.permutation(N)]
AGE = {"age": RNG.normal(size=N), "site": RNG.choice(list("abc"), N)}
GROUPS = np.where(np.arange(N) % 3, "well", "ill")
KEYS = ["community_1", "community_2"]


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(pair_sweep, "SIDE", 4)


def dense_p_values(X):
    """The corrected test of each pair of columns, from its rows."""
    n, (first, second) = len(X), np.triu_indices(X.shape[1], 1)
    x, y = (stats.zscore(X)[:, side] / np.sqrt(n) for side in (first, second))
    pearson = stats.pearsonr(x, y)
    r = pearson.statistic
    of_correlation = np.sum((x * y - r * (x * x + y * y) / 2) ** 2, axis=0) / (1 - r * r)
    variance = (np.sum((x * y - r / n) ** 2, axis=0) + of_correlation) / 2 * n / (n - 2)
    p = np.maximum(pearson.pvalue, 2 * stats.t.sf(abs(r) / np.sqrt(variance), n - 2))
    return first, second, p


def linked_rows(kind, K=260):
    rng = np.random.default_rng(1)
    Y = rng.normal(size=(50, K))
    if kind == "sparse":
        Y[:, 1:40:2] += 1.5 * Y[:, :40:2]
    elif kind == "dense":
        Y += 0.7 * rng.normal(size=(50, 1))
    elif kind == "outlying":  # Pearson's test finds many, and the sandwich few
        Y[0, 20:] *= 12
        Y[:, :20] += 2 * rng.normal(size=(50, 1))
    return Y


@pytest.mark.parametrize("route", ["kept", "second sweep", "bins"])
@pytest.mark.parametrize("kind", ["null", "sparse", "dense", "outlying"])
@pytest.mark.parametrize(("fdr", "top"), [(0.05, None), (0.05, 7), (0.6, 3000)])
def test_q_values_are_benjamini_and_hochbergs_over_all_pairs(monkeypatch, route, kind, fdr, top):
    monkeypatch.setattr(pair_sweep, "SIDE", 64)
    if route != "kept":
        monkeypatch.setattr(link_search, "KEPT", 0)
    if route == "bins":
        monkeypatch.setattr(link_search, "EXACT", 0)
        monkeypatch.setattr(link_search, "_BIN", 1 << 47)
    Y = linked_rows(kind)
    first, second, p = dense_p_values(Y)
    q = stats.false_discovery_control(p)
    listed = np.argsort(p)[: np.sum(q <= fdr)][:top]
    found = ub.links(Y, np.arange(Y.shape[1]), fdr, top=top)
    assert found.total == np.sum(q <= fdr)
    assert (found.total > 0) == (kind != "null") or fdr > 0.5
    assert np.array_equal([found.first, found.second], [first[listed], second[listed]])
    table = found.summary().columns
    np.testing.assert_allclose([table["p_value"], table["q_value"]], [p[listed], q[listed]], 1e-8)
    for name, matrix in ("estimate", np.cov(Y.T)), ("correlation", np.corrcoef(Y.T)):
        np.testing.assert_allclose(table[name], matrix[found.first, found.second])


def assert_equals_summary(found, X, partition, fdr=0.4, **options):
    fit = ub.fit(X, partition, robust=True, **options)
    table = fit.summary(0.9, corrected=True, fdr=fdr).to_frame()
    table = table[(table.community_1 != table.community_2) & (table.q_value <= fdr)]
    names = [*KEYS, "estimate", "lower", "upper", "p_value", "q_value"]
    assert 5 < len(table) < 36
    expected = table.sort_values("p_value")[names].reset_index(drop=True)
    pd.testing.assert_frame_equal(found.to_frame()[names], expected, rtol=1e-8)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariates": AGE},
        {"clusters": DONORS},
        {"missing": "pairwise"},
        {"covariates": AGE, "clusters": DONORS, "missing": "pairwise"},
    ],
    ids="-".join,
)
def test_equals_the_corrected_summary(monkeypatch, options, standardize):
    monkeypatch.setattr(pair_sweep, "_DENSE", 64 * standardize)  # scattered pairs, or whole tiles
    data, options = GAPS if "missing" in options else X, {**options, "standardize": standardize}
    found = ub.links(data, SIGNED, 0.4, level=0.9, **options)
    assert_equals_summary(found, data, SIGNED, **options)


def test_every_library(backend):
    options = {"clusters": DONORS, "covariates": AGE}
    assert_equals_summary(
        ub.links(backend(X), SIGNED, 0.4, level=0.9, **options), X, SIGNED, **options
    )
    found, expected = (ub.links(x, CODES, 0.99, groups=GROUPS, **options) for x in (backend(X), X))
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())


@pytest.mark.parametrize(
    "route",
    [lambda: iter([X[:9], X[9:]]), lambda: scipy.sparse.csc_array(X), lambda: pd.DataFrame(X)],
    ids=["iterator", "sparse", "frame"],
)
def test_other_inputs(route):
    found = ub.links(route(), SIGNED, 0.4, level=0.9, clusters=DONORS)
    assert_equals_summary(found, X, SIGNED, clusters=DONORS)


def test_the_units_of_the_data_change_no_test():
    found, tiny = (ub.links(x, CODES).to_frame() for x in (X, X * 1e-100 * (1 + CODES) ** 9))
    np.testing.assert_allclose(tiny.q_value, found.q_value)


def test_constant_and_repeated_communities():
    shares = RNG.dirichlet(np.ones(3), N)
    Y = np.column_stack([shares, np.ones(N), X[:, 0], X[:, 0], -X[:, 0]])
    found = ub.links(Y, [0, 0, 0, 1, 2, 3, 4], 0.99).to_frame()
    assert sorted(zip(*found[KEYS].T.to_numpy(), strict=True)) == [(2, 3), (2, 4), (3, 4)]
    np.testing.assert_allclose(abs(found.correlation), 1)
    assert np.isfinite(found.iloc[:, 2:]).all(axis=None)
    assert ub.links(X, np.zeros(P, int)).total == ub.links(np.ones((5, 3)), [0, 1, 2]).total == 0


def test_differences_from_their_definition():
    Y = np.where(GROUPS[:, None] == "ill", 1, 3) * X[:, :9]
    first, second = np.triu_indices(9, 1)
    parts = [Y[g == GROUPS] - Y[g == GROUPS].mean(axis=0) for g in ("ill", "well")]
    products, df = [x[:, first] * x[:, second] for x in parts], np.array([[15], [31]])
    b = np.array([x.sum(axis=0) for x in products]) / df
    squares = np.array([x.var(axis=0) * len(x) ** 3 for x in products]) / df**2
    own, pooled = squares / df**2, sum(x.T @ x for x in parts) / 46
    weights = df**2 / (df + 1)
    variances = [
        own.sum(axis=0),
        squares.sum(axis=0) * np.sum(weights / df**2) / weights.sum(),
        (np.outer(pooled.diagonal(), pooled.diagonal()) + pooled**2)[first, second]
        * np.sum(1 / df),
    ]
    t = stats.t(own.sum(axis=0) ** 2 / np.sum(own**2 / df, axis=0), 0, np.max(variances, 0) ** 0.5)
    p = 2 * t.sf(abs(b[1] - b[0]))
    q = stats.false_discovery_control(p)
    r = np.array([np.corrcoef(x.T)[first, second] for x in parts])
    expected = [b[1] - b[0], r[1] - r[0], *(b[1] - b[0] + t.interval(0.95)), b[0], r[0], p, q]
    found = ub.links(Y, np.arange(9), 0.3, groups=GROUPS)
    assert 3 < found.total < 36
    listed = np.argsort(p)[: np.sum(q <= 0.3)]
    np.testing.assert_allclose(found.to_frame().iloc[:, 2:].T, np.array(expected)[:, listed])


@pytest.mark.parametrize(
    "options",
    [
        {"standardize": True},
        {"clusters": DONORS},
        {"covariates": {"batch": (np.arange(N) // 6).astype(str)}},
    ],
    ids="-".join,
)
def test_the_differences_are_those_of_compare(options):
    groups = pd.Series(GROUPS).mask(np.arange(N) == 4)
    Y = np.where(GROUPS[:, None] == "ill", 1, 3) * X
    found = ub.links(Y, SIGNED, 0.9, groups=groups, **options)
    table = ub.compare(Y, SIGNED, groups, permutations=1, **options).to_frame()
    both = found.to_frame().merge(table, on=KEYS)
    assert len(both) > 20
    np.testing.assert_allclose(both.estimate, both.difference)
    assert "left out" in found.summary().cautions


def test_the_sparse_matrix_and_a_saved_list(tmp_path):
    names = np.array(list("abcdefghi"))[CODES]
    found = ub.links(X, names, top=4)
    dense, b = found.to_sparse().toarray(), oracle.block_averages(np.cov(X.T), CODES)[1]
    assert np.count_nonzero(dense) == 8 < 2 * found.total
    np.testing.assert_allclose(dense, b * (dense != 0))
    assert found.to_sparse("q_value").max() == found.to_frame().q_value.max()
    ub.save(tmp_path / "links", found)
    for same in ub.load(tmp_path / "links"), pickle.loads(pickle.dumps(found)):
        assert str(same) == str(found)
        pd.testing.assert_frame_equal(same.to_frame(), found.to_frame())


def test_cautions():
    series, rare = np.cumsum(X - 5, axis=0), np.vstack([X, X[:1] * 40])
    assert not ub.links(linked_rows("sparse", 40), np.arange(40)).summary().cautions
    assert "dependent" in ub.links(series, CODES).summary().cautions
    assert "rare values" in ub.links(rare, CODES, 0.9).summary().cautions


def test_memory_is_not_that_of_all_pairs(monkeypatch):
    monkeypatch.setattr(pair_sweep, "SIDE", 256)
    monkeypatch.setattr(link_search, "KEPT", 1 << 16)
    monkeypatch.setattr(link_search, "EXACT", 1 << 16)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    Y, found = linked_rows("dense", K := 3000), []
    ub.links(X, CODES)  # loads SciPy
    assert peak_memory(lambda: found.append(ub.links(Y, np.arange(K), top=10))) < 8 * K * K / 3
    assert found[0].total > K * K / 8


def test_a_list_that_cannot_fit_is_refused_before_the_sweep(monkeypatch):
    monkeypatch.setattr(pair_sweep, "SIDE", 512)
    for module in memory, link_search:
        monkeypatch.setattr(module, "free_memory", lambda like=None: 1e9)
    monkeypatch.setattr(link_search, "share", None)
    with pytest.raises(MemoryError, match="Pass top="):
        ub.links(linked_rows("dense", 20_000), np.arange(20_000))
    with pytest.raises(MemoryError, match=r"Use links\(X, partition, groups="):
        ub.compare(linked_rows("null", 2000), np.arange(2000), np.arange(50) % 2)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X, {"fdr": 5}, "fdr must be a fraction"),
        (X, {"top": 0}, "top must be at least 1"),
        (X, {"groups": np.arange(N) % 3}, "between two groups"),
        (X, {"groups": GROUPS, "missing": "pairwise"}, "Gaps cannot be skipped"),
        (GAPS, {}, "NaN"),
        (X * 1e200, {}, "overflow"),
        (X[:2], {}, "at least 3 rows"),
        (X[None], {}, "no batches"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ub.UBError, match=message):
        ub.links(data, CODES, **options)
