import os
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster

import ubcov_accel as ub
from tests.routes import (
    CODES,
    OPTIONS,
    N,
    P,
    assert_definition,
    assert_regularised,
    assert_route,
    name,
    offset_for,
    table,
)
from ubcov_accel._kernels.dispatch import LARGE

CHUNKS = {
    "rows": (9, P),
    "columns": (N, 5),
    "both": ((1, 0, 30, 17), (11, 0, 1, 12)),
}


@pytest.fixture(autouse=True)
def _on_threads():
    with dask.config.set(scheduler="threads"):
        yield


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    # Even with no dashboard the scheduler serves its health checks, by default on a fixed port.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **local
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("options", OPTIONS, ids=name)
@pytest.mark.parametrize("layout", CHUNKS)
@pytest.mark.parametrize("block", [np.asarray, sp.csr_array], ids=["dense", "sparse"])
def test_every_option_and_chunking(options, layout, block):
    X = table(options, offset_for(options))
    assert_route(da.from_array(X, CHUNKS[layout]).map_blocks(block), X, options)


@pytest.mark.parametrize("layout", CHUNKS)
def test_other_estimators(layout):
    X = table(offset=1e8)
    array = da.from_array(X, CHUNKS[layout])
    assert_regularised(array, X)
    assert_regularised(array, X, standardize=True)
    assert_definition(ub.fit_statistics(ub.reduce(array, np.sort(CODES))), X, np.sort(CODES))
    assert_definition(ub.fit([array[:20], array[20:]], CODES), X, CODES)
    assert_definition(ub.fit(ub.stream(array, rows=10), CODES), X, CODES)


def test_batches():
    X = table(offset=1e8, n=2 * N).reshape(2, N, P)
    assert_route(da.from_array(X, (1, 20, 10)), X, {"standardize": True})


def test_blocks_on_a_device(backend):
    X, codes = table(offset=1e8), np.arange(P) // 8
    array = da.from_array(X, (24, 12))
    moved = ub.stream(array, to=backend.asarray)
    assert_route(moved, X, {"standardize": True}, codes, backend.host)
    there = array.map_blocks(backend.asarray, meta=np.empty((0, 0)))
    assert_route(there, X, {}, codes, backend.host)


def test_each_block_is_computed_once_a_pass():
    seen = []

    def note(block, block_id=None):
        seen.append(block_id)
        return block

    array = da.from_array(table(), (10, 9)).map_blocks(note, meta=np.empty((0, 0)))
    ub.fit(array, CODES)
    assert sorted(seen) == list(np.ndindex(5, 3))


def test_refusals():
    X = table()
    array = da.from_array(X, (10, 9))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        ub.fit(array[array[:, 0] > 0], CODES)
    with pytest.raises(ValueError, match="transpose"):
        ub.fit(array.T, CODES)
    with pytest.raises(TypeError, match="real numbers"):
        ub.fit(array * 1j, CODES)
    with pytest.raises(TypeError, match="to_dask_array"):
        ub.fit(array.to_dask_dataframe(), CODES)
    with pytest.raises(TypeError, match="must be a Dask array"):
        ub.fit(dask.delayed(X), CODES)


def test_the_optional_libraries_are_not_imported():
    code = (
        "import sys, numpy as np, ubcov_accel as ub; ub.fit([np.eye(3)] * 2, [0, 0, 1]);"
        "assert not {'dask', 'h5py', 'zarr', 'numba', 'scipy.sparse'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_on_a_cluster(client):
    assert client.scheduler.address.startswith("tcp://127.0.0.1:")
    with dask.config.set(scheduler=client):
        for options in OPTIONS[0], OPTIONS[5]:
            X = table(options, 1e8)
            assert_route(da.from_array(X, CHUNKS["both"]), X, options)
        assert_route(da.from_array(X, (20, 10)).map_blocks(sp.csr_matrix), X, {})
        X[41, 22] = np.nan
        with pytest.raises(ValueError, match="NaN in feature 22, row 41"):
            ub.fit(da.from_array(X, (20, 10)), CODES)


def test_workers_use_the_tuned_kernel(client):
    rows = LARGE // P + 1
    X = table(offset=1e8, n=2 * rows)
    with dask.config.set(scheduler=client):
        assert_definition(ub.fit(da.from_array(X, (rows, P)), CODES), X, CODES)
    loaded = client.run(lambda: "ubcov_accel._kernels.cpu.large" in sys.modules)
    assert any(loaded.values())


def test_a_worker_lost_mid_run(client, tmp_path):
    X = table(offset=1e8)

    def die_once(block, block_id=None):
        with open(tmp_path / str(os.getpid()), "a") as log:
            log.write(".")
            if log.tell() == 5:  # by now this worker holds results that no other has
                try:
                    (tmp_path / "lost").touch(exist_ok=False)
                except FileExistsError:
                    return block
                os._exit(1)
        return block

    # The worker stays lost: a cluster that is still replacing one can hang as it closes.
    for nanny in client.cluster.workers.values():
        nanny.close_gracefully()
    before = set(client.run(os.getpid).values())
    array = da.from_array(X, (8, 6)).map_blocks(die_once, meta=np.empty((0, 0)))
    with dask.config.set(scheduler=client):
        assert_definition(ub.fit(array, CODES), X, CODES)
    assert (tmp_path / "lost").exists()
    assert len(before - set(client.run(os.getpid).values())) == 1
