"""What detection accepts, returns and refuses, and the split of the rows."""

import dask.array as da
import h5py
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats

import ubcov_accel as ub
from bench.harness import peak_memory
from tests.planted import agreement, labels_of, planted
from ubcov_accel._detection import bands, correlations, standardisation
from ubcov_accel._detection.block_model import Assignment
from ubcov_accel._inputs.dataset import prepare

X, TRUTH = planted(150, [12, 8, 4], 4, within=(0.5, 0.7))
X.flags.writeable = False
R = np.corrcoef(X.T)
NAMES = [f"g{j}" for j in range(X.shape[1])]


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def test_every_backend(backend):
    found = ub.detect(backend(X.astype(np.float32)))
    assert found.detected
    assert labels_of(found).tolist() == TRUTH.tolist()  # planted by descending size too


def test_the_other_steps_stay_on_the_device(quick_backend):
    wide = changed(X[:50], (3, 3), np.nan)
    options = {"signed": True, "missing": "pairwise"}
    assert ub.detect(quick_backend(wide), 2, **options) == ub.detect(wide, 2, **options)
    assert labels_of(ub.detect_from_matrix(quick_backend(R), 150)).tolist() == TRUTH.tolist()
    assert ub.detect_from_matrix(quick_backend(R), 150, 2) == ub.detect_from_matrix(R, 150, 2)


COUNTS = np.maximum(planted(60, [30, 20, 10], 10, within=(0.7, 0.8))[0], 0)


def on_disk(values, folder):
    file = h5py.File(folder / "X.h5", "w")
    return file.create_dataset("X", data=values, chunks=(16, 16))


