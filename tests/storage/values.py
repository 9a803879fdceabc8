"""The values in stored/. Run this file with a release on the path to write those that it lacks."""

import pickle
import sys
from pathlib import Path

import numpy as np

import ubcov_accel as ub

LABELS = dict(zip("ABCDEFGHI", ["x", 7, "grey", "x", 7, "é", "grey", "x", "é"], strict=True))
PART = ub.Partition.from_labels(LABELS, singleton="grey")
X = np.cos(np.arange(108.0) ** 2).reshape(12, 9)  # the same in every release of NumPy

VALUES = {
    "partition": lambda X: PART,
    "statistics": lambda X: ub.reduce(X, PART),
    "statistics-short": lambda X: ub.reduce(X[:3, :], PART, center=False),
    "matrix": lambda X: ub.fit(X, PART).precision(),
    "fit": lambda X: ub.fit(X, PART, standardize=True, robust=True),
    "fit-pairwise": lambda X: ub.fit(X, PART, missing="pairwise"),
    "shrunk": lambda X: ub.fit_shrunk(X[:4, :], PART, shrinkage=0.25),
    "thresholded": lambda X: ub.fit_thresholded(X, PART, threshold=0.05),
    "bordered": lambda X: ub.fit_bordered(X, PART, threshold=0.05),
    "bordered-batch": lambda X: ub.fit_bordered(X[None, ...], PART, threshold=0.05).covariance,
}
SIGNS, AGE = np.array([1, -1, 1, 1, 1, -1, -1, -1, 1]), np.arange(12.0)


def _signed():
    return ub.Partition.from_labels(LABELS, singleton="grey", signs=SIGNS)


ADDED_IN_2 = {
    "fit-adjusted": lambda X: ub.fit(X * SIGNS, _signed(), robust=True, covariates=AGE),
    "refined": lambda X: ub.fit_refined(X, _signed()),
}


def results():
    """What has no file format, so that users can keep it only by pickling it."""
    codes = PART.codes
    fit, association = ub.fit(X, codes), ub.associate(X, codes, AGE)
    return {
        "association": association,
        "table": association.summary(),
        "comparison": ub.compare(X, codes, np.arange(12) % 2, permutations=19),
        "diagnostics": ub.diagnose(fit, X),
        "summary": fit.summary(),
        "curve": ub.detection_curve(X),
        "means": ub.mean_tests(X, covariance=fit.covariance),
        "study": ub.simulate(fit.covariance, 12, 5, keep_replicates=True),
        "split": ub.split_rows(ub.stream(X))[0],
        "errors": fit.stderr(),
        "contrast": fit.contrast(np.ones(20)),
    }


if __name__ == "__main__":
    pickled = Path(__file__).parent / "stored" / f"v{sys.argv[1]}-results.pickle"
    if sys.argv[1] != "1" and not pickled.exists():
        pickled.write_bytes(pickle.dumps(results()))
    for name, make in (VALUES | (ADDED_IN_2 if sys.argv[1] != "1" else {})).items():
        path = Path(__file__).parent / "stored" / f"v{sys.argv[1]}-{name}.npz"
        if not path.exists():
            ub.save(path, make(X))
            if name == "refined":  # which has no closed form, so what it held is kept beside it
                np.save(path.with_suffix(".npy"), make(X).covariance.to_dense())
        if name.startswith("statistics") and not path.with_suffix(".pickle").exists():
            path.with_suffix(".pickle").write_bytes(pickle.dumps(make(X)))
