"""With covariates, every result is that of the least-squares residuals with df = n - r."""

import tracemalloc

import dask.array as da
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import ubcov_accel as ub
from tests import oracle, routes
from tests.routes import CODES, N, P, assert_close

RNG = np.random.default_rng(5)
FRAME = pd.DataFrame(
    {"age": RNG.uniform(20, 80, N), "batch": RNG.choice(["x", "y", "z"], N)},
    index=[f"s{i}" for i in range(N)],
)
C = np.column_stack([FRAME.age, FRAME.batch == "y", FRAME.batch == "z"])
DF = N - 4
X = routes.table() + C @ (500 * RNG.normal(size=(3, P))) + 1e4


def residuals(X, C):
    design = np.column_stack([np.ones(len(C)), C])
    return X - design @ np.linalg.lstsq(design, X)[0]


E = residuals(X, C)
S = E.T @ E / DF
THETA = oracle.theta(*oracle.block_averages(S, CODES))


def test_estimates_and_tests(backend):
    fit = ub.fit(backend(X), CODES, covariates=backend(C))
    assert (fit.n, fit.df, fit.n_covariates) == (N, DF, 3)
    backend.assert_close(fit.theta, THETA, 1e-8)
    backend.assert_close(fit.mean, X.mean(axis=0))
    expected = ub.fit_covariance(S, CODES, DF + 1)
    backend.assert_close(fit.conf_int(exact=True), expected.conf_int(exact=True), 1e-8)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"missing": "pairwise"}])
@pytest.mark.parametrize("standardize", [False, True])
def test_options(quick_backend, options, standardize):
    fit = ub.fit(quick_backend(X), CODES, covariates=FRAME, standardize=standardize, **options)
    matrix = np.corrcoef(E.T) if standardize else S
    expected = oracle.theta(*oracle.block_averages(matrix, CODES))
    quick_backend.assert_close(fit.theta, expected, 1e-8)
    if standardize:
        quick_backend.assert_close(fit.scale, np.sqrt(S.diagonal()), 1e-8)


@pytest.mark.parametrize(
    "route",
    [
        scipy.sparse.csr_array,
        lambda X: ub.stream(X, rows=7),
        lambda X: lambda: iter([X[:5], X[5:]]),
        lambda X: da.from_array(X, (20, 5)),
        lambda X: np.stack([X, X]),
    ],
)
def test_every_kind_of_input(route):
    theta = ub.fit(route(X), CODES, covariates=C).theta
    assert_close(theta, np.broadcast_to(THETA, theta.shape), 1e-8)


def test_regularised_fits():
    # Rows that span the residuals have the same products, and exactly df rows.
    _, values, right = np.linalg.svd(E, full_matrices=False)
    rows = np.vstack([values[:, None] * right, np.zeros((DF - P, P))])
    part = ub.Partition.from_labels(CODES, singleton=4)
    for estimator, options in [
        (ub.fit_shrunk, {"shrinkage": 0.3}),
        (ub.fit_thresholded, {"threshold": 0.1}),
        (ub.fit_bordered, {"threshold": 0.1}),
    ]:
        fit = estimator(X, part, covariates=C, **options)
        expected = estimator(rows, part, center=False, **options)
        assert fit.df == DF
        assert_close(fit.covariance.to_dense(), expected.covariance.to_dense(), 1e-8)
    chosen = ub.fit_thresholded(X, CODES, covariates=C).threshold
    assert_close(chosen, ub.fit_thresholded(E * ((N - 1) / DF) ** 0.5, CODES).threshold, 1e-7)


