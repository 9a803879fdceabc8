"""The CUDA kernels against the portable reduction: on the CPU harness, and on a GPU if present."""

import contextlib

import numpy as np
import pytest

pytest.importorskip("cupy")

import ubcov_accel as ub
from tests.backends import BACKENDS
from tests.cuda_harness.stand_in import gpu, ndarray  # noqa: F401
from tests.oracle import shuffled_codes
from ubcov_accel._kernels import portable
from ubcov_accel._kernels.cuda import kernel as cuda
from ubcov_accel._kernels.cuda import launch, plan

HAS_GPU = any(backend.name == "cupy" for backend in BACKENDS)
RAGGED = [1, 2, 7, 8, 9, 1, 33, 16, 3]
# Communities that span runs and windows, among tiny ones. The last window is short.
WIDE = [2, 1, 300, 8, 2500, 2, 2, 1301]
# So many that shuffled rows are transposed, and that sorted windows have more runs than threads.
MANY = [1, 2, 3] * 200 + [9] * 1200 + [700]


def on_harness(x):
    x = x.view()
    x.flags.writeable = False
    return ndarray(x)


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
    return [x.get() for x in getattr(cuda, name)(*arguments)]


@pytest.fixture(params=["harness", "gpu"] if HAS_GPU else ["harness"])
def send(request):
    if request.param == "gpu":
        return on_gpu
    request.getfixturevalue("gpu").current = 1  # the work must go to the device of X
    return on_harness


def check(send, name, X, *arguments):
    expected = getattr(portable, name)(X.astype(np.float64), *arguments)
    for ours, theirs in zip(call(send, name, X, *arguments), expected, strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, np.float64)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12 * abs(theirs).max())


