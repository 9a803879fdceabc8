"""The CUDA kernels against the portable reduction: on the CPU harness, and on a GPU if present."""

import shutil

import numpy as np
import pytest

pytest.importorskip("cupy")

import ubcov_accel as ub
from tests.backends import BACKENDS
from tests.cuda_harness.device import DeviceArray, FakeCuPy, build
from tests.oracle import shuffled_codes
from ubcov_accel._kernels import portable
from ubcov_accel._kernels.cuda import kernel as cuda
from ubcov_accel._kernels.cuda import plan as cuda_plan

HAS_GPU = any(backend.name == "cupy" for backend in BACKENDS)
RAGGED = [1, 2, 7, 8, 9, 1, 33, 16, 3]
# Communities that span runs, warps and windows, among tiny ones. The last window is short.
WIDE = [2, 1, 300, 8, 2500, 2, 2, 1301]


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    assert shutil.which("g++"), "The CUDA harness needs g++."
    return build(tmp_path_factory.mktemp("harness"))


@pytest.fixture
def harness(program, tmp_path, monkeypatch):
    fake = FakeCuPy(program, tmp_path)
    monkeypatch.setattr(cuda, "cupy", fake)
    monkeypatch.setattr(cuda, "_module", cuda._module.__wrapped__)
    return fake


def on_harness(x):
    x = x.view(DeviceArray)
    x.flags.writeable = False
    return x


def on_gpu(x):
    """A copy with the same strides."""
    import cupy

    low, high = np.lib.array_utils.byte_bounds(x)
    memory = cupy.cuda.alloc(high - low)
    copy = cupy.ndarray(x.shape, x.dtype, memory + (x.ctypes.data - low), x.strides)
    copy[...] = cupy.asarray(np.ascontiguousarray(x))
    return copy


def call(send, name, *arguments):
    arguments = (send(x) if isinstance(x, np.ndarray) else x for x in arguments)
    results = getattr(cuda, name)(*arguments)
    return [x.get() if send is on_gpu else np.asarray(x) for x in results]


@pytest.fixture(params=["harness", "gpu"] if HAS_GPU else ["harness"])
def send(request):
    if request.param == "gpu":
        return on_gpu
    request.getfixturevalue("harness")
    return on_harness


def check(send, name, *arguments):
    expected = getattr(portable, name)(*arguments)
    for ours, theirs in zip(call(send, name, *arguments), expected, strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, np.float64)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12 * abs(theirs).max())