def test_more_communities_than_rows():
    fit, few = ub.fit(X[:9], np.arange(P) // 2, covariates=C[:9, :2]), residuals(X[:9], C[:9, :2])
    expected = oracle.theta(*oracle.block_averages(few.T @ few / 6, np.arange(P) // 2))
    assert_close(fit.theta, expected, 1e-8)


def test_jit_with_traced_covariates():
    theta = jax.jit(lambda X, C: ub.fit(X, CODES, covariates=C).theta)
    assert_close(theta(X, C), THETA, 1e-8)
    assert np.isnan(theta(X, C[:, [0, 1, 1]])).all()


def test_gaps_in_the_data_leave_the_estimates_unbiased():
    n, repeats, codes = 30, 400, np.arange(20) // 10
    rng, a, b = np.random.default_rng(0), np.array([1.0, 2.0]), np.array([[8.0, 2.0], [2.0, 5.0]])
    covariates = rng.normal(size=(n, 3))
    Y = oracle.draw(a, b, codes, n * repeats).reshape(repeats, n, 20)
    Y += covariates @ (300 * rng.normal(size=(3, 20)))
    Y[rng.random(Y.shape) < 0.1] = np.nan
    theta = ub.fit(Y, codes, covariates=covariates, missing="pairwise").theta
    error = theta.std(axis=0) / np.sqrt(repeats)
    assert (abs(theta.mean(axis=0) - oracle.theta(a, b)) < 4 * error).all()


def test_tables_of_covariates():
    named = pd.DataFrame(X, index=FRAME.index)
    more = pd.concat([FRAME, FRAME.iloc[:2].set_axis(["t0", "t1"])]).sample(frac=1, random_state=0)
    codes = FRAME.assign(batch=pd.Categorical(FRAME.batch.map({"x": 1, "y": 5, "z": 2})))
    columns = {name: column.tolist() for name, column in FRAME.items()}
    for data, table in [
        (named, more),
        (named, FRAME.reset_index(drop=True)),
        (pd.DataFrame(X), FRAME.reset_index(drop=True)[::-1]),
        (X, codes),
        (X, columns),
        (X, pl.DataFrame(columns)),
        (X, FRAME.to_numpy().tolist()),
    ]:
        assert_close(ub.fit(data, CODES, covariates=table).theta, THETA, 1e-8)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (FRAME.assign(months=12 * FRAME.age + 1), "'months'.* follows from 'age'"),
        (FRAME.assign(site=FRAME.batch == "x"), "'site'.* follows from 'batch'"),
        (FRAME.assign(one=1), "'one'.* is constant"),
        (FRAME.assign(sex="F"), "'sex'.* is constant"),
        (FRAME.assign(age=FRAME.age.mask(FRAME.index == "s3")), "'age'.* gap.*'s3'"),
        (FRAME.assign(batch=FRAME.batch.mask(FRAME.index == "s3")), "'batch'.* gap.*'s3'"),
        (FRAME.assign(age=["?", *FRAME.age[1:]]), "mixes numbers with text"),
        (FRAME.assign(day=pd.Timestamp(0)), "Turn dates into"),
        (FRAME.assign(id=FRAME.index), "at least 52 rows"),
        (FRAME[1:], "no row for the samples 's0'"),
        (pd.concat([FRAME, FRAME[:1]]), "several rows for the samples 's0'"),
        (C.T, "has 3 rows, but the data have 48"),
        (np.ma.masked_greater(C, 70), "has a gap"),
    ],
)
def test_bad_covariates(table, message):
    with pytest.raises(ValueError, match=message):
        ub.fit(pd.DataFrame(X, index=FRAME.index), CODES, covariates=table)


def test_refusals():
    explained, gap = np.column_stack([X[:, 1:], 3 * C[:, 0]]), X.copy()
    gap[C[:, 1] == 1, 2] = np.nan
    for data, options, message in [
        (iter([X]), {}, "covariates= reads X more than once"),
        ([X, X], {}, "has 48 rows, but the data have 96"),
        (X, {"center": False}, "come with an intercept"),
        (explained, {"standardize": True}, f"constant in feature {P - 1}"),
        (gap, {}, "NaN in feature 2"),
        (gap, {"missing": "pairwise"}, "too few values in feature 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            ub.fit(data, CODES, covariates=C, **options)


def test_no_copy_of_the_residuals():
    big, part = np.ones((400, 20_000), np.float32), ub.Partition.from_sizes([10_000] * 2)
    covariates = np.arange(400.0)
    ub.fit(big[:60], part, covariates=covariates[:60])  # loads the kernel
    tracemalloc.start()
    fit = ub.fit(big, part, covariates=covariates)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * big.nbytes
    assert fit.covariance.dtype == np.float32
