"""The error of imputation, in new rows and in a table that has the gaps, beside its rivals'."""

import warnings
from collections import defaultdict

import numpy as np
from sklearn.impute import KNNImputer

import ubcov_accel as ub
from bench.harness import print_table

from . import tables

SPLITS = 2
HIDDEN_IN_NEW_ROWS, HIDDEN_IN_TABLE = 0.2, 0.1
OURS, KNN = "`fit_refined`", "`KNNImputer`"


def _hidden(X, share, rng):
    return np.where(rng.random(X.shape) < share, np.nan, X)


def _error(filled, holed, X):
    return float(np.sqrt(np.mean((filled - X)[np.isnan(holed)] ** 2)))


def soft_impute(holed, steps=30):
    """Mazumder, Hastie and Tibshirani's (2010) completion, at each of falling penalties."""
    gaps, filled = np.isnan(holed), np.nan_to_num(holed)
    turned = holed.shape[0] > holed.shape[1]
    for penalty in np.linalg.norm(filled, 2) * np.geomspace(0.5, 0.002, 12):
        for _ in range(steps):
            wide = filled.T if turned else filled
            squares, axes = np.linalg.eigh(wide @ wide.T)
            kept = 1 - penalty / np.sqrt(np.maximum(squares, penalty**2))
            low = (axes * kept) @ axes.T @ wide
            filled = np.where(gaps, low.T if turned else low, filled)
        yield filled


def new_rows(train, test, rng):
    """Each method's error in the test rows. Soft-impute's penalty is tuned on the answers."""
    holed, part = _hidden(test, HIDDEN_IN_NEW_ROWS, rng), ub.detect(train, signed=True)
    path = soft_impute(np.vstack([train, holed]))
    return {
        KNN: _error(KNNImputer(n_neighbors=10).fit(train).transform(holed), holed, test),
        "soft-impute, tuned": min(_error(x[len(train) :], holed, test) for x in path),
        "`fit_shrunk`": _error(ub.fit_shrunk(train, part).impute(holed), holed, test),
        OURS: _error(ub.fit_refined(train, part).impute(holed), holed, test),
    }


def own_table(train, test, rng):
    """The errors in the training rows' own gaps, and the share of the held-out gain kept."""
    holed = _hidden(train, HIDDEN_IN_TABLE, rng)
    fits = ub.fit_refined(holed, missing="impute"), ub.fit_refined(train)
    filled = {KNN: KNNImputer(n_neighbors=10).fit_transform(holed), OURS: fits[0].impute(holed)}
    gain, complete = (tables.gain(x.covariance.logpdf(test, x.mean), test) for x in fits)
    return {name: _error(x, holed, train) for name, x in filled.items()}, gain / complete


def main():
    figures = defaultdict(lambda: defaultdict(list))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for name in tables.NAMES:
            for seed in range(SPLITS):
                # The gaps are drawn from another stream than the split.
                parts, rng = (
                    tables.split(tables.load(name).X, seed),
                    np.random.default_rng([seed, 1]),
                )
                found = {f"new rows: {x}": error for x, error in new_rows(*parts, rng).items()}
                errors, kept = own_table(*parts, rng)
                found |= {f"own gaps: {x}": error for x, error in errors.items()}
                found["own gaps: ratio of the two"] = errors[OURS] / errors[KNN]
                found["own gaps: share of the gain kept"] = kept
                for figure, value in found.items():
                    figures[figure][name].append(value)
    rows = ([figure, *(f"{np.mean(x):.3f}" for x in by.values())] for figure, by in figures.items())
    print_table([f"error over {SPLITS} splits", *tables.NAMES], rows)
