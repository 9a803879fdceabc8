"""Timing, memory and hardware reports shared by the benchmarks."""

import os
import platform
import time
import timeit
import tracemalloc
from importlib.metadata import version
from pathlib import Path

import numpy as np

# Idle BLAS threads spin for a while after a call, and would slow the next contender.
PAUSE_SECONDS = 0.25


def print_hardware(*packages):
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    print(f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores")
    versions = (f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", *packages))
    print(f"Python {platform.python_version()}, {', '.join(versions)}\n")


def best_time(function, repeats=5, warm_up=True):
    """The fastest of `repeats` calls, in seconds."""
    if warm_up:
        function()
    time.sleep(PAUSE_SECONDS)
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def best_in_turns(functions, turns, repeats):
    """Each function's fastest call. They take turns, because a shared machine's speed drifts."""
    for function in functions:
        function()
    rounds = [[best_time(f, repeats, warm_up=False) for f in functions] for _ in range(turns)]
    return np.min(rounds, axis=0).tolist()


def median_in_turns(functions, turns, repeats, pause_after=0):
    """Each function's median over calls that follow at once, as in a user's loop.

    The only pause in a turn comes after the first `pause_after` functions, which may use BLAS.
    """
    for function in functions:
        function()
    times = [[] for _ in functions]
    for _ in range(turns):
        for i, function in enumerate(functions):
            time.sleep(PAUSE_SECONDS * (0 < i == pause_after))
            times[i] += timeit.repeat(function, number=1, repeat=repeats)
    return np.median(times, axis=1).tolist()


def reads_of(X):
    """Two BLAS calls that touch every element of X once."""
    flat, ones = X.ravel(order="K"), np.ones(X.shape[1], X.dtype)
    return [lambda: X @ ones, lambda: flat @ flat]


def read_time(X):
    """One read of X: the faster of `reads_of`."""
    return min(map(best_time, reads_of(X)))


def peak_memory(function):
    """The most bytes that Python and NumPy held at once during the call, beyond those before it."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def print_table(header, rows, end="\n"):
    """A Markdown table."""
    print("| " + " | ".join(header) + " |\n|" + " --- |" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print(end=end, flush=True)
