import anndata
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import ubcov_accel as ub
from bench.harness import peak_memory
from tests.routes import (
    CODES,
    OPTIONS,
    N,
    P,
    assert_close,
    assert_definition,
    assert_regularised,
    assert_route,
    name,
    offset_for,
    table,
)
from ubcov_accel._inputs import stores

pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")


def thinned(options=(), offset=0.0):
    """Columns from nearly empty to full. Only the full ones have the offset."""
    X = table(options)
    kept = np.random.default_rng(2).random(X.shape) < np.linspace(0.1, 1.3, P)
    kept[np.arange(P), np.arange(P)] = True
    return np.where(kept, X + offset * kept.all(axis=0), 0)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(stores, "TILE", 100)
    monkeypatch.setattr(stores, "FEWEST_ROWS", 1)


@pytest.mark.parametrize("options", OPTIONS, ids=name)
@pytest.mark.parametrize("rows", [None, 1, 13])
def test_every_option(options, rows):
    X = thinned(options, offset_for(options))
    assert_route(ub.stream(sp.csr_array(X), rows=rows), X, options)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
def test_every_format(layout, kind):
    X = thinned(offset=1e8)
    matrix = getattr(sp, f"{layout}_{kind}")(X)
    fit = ub.fit(matrix, CODES)
    assert type(fit.mean) is np.ndarray
    assert_definition(fit, X, CODES)
    assert_regularised(matrix, X)


@given(st.integers(0, 999), st.integers(2, 12), st.floats(0, 1), st.integers(1, 9), st.booleans())
def test_any_pattern(seed, n, density, K, center):
    rng = np.random.default_rng(seed)
    codes = np.unique(rng.integers(K, size=9), return_inverse=True)[1]
    X = rng.integers(1, 9, (n, 9)) * (rng.random((n, 9)) < density)
    X[0] += np.arange(9) * (density > 0.1)
    assert_definition(ub.fit(sp.csr_array(X), codes, center=center), X, codes, center)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float32])
def test_counts(dtype):
    X = (np.abs(thinned()) * 30).clip(max=255).astype(dtype)
    X[-1] = 0
    single = dtype == np.float32
    for standardize in False, True:
        fit = ub.fit(sp.csr_matrix(X), CODES, standardize=standardize)
        assert fit.theta.dtype == (np.float32 if single else np.float64)
        assert_definition(fit, X, CODES, True, standardize, tol=1e-4 if single else 1e-11)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_duplicates_and_disorder_without_writing(layout):
    rng = np.random.default_rng(0)
    major, minor = (P, N) if layout == "csc" else (N, P)
    parts = rng.integers(0, 5, major * 20) * 1.0, rng.integers(minor, size=major * 20)
    starts = np.arange(major + 1) * 20
    X = (sp.csc_array if layout == "csc" else sp.csr_array)((*parts, starts), shape=(N, P))
    X = X.tocoo() if layout == "coo" else X
    buffers = [X.data, *(X.coords if layout == "coo" else (X.indices, X.indptr))]
    before = [x.copy() for x in buffers]
    assert_definition(ub.fit(X, CODES), X.toarray(), CODES)
    assert X.nnz == major * 20
    for after, expected in zip(buffers, before, strict=True):
        np.testing.assert_array_equal(after, expected)
        after.flags.writeable = False
    assert ub.reduce(X, CODES).update(X).n == 2 * N


@pytest.mark.parametrize("share", [0.3, 0.8])
def test_a_small_a_beside_a_large_b(share):
    rng = np.random.default_rng(0)
    active = (rng.random((N, 5)) < share)[:, CODES]
    noise = table() * active
    X = noise + active * 2.0**17 * rng.integers(1, 9, (N, 5))[:, CODES]
    expected = ub.fit(noise, CODES).covariance.a  # a shift of a row's block leaves a unchanged
    assert_close(ub.fit(sp.csr_array(X), CODES).covariance.a, expected, 1e-9)


@pytest.mark.parametrize("standardize", [False, True])
def test_a_large_matrix_whose_first_row_is_an_outlier(standardize):
    rng = np.random.default_rng(0)
    X = rng.poisson(np.linspace(0.1, 3, P), (40_000, P)) * 1.0
    X[0] = 1e6 * rng.random(P)
    fit = ub.fit(sp.csr_array(X), CODES, standardize=standardize)
    assert_definition(fit, X, CODES, True, standardize, tol=1e-9)


def test_a_matrix_that_could_never_be_dense():
    n, p, rng = 100_000, 1_000_000, np.random.default_rng(0)
    X = sp.random_array((n, p), density=1e-5, format="csr", rng=rng)
    part = ub.Partition.from_labels(np.arange(p) % 4)
    ub.fit(sp.csr_array(thinned()), CODES)  # loading the loops allocates too
    assert peak_memory(lambda: ub.fit(X, part)) < 200 * p
    fit = ub.fit(X, part)
    totals = np.cov((X @ sp.csr_array((np.ones(p), part.codes, np.arange(p + 1)))).toarray().T)
    traces = np.bincount(part.codes, (X * X).sum(axis=0) - n * X.mean(axis=0) ** 2) / (n - 1)
    m = p / 4
    b = (totals - np.diag(traces)) / (m * m - m * np.eye(4))
    assert_close(fit.covariance.a, traces / m - b.diagonal(), 1e-10)
    assert_close(fit.covariance.b, b, 1e-7)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_backed_anndata(layout, tmp_path):
    X = thinned(offset=1e8)
    anndata.AnnData(sp.csr_matrix(X).asformat(layout)).write_h5ad(tmp_path / "cells.h5ad")
    cells = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    for options in OPTIONS[0], OPTIONS[5], OPTIONS[6]:
        assert_route(cells.X, X, options)
    assert_route(cells.to_memory()[:30].X, X[:30], {})
    assert_definition(ub.fit(cells, CODES), X, CODES)
    cells.file.close()


@pytest.mark.usefixtures("small_tiles")
def test_refusals():
    X = thinned()
    with pytest.raises(TypeError, match="Leave out `to`"):
        ub.fit(ub.stream(sp.csr_array(X), to=np.asarray), CODES)
    with pytest.raises(TypeError, match="real numbers"):
        ub.fit(sp.csr_array(X * 1j), CODES)
    with pytest.raises(ValueError, match="samples in rows"):
        ub.fit(sp.coo_array(X[0]), CODES)
    with pytest.raises(ValueError, match="no batch axes"):
        ub.fit(sp.coo_array(X[None]), CODES)
    with pytest.raises(ValueError, match="overflow"):
        ub.fit(sp.csr_array(X * 1e200), CODES)
    damaged = sp.csr_array(X)
    damaged.indices[-1] = P
    with pytest.raises(ValueError, match="indices must be <"):
        ub.fit(damaged, CODES)
    for constant in 0, 0.1:
        X[:, 5] = constant
        with pytest.raises(ValueError, match="constant in feature 5"):
            ub.fit(sp.csr_array(X), CODES, standardize=True)
    for value, word in (np.nan, "NaN"), (np.inf, "infinity"):
        X[41, 2] = value
        for options in OPTIONS[:3]:
            with pytest.raises(ValueError, match=f"{word} in feature 2, row 41"):
                ub.fit(sp.csc_array(X), CODES, **options)
