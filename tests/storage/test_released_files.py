"""What earlier releases saved and pickled, against the dense definitions."""

import dataclasses
import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ubcov_accel as ub
from tests import oracle
from tests.storage.values import AGE, PART, SIGNS, VALUES, X
from ubcov_accel._backend.pytree import pytree
from ubcov_accel._storage import schema

STORED = Path(__file__).parent / "stored"
CODES = np.array([1, 0, 3, 1, 0, 2, 4, 1, 2])
ALONE, S = CODES > 2, np.cov(X.T)


def uniform(S, change=lambda b: b):
    a, b = oracle.block_averages(S, CODES)
    return oracle.dense(a, change(b), CODES)


def bordered():
    soft = np.sign(S) * np.maximum(np.abs(S) - 0.05, 0)
    np.fill_diagonal(soft, S.diagonal())
    return np.where(ALONE[:, None] | ALONE, soft, uniform(S))


DENSE = {
    "statistics": uniform(S),
    "statistics-short": uniform(X[:3].T @ X[:3] / 3),
    "matrix": np.linalg.inv(uniform(S)),
    "fit": uniform(np.corrcoef(X.T)),
    "fit-pairwise": uniform(S),
    "shrunk": uniform(np.cov(X[:4].T), lambda b: b * (0.75 + 0.25 * np.eye(5))),
    "thresholded": uniform(S, lambda b: b * (np.abs(b) > 0.05)),
    "bordered": bordered(),
    "bordered-batch": bordered()[None],
}


def dense(value):
    value = ub.fit_statistics(value) if isinstance(value, ub.Statistics) else value
    return getattr(value, "covariance", value).to_dense()


@pytest.mark.parametrize("name", DENSE)
@pytest.mark.parametrize("version", [1, 2])
def test_saved_files_hold_the_dense_definition(version, name):
    value = ub.load(STORED / f"v{version}-{name}.npz")
    np.testing.assert_allclose(dense(value), DENSE[name], atol=1e-12)
    assert value.partition == ub.load(STORED / f"v{version}-partition.npz") == PART
    assert value.partition.names == (7, "x", "é", "grey:C", "grey:G")


def test_signs_covariates_and_refined_fits_of_version_2():
    design = np.column_stack([AGE**0, AGE])
    residuals = X - design @ np.linalg.lstsq(design, X)[0]
    fit, expected = ub.load(STORED / "v2-fit-adjusted.npz"), uniform(residuals.T @ residuals / 10)
    np.testing.assert_allclose(dense(fit), expected * np.outer(SIGNS, SIGNS), atol=1e-12)
    assert (fit.df, fit.robust) == (10, True)
    refined = ub.load(STORED / "v2-refined.npz")
    np.testing.assert_allclose(dense(refined), np.load(STORED / "v2-refined.npy"), atol=1e-12)
    pickled = pickle.loads((STORED / "v2-statistics.pickle").read_bytes())
    np.testing.assert_allclose(dense(pickled), DENSE["statistics"], atol=1e-12)


def test_clusters_and_refined_fits_of_version_3():
    fit, refined = (ub.load(STORED / f"v3-{name}.npz") for name in ("fit-clusters", "refined"))
    np.testing.assert_allclose(dense(fit), uniform(S), atol=1e-12)
    assert fit.n_clusters == len(X) // 3
    np.testing.assert_allclose(dense(refined), np.load(STORED / "v2-refined.npy"), atol=1e-12)


def test_saved_fits_keep_their_rows_and_scales():
    fit = ub.load(STORED / "v1-fit.npz")
    np.testing.assert_allclose([fit.mean, fit.scale], [X.mean(0), X.std(0, ddof=1)])
    np.testing.assert_allclose(fit.conf_int(), VALUES["fit"](X).conf_int())
    assert (fit.n, fit.df) == (12, 11)
    assert ub.load(STORED / "v1-fit-pairwise.npz").pairwise


def test_pickled_results_of_version_2_still_give_their_tables():
    results = pickle.loads((STORED / "v2-results.pickle").read_bytes())
    np.testing.assert_allclose(
        ub.reduce(results.pop("split"), CODES).mean, ub.split_rows(X)[0].mean(0)
    )
    errors, contrast = results.pop("errors"), results.pop("contrast")
    frames = {name: result.summary().to_frame() for name, result in results.items()}
    theta = oracle.theta(*oracle.block_averages(S, CODES))
    np.testing.assert_allclose(frames["summary"].estimate, theta, atol=1e-12)
    np.testing.assert_allclose(frames["summary"].stderr[:5], errors.a)
    assert contrast.estimate == pytest.approx(theta.sum())
    correlations = [np.corrcoef(X[:, k == CODES].mean(axis=1), AGE)[0, 1] for k in range(5)]
    for name in "association", "table":
        np.testing.assert_allclose(frames[name].correlation, correlations)
    np.testing.assert_allclose(frames["means"].z, X.mean(0) * (12 / uniform(S).diagonal()) ** 0.5)
    assert [len(frames[x]) for x in ("comparison", "diagnostics", "study")] == [20, 13, 20]


def test_pickled_statistics_load_and_merge():
    whole, short = (STORED / f"v1-statistics{x}.pickle" for x in ("", "-short"))
    assert b"_reduce.statistics" in whole.read_bytes()
    stats = pickle.loads(whole.read_bytes())
    assert (type(stats), stats.partition) == (ub.Statistics, PART)
    np.testing.assert_allclose(dense(stats.update(X)), uniform(np.cov(np.vstack([X, X]).T)))
    stats = pickle.loads(short.read_bytes())
    np.testing.assert_allclose(dense(stats.update(X[3:])), uniform(X.T @ X / 12))
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).n)"  # with no other import
    assert (
        int(subprocess.check_output([sys.executable, "-c", program], input=whole.read_bytes()))
        == 12
    )


@pytest.mark.parametrize("name", DENSE)
def test_new_pickles_name_no_private_module(name):
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    value = Recorder(io.BytesIO(pickle.dumps(VALUES[name](X)))).load()
    np.testing.assert_allclose(dense(value), DENSE[name], atol=1e-12)
    assert {x for x in modules if not x.startswith("numpy")} == {"ubcov_accel"}


def test_public_classes_print_with_their_public_names():
    for name in (*ub.__all__, "UBCovariance", "UBNormal", "UBStudentT"):
        if isinstance(cls := getattr(ub, name), type):
            assert repr(cls) == f"<class 'ubcov_accel.{name}'>"


def test_a_new_field_damages_no_file_and_is_never_dropped(monkeypatch, tmp_path):
    @pytree
    class Later(ub.Fit):
        extra: object = None

    monkeypatch.setitem(schema.KINDS, "fit", schema.KINDS["fit"]._replace(cls=Later))
    monkeypatch.setitem(schema.KIND_OF, Later, "fit")
    fit = ub.load(STORED / "v1-fit.npz")
    assert vars(fit)["extra"] is None
    ub.save(tmp_path / "default", fit)
    with pytest.raises(TypeError, match=r"Later\.extra"):
        ub.save(tmp_path / "filled", dataclasses.replace(fit, extra=X))


def test_the_schema_covers_every_field():
    for cls, attributes in schema.KINDS.values():
        if dataclasses.is_dataclass(cls):
            # These are never set in the statistics that users hold.
            internal = {"_n_covariates", "_weights"} if cls is ub.Statistics else set()
            assert {x.name for x in dataclasses.fields(cls)} - internal == set(
                attributes.values()
            ), cls
