"""A signed partition gives the unsigned result of the data with the opposing columns negated."""

import pickle

import dask.array as da
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.stats import multivariate_normal

import ubcov_accel as ub
from tests import oracle, routes
from tests.routes import CODES, SIZES, P, assert_close

SIGNS = np.random.default_rng(3).choice([-1, 1], P)
BOTH = np.outer(SIGNS, SIGNS)
PART = ub.Partition.from_labels(CODES, signs=SIGNS)


@pytest.mark.parametrize("options", routes.OPTIONS, ids=routes.name)
def test_fits(quick_backend, options):
    X = routes.table(options)
    fit, flipped = ub.fit(quick_backend(X * SIGNS), PART, **options), ub.fit(X, CODES, **options)
    quick_backend.assert_close(fit.conf_int(), flipped.conf_int())
    quick_backend.assert_close(fit.mean, flipped.mean * SIGNS)
    quick_backend.assert_close(fit.covariance.to_dense(), flipped.covariance.to_dense() * BOTH)


@pytest.mark.parametrize(
    "route",
    [
        jax.numpy.asarray,
        scipy.sparse.csr_array,
        lambda X: ub.stream(X, rows=7),
        lambda X: da.from_array(X, (20, 5)),
    ],
)
def test_every_kind_of_input(route):
    X = routes.table()
    expected = oracle.theta(*oracle.block_averages(np.cov(X.T), CODES))
    assert_close(ub.fit(route(X * SIGNS), PART).theta, expected, 1e-11)


@pytest.mark.parametrize("missing", ["raise", "pairwise"])
def test_from_a_matrix(quick_backend, missing):
    S = np.cov(routes.table().T)
    if missing == "pairwise":
        S[0, 5] = S[5, 0] = np.nan
    fit = ub.fit_covariance(quick_backend(S * BOTH), PART, 48, missing=missing)
    quick_backend.assert_close(fit.theta, oracle.theta(*oracle.block_averages(S, CODES)))


def test_regularised_fits():
    X, v = routes.table(), np.arange(P) - 5.0
    for estimator, data, options in [
        (ub.fit_shrunk, X, {}),
        (ub.fit_thresholded, X, {"threshold": 0.1}),
        (ub.fit_bordered, X, {"threshold": 0.1}),
        (ub.fit_bordered_from_matrix, np.cov(X.T), {"n": 48, "threshold": 0.1}),
    ]:
        signs = BOTH if "n" in options else SIGNS
        signed, plain = (ub.Partition.from_labels(CODES, 4, s) for s in (SIGNS, None))
        m = estimator(data * signs, signed, **options).covariance
        expected = estimator(data, plain, **options).covariance.to_dense() * BOTH
        assert_close(m.to_dense(), expected, 1e-10)
        assert_close(m.solve(v), np.linalg.solve(expected, v), 1e-8)


def test_the_matrix(quick_backend):
    a, b = oracle.random_parameters(SIZES)
    m = ub.UBMatrix(quick_backend(a), quick_backend(b), PART)
    dense, X = oracle.dense(a, b, CODES) * BOTH, routes.table()
    quick_backend.assert_close(m.to_dense(), dense)
    quick_backend.assert_close(m @ quick_backend(X.T), dense @ X.T)
    quick_backend.assert_close(m.solve(quick_backend(X.T)), np.linalg.solve(dense, X.T))
    quick_backend.assert_close(
        m.logpdf(quick_backend(X), quick_backend(X[0])), multivariate_normal(X[0], dense).logpdf(X)
    )
    n, variances = 20_000, dense.diagonal()
    error = np.cov(quick_backend.host(m.sample(n)).T) - dense
    assert (abs(error) < 5 * np.sqrt((np.outer(variances, variances) + dense**2) / n)).all()


def test_jit_and_grad():
    X = routes.table()

    def total(X, partition):
        return (ub.fit(X, partition).theta ** 2).sum()

    signed = jax.jit(jax.grad(lambda X: total(X, PART)))(X * SIGNS)
    assert_close(signed, jax.jit(jax.grad(lambda X: total(X, CODES)))(X) * SIGNS, 1e-10)


def test_signs_follow_the_names():
    labels = pd.Series({"x": 0, "y": 0, "z": 1})
    for signs in ({"z": 1, "x": -1, "y": 1}, pd.Series({"y": 1, "z": 1, "x": -1}), [-1, 1, 1]):
        part = ub.Partition.from_labels(labels, signs=signs)
        assert part.signs.tolist() == [-1, 1, 1]
    frame = pd.DataFrame(routes.table()[:, :3], columns=["z", "y", "x"])
    assert ub.fit(frame, part).partition.signs.tolist() == [1, 1, -1]
    assert part.rename("AB").signs.tolist() == [-1, 1, 1]


def test_signs_are_part_of_the_identity(tmp_path):
    plain = ub.Partition.from_labels(CODES)
    assert plain.signs.tolist() == [1] * P
    assert plain == ub.Partition.from_labels(CODES, signs=np.ones(P)) != PART
    assert pickle.loads(pickle.dumps(PART)) == PART
    ub.save(tmp_path / "fit", ub.fit(routes.table(), PART))
    assert ub.load(tmp_path / "fit").partition.signs.tolist() == SIGNS.tolist()
    with pytest.raises(ValueError, match="same communities and signs"):
        ub.reduce(routes.table(), PART).merge(ub.reduce(routes.table(), plain))


@pytest.mark.parametrize(
    ("signs", "message"),
    [
        ([1, -1], "one entry for each of 3"),
        ([1, 0, -1], "but it has 0"),
        ([1, np.nan, -1], "but it has nan"),
        ([True, False, True], "but it has True"),
        (["+", "-", "+"], "the numbers"),
        ({"x": 1, "y": 1, "w": 1}, "not 'w', 'z'"),
    ],
)
def test_bad_signs(signs, message):
    with pytest.raises(ValueError, match=message):
        ub.Partition.from_labels({"x": 0, "y": 0, "z": 1}, signs=signs)