KINDS = {
    "sparse": lambda values, _: scipy.sparse.csc_array(values),
    "dask": lambda values, _: da.from_array(values, chunks=(40, 50)),
    "hdf5": on_disk,
    "stream": lambda values, _: lambda: np.array_split(values, 3),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_input(kind, tmp_path):
    data = KINDS[kind](COUNTS, tmp_path)
    assert ub.detect(data, 2) == ub.detect(COUNTS, 2)
    for rows, dense in zip(ub.split_rows(data, 0.4), ub.split_rows(COUNTS, 0.4), strict=True):
        np.testing.assert_allclose(ub.fit(rows, [0] * 70).mean, dense.mean(axis=0))


@pytest.mark.parametrize("kind", ["sparse", "stream"])
def test_large_inputs_are_not_copied(kind, monkeypatch):
    """The sizes of the tiles are cut, so that a small table has to be read like a large one."""
    sizes = {
        standardisation: ["TILE"],
        bands: ["TILE", "_CACHED_ENTRIES"],
        correlations: ["_PROFILE_ENTRIES"],
    }
    for module, names in sizes.items():
        for name in names:
            monkeypatch.setattr(module, name, 1 << 15)
    values = 1.0 * (np.random.default_rng(0).random((300, 4000)) < 0.07)
    values[:, values.mean(axis=0) < 0.06] = 0  # Rarer ones would be clipped.
    data = scipy.sparse.csr_array(values) if kind == "sparse" else lambda: np.split(values, 30)
    labels, found = np.arange(4000) % 40, []

    def sweep():
        table = standardisation.RobustRows(prepare(data), np.random.default_rng(0))
        tiles = table.correlations().profile(Assignment(labels, np.ones(4000, int)))[1]
        found.extend(tile[:, :40] for _, tile in tiles)

    ub.fit(data, labels)  # loads the kernels, whose code would count as memory
    with np.errstate(all="ignore"):
        assert peak_memory(sweep) < values.nbytes / 2
        Z = np.nan_to_num(scipy.stats.zscore(values))
    expected = Z.T @ (Z @ np.eye(40)[labels]) / 300
    np.testing.assert_allclose(np.vstack(found), expected, atol=1e-4)


@pytest.mark.parametrize(
    "data",
    [
        X * np.geomspace(1e-200, 1e200, 28),
        X + 1e8,
        (X + 1e4).astype(np.float32),
        X.astype(np.float16),
        np.round(20 * X).astype(np.int8),
        np.asfortranarray(X).astype(">f8"),
        X.tolist(),
    ],
    ids=["units", "offset", "offset32", "half", "integers", "layout", "list"],
)
def test_units_and_dtypes_do_not_matter(data):
    assert labels_of(ub.detect(data)).tolist() == TRUTH.tolist()


def test_sparse_features_with_a_large_mean_keep_their_variance():
    values = np.random.default_rng(0).normal(1e7, 1, (60, 40))
    with np.errstate(all="ignore"):
        rows = standardisation.RobustRows(
            prepare(scipy.sparse.csr_array(values)), np.random.default_rng(0)
        )
        found = rows.correlations().diagonal
    assert (rows.weights == 1).all()
    clipped = np.clip(scipy.stats.zscore(values), -(60**0.25), 60**0.25)
    np.testing.assert_allclose(found, clipped.var(axis=0), rtol=1e-6)


def test_covariance_in_different_units():
    S = np.cov((X * np.geomspace(1e-9, 1e9, 28)).T)
    assert labels_of(ub.detect_from_matrix(S, 150)).tolist() == TRUTH.tolist()


def test_names_are_kept_and_the_fit_warns():
    frame = pd.DataFrame(X, columns=NAMES)
    for found in ub.detect(frame), ub.detect_from_matrix(frame.corr(), n=150):
        assert found.features == tuple(NAMES)
        assert found.names[3] == f"unassigned:{NAMES[TRUTH.argmin()]}"
        assert "optimistic" in str(ub.fit(frame[NAMES[::-1]], found).summary())


def test_the_seed_decides():
    noise = np.random.default_rng(0).normal(size=(30, 100))
    assert ub.detect(noise, 5, seed=1) == ub.detect(noise, 5, seed=1) != ub.detect(noise, 5, seed=2)


@pytest.mark.parametrize("K", [None, 3])
def test_copies_follow_their_original(K):
    originals = [np.argmax(k == TRUTH) for k in (0, 0, 1)]
    data, truth = np.hstack([X, 3 * X[:, originals] + 1]), np.append(TRUTH, [0, 0, 1])
    for found in (
        ub.detect(data, K, allow_singletons=True),
        ub.detect_from_matrix(np.cov(data.T), 150, K, allow_singletons=True),
    ):
        assert agreement(truth, labels_of(found)) == 1


def test_a_reversed_copy_follows_with_its_sign():
    found = ub.detect(np.column_stack([X, -2 * X[:, TRUTH.argmax()]]), signed=True)
    assert labels_of(found).tolist() == [*TRUTH, TRUTH.max()]
    assert found.signs.tolist() == [1] * 28 + [-1]


def test_copies_alone():
    data = X[:, np.flatnonzero(TRUTH < 0)[[0, 1, 1, 0, 1]]]
    assert ub.detect(data).codes.tolist() == ub.detect(data, 2).codes.tolist() == [1, 0, 0, 1, 0]
    assert ub.detect(data, 4).n_communities == 4


def test_constant_features_are_singletons():
    data, truth = changed(X, np.s_[:, :2], [0, 0.1]), changed(TRUTH, np.s_[:2], -1)
    for found in ub.detect(data), ub.detect_from_matrix(np.cov(data.T), 150):
        assert agreement(truth, labels_of(found)) == 1
    assert ub.detect(np.ones((5, 3))).n_singletons == 3


def test_one_and_two_features():
    assert ub.detect(X[:, :1]).n_singletons == 1
    assert ub.detect(X[:, :1], 1).n_singletons == 0
    assert ub.detect_from_matrix([[1, 0.8], [0.8, 1]], 100).sizes.tolist() == [2]


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        (np.stack([X, X]), {}, ValueError, "each member of the batch"),
        (X[0], {}, ValueError, r"shape is \(28,\)"),
        (X[:3], {}, ValueError, "at least 4 rows"),
        (X * 1j, {}, TypeError, "real numbers"),
        (iter([X]), {}, ValueError, "more than once"),
        (
            pd.DataFrame(changed(X, (7, 2), np.nan), columns=NAMES),
            {},
            ValueError,
            "NaN in feature 'g2', row 7.*pairwise",
        ),
        (changed(X, (7, 2), np.inf), {"missing": "pairwise"}, ValueError, "infinity in feature 2"),
        (changed(X, np.s_[:, 2], 5), {"n_communities": 3}, ValueError, "2 is constant.*=True"),
        (
            np.ones((5, 3)),
            {"n_communities": 1, "allow_singletons": True},
            ValueError,
            "0 features that",
        ),
        (X, {"n_communities": 29}, ValueError, "more than the 28 features"),
        (X, {"n_communities": 0}, ValueError, "at least 1"),
        (X, {"n_communities": 2.5}, TypeError, "integer"),
        (X, {"allow_singletons": "grey"}, ValueError, "singletons must be one of"),
        (X, {"missing": "drop"}, ValueError, "missing must be one of"),
        (X, {"seed": None}, TypeError, "seed"),
        (np.broadcast_to(0.0, (10**3, 10**10)), {}, MemoryError, "largest variance"),
    ],
)
def test_refused_data(data, options, error, message):
    with pytest.raises(error, match=message):
        ub.detect(data, **options)