def data(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def shuffled(sizes):
    return ub.Partition.from_labels(shuffled_codes(sizes))


def column_major(X):
    return np.ascontiguousarray(X.mT).mT


both_orders = pytest.mark.parametrize("layout", [np.asarray, column_major], ids=["C", "F"])


@both_orders
@pytest.mark.parametrize("labels", [ub.Partition.from_sizes, shuffled], ids=["sorted", "shuffled"])
def test_communities_across_runs_warps_and_windows(send, layout, labels):
    check(send, "centered_sums", layout(data(3, sum(WIDE))), labels(WIDE))


@both_orders
def test_several_tiles_for_each_block(send, layout, monkeypatch):
    monkeypatch.setattr(cuda_plan, "BLOCKS", 4)
    X = layout(data(101, sum(RAGGED)))
    check(send, "centered_sums", X, shuffled(RAGGED))
    check(send, "column_moments", X[:, :11])


@pytest.mark.parametrize(("n", "sizes"), [(1, [1]), (300, [2, 1]), (2, [2] * 1024), (2, [2048, 1])])
def test_extreme_shapes(send, n, sizes):
    X = data(n, sum(sizes))
    check(send, "block_sums", X, ub.Partition.from_sizes(sizes), None, None, True)


def test_a_warp_merges_a_community_of_many_pieces(send):
    part = ub.Partition.from_sizes([3, 2200, 5])
    X = column_major(data(17, part.n_features))
    assert cuda_plan.plan(part, cuda_plan.tiling(X, cuda_plan.RUN)).by_warp.tolist() == [1]
    check(send, "block_sums", X, part, None, None, False)


def test_batches_with_any_strides(send):
    X = data(3, 2, 10, 2 * sum(RAGGED)).swapaxes(0, 1)[:, ::-1, ::2, ::-2]
    shift, weight = data(2, sum(RAGGED), 3, 2, seed=1).transpose(0, 3, 2, 1)
    check(send, "block_sums", X, shuffled(RAGGED), shift, weight, True)
    check(send, "centered_sums", X, shuffled(RAGGED))
    check(send, "column_moments", X[..., :7])


@pytest.mark.parametrize(("shape", "scratch"), [((2, 20), 16 * 9 * 16), ((3, 4), 16 * 9 * 8)])
def test_slabs_of_rows_and_of_batch_members(send, monkeypatch, shape, scratch):
    monkeypatch.setattr(cuda, "SCRATCH_BYTES", scratch)
    X, part = data(*shape, sum(RAGGED)), shuffled(RAGGED)
    assert cuda._slab(X, cuda_plan.tiling(X, cuda_plan.RUN), 9) in [(1, 16), (2, 4)]
    check(send, "centered_sums", X, part)
    check(send, "block_sums", X, part, None, X[:, 0], True)


@both_orders
def test_matrix_sums(send, layout, monkeypatch):
    monkeypatch.setattr(cuda, "SCRATCH_BYTES", 16 * 10 * 64)
    S = layout(data(2, sum(RAGGED), sum(RAGGED)).astype(np.float32))
    check(send, "matrix_sums", S, shuffled(RAGGED), data(2, sum(RAGGED), seed=1))


@pytest.mark.parametrize(
    "X",
    [
        1e8 + data(20, 80),
        (1e4 + data(20, 80)).astype(np.float32),
        1e5 * data(20, 1, seed=1) + data(20, 80),
        data(20, 80) * np.where(np.arange(20) == 0, 1e9, 1)[:, None],
    ],
    ids=["offset", "float32 offset", "strong factor", "outlier first"],
)
def test_accuracy(send, X):
    part = shuffled(RAGGED)
    exact = X.astype(np.longdouble) - X.astype(np.longdouble).mean(axis=0)
    blocks = [exact[:, part.codes == k] for k in range(len(RAGGED))]
    within = [((x - x.mean(axis=1, keepdims=True)) ** 2).sum() for x in blocks]
    actual = call(send, "centered_sums", X, part)[3]
    np.testing.assert_allclose(actual, np.array(within, float), rtol=1e-9)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_entry_spoils_its_own_sums_only(send, bad):
    X, part = data(5, sum(RAGGED)), ub.Partition.from_sizes(RAGGED)
    X[1, 0] = X[2, 40] = X[3, -1] = bad
    for sums in call(send, "block_sums", X, part, None, None, True):
        assert np.argwhere(~np.isfinite(sums)).tolist() == [[1, 0], [2, 6], [3, 8]]


def test_the_order_of_the_blocks_changes_no_bit(harness):
    X, part = data(2, sum(WIDE)), shuffled(WIDE)
    first = call(on_harness, "centered_sums", X, part)
    harness.backwards = True
    for x, y in zip(first, call(on_harness, "centered_sums", X, part), strict=True):
        np.testing.assert_array_equal(x, y)


@pytest.mark.parametrize("axis", range(3))
def test_offsets_beyond_32_bits(harness, tmp_path, axis):
    strides = [36, 12, 4]
    strides[axis] = 4 * (2**31 - 1)  # as a count of entries it fits in an int, but not doubled
    sparse_file = np.memmap(tmp_path / "X", np.uint8, "w+", shape=2**34 + 256)
    X = np.ndarray((3, 3, 3), np.float32, sparse_file, strides=strides)
    X[...] = data(3, 3, 3)
    check(on_harness, "block_sums", X, ub.Partition.from_sizes([2, 1]), None, None, False)
    check(on_harness, "column_moments", X)


@pytest.mark.parametrize("sizes", [[2] * 500_000, [1_000_000], [2] * 250_000 + [500_000]], ids=len)
@pytest.mark.parametrize("strides", [(8_000_000, 8), (8, 1600)], ids=["C", "F"])
def test_the_load_is_even_whatever_the_sizes(sizes, strides):
    X = np.lib.stride_tricks.as_strided(np.zeros(1), (200, 1_000_000), strides)
    tiles = cuda_plan.tiling(X, cuda_plan.RUN)
    plan = cuda_plan.plan(ub.Partition.from_sizes(sizes), tiles)
    pieces = np.diff(plan.owned_starts)
    assert tiles.windows * tiles.groups(1, 200) >= cuda_plan.BLOCKS
    assert pieces[plan.by_thread].max(initial=0) <= 32
    assert pieces[plan.by_warp].max(initial=0) <= 500 * 32


@both_orders
def test_a_warp_reads_neighbours_even_with_shuffled_labels(layout):
    X = layout(data(64, sum(WIDE)))
    tiles = cuda_plan.tiling(X, cuda_plan.RUN)
    columns, lanes = cuda_plan.plan(shuffled(WIDE), tiles).columns, np.arange(32)
    rows, slots = (
        divmod(lanes, tiles.width) if tiles.row_major else divmod(lanes, tiles.height)[::-1]
    )
    assert set(np.diff(rows * X.strides[0] + columns[slots] * X.strides[1])) == {8}


def test_the_harness_catches_a_read_past_the_end(harness, monkeypatch):
    stride = cuda._stride
    monkeypatch.setattr(cuda, "_stride", lambda array, axis: stride(array, axis) + (axis == -2))
    with pytest.raises(RuntimeError, match="heap-buffer-overflow"):
        call(on_harness, "column_moments", data(2, 3))


def test_the_harness_catches_an_argument_of_the_wrong_width(harness, monkeypatch):
    monkeypatch.setattr(cuda, "_stride", lambda array, axis: np.int32(1))
    with pytest.raises(RuntimeError, match="Wrong type of scalar"):
        call(on_harness, "column_moments", data(2, 3))
