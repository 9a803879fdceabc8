"""The report takes the data that were fitted, and no others."""

import numpy as np
import pytest

import ubcov_accel as ub
from ubcov_accel._inference.same_data import require_fitted_matrix, require_fitted_rows

RNG = np.random.default_rng(0)
CODES = np.arange(24) // 7
PART = ub.Partition.from_labels(CODES, singleton=3, signs=np.where(np.arange(24) % 5, 1, -1))
AGE = RNG.normal(size=30)


def draw(n=30):
    """Standardised already, so that neither means nor scales tell two tables apart."""
    factors = RNG.normal(size=(n, 4)) + RNG.normal(size=(n, 1))
    X = (factors[:, CODES] + RNG.normal(size=(n, 24))) * PART.signs
    return (X - X.mean(axis=0)) / X.std(axis=0)


FITS = {
    "plain": lambda X: ub.fit(X, PART),
    "known mean": lambda X: ub.fit(X, PART, center=False),
    "robust": lambda X: ub.fit(X, PART, robust=True, standardize=True, covariates=AGE),
    "gaps": lambda X: ub.fit(X, PART, missing="pairwise", standardize=True, covariates=AGE),
    "shrunk": lambda X: ub.fit_shrunk(X, PART),
    "hard": lambda X: ub.fit_thresholded(X, PART, threshold=0.2, keep_a=False),
    "soft": lambda X: ub.fit_thresholded(X, PART, threshold=0.1, rule="soft"),
    "bordered": lambda X: ub.fit_bordered(X, PART, threshold=0.2),
    "refined": lambda X: ub.fit_refined(X, PART, covariates=AGE),
}


def accept(fit, data):
    """The report's own check, without the seconds that a page takes."""
    require_fitted_rows(fit, fit._prepare(data))


def assert_refused(path, fit, others):
    for other in others:
        with pytest.raises(ub.UBError, match="not those that were fitted"):
            ub.report(path / "report.html", fit, other)
    assert not list(path.iterdir())


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", FITS)
def test_rows(tmp_path, kind, dtype):
    X = draw()
    if kind == "gaps":
        X[RNG.random(X.shape) < 0.1] = np.nan
    for data in 1e4 + X, X:
        fit = FITS[kind](data.astype(dtype))
        accept(fit, data)
        accept(fit, data.astype(np.float32))
    ub.save(tmp_path / "fit.npz", fit)
    accept(fit := ub.load(tmp_path / "fit.npz"), X)
    accept(fit, [X[:11], X[11:]])
    (tmp_path / "fit.npz").unlink()
    unlinked = np.where(CODES == 0, X[::-1], X)
    assert_refused(tmp_path, fit, [1.1 * X, X + 0.5, np.roll(X, 3, axis=1), unlinked, draw()])


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_refined_fit_of_repeated_rows(tmp_path, noise):
    X = np.repeat(draw(10), 2, axis=0) + noise * RNG.normal(size=(20, 24))
    X -= X.mean(axis=0)
    accept(fit := ub.fit_refined(X, PART), X)
    assert_refused(tmp_path, fit, [2 * X, X / 2, X + 1, draw(20)])


def test_matrices(tmp_path):
    S, order = np.corrcoef(draw().T), np.roll(np.arange(24), 3)
    holed = np.where(np.add.outer(order, order) == 9, np.nan, S)
    for fit, given in [
        (ub.fit_correlation(S.astype(np.float32), PART, 30), S),
        (ub.fit_correlation(holed, PART, 30, missing="pairwise"), holed),
        (ub.fit_bordered_from_matrix(S, PART, 30, threshold=0.2), S),
    ]:
        require_fitted_matrix(fit, given)
        assert_refused(tmp_path, fit, [2 * S, S + 1, S[order][:, order], np.corrcoef(draw().T)])


def test_singletons_alone(tmp_path):
    alone, X = ub.Partition.from_sizes([], singletons=24), draw()
    for fit in ub.fit(X, alone, robust=True), ub.fit_thresholded(X, alone, threshold=0.1):
        accept(fit, X)
        assert_refused(tmp_path, fit, [draw()])
    require_fitted_matrix(fit := ub.fit_correlation(S := np.corrcoef(X.T), alone, 30), S)
    assert_refused(tmp_path, fit, [np.corrcoef(draw().T)])