@pytest.mark.parametrize(
    ("matrix", "n", "message"),
    [
        (X, 150, "square.*use detect"),
        (R, 3, "n must be at least 4"),
        (changed(R, (1, 2), np.nan), 150, "NaN at feature 1 and feature 2"),
        (np.triu(R), 150, "not symmetric"),
        (-R, 150, "negative variance"),
        (R - np.diag(np.diag(R)), 150, "no variance"),
        (R - 0.9 * np.eye(28), 150, "beyond ±1"),
    ],
)
def test_refused_matrices(matrix, n, message):
    with pytest.raises(ValueError, match=message):
        ub.detect_from_matrix(matrix, n)


def test_refused_under_jit():
    with pytest.raises(TypeError, match=r"outside jax\.jit"):
        jax.jit(ub.detect)(X)


def test_split_rows(backend):
    rows = np.arange(20.0)[:, None] + np.array([0, 0.5])
    first, second = map(backend.host, ub.split_rows(backend(rows), 0.3, seed=1))
    assert (len(first), len(second)) == (6, 14)
    np.testing.assert_array_equal(np.sort(np.vstack([first, second]), axis=0), rows)
    np.testing.assert_array_equal(first, ub.split_rows(rows, 0.3, seed=1)[0])
    assert not np.array_equal(first, ub.split_rows(rows, 0.3, seed=2)[0])
    np.testing.assert_array_equal(first, ub.split_rows(np.stack([rows] * 2), 0.3, seed=1)[0][1])


def test_split_rows_of_a_frame():
    frame = pd.DataFrame(X, columns=NAMES, index=[f"s{i:03}" for i in range(150)])
    pd.testing.assert_frame_equal(pd.concat(ub.split_rows(frame)).sort_index(), frame)


@pytest.mark.parametrize(("fraction", "message"), [(1, "between 0 and 1"), (0.001, "empty")])
def test_split_rows_refuses(fraction, message):
    with pytest.raises(ValueError, match=message):
        ub.split_rows(X, fraction)


def test_a_split_removes_the_optimism():
    """Communities forced on noise have b = 0, which only fresh rows can show."""
    same, fresh = [], []
    for seed in range(8):
        first, second = ub.split_rows(np.random.default_rng(seed).normal(size=(100, 30)))
        found = ub.detect(first, 3)
        for rows, z in ((first, same), (second, fresh)):
            fit = ub.fit(rows, found)
            z.extend(np.diag(fit.covariance.b / fit.stderr().b)[found.sizes > 1])
    assert abs(np.mean(fresh)) < 3 / np.sqrt(len(fresh)) < np.mean(same)
