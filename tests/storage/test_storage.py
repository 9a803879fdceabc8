import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import ubcov_accel as ub
from tests import oracle
from tests.backends import NUMPY
from tests.storage.values import PART, VALUES, X

STORED = Path(__file__).parent / "stored"


def contents(value):
    """What users can see of a value."""
    if isinstance(value, ub.Partition):
        return [value.codes]
    if isinstance(value, ub.Statistics):
        return contents(ub.fit_statistics(value.update(X)))
    if hasattr(value, "to_dense"):
        return [value.to_dense()]
    extras = [getattr(value, name, None) for name in ("scale", "shrinkage", "threshold")]
    extras += [value.conf_int()] if isinstance(value, ub.Fit) else []
    return [value.covariance.to_dense(), value.mean, value.n, *(x for x in extras if x is not None)]


def assert_same(loaded, value):
    assert type(loaded) is type(value)
    assert getattr(loaded, "partition", loaded) == PART
    for actual, expected in zip(contents(loaded), contents(value), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-12)


def test_round_trip(quick_backend, tmp_path):
    for name, make in VALUES.items():
        ub.save(tmp_path / name, make(quick_backend(X)))
        assert_same(ub.load(tmp_path / name), make(NUMPY(X)))
    assert {path.name for path in tmp_path.iterdir()} == set(VALUES)


def test_every_bit_and_dtype_is_kept(tmp_path):
    fit = ub.fit_thresholded(np.float32(X), np.arange(9) // 2)
    ub.save(tmp_path / "fit", fit)
    loaded = ub.load(tmp_path / "fit")
    assert jax.tree.structure(loaded) == jax.tree.structure(fit)
    for pair in zip(jax.tree.leaves(loaded), jax.tree.leaves(fit), strict=True):
        np.testing.assert_array_equal(*pair, strict=True)


def test_signs_are_kept(tmp_path):
    codes, signs = np.array([0, 1, 0]), np.array([1, -1, -1])
    a, b = oracle.random_parameters([2, 1])
    m = ub.UBMatrix(a, b, ub.Partition.from_labels(codes, signs=signs))
    ub.save(tmp_path / "m", m)
    for kept in ub.load(tmp_path / "m"), pickle.loads(pickle.dumps(m)):
        expected = oracle.dense(a, b, codes) * np.outer(signs, signs)
        np.testing.assert_allclose(kept.to_dense(), expected)


def test_refined_and_adjusted_fits_are_kept(tmp_path):
    covariates = np.arange(12.0)
    for estimator in ub.fit, ub.fit_refined:
        fit = estimator(X, PART, covariates=covariates)
        ub.save(tmp_path / "fit", fit, overwrite=True)
        for kept in ub.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
            assert (type(kept), kept.df) == (type(fit), 10)
            assert jax.tree.structure(kept) == jax.tree.structure(fit)
            np.testing.assert_equal(jax.tree.leaves(kept), jax.tree.leaves(fit))


def test_nothing_is_overwritten_or_half_written(tmp_path, monkeypatch):
    path = tmp_path / "fit"
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ub.save(path, PART)
    with pytest.raises(TypeError, match="b'x'"):
        ub.save(path, ub.Partition.from_labels([b"x"]), overwrite=True)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: open(tmp_path / "full" / "disk").close())
        with pytest.raises(FileNotFoundError):
            ub.save(path, PART, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
    ub.save(path, PART, overwrite=True)
    assert ub.load(path) == PART


def test_damage_never_gives_another_value(tmp_path):
    whole, path, refused = (STORED / "v1-matrix.npz").read_bytes(), tmp_path / "m", 0
    expected, places = VALUES["matrix"](X), range(0, len(whole), 7)
    for i in places:
        path.write_bytes(whole[:i])
        with pytest.raises(ValueError, match="damaged"):
            ub.load(path)
        path.write_bytes(whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :])
        try:
            assert_same(ub.load(path), expected)  # a date or another unused field of the archive
        except ValueError:
            refused += 1
    assert refused > 0.7 * len(places)


def rewritten(path, name, content):
    with zipfile.ZipFile(STORED / "v1-partition.npz") as old, zipfile.ZipFile(path, "w") as new:
        for member in old.namelist():
            new.writestr(member, content if member == name else old.read(member))
    return path


def test_newer_and_forged_files(tmp_path):
    header = json.dumps({"format": "ubcov_accel", "version": 99})
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        ub.load(rewritten(tmp_path / "new", "header.json", header))
    huge, wild = io.BytesIO(), io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**14,)}
    np.lib.format.write_array_header_1_0(huge, claim)
    with pytest.raises(ValueError, match="claims the shape"):
        ub.load(rewritten(tmp_path / "huge", "0.npy", huge.getvalue()))
    np.save(wild, np.arange(9)[::-1])
    with pytest.raises(ValueError, match="disagree"):
        ub.load(rewritten(tmp_path / "wild", "1.npy", wild.getvalue()))
