"""The NumPy kernels against the portable reduction, on every kind of array and partition."""

import numpy as np
import pytest

import ubcov_accel as ub
from tests.oracle import shuffled_codes
from ubcov_accel._backend import threads
from ubcov_accel._kernels import portable
from ubcov_accel._kernels.cpu import large, small, tasks

SIZES = [1, 2, 7, 8, 9, 1, 33, 16, 3]
LABELS = {
    "contiguous": np.repeat(np.arange(len(SIZES)), SIZES),
    "runs": np.repeat([3, 0, 8, 1, 2, 7, 5, 4, 6], SIZES),
    "shuffled": shuffled_codes(SIZES),
}
P = sum(SIZES)


@pytest.fixture(params=["small", "large", "large in pieces"])
def kernel(request, monkeypatch):
    """The last cuts small arrays as it would huge ones: into strips, panels and pieces."""
    monkeypatch.setattr(large, "SHORT_RUN", 0)
    if request.param == "large in pieces":
        monkeypatch.setattr(tasks, "PIECE", 200)
        monkeypatch.setattr(tasks, "PANEL", 16)
        monkeypatch.setattr(large, "PIECE", 200)
        monkeypatch.setattr(large, "PANEL", 16)
        monkeypatch.setattr(large, "COLUMN_HEIGHT", 16)
        monkeypatch.setattr(threads, "ELEMENTS_PER_THREAD", 64)
    return small if request.param == "small" else large


@pytest.fixture(params=LABELS)
def partition(request):
    signs = np.random.default_rng(2).choice([-1, 1], P)
    return ub.Partition.from_labels(LABELS[request.param], signs=signs)


def assert_same(actual, expected):
    for ours, theirs in zip(actual, expected, strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, np.float64)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12 * (1 + abs(theirs).max()))


def with_mean(origin, offset, *rest):
    return origin + offset, *rest


def check_data(kernel, X, partition):
    shift, weight = np.random.default_rng(1).normal(size=(2, *X.shape[:-2], X.shape[-1]))
    assert_same(with_mean(*kernel.column_moments(X)), with_mean(*portable.column_moments(X)))
    assert_same(*(with_mean(*each.centered_sums(X, partition)) for each in (kernel, portable)))
    for options in [(None, None, False), (shift, weight, True), (None, weight, False)]:
        assert_same(*(each.block_sums(X, partition, *options) for each in (kernel, portable)))


def check_matrix(kernel, S, partition):
    probe = np.random.default_rng(1).normal(size=S.shape[:-1])
    assert_same(*(each.matrix_sums(S, partition, probe) for each in (kernel, portable)))


def column_major(X):
    return np.ascontiguousarray(X.mT).mT


def unaligned(X):
    return np.frombuffer(b"." + X.tobytes(), X.dtype, offset=1).reshape(X.shape)


FORMS = {
    "float64": lambda X: X,
    "float32": lambda X: X.astype(np.float32),
    "half": lambda X: X.astype(np.float16),
    "long double": lambda X: X.astype(np.longdouble),
    "int64": lambda X: (X * 1e9).astype(np.int64),
    "uint8": lambda X: abs(X * 50).astype(np.uint8),
    "bool": lambda X: X > 0,
    "big-endian": lambda X: X.astype(">f8"),
    "unaligned": unaligned,
    "strided": lambda X: X.repeat(2, axis=-1).repeat(3, axis=-2)[..., ::3, ::2],
    "window": lambda X: np.pad(X, 3, constant_values=np.nan)[(slice(3, -3),) * X.ndim],
    "rows reversed": lambda X: X[..., ::-1, :],
    "columns reversed": lambda X: X[..., ::-1],
    "broadcast": lambda X: np.broadcast_to(X[..., :1, :], X.shape),
}


@pytest.mark.parametrize("kernel", ["small", "large in pieces"], indirect=True)
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_every_dtype_and_layout(kernel, partition, form, transposed):
    for rows, check in [(37, check_data), (P, check_matrix)]:
        values = np.random.default_rng(0).normal(size=(P, rows) if transposed else (rows, P))
        X = FORMS[form](values).T if transposed else FORMS[form](values)
        X.flags.writeable = False
        check(kernel, X, partition)


