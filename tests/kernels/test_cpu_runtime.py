"""How the CPU kernel lives in a process: threads, forks, signals, memory and the compile cache."""

import _thread
import mmap
import os
import signal
import subprocess
import sys
import threading
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import ubcov_accel as ub
from bench.harness import peak_memory
from tests.oracle import shuffled_codes
from ubcov_accel._backend import threads
from ubcov_accel._kernels import dispatch, portable
from ubcov_accel._kernels.cpu import large, small
from ubcov_accel._kernels.dispatch import kernel_for

SIZES = [500, 1, 1_199, 300]
PARTITIONS = [ub.Partition.from_sizes(SIZES), ub.Partition.from_labels(shuffled_codes(SIZES))]
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


@pytest.fixture(scope="module")
def X():
    return np.random.default_rng(0).normal(size=(2_000, 2_000))


def all_bits(X):
    results = []
    for data in X, X.T:
        results += large.column_moments(data)
        for part in PARTITIONS:
            results += large.centered_sums(data, part) + large.matrix_sums(data, part, X[0])
    return [result.tobytes() for result in results]


def python(code, **environment):
    prelude = "import sys, numpy as np, ubcov_accel as ub\n"
    command, env = [sys.executable, "-c", prelude + code], {**os.environ, **environment}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_same_bits_on_any_number_of_threads(X, monkeypatch):
    expected = all_bits(X)
    for count in 1, 3, 16:
        monkeypatch.setattr(threads, "thread_limit", lambda count=count: count)
        assert all_bits(X) == expected


def test_calls_from_several_threads(X):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(all_bits, [X] * 4)) == [all_bits(X)] * 4


def test_a_system_without_spare_threads(X, monkeypatch):
    def refuse(*arguments):
        raise RuntimeError("can't start new thread")

    expected = all_bits(X)
    monkeypatch.setattr(threads, "thread_limit", lambda: 4)
    monkeypatch.setattr(threads, "_IDLE", deque())
    monkeypatch.setattr(_thread, "start_new_thread", refuse)
    assert all_bits(X) == expected


def test_threads_work_side_by_side_and_then_end():
    code = """
import _thread, threading, time
from ubcov_accel._backend import threads
threads.thread_limit, meeting, before = lambda: 3, threading.Barrier(3), _thread._count()
def steps(task):
    yield meeting.wait(60)
for pause in np.linspace(0, 2 * threads.IDLE_SECONDS, 20):
    threads.run_tasks(steps, range(3), 1 << 30)
    time.sleep(pause)
while _thread._count() > before:
    time.sleep(0.01)
"""
    assert python(code + "print(meeting.broken)").split() == ["False"]


