"""Moving results between libraries, and CuPy's side of the backend with its driver replaced."""

import contextlib
import threading
from types import SimpleNamespace

import array_api_strict as strict
import dask
import dask.array
import jax
import numpy as np
import pytest
import scipy.sparse

import ubcov_accel as ub
from tests.backends import JAX, NUMPY, STRICT
from tests.cuda_harness.stand_in import standing_in
from tests.operations import logpdf
from tests.storage.test_released_files import DENSE, dense
from tests.storage.values import PART, VALUES, X
from ubcov_accel._backend.arrays import is_device_error
from ubcov_accel._backend.libraries.numpy import NumPy


@pytest.mark.parametrize("name", DENSE)
def test_to_moves_every_array(name):
    value = VALUES[name](X)
    on_device = value.to(strict, strict.Device("device1"))
    STRICT.assert_close(dense(on_device), DENSE[name])
    in_jax = on_device.to(jax.numpy)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(in_jax))
    NUMPY.assert_close(dense(in_jax.to(np)), DENSE[name])


def test_moved_statistics_keep_their_dtype_and_take_more_rows():
    stats = ub.reduce(np.float32(X[:5]), [0] * 9).to(strict, strict.Device("device1"))
    assert ub.fit_statistics(stats.update(STRICT(np.float32(X[5:])))).mean.dtype == strict.float32
    last = jax.devices("cpu")[-1]
    assert stats.to(jax).to(jax.numpy, last).mean.devices() == {last}
    JAX.assert_close(stats.to(jax).mean, X[:5].mean(axis=0), 1e-7)
    for wrong in "cupy", dask.array:
        with pytest.raises(TypeError, match="module numpy, cupy or jax"):
            stats.to(wrong)


@pytest.fixture
def cupy():
    return pytest.importorskip("cupy")


@pytest.fixture
def library(cupy):
    from ubcov_accel._backend.libraries.cupy import CuPy

    return CuPy("cupy")


@pytest.mark.usefixtures("cupy")
def test_cupy_from_end_to_end(monkeypatch):
    def coo_matrix(entries, shape, copy):  # cuSPARSE has no stand-in, so the product is dense
        values, positions = entries
        matrix = scipy.sparse.coo_array((values.get(), [x.get() for x in positions]), shape)
        return SimpleNamespace(tocsr=lambda: gpu.cupy.asarray(matrix.toarray()))

    monkeypatch.setattr("cupyx.scipy.sparse.coo_matrix", coo_matrix)
    D, Y = DENSE["statistics"], X - X.mean(axis=0)
    distances = (Y @ np.linalg.inv(D) * Y).sum(axis=1)
    with standing_in() as gpu:
        data = gpu.cupy.asarray(X)
        model = ub.UBCovariance(PART).partial_fit(data[:5]).partial_fit(data[5:])
        np.testing.assert_allclose(model.get_precision().get(), np.linalg.inv(D))
        np.testing.assert_allclose(model.mahalanobis(data).get(), distances)
        assert model.score(data) == pytest.approx(logpdf(D, X, X.mean(axis=0)).mean())
        assert model.error_norm(2 * D, "spectral") == pytest.approx(np.linalg.norm(D, 2) ** 2 / 9)
        sums = Y @ np.eye(5)[PART.codes]
        np.testing.assert_allclose(model.transform(data).get(), sums / np.sqrt(PART.sizes))
        NUMPY.assert_close(dense(model.fit_.to(np)), D)
        stats = ub.reduce(X[:5], PART).to(gpu.cupy).update(data[5:])
        np.testing.assert_allclose(dense(stats).get(), D)
        assert ub.UBCovariance(n_communities=2).fit(data).transform(data).get().shape == (12, 2)


def test_device_errors_are_told_from_numerical_ones(cupy):
    kinds = cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError
    for kind in (*kinds, cupy.cuda.compiler.CompileException, jax.errors.JaxRuntimeError):
        assert is_device_error(kind.__new__(kind))
    assert not any(map(is_device_error, (RuntimeError(), np.linalg.LinAlgError(), ValueError())))


@pytest.mark.parametrize(
    ("pooled", "limit", "managed", "expected"),
    [
        (True, 0, False, 30 + 5),
        (True, 20, False, 20 - 8),
        (True, 500, False, 30 + 5),
        (True, 0, True, 30 + 5 + 1000),
        (True, 200, True, 200 - 8),
        (False, 0, False, 100),
        (False, 0, True, 100 + 1000),
    ],
)
def test_free_memory_follows_the_allocator(
    cupy, library, monkeypatch, pooled, limit, managed, expected
):
    class Pool(cupy.cuda.MemoryPool):
        malloc = get_limit = lambda self: limit
        free_bytes, used_bytes = (lambda self: 5), (lambda self: 8)

    device, runtime = contextlib.nullcontext(), cupy.cuda.runtime
    device.mem_info = 30, 100
    kind = runtime.memoryTypeManaged if managed else runtime.memoryTypeDevice
    monkeypatch.setattr(cupy.cuda, "get_allocator", lambda: Pool().malloc if pooled else id)
    monkeypatch.setattr(cupy.cuda, "alloc", lambda size: SimpleNamespace(ptr=512))
    monkeypatch.setattr(runtime, "pointerGetAttributes", lambda ptr: SimpleNamespace(type=kind))
    assert library.free_memory(SimpleNamespace(device=device), 1000) == expected


def test_sums_by_bin_do_not_depend_on_the_order_of_the_additions(library, monkeypatch):
    rng = np.random.default_rng(0)
    bins, weights = rng.integers(0, 7, (2, 5000)), rng.standard_t(2, (2, 3, 5000))
    weights *= np.array([1e-200, 0, 1e200])[:, None]

    def add_in_any_order(sums, places, terms):
        order = rng.permutation(len(places))
        np.add.at(sums, places[order], terms[order])

    stand_in = SimpleNamespace(**vars(np) | {"add": SimpleNamespace(at=add_in_any_order)})
    monkeypatch.setattr("ubcov_accel._backend.libraries.cupy.cupy", stand_in)
    first, second = (library.bin_sums(bins * 1.0, weights, 8) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(first, weights @ (bins[..., None] == np.arange(8)), rtol=1e-11)


def test_dasks_threads_take_the_callers_device_and_stream(cupy, library, monkeypatch):
    current, seen = threading.local(), set()
    stream = SimpleNamespace(ptr=4096, use=lambda: vars(current).update(stream=4096))
    monkeypatch.setattr(cupy.cuda.runtime, "getDevice", lambda: 3)
    monkeypatch.setattr(cupy.cuda, "get_current_stream", lambda: stream)
    monkeypatch.setattr(
        cupy.cuda, "Device", lambda i: SimpleNamespace(use=lambda: vars(current).update(device=i))
    )
    monkeypatch.setattr(NumPy, "thread_initializer", lambda self: library.thread_initializer())

    def make_block(block):
        seen.add((threading.current_thread() is threading.main_thread(), *vars(current).values()))
        return block

    data = dask.array.from_array(X, (4, 5)).map_blocks(make_block, meta=X[:0, :0])
    for missing in "raise", "pairwise":
        np.testing.assert_allclose(ub.fit(data, [0] * 9, missing=missing).mean, X.mean(axis=0))
    assert seen == {(False, 3, 4096)}
