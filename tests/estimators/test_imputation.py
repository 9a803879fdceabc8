"""`impute` on every fit, and the refined fit of a table with gaps."""

import numpy as np
import pandas as pd
import pytest

import ubcov_accel as ub
from bench.real import imputation, tables
from tests import oracle

CODES = np.arange(120) % 4
PART = ub.Partition.from_labels(np.where(np.arange(120) < 3, -1, CODES), singleton=-1)


def table(n, seed=0):
    """Rows with unequal loadings and units, the same with gaps, and their covariance and mean."""
    rng = np.random.default_rng(0)
    loadings = np.hstack(
        [np.eye(4)[CODES] * rng.uniform(1, 2, (120, 1)), rng.normal(size=(120, 2))]
    )
    units, mean, rng = (
        rng.lognormal(size=120),
        9 * rng.normal(size=120),
        np.random.default_rng(seed),
    )
    D = (loadings @ loadings.T + np.eye(120)) * np.outer(units, units)
    X = rng.normal(size=(n, 120)) @ np.linalg.cholesky(D).T + mean
    return X, np.where(rng.random(X.shape) < 0.2, np.nan, X), D, mean


def error(filled, X):
    return np.sqrt(np.mean(((filled - X) / X.std(axis=0)) ** 2))


@pytest.mark.parametrize(
    "estimator",
    [
        ub.fit,
        lambda X, part: ub.fit(X, part, standardize=True, center=False),
        lambda X, part: ub.fit_shrunk(X[:6, :], part, standardize=True),
        lambda X, part: ub.fit_thresholded(X, part, threshold=0.6, standardize=True),
        lambda X, part: ub.fit_bordered(X, part, threshold=0.9, standardize=True),
        ub.fit_refined,
    ],
)
def test_every_fit_imputes_in_the_datas_units(quick_backend, estimator):
    X, holed, *_ = table(30)
    fit = estimator(quick_backend(X), PART)
    host = fit.to(np)
    scale = np.ones(120) if host.scale is None else host.scale
    expected = oracle.imputed(host.covariance.to_dense() * np.outer(scale, scale), holed, host.mean)
    quick_backend.assert_close(fit.impute(quick_backend(holed)), expected)


def test_covariates_and_frames():
    X, holed, *_ = table(30)
    age, names = np.arange(30.0)[:, None], [f"g{j}" for j in range(120)]
    fit = ub.fit(pd.DataFrame(X + age, columns=names), PART, covariates=age)
    holed, fitted = holed + age, np.empty_like(X)
    for j, seen in enumerate(~np.isnan(holed.T)):
        fitted[:, j] = np.polyval(np.polyfit(age[seen, 0], holed[seen, j], 1), age[:, 0])
    expected = fitted + oracle.imputed(fit.covariance.to_dense(), holed - fitted, np.zeros(120))
    turned = pd.DataFrame(holed, columns=names).iloc[:, np.roll(np.arange(120), 1)]
    np.testing.assert_allclose(fit.impute(turned), np.roll(expected, 1, axis=1))
    with pytest.raises(ub.UBError, match="only its own 30 rows"):
        fit.impute(holed[:5])
    with pytest.raises(ub.UBError, match="made from a matrix"):
        ub.fit_covariance(np.cov(X.T), PART, 30).impute(holed)


@pytest.mark.parametrize("n", [60, 400])
def test_a_table_with_gaps_is_filled_and_fitted_nearly_as_if_the_truth_were_known(n):
    X, holed, D, mean = table(n)
    fit, complete = ub.fit_refined(holed, PART, missing="impute"), ub.fit_refined(X, PART)
    # A fit that gave each row its own first guess back would have about twice the least error.
    assert error(fit.impute(holed), X) < 1.15 * error(oracle.imputed(D, holed, mean), X)
    # A fit to conditional means would make new rows' distances a quarter larger, or more.
    new = table(500, 1)[0]
    distances = [x.covariance.mahalanobis(new, x.mean).mean() for x in (fit, complete)]
    assert distances[0] / distances[1] == pytest.approx(1, abs=0.1)


def test_awkward_tables(quick_backend, tmp_path):
    X, holed, D, mean = table(60)
    batch = np.arange(60) % 3
    effects = 1e3 * X.std(axis=0) * batch[:, None]
    holed[0], holed[20:, 1] = np.nan, np.nan
    fit = ub.fit_refined(quick_backend(holed + effects), PART, 0, batch, "impute")
    filled = quick_backend.host(fit.impute(quick_backend(holed + effects))) - effects
    assert error(filled, X) < 1.25 * error(oracle.imputed(D, holed, mean), X)
    ub.save(tmp_path / "fit.npz", fit)
    with pytest.raises(ub.UBError, match="not those that were fitted"):
        ub.report(tmp_path / "report.html", ub.load(tmp_path / "fit.npz"), X + effects)


def test_a_complete_table_gets_the_usual_fit_and_bad_ones_are_refused():
    X, holed, *_ = table(20)
    fits = ub.fit_refined(X, PART), ub.fit_refined(iter([X[:9], X[9:]]), PART, missing="impute")
    np.testing.assert_array_equal(*(fit.covariance.to_dense() for fit in fits))
    for value, message in (np.nan, "fewer than two values"), (1, "constant"), (np.inf, "infinity"):
        holed[:, 4] = value
        with pytest.raises(ub.UBError, match=f"{message} in feature 4"):
            ub.fit_refined(holed, PART, missing="impute")
    with pytest.raises(ub.UBError, match="'raise', 'impute'"):
        ub.fit_refined(X, PART, missing="pairwise")


def test_on_the_liver_table(paper_data):
    train, test = tables.split(tables.load("liver_male", 600).X, 0)
    errors, kept = imputation.own_table(train, test, np.random.default_rng(0))
    assert errors["`fit_refined`"] < 0.9 * errors["`KNNImputer`"]
    assert kept > 0.9