def test_thread_limit_follows_affinity_and_environment(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    for own, omp, expected in [("", "", 6), ("", "1", 1), ("3", "1", 3), ("x", "4,2", 4)]:
        monkeypatch.setenv("NUMBA_NUM_THREADS", own)
        monkeypatch.setenv("OMP_NUM_THREADS", omp)
        assert threads.thread_limit() == expected
    monkeypatch.setenv("NUMBA_NUM_THREADS", "64")
    assert threads.thread_limit() == 6


@posix
def test_ctrl_c_stops_every_thread(monkeypatch):
    monkeypatch.setattr(threads, "thread_limit", lambda: 3)
    steps_taken = []

    def steps(task):
        if threading.get_ident() == threading.main_thread().ident:
            signal.raise_signal(signal.SIGINT)
        for _ in range(1_000):
            threading.Event().wait(0.01)
            yield steps_taken.append(task)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threads.run_tasks(steps, range(3), 1 << 30)
    finally:
        signal.signal(signal.SIGINT, previous)
    count = len(steps_taken)
    threading.Event().wait(0.1)
    assert len(steps_taken) == count < 1_000


@posix
def test_a_fork_after_use_and_during_a_compilation():
    code = """
import os, signal, threading, time
from numba.core.compiler_lock import global_compiler_lock
X, part = np.random.default_rng(0).normal(size=(600, 2000)), ub.Partition.from_sizes([1000] * 2)
expected = ub.fit(X, part).theta
started = threading.Event()
def compiling():
    with global_compiler_lock:
        started.set()
        time.sleep(0.3)
threading.Thread(target=compiling).start()
started.wait()
if os.fork() == 0:
    signal.alarm(120)
    same = (ub.fit(X, part).theta == expected).all()
    os._exit(not (same and np.allclose(ub.fit(X.astype("f4"), part).theta, expected, atol=1e-4)))
print(os.wait()[1])
"""
    assert python(code).split() == ["0"]


def test_small_inputs_never_load_numba():
    code = """
X, labels = np.random.default_rng(0).normal(size=(100, 150)), np.arange(150) % 5
ub.fit(X, labels, standardize=True, robust=True).covariance.logpdf(X)
ub.fit_covariance(np.cov(X.T), labels, 100)
print("numba" in sys.modules, "llvmlite" in sys.modules)
"""
    assert python(code).split() == ["False", "False"]


def test_the_kernel_is_chosen_by_size(monkeypatch):
    assert kernel_for(np.empty((1, dispatch.LARGE))) is large
    assert kernel_for(np.empty((1, dispatch.LARGE - 1))) is small
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    assert kernel_for(np.empty((1, dispatch.LARGE))) is portable


@pytest.mark.parametrize(
    ("setting", "warned"),
    [("import numba; numba.config.DISABLE_JIT = True", 0), ("sys.modules['numba'] = None", 1)],
    ids=["switched off", "missing"],
)
def test_without_numba(setting, warned):
    code = f"""
import warnings, scipy.sparse
{setting}
X = np.random.default_rng(0).poisson(0.5, (130, 9000)) * 1.0
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for data in X, scipy.sparse.csr_array(X):
        for scaled in False, True:
            Y = (X - X.mean(axis=0)) / (X.std(axis=0, ddof=1) if scaled else 1)
            a = ub.fit(data, ub.Partition.from_sizes([9000]), standardize=scaled).covariance.a
            np.testing.assert_allclose(a, Y.var(axis=1, ddof=1).sum() / 129, rtol=1e-12)
print(sum("numba cannot be imported" in str(x.message) for x in caught), len(caught))
"""
    assert python(code).split() == [str(warned)] * 2


def test_numba_s_own_thread_count_is_followed():
    code = """
import os, numba
from ubcov_accel._backend.threads import thread_limit
os.sched_getaffinity = lambda _: range(6)
print(thread_limit())
numba.set_num_threads(2)
print(thread_limit())
"""
    assert python(code, NUMBA_NUM_THREADS="4").split() == ["4", "2"]


LARGE_FIT = """
from ubcov_accel._kernels.cpu import compiler, block_loops
X = np.random.default_rng(0).normal(size=(77, 9001))
fit = ub.fit(X, ub.Partition.from_sizes([9001]))
Y = X - X.mean(axis=0)
np.testing.assert_allclose(fit.covariance.a, Y.var(axis=1, ddof=1).sum() / 76, rtol=1e-12)
print(len(compiler.compiled_for_dtype(block_loops.row_runs, "float64").stats.cache_hits))
"""


def test_compiled_code_is_cached_and_a_damaged_cache_is_passed_over(tmp_path):
    # A generic processor also runs the loads and stores that are made for machines without masks.
    environment = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CPU_NAME": "generic"}
    assert [python(LARGE_FIT, **environment).strip() for _ in range(2)] == ["0", "1"]
    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:100])
    assert python(LARGE_FIT, **environment).strip() == "0"


def test_no_folder_for_a_cache_is_writable():
    # Permissions do not bind the root user, so refuse where numba tests them.
    code = """
import tempfile
def refuse(*args, **kwargs):
    raise PermissionError
tempfile.TemporaryFile = refuse
"""
    assert python(code + LARGE_FIT).strip() == "0"


@pytest.mark.parametrize("dtype", ["f8", ">f8", "i2"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("part", PARTITIONS, ids=["contiguous", "shuffled"])
def test_memory_is_a_few_pieces_and_never_a_copy(part, order, dtype, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    X = np.zeros((20_000, 2_000), dtype, order)
    large.centered_sums(X[:50], part)
    assert peak_memory(lambda: large.centered_sums(X, part)) < (2e6 if dtype == "f8" else 40e6)


@pytest.mark.skipif(sys.platform != "linux", reason="relies on untouched pages being free")
@pytest.mark.parametrize("order", "CF")
def test_offsets_beyond_32_bits(order):
    """A sparse window on 2³¹ + 2²⁷ elements, of which only the window's pages are ever mapped."""
    n, p, stride = 18, 18, 1 << 27
    pages = mmap.mmap(-1, 4 * n * stride, flags=mmap.MAP_PRIVATE | 0x4000)  # MAP_NORESERVE
    X = np.ndarray((n, p), np.float32, pages, strides=(4 * stride, 4))
    X[:] = np.random.default_rng(0).normal(size=(n, p))
    X = X if order == "C" else X.T
    for labels in np.arange(p) // 9, np.arange(p) % 2:
        part = ub.Partition.from_labels(labels)
        ours, theirs = (kernel.centered_sums(X, part) for kernel in (large, portable))
        for pair in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(*pair, atol=1e-12)