@pytest.mark.parametrize("layout", [np.asarray, column_major])
@pytest.mark.parametrize("n", [1, 2, 7, 8, 9, 131])
def test_any_number_of_rows(kernel, partition, n, layout):
    check_data(kernel, layout(np.random.default_rng(0).normal(size=(n, P))), partition)


@pytest.mark.parametrize(
    "layout",
    [np.asarray, column_major, np.asfortranarray, lambda X: X.swapaxes(0, 1), FORMS["window"]],
)
def test_batches(kernel, partition, layout):
    X = np.random.default_rng(0).normal(size=(2, 3, P, P))
    check_data(kernel, layout(X[..., :11, :]), partition)
    check_matrix(kernel, layout(X), partition)


@pytest.mark.parametrize("layout", [np.asarray, column_major])
@pytest.mark.parametrize("sizes", [[1], [5], [1] * 20])
def test_extreme_partitions(kernel, sizes, layout):
    partition, p = ub.Partition.from_labels(shuffled_codes(sizes)), sum(sizes)
    X = np.random.default_rng(0).normal(size=(3, 70, p))
    check_data(kernel, layout(X), partition)
    check_matrix(kernel, layout(X[:, :p]), partition)


@pytest.mark.parametrize("arrange", [np.sort, np.asarray], ids=["sorted", "shuffled"])
@pytest.mark.parametrize(
    "sizes", [[1, 3] * 1100, [300, 2, 401]], ids=["many blocks", "many panels"]
)
def test_scattering_in_panels(sizes, arrange, monkeypatch):
    monkeypatch.setattr(large, "PANEL", 16)
    monkeypatch.setattr(large, "SHORT_RUN", 1000)
    partition = ub.Partition.from_labels(arrange(shuffled_codes(sizes)))
    check_data(large, np.random.default_rng(0).normal(size=(2, 19, sum(sizes))), partition)


@pytest.mark.parametrize("layout", [np.asarray, column_major])
def test_a_core_that_is_made_symmetric_in_tiles(layout):
    codes = shuffled_codes([1] * 400 + [2] * 200 + [19])
    rows = np.random.default_rng(0).normal(size=(2, 5, len(codes)))
    S, U = rows.mT @ rows, (codes[:, None] == np.arange(601)) / np.bincount(codes)
    m = ub.fit_covariance(layout(S), codes, 6).covariance
    between = ~np.eye(601, dtype=bool)
    np.testing.assert_allclose(m.b[:, between], (U.T @ S @ U)[:, between], atol=1e-12)
    np.testing.assert_array_equal(m.b, m.b.mT)


def test_memory_mapped(kernel, partition, tmp_path):
    np.save(tmp_path / "X.npy", np.random.default_rng(0).normal(size=(P, P)))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    check_data(kernel, X, partition)
    check_matrix(kernel, X, partition)


@pytest.mark.parametrize("layout", [np.asarray, column_major])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_value_spoils_the_sums_that_it_enters(kernel, partition, bad, layout):
    for i, j in [(0, 0), (0, 40), (9, 3), (P - 1, P - 1)]:
        X = np.random.default_rng(0).normal(size=(P, P))
        X[i, j] = bad
        X, block = layout(X), np.arange(len(SIZES)) == partition.codes[j]
        with np.errstate(all="ignore"):
            squares = kernel.column_moments(X)[2]
            _, offset, _, within = kernel.centered_sums(X, partition)
            by_row = kernel.block_sums(X, partition, None, None, True)
            core, _ = kernel.matrix_sums(X, partition, np.ones(P))
        assert np.array_equal(~np.isfinite(squares), np.arange(P) == j)
        assert np.array_equal(~np.isfinite(offset), np.arange(P) == j)
        assert not np.isfinite(within[block]).any()
        for sums in by_row:
            assert np.array_equal(~np.isfinite(sums), np.outer(np.arange(P) == i, block))
        assert np.argwhere(~np.isfinite(core)).tolist() == [partition.codes[[i, j]].tolist()]
