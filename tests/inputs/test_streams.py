import h5py
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr

import ubcov_accel as ub
from bench.harness import peak_memory
from tests.routes import (
    CODES,
    OPTIONS,
    N,
    P,
    assert_close,
    assert_definition,
    assert_regularised,
    assert_route,
    name,
    offset_for,
    table,
)
from ubcov_accel._backend import memory, progress
from ubcov_accel._inputs import stores
from ubcov_accel._inputs.opening import open_source
from ubcov_accel._inputs.source import InMemory

NAMES = [f"g{j}" for j in range(P)]


@pytest.fixture
def small_tiles(monkeypatch):
    for constant, value in ("TILE", 100), ("VIEW", 100), ("COLUMN_RUN", 20), ("FEWEST_ROWS", 1):
        monkeypatch.setattr(stores, constant, value)


def ragged(X):
    return np.split(X, [0, 1, 2, 2, 5, 30, N], axis=-2)


def refilled(X):
    buffer = np.empty((8, P))
    for start in range(0, N, 8):
        buffer[:] = X[start : start + 8]
        yield buffer
    buffer[:] = np.inf


def memmap(X, folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


def hdf5(X, folder, chunks):
    with h5py.File(folder / "X.h5", "w") as file:
        file.create_dataset("X", data=X, chunks=chunks)
    return h5py.File(folder / "X.h5")["X"]


def in_zarr(X, folder, chunks):
    array = zarr.create_array(folder / "X.zarr", shape=X.shape, dtype=X.dtype, chunks=chunks)
    array[...] = X
    return array


ROUTES = {
    "list": lambda X, folder: ragged(X),
    "one-row chunks": lambda X, folder: tuple(X[:, None]),
    "function": lambda X, folder: lambda: iter(ragged(X)),
    "reused buffer": lambda X, folder: lambda: refilled(X),
    "sparse chunks": lambda X, folder: [scipy.sparse.csc_array(X[:9]), X[9:]],
    "files": lambda X, folder: [memmap(X[:20], folder), hdf5(X[20:], folder, (28, 2))],
    "rows=": lambda X, folder: ub.stream(X, rows=7),
    "memmap": memmap,
    "Fortran memmap": lambda X, folder: memmap(np.asfortranarray(X), folder),
    "big-endian hdf5": lambda X, folder: hdf5(X.astype(">f8"), folder, None),
    "hdf5 in columns": lambda X, folder: hdf5(X, folder, (N, 1)),
    "zarr in tiles": lambda X, folder: in_zarr(X, folder, (25, 10)),
}


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("options", OPTIONS, ids=name)
@pytest.mark.parametrize("route", ROUTES)
def test_every_option_on_every_route(route, options, tmp_path):
    X = table(options, offset_for(options))
    assert_route(ROUTES[route](X, tmp_path), X, options)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("route", ROUTES)
def test_other_estimators_and_partitions(route, tmp_path):
    X = table(offset=1e8)
    data = ROUTES[route](X, tmp_path)
    assert_regularised(data, X)
    assert_regularised(data, X, standardize=True)
    for codes in np.sort(CODES), np.zeros(P, int), np.arange(P) // 2:
        assert_definition(ub.fit_statistics(ub.reduce(data, codes)), X, codes)
    np.testing.assert_array_equal(np.concatenate(list(open_source(data).chunks())), X)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("n", [4, 12, 13])
@pytest.mark.parametrize("standardize", [False, True])
def test_as_many_communities_as_rows(n, standardize, tmp_path):
    X, codes = table(offset=1e8, n=n), np.arange(P) // 2
    for data in list(X[:, None]), hdf5(X, tmp_path, (n, 3)):
        assert_definition(ub.fit(data, codes, standardize=standardize), X, codes, True, standardize)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("options", [{}, {"robust": True, "standardize": True}], ids=name)
def test_batches(options, tmp_path):
    X = table(offset=1e8, n=2 * N).reshape(2, N, P)
    for data in ragged(X), memmap(X, tmp_path), hdf5(X, tmp_path, (1, N, 5)):
        assert_route(data, X, options)


@pytest.mark.parametrize("options", [OPTIONS[i] for i in (0, 2, 5, 6)], ids=name)
def test_chunks_on_a_device_and_through_one(quick_backend, options):
    X, host = table(options, 1e8), quick_backend.host
    assert_route([quick_backend(x) for x in np.split(X, 2)], X, options, host=host)
    moved = ub.stream(X.astype(">f8"), rows=24, to=quick_backend.asarray)
    assert_route(moved, X, options, host=host)


def test_column_panels_through_a_device(backend, tmp_path, monkeypatch):
    monkeypatch.setattr(stores, "TILE", 12 * N)
    X, codes = table(offset=1e8), np.arange(P) // 8
    moved = ub.stream(hdf5(X, tmp_path, (N, 12)), to=backend.asarray)
    assert_route(moved, X, {}, codes, host=backend.host)


def test_an_iterator_through_a_device(backend):
    X = table(offset=1e8)
    fit = ub.fit(ub.stream(refilled(X), to=backend.asarray), CODES)
    assert_definition(fit, X, CODES, host=backend.host)


def test_rows_bounds_every_chunk():
    heights = []

    def note(chunk):
        heights.append(len(chunk))
        return chunk

    ub.fit(ub.stream(ub.stream(np.split(table(), 2), rows=10), to=note), CODES)
    assert heights[-6:] == [10, 10, 4] * 2


@pytest.mark.parametrize("options", OPTIONS[2:], ids=name)
@pytest.mark.parametrize("wrap", [lambda x: x, ub.stream])
def test_an_iterator_is_refused_untouched_if_two_passes_are_needed(options, wrap):
    X = table()
    chunks = iter(ragged(X))
    with pytest.raises(ValueError, match="more than once"):
        ub.fit(wrap(chunks), CODES, **options)
    with pytest.raises(ValueError, match="more than once"):
        ub.fit_shrunk(wrap(chunks), CODES, standardize=True)
    assert_definition(ub.fit(wrap(chunks), CODES), X, CODES)
    with pytest.raises(ValueError, match="used up"):
        ub.fit(wrap(chunks), CODES)


@pytest.mark.parametrize("options", OPTIONS[2::2], ids=name)
def test_a_function_must_give_the_same_rows_again(options):
    chunks = iter(ragged(table()))
    with pytest.raises(ValueError, match="48 rows on one pass and 0 on the next"):
        ub.fit(lambda: chunks, CODES, **options)


def test_frames_align_by_name(tmp_path):
    X = table()
    frame = pd.DataFrame(X, columns=NAMES)
    labels = pd.Series(CODES, NAMES)[::-1]
    chunks = [frame[:0], frame[:10], frame.iloc[10:30, ::-1], X[30:]]
    frame.to_csv(tmp_path / "X.csv", index=False)
    with pd.read_csv(tmp_path / "X.csv", chunksize=7, float_precision="round_trip") as reader:
        for data in chunks, ub.stream(chunks, rows=3), ub.stream(frame, rows=5), reader:
            fit = ub.fit(data, labels)
            assert fit.partition.features == tuple(NAMES)
            assert_definition(fit, X, CODES)
    with pytest.raises(ValueError, match=r"Chunk 1 .* 'g3', 'other'"):
        ub.fit([frame, frame.rename(columns={"g3": "other"})], labels)
    with pytest.raises(ValueError, match="Chunk 1 of X names its columns"):
        ub.fit([X, frame], CODES)


def test_lists_of_numbers_or_of_rows_are_one_table():
    X = table()
    for data in X, X.tolist(), list(X), tuple(map(tuple, X)):
        assert type(open_source(data)) is InMemory
        assert_definition(ub.fit(data, CODES), X, CODES)
    assert ub.fit([X.tolist()] * 2, CODES).mean.shape == (2, P)
    assert_definition(ub.fit(iter([[], X[:5].tolist(), X[5:]]), CODES), X, CODES)


@pytest.mark.parametrize("options", OPTIONS[::2], ids=name)
def test_result_dtypes(options, tmp_path):
    single = table().astype(np.float32)
    assert ub.fit(ragged(single), CODES, **options).theta.dtype == np.float32
    assert ub.fit(memmap(single, tmp_path), CODES, **options).theta.dtype == np.float32
    assert ub.fit([single, table()], CODES, **options).theta.dtype == np.float64
    counts = hdf5(np.round(single * 9).astype(np.int16), tmp_path, None)
    assert ub.fit(counts, CODES, **options).theta.dtype == np.float64


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("route", ROUTES)
def test_a_bad_value_is_named_by_its_place_in_the_whole(route, tmp_path):
    X = table()
    X[41, 22] = np.nan
    data = ROUTES[route](X, tmp_path)
    for options in OPTIONS[:6:2]:
        with pytest.raises(ValueError, match="NaN in feature 22, row 41"):
            ub.fit(data, CODES, **options)
    with pytest.raises(ValueError, match="NaN in feature 'g22', row 41"):
        ub.fit(data, ub.Partition.from_labels(pd.Series(CODES, NAMES)))


def test_bad_chunks_are_refused(tmp_path):
    X = table()
    for error, match, data in [
        (ValueError, r"Chunk 2 of X has shape \(48, 23\)", [X, X, X[:, 1:]]),
        (ValueError, "Chunk 1 of X has shape", [X, X[None]]),
        (ValueError, r"shape \(1, p\)", iter(X)),
        (ValueError, "no rows", [X[:0], X[:0]]),
        (ValueError, "at least 2 rows", [X[:0], X[:1]]),
        (ValueError, "transpose", memmap(X.T, tmp_path)),
        (ValueError, "samples in rows", hdf5(X[0], tmp_path, None)),
        (TypeError, "real numbers", [X, X * 1j]),
        (TypeError, "real numbers", in_zarr(X * 1j, tmp_path, (9, 9))),
        (TypeError, "real numbers", "X.csv"),
        (TypeError, "from jax and numpy. Convert the chunks", [X, jax.numpy.asarray(X)]),
        (TypeError, "must return an iterator", lambda: X),
        (ValueError, "must keep a chunk's shape", ub.stream(X, to=np.transpose)),
    ]:
        with pytest.raises(error, match=match):
            ub.fit(data, CODES)
    with pytest.raises(ValueError, match="rows must be at least 1"):
        ub.stream(X, rows=0)
    with pytest.raises(TypeError, match="to must be a function"):
        ub.stream(X, to="gpu")


class Counting:
    """A chunked store that counts how often each entry's storage chunk is decoded."""

    def __init__(self, X, chunks):
        self.X, self.shape, self.dtype, self.chunks = X, X.shape, X.dtype, chunks
        self.decoded = np.zeros(-(-np.array(X.shape) // chunks), int)

    def __getitem__(self, key):
        touched = (
            slice(s.start // c, -(-s.stop // c)) for s, c in zip(key, self.chunks, strict=True)
        )
        self.decoded[tuple(touched)] += 1
        return self.X[key].copy()


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("chunks", [(1, P), (3, P), (N, 1), (N, 5), (11, 7), (99, 99)])
def test_each_storage_chunk_is_decoded_once_a_pass(chunks):
    store = Counting(table(), chunks)
    ub.fit(store, CODES, standardize=True)
    assert (store.decoded == 2).all()


def peak(function):
    function()  # loading the kernels allocates too
    return peak_memory(function)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("chunks", [(10, 200), (1000, 1)])
def test_memory_follows_a_chunk(standardize, chunks, monkeypatch):
    monkeypatch.setattr(stores, "TILE", 1 << 14)
    X, part = np.random.default_rng(0).normal(size=(20_000, 200)), np.arange(200) // 10
    scores = X.nbytes / 10
    assert peak(lambda: ub.fit(Counting(X, chunks), part, standardize=standardize)) < scores / 2


@pytest.mark.parametrize("order", "CF")
def test_a_large_memory_map_is_not_copied(order, tmp_path):
    X = np.asarray(np.random.default_rng(0).normal(size=(1000, 2000)) + 1e8, order=order)
    mapped, part = memmap(X, tmp_path), ub.Partition.from_sizes([500] * 4)
    assert peak(lambda: ub.fit(mapped, part)) < X.nbytes / 10
    np.testing.assert_array_equal(ub.fit(mapped, part).theta, ub.fit(X, part).theta)
    assert_close(ub.fit(ub.stream(mapped, rows=300), part).theta, ub.fit(X, part).theta, 1e-12)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("mode", ["r+", "c"])
def test_changes_to_a_map_outlast_the_release_of_its_pages(mode, monkeypatch, tmp_path):
    monkeypatch.setattr(stores, "free_memory", lambda: 0)
    X = table()
    np.save(tmp_path / "X.npy", np.zeros_like(X))
    mapped = np.load(tmp_path / "X.npy", mmap_mode=mode)
    mapped[:] = X
    assert_definition(ub.fit(mapped[1:], CODES), X[1:], CODES)
    np.testing.assert_array_equal(mapped, X)


def test_scores_beyond_memory_are_refused_before_reading(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda like: 1e9)
    store = Counting(np.broadcast_to(0.0, (10**9, P)), (10**6, P))
    with pytest.raises(MemoryError, match="1,000,000,000 rows"):
        ub.fit(store, CODES, robust=True)
    with pytest.raises(MemoryError, match="1,000,000,000 rows"):
        ub.fit_shrunk(store, CODES)
    assert not store.decoded.any()


@pytest.mark.usefixtures("small_tiles")
def test_only_long_runs_show_progress(monkeypatch, capsys, tmp_path):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    X = table()
    for data in iter(ragged(X)), hdf5(X, tmp_path, (N, 1)):
        monkeypatch.setattr(progress, "DELAY_SECONDS", 1e9)
        ub.fit(ragged(X), CODES)
        assert capsys.readouterr().err == ""
        monkeypatch.setattr(progress, "DELAY_SECONDS", -1)
        ub.fit(ragged(X), CODES)
        assert capsys.readouterr().err == ""  # a log gets no bar
        with monkeypatch.context() as patch:
            patch.setattr("sys.stderr.isatty", lambda: True)
            assert_definition(ub.fit(data, CODES), X, CODES)
        assert "Reading" in capsys.readouterr().err


@pytest.mark.parametrize("options", OPTIONS[:6], ids=name)
def test_long_rows_are_read_once_in_panels(tmp_path, monkeypatch, options):
    for constant, value in ("LONG_ROW", 1), ("VIEW", 48), ("COLUMN_RUN", 1):
        monkeypatch.setattr(stores, constant, value)
    X, read, reads = table(), stores.MemoryMap.read, np.zeros((N, P), int)
    np.save(tmp_path / "X.npy", X)

    def counted(self, rows, columns):
        reads[rows, columns] += 1
        assert columns.stop - columns.start < P
        return read(self, rows, columns)

    monkeypatch.setattr(stores.MemoryMap, "read", counted)
    signs = np.where(np.arange(P) % 5, 1, -1)
    part = ub.Partition.from_labels(np.sort(CODES), signs=signs)
    fit = ub.fit(np.load(tmp_path / "X.npy", mmap_mode="r"), part, **options)
    expected = ub.fit(X * signs, np.sort(CODES), **options)
    np.testing.assert_allclose(fit.conf_int(), expected.conf_int(), atol=1e-11)
    np.testing.assert_allclose(fit.mean * signs, expected.mean, atol=1e-14)
    assert (reads == 1 + ("standardize" in options or "robust" in options)).all()