def data(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def labelled(codes):
    """With random signs, so that every test covers them."""
    return ub.Partition.from_labels(codes, signs=np.sign(data(len(codes), seed=5)))


def shuffled(sizes):
    return labelled(shuffled_codes(sizes))


def in_order(sizes):
    return labelled(np.repeat(np.arange(len(sizes)), sizes))


def column_major(X):
    return np.ascontiguousarray(X.mT).mT


def route_of(X, part):
    return plan.route(X.shape, plan.is_row_major(X.shape, X.strides), X.itemsize, part)


both_orders = pytest.mark.parametrize("layout", [np.asarray, column_major], ids=["C", "F"])


@both_orders
@pytest.mark.parametrize("labels", [in_order, shuffled])
@pytest.mark.parametrize(("sizes", "dtype"), [(WIDE, "f8"), (MANY, "f4")], ids=["wide", "many"])
def test_every_route(send, layout, labels, sizes, dtype):
    X, part = layout(data(9, sum(sizes)).astype(dtype)), labels(sizes)
    transposed = (layout, labels, sizes) == (np.asarray, shuffled, MANY)
    assert bool(route_of(X, part).slab) == transposed
    check(send, "centered_sums", X, part)


@both_orders
def test_several_tiles_for_each_block_and_several_bands(send, layout, monkeypatch):
    monkeypatch.setattr(plan, "BLOCKS", 3)
    X = layout(data(2100, sum(RAGGED)))
    assert plan.merge_shape(1, 2100, 65)[1] == 1 < plan.merge_shape(1, 5000, 9)[1]
    check(send, "centered_sums", np.concat([X, X, X])[:5000, :20], shuffled([1] * 8 + [12]))
    check(send, "block_sums", X[:300], shuffled(RAGGED), X[0], X[1], True)
    check(send, "column_moments", X[:, :11])


@pytest.mark.parametrize(("n", "sizes"), [(1, [1]), (300, [2, 1]), (1, [1] * 4097), (2, [4096, 1])])
def test_extreme_shapes(send, n, sizes):
    check(send, "block_sums", data(n, sum(sizes)), in_order(sizes), None, None, True)


def test_batches_with_any_strides(send):
    X = data(3, 2, 20, 2 * sum(RAGGED)).swapaxes(0, 1)[:, ::-1, ::2, ::-2]
    shift, weight = data(2, sum(RAGGED), 3, 2, seed=1).transpose(0, 3, 2, 1)
    check(send, "block_sums", X, shuffled(RAGGED), shift, weight, False)
    check(send, "centered_sums", X, shuffled(RAGGED))
    check(send, "centered_sums", column_major(X[0]), shuffled(RAGGED))
    check(send, "column_moments", X[..., :7])


@pytest.fixture
def no_scratch(monkeypatch):
    """Shuffled rows are then transposed a tile at a time."""
    monkeypatch.setattr(plan, "SCRATCH_BYTES", (1, 1))


def test_slabs_of_a_batch(send, no_scratch):
    sizes = [30] * 150 + [1]
    X, part = data(2, 35, sum(sizes)), shuffled(sizes)
    assert route_of(X, part).slab == 16
    check(send, "centered_sums", X, part)
    check(send, "block_sums", X[0], part, None, X[0, 0], True)


@both_orders
def test_matrix_sums(send, layout):
    S = layout(data(2, sum(RAGGED), sum(RAGGED)).astype(np.float32))
    check(send, "matrix_sums", S, shuffled(RAGGED), data(2, sum(RAGGED), seed=1))


def test_matrix_sums_in_slabs(send, no_scratch):
    S, part = data(520, 520).astype(np.float32), shuffled([130] * 4)
    assert route_of(S, part).slab
    check(send, "matrix_sums", S, part, data(520, seed=1))


@pytest.mark.parametrize("dtype", ["int8", "uint16", "int64", "bool"])
def test_integers_are_read_as_they_are(send, dtype):
    bits = np.random.default_rng(0).integers(256, size=(9, 80 * np.dtype(dtype).itemsize))
    X = bits > 127 if dtype == "bool" else bits.astype(np.uint8).view(dtype)
    check(send, "centered_sums", X, shuffled(RAGGED))


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_every_half_precision_number_is_read_exactly(gpu, dtype):  # noqa: F811
    dtype = getattr(pytest.importorskip("ml_dtypes"), dtype, dtype)
    X = np.arange(2**16, dtype=np.uint16).view(dtype).reshape(1, -1)
    scores, _ = call(
        on_harness, "block_sums", X, ub.Partition.from_sizes([1] * 2**16), None, None, False
    )
    with np.errstate(invalid="ignore"):
        expected = X.astype(np.float64)
    np.testing.assert_array_equal(scores, np.where(np.isfinite(expected), expected, np.nan))


NOISE, FACTOR, MEANS = data(200, 80), data(200, 1, seed=1), data(80, seed=2)
HARD = {
    "offset": 1e4 + NOISE,
    "uneven offsets": 10 ** (2 * MEANS) + NOISE,
    "strong factor": 1e5 * FACTOR + NOISE,
    "factor and offsets": 1e5 * (FACTOR + MEANS) + NOISE,
    "outlier first": NOISE * np.where(np.arange(200) == 0, 1e9, 1)[:, None],
    "uneven units": NOISE * 10 ** (3 * MEANS),
    "tiny": 1e-14 * NOISE,
    "huge": 1e20 * NOISE,
}


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_accuracy_on_hard_inputs(send, dtype):
    X = np.stack([*HARD.values(), 1e8 + NOISE]).astype(dtype)
    part = ub.Partition.from_labels(shuffled_codes(RAGGED))
    exact = X.astype(np.longdouble) - X[:, :1]
    exact -= exact.mean(axis=1, keepdims=True)
    blocks = [exact[..., part.codes == k] for k in range(len(RAGGED))]
    within = np.stack([((x - x.mean(2, keepdims=True)) ** 2).sum((1, 2)) for x in blocks], -1)
    scores = np.stack([x.sum(axis=2) / x.shape[2] ** 0.5 for x in blocks], -1)
    *_, our_scores, our_within = call(send, "centered_sums", X, part)
    np.testing.assert_allclose(our_within, within.astype(float), rtol=1e-10)
    assert (abs(our_scores - scores) <= 1e-11 * scores.std(axis=1, keepdims=True)).all()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_copies_of_a_feature_do_not_differ_at_all(send, dtype):
    X = np.repeat(1e3 + data(30, 3), 40, axis=1).astype(dtype)
    assert not call(send, "centered_sums", X, ub.Partition.from_sizes([40] * 3))[3].any()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_entry_spoils_its_own_sums_only(send, bad):
    X, part = data(5, sum(RAGGED)), in_order(RAGGED)
    X[1, 0] = X[2, 40] = X[3, -1] = bad
    for sums in call(send, "block_sums", X, part, None, None, True):
        assert np.argwhere(~np.isfinite(sums)).tolist() == [[1, 0], [2, 6], [3, 8]]
    within = call(send, "centered_sums", X.astype(np.float32), part)[3]
    assert np.flatnonzero(~np.isfinite(within)).tolist() == [0, 6, 8]


def test_the_order_of_the_blocks_and_threads_changes_no_bit(gpu, monkeypatch):  # noqa: F811
    monkeypatch.setattr(plan, "BLOCKS", 2)
    X, wide, many = data(20, sum(MANY)), shuffled(WIDE), shuffled(MANY)

    def results():
        yield from call(on_harness, "centered_sums", X.astype(np.float32), many)
        yield from call(on_harness, "block_sums", X[:, : sum(WIDE)], wide, None, None, True)
        yield from call(on_harness, "column_moments", X[:, :50])

    first = list(results())
    gpu.backwards = True
    for x, y in zip(first, results(), strict=True):
        np.testing.assert_array_equal(x, y)


@pytest.mark.parametrize("axis", range(3))
def test_offsets_beyond_32_bits(gpu, tmp_path, axis):  # noqa: F811
    strides = [192, 24, 8]
    strides[axis] = 8 * (2**31 - 1)  # as a count of entries it fits in an int, but not doubled
    sparse_file = np.memmap(tmp_path / "X", np.uint8, "w+", shape=2**35 + 1024)
    X = np.ndarray((3, 3, 3), np.float64, sparse_file, strides=strides)
    X[...] = data(3, 3, 3)
    check(on_harness, "block_sums", X, in_order([2, 1]), None, None, False)
    check(on_harness, "column_moments", X)


def test_an_array_on_another_device_is_refused(gpu):  # noqa: F811
    gpu.current = 1
    with pytest.raises(ValueError, match=r"on GPU 0, but the current device is GPU 1.*Device\(0\)"):
        ub.fit(ndarray(data(3, 2)), [0, 0])


@pytest.mark.parametrize(
    ("strides", "message"),
    [((4, 1), "heap-buffer-overflow"), ((3, np.int32(1)), "Wrong type"), ((3, 1), None)],
)
def test_the_harness_catches_a_wrong_launch(gpu, monkeypatch, strides, message):  # noqa: F811
    monkeypatch.setattr(launch, "strides", lambda _: strides)
    with pytest.raises(AssertionError, match=message) if message else contextlib.nullcontext():
        call(on_harness, "column_moments", data(2, 3))
