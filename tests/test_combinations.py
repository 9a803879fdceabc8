"""Options in combination. Each gives the dense answer, or the refusal that the docs promise."""

import itertools

import dask.array as da
import numpy as np
import pytest
import scipy.sparse

import ubcov_accel as ub
from tests import oracle
from tests.backends import NUMPY
from tests.operations import correlation

PART = ub.Partition.from_labels(list("abgcabgacdd"), singleton="g")
CODES, SIZES, ALONE = PART.codes, PART.sizes, PART.codes >= 4
X = oracle.draw(*oracle.random_parameters(SIZES), CODES, 14) + 3
LEVEL = 0.2


def soft(values):
    return np.sign(values) * np.maximum(np.abs(values) - LEVEL, 0)


def plain(S):
    return oracle.dense(*oracle.block_averages(S, CODES), CODES)


def shrunk(S):
    return np.where(CODES[:, None] == CODES, 1, 0.7) * plain(S)


def thresholded(S):
    a, b = oracle.block_averages(S, CODES)
    return oracle.dense(a, np.where(np.diag(SIZES == 1), b, soft(b)), CODES)


def bordered(S):
    border = np.where(np.eye(len(S)), S, soft(S))
    return np.where(ALONE[:, None] | ALONE, border, plain(S))


# Each estimator, with its options, its definition, and whether it reads the data twice.
ESTIMATORS = {
    "plain": (ub.fit, {}, plain, False),
    "robust": (ub.fit, {"robust": True}, plain, True),
    "pairwise": (ub.fit, {"missing": "pairwise"}, plain, True),
    "shrunk": (ub.fit_shrunk, {"shrinkage": 0.3}, shrunk, False),
    "thresholded": (ub.fit_thresholded, {"threshold": LEVEL, "rule": "soft"}, thresholded, False),
    "bordered": (ub.fit_bordered, {"threshold": LEVEL}, bordered, True),
}
ROUTES = {
    "fortran": np.asfortranarray,
    "sparse": scipy.sparse.csc_array,
    "chunks": lambda X: np.array_split(X, 3, axis=-2),
    "iterator": lambda X: iter(np.array_split(X, 3, axis=-2)),
    "stream": lambda X: ub.stream(X, rows=3),
    "dask": lambda X: da.from_array(X, chunks=4),
}
FLAGS = list(itertools.product([True, False], repeat=2))


def expected(definition, X, center, standardize):
    if X.ndim > 2:
        return np.stack([expected(definition, x, center, standardize) for x in X])
    S = np.cov(X.T) if center else X.T @ X / len(X)
    return definition(correlation(S) if standardize else S)


def check(backend, name, route, data, center, standardize):
    estimator, options, definition, twice = ESTIMATORS[name]
    given, options = route(data), {"center": center, "standardize": standardize, **options}
    if route is ROUTES["iterator"] and (twice or standardize):
        with pytest.raises(ValueError, match="only once"):
            estimator(given, PART, **options)
        return
    m, D = (
        estimator(given, PART, **options).covariance,
        expected(definition, data, center, standardize),
    )
    backend.assert_close(m.to_dense(), D)
    backend.assert_close(m @ backend(X[0]), D @ X[0])
    definite = np.linalg.eigvalsh(D)[..., 0] > 1e-9
    np.testing.assert_array_equal(backend.host(m.is_positive_definite()), definite)
    if definite.all():
        backend.assert_close(m.solve(backend(X[0])), np.linalg.inv(D) @ X[0], 1e-8)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_on_every_route(name, route):
    batches = [] if route == "sparse" else [np.stack([X, X**2])]
    for data, flags in itertools.product([X, X[:5], *batches], FLAGS):
        check(NUMPY, name, ROUTES[route], data, *flags)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_batches_of_few_rows_on_every_backend(quick_backend, name):
    for flags in FLAGS:
        check(quick_backend, name, quick_backend, np.stack([X[:5], X[5:10]]), *flags)


@pytest.mark.parametrize("route", [route for route in ROUTES if route != "iterator"])
def test_missing_values_on_every_route(route):
    holed = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    options = {"missing": "pairwise", "standardize": True}
    actual = ub.fit(ROUTES[route](holed), PART, **options)
    np.testing.assert_allclose(
        actual.conf_int(), ub.fit(holed, PART, **options).conf_int(), atol=1e-12
    )
    with pytest.raises(ValueError, match="NaN in feature"):
        ub.fit(ROUTES[route](holed), PART)


SIGNS = np.where(np.arange(len(CODES)) % 3, 1, -1)
SIGNED = ub.Partition.from_labels(list("abgcabgacdd"), singleton="g", signs=SIGNS)
AGE = np.cos(np.arange(len(X)))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_signs_and_covariates_on_every_route(quick_backend, name):
    estimator, options, definition, _ = ESTIMATORS[name]
    design = np.column_stack([np.ones(len(X)), AGE])
    residuals = X - design @ np.linalg.lstsq(design, X)[0]
    S, data = residuals.T @ residuals / (len(X) - 2), X * SIGNS + 100 * np.outer(AGE, X[0])
    routes = [route for key, route in ROUTES.items() if key != "iterator"]
    routes = routes if quick_backend is NUMPY else [quick_backend]
    for route, standardize in itertools.product(routes, [False, True]):
        fit = estimator(route(data), SIGNED, covariates=AGE, standardize=standardize, **options)
        D = definition(correlation(S) if standardize else S) * np.outer(SIGNS, SIGNS)
        quick_backend.assert_close(fit.covariance.to_dense(), D)
        quick_backend.assert_close(fit.covariance @ quick_backend(X[0]), D @ X[0])


def test_a_feature_that_the_covariates_explain_has_no_membership(quick_backend):
    data = np.column_stack([7.1 * AGE + 2, X[:, 1:]])
    assert quick_backend.host(ub.membership(quick_backend(data), SIGNED, covariates=AGE))[0] == 0


@pytest.mark.parametrize(("unit", "dtype"), [(1e-100, "f8"), (1e100, "f8"), (1e15, "f4")])
def test_findings_do_not_depend_on_the_units(unit, dtype):
    def findings(data, unit):
        found = ub.diagnose(ub.fit(data, SIGNED, covariates=AGE), data)
        table = ub.compare(data, SIGNED, [0, 1] * 7, covariates=AGE, permutations=9).summary()
        return [found.explained, found.explained_if_uniform, *table.columns["stderr"] / unit**2]

    np.testing.assert_allclose(findings((X * unit).astype(dtype), unit), findings(X, 1), rtol=1e-4)
