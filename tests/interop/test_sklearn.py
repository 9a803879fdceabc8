import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.covariance import EmpiricalCovariance
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

import ubcov_accel as ub
from bench.harness import peak_memory
from tests import oracle
from tests.backends import STRICT
from tests.operations import logpdf

SIZES = [4, 1, 2, 6]
CODES = oracle.shuffled_codes(SIZES)
X = oracle.draw(*oracle.random_parameters(SIZES), CODES, 40) + 3


def dense(S):
    return oracle.dense(*oracle.block_averages(S, CODES), CODES)


@pytest.mark.parametrize("options", [{}, {"shrinkage": "auto"}, {"refined": True}], ids=str)
def test_check_estimator(options):
    results = check_estimator(ub.UBCovariance(**options), on_skip=None, on_fail=None)
    assert len(results) > 40
    assert not {x["check_name"]: x["exception"] for x in results if x["status"] == "failed"}


def test_the_covariance_interface():
    model, D, Y = ub.UBCovariance(CODES).fit(X), dense(np.cov(X.T)), X - X.mean(axis=0)
    np.testing.assert_allclose(model.location_, X.mean(axis=0))
    np.testing.assert_allclose(model.covariance_, D)
    np.testing.assert_allclose(model.precision_, np.linalg.inv(D))
    np.testing.assert_allclose(model.mahalanobis(X), (Y @ np.linalg.inv(D) * Y).sum(axis=1))
    np.testing.assert_allclose(model.score(X[:5]), logpdf(D, X[:5], X.mean(axis=0)).mean())
    np.testing.assert_allclose(model.transform(X), Y @ np.eye(4)[CODES] / np.sqrt(SIZES))
    centred = ub.UBCovariance(CODES, assume_centered=True).fit(X)
    np.testing.assert_allclose(centred.covariance_, dense(X.T @ X / 40))


@pytest.mark.parametrize("shrinkage", [None, "auto", 0.3])
def test_partial_fit(shrinkage):
    model = ub.UBCovariance(CODES, shrinkage=shrinkage)
    for rows in np.split(X, [1, 2, 20]):
        model.partial_fit(rows)
    whole = ub.UBCovariance(CODES, shrinkage=shrinkage).fit(X[:9]).fit(X)
    np.testing.assert_allclose(model.covariance_, whole.covariance_)


def test_frames_align_by_name():
    frame = pd.DataFrame(X).add_prefix("g")
    labels = pd.Series(np.array(list("wxyz"))[CODES], frame.columns)[::-1]
    model = ub.UBCovariance(labels).set_output(transform="pandas").fit(frame)
    np.testing.assert_allclose(model.covariance_, dense(np.cov(X.T)))
    assert list(model.transform(frame).columns) == list("wxyz")


def test_numbers_as_names_align_too():
    frame = pd.DataFrame(X, columns=7000 + np.arange(13))
    model = ub.UBCovariance(pd.Series(CODES, frame.columns)[::-1]).partial_fit(frame[:20])
    model.partial_fit(frame.iloc[20:, ::-1])
    np.testing.assert_allclose(model.covariance_, D := dense(np.cov(X.T)))
    expected = logpdf(D, X, X.mean(axis=0)).mean()
    np.testing.assert_allclose(model.score(frame.iloc[:, ::-1]), expected)


def test_automatic_shrinkage_cannot_begin_half_way():
    model = ub.UBCovariance(CODES).partial_fit(X).set_params(shrinkage="auto")
    with pytest.raises(ValueError, match="before the first rows"):
        model.partial_fit(X)


def test_a_wide_model_builds_nothing_dense():
    data = np.random.default_rng(0).normal(size=(5, 400_000))
    model = ub.UBCovariance(ub.Partition.from_sizes([200_000] * 2)).fit(data)
    assert np.isfinite(model.score(data))
    assert "UBCovariance" in model._repr_html_()
    with pytest.raises(MemoryError):
        _ = model.covariance_


def test_grid_search_prefers_the_true_partition():
    grid = {"partition": [np.sort(CODES), CODES], "shrinkage": [None, "auto"]}
    search = GridSearchCV(ub.UBCovariance(), grid, error_score="raise").fit(X)
    np.testing.assert_array_equal(search.best_params_["partition"], CODES)


def test_linear_discriminant_analysis():
    y = np.arange(40) % 2
    lda = LinearDiscriminantAnalysis("lsqr", covariance_estimator=ub.UBCovariance(CODES)).fit(X, y)
    pooled = dense((np.cov(X[y == 0].T) + np.cov(X[y == 1].T)) / 2)
    gap = X[y == 1].mean(axis=0) - X[y == 0].mean(axis=0)
    np.testing.assert_allclose(lda.coef_[0], np.linalg.solve(pooled, gap))


def test_an_array_that_cannot_leave_its_device():
    model, D = ub.UBCovariance(CODES).partial_fit(STRICT(X[:9])), dense(np.cov(X.T))
    model.partial_fit(STRICT(X[9:]))
    STRICT.assert_close(model.get_precision(), np.linalg.inv(D))
    STRICT.assert_close(
        model.transform(STRICT(X)), (X - X.mean(0)) @ np.eye(4)[CODES] / np.sqrt(SIZES)
    )
    assert model.score(STRICT(X)) == pytest.approx(logpdf(D, X, X.mean(axis=0)).mean())
    assert model.error_norm(STRICT(2 * D)) == pytest.approx((D**2).sum() / 13)


@pytest.mark.parametrize("norm", ["frobenius", "spectral"])
def test_error_norm_is_scikit_learns(norm):
    frame = pd.DataFrame(X).add_prefix("g")
    model, rival = ub.UBCovariance(CODES).fit(frame), EmpiricalCovariance()
    rival.covariance_ = dense(np.cov(X.T))
    S, halves, ours = np.cov(X[:9].T), np.arange(13) // 7, ub.fit(X[:9], CODES).covariance
    coarse = oracle.dense(*oracle.block_averages(S, halves), halves)
    for given, entries in [
        (S, S),
        (scipy.sparse.coo_array(np.triu(S)), np.triu(S)),
        (frame[:9].cov().iloc[::-1, ::-1], S),
        (ours, dense(S)),
        (ub.fit(frame.iloc[:9, ::-1], halves[::-1]).covariance, coarse),
    ]:
        for flags in (True, True), (False, False):
            expected = rival.error_norm(entries, norm, *flags)
            assert model.error_norm(given, norm, *flags) == pytest.approx(expected)


def test_sparse_rows_stay_sparse():
    data = scipy.sparse.random_array((400, 50_000), density=0.002, format="csr", rng=0)
    model = ub.UBCovariance(ub.Partition.from_sizes([10_000] * 5))
    model.fit(data[:20]).transform(data[:20])  # loads the kernels
    assert peak_memory(lambda: model.fit_transform(data)) < 8 * 400 * 50_000 / 10
    sums = data @ np.repeat(np.eye(5), 10_000, axis=0) / 100
    np.testing.assert_allclose(model.transform(data), sums - sums.mean(axis=0), atol=1e-12)


def test_the_refined_fit():
    model = ub.UBCovariance(CODES, refined=True).fit(X[:30])
    D, mean = model.covariance_, X[:30].mean(axis=0)
    assert type(model.fit_).__name__ == "RefinedFit"
    assert not hasattr(model, "partial_fit")
    np.testing.assert_allclose(model.get_precision() @ D, np.eye(13), atol=1e-10)
    assert model.score(X[30:]) == pytest.approx(logpdf(D, X[30:], mean).mean())
    assert model.error_norm(np.eye(13)) == pytest.approx(((D - np.eye(13)) ** 2).sum() / 13)
    np.testing.assert_allclose(model.transform(X), (X - mean) @ np.eye(4)[CODES] / np.sqrt(SIZES))
    with pytest.raises(ValueError, match="Leave out shrinkage"):
        model.set_params(shrinkage=0.5).fit(X)
