"""Speed and memory of a fit on the CPU.

    python -m bench.speed [--avx2] [SECTION ...]

A "read" is the time that BLAS takes to touch every element of the same array once. Reads and ratios
to the yardstick are medians of calls back to back; other times are the best of several calls. The
partition is prebuilt. With no section named, all run, in about 5 GB.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from itertools import product
from unittest import mock

import numpy as np

import ubcov_accel as ub
from bench import numpy_fits
from bench import yardstick as in_c
from bench.harness import (
    PAUSE_SECONDS,
    best_in_turns,
    best_time,
    median_in_turns,
    peak_memory,
    print_hardware,
    print_table,
    reads_of,
)
from ubcov_accel._backend.threads import thread_limit

SHAPES = [(320, 400_000, 600), (1_000, 100_000, 200), (20_000, 5_000, 100)]
DTYPES = np.float64, np.float32
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}


@cache
def pool(dtype):
    """Normal values that repeat with a prime period, which is quicker than drawing them all."""
    return np.resize(np.random.default_rng(0).standard_normal(100_003, dtype), 200_000_000)


def noise(n, p, dtype=np.float64):
    return pool(dtype)[: n * p].reshape(n, p)


def partitions(p, K):
    contiguous = ub.Partition.from_labels(np.arange(p) * K // p)
    shuffled = ub.Partition.from_labels(np.random.default_rng(0).permutation(contiguous.codes))
    return {"sorted": contiguous, "shuffled": shuffled}


def shape(n, p, K):
    return f"{n:,} × {p:,}, {K:,}"


def ms(seconds):
    return f"{seconds * 1e3:,.1f} ms"


def mb(n_bytes):
    return f"{n_bytes / 1e6:,.1f} MB"


def in_reads(X, *functions):
    """One read of X, and each function's time in reads. All are medians."""
    by_rows, flat, *times = median_in_turns([*reads_of(X), *functions], 3, 3, pause_after=2)
    read = min(by_rows, flat)
    return [ms(read), *(f"{each / read:.2f}" for each in times)]


def check_agreement(fit, a, b):
    np.testing.assert_allclose(a, fit.covariance.a, rtol=1e-9)
    np.testing.assert_allclose(b, fit.covariance.b, atol=1e-9)


def yardstick():
    """`ub.reduce` with sorted labels over the C yardstick. Aims: 1.15, and 1.5 in the cache."""
    yield "n × p, K", "data", "yardstick", "reduce / yardstick"
    for (n, p, K), dtype in product([SHAPES[0], (200, 10_000, 100), (200, 10_000, 10)], DTYPES):
        if in_c.library() is None:
            return
        X, part = noise(n, p, dtype), partitions(p, K)["sorted"]
        totals, means, _ = in_c.reduce(X, part.sizes)
        fit = ub.fit(X, part)
        np.testing.assert_allclose(X[0] + totals / n, fit.mean, atol=1e-5)
        np.testing.assert_allclose(np.cov(means[:2])[0, 1], fit.covariance.b[0, 1], atol=1e-8)
        time.sleep(PAUSE_SECONDS)
        calls = partial(in_c.reduce, X, part.sizes), partial(ub.reduce, X, part)
        theirs, ours = median_in_turns(calls, *((7, 2) if X.size > 1e7 else (20, 5)))
        yield shape(n, p, K), dtype.__name__, ms(theirs), f"{ours / theirs:.2f}"


def reads():
    """A whole fit in reads. Aims, sorted / shuffled: 1.4 / 2, float32 2 / 3, standardised 2.4."""
    yield "n × p, K", "data", "one read", "sorted", "signed", "shuffled", "standardize=True"
    for dtype, (n, p, K) in product(DTYPES, SHAPES):
        X, (plain, shuffled) = noise(n, p, dtype), partitions(p, K).values()
        signs = np.random.default_rng(0).choice([-1, 1], p)
        signed = ub.Partition.from_labels(plain.codes, signs=signs)
        fits = [partial(ub.fit, X, part) for part in (plain, signed, shuffled)]
        cells = in_reads(X, *fits, partial(fits[0], standardize=True))
        yield shape(n, p, K), dtype.__name__, *cells


def both_labels(shapes, table, fitter):
    """Rows of a whole float64 fit in reads of `table(n, p)`, with sorted and shuffled labels."""
    yield "n × p, K", "one read", "sorted", "shuffled"
    for n, p, K in shapes:
        X, parts = table(n, p), partitions(p, K).values()
        yield shape(n, p, K), *in_reads(np.asarray(X), *(fitter(X, part) for part in parts))


def blocks():
    """A whole fit with blocks of 10, in reads of X. Aims: 3 / 5."""
    return both_labels([(200, 200_000, 20_000)], noise, partial(partial, ub.fit))


def fortran():
    """A whole fit of column-major data, such as a data frame holds, in reads of X."""
    return both_labels(SHAPES, lambda n, p: noise(p, n).T, partial(partial, ub.fit))


def jitted():
    """A whole fit under `jax.jit`, in reads of X. Aims: 4 / 9."""
    import jax

    jax.config.update("jax_enable_x64", True)

    def fitter(X, part):
        fit = jax.jit(lambda X: ub.fit(X, part))
        return lambda: jax.block_until_ready(fit(X))

    return both_labels(SHAPES[:2], lambda n, p: jax.device_put(noise(n, p)), fitter)


def matrix():
    """`ub.fit_covariance` in reads of S. Aim: 2."""
    yield "p, K", "one read", "sorted", "shuffled"
    p, rows = 10_000, noise(20, 10_000)
    S = rows.T @ rows.copy()
    for K in 10, 100, 1_000:
        fits = (partial(ub.fit_covariance, S, part, 21) for part in partitions(p, K).values())
        yield f"{p:,}, {K:,}", *in_reads(S, *fits)


def numpy():
    """Against plain NumPy, with the library's speed-up. Aim: 5×. Raw moments are not accurate."""
    yield "n × p, K", "labels", "ub.fit", "NumPy, centred", "NumPy, raw moments"
    for n, p, K in SHAPES:
        X = noise(n, p)
        for labels, part in partitions(p, K).items():
            fit, rivals = ub.fit(X, part), (numpy_fits.centred, numpy_fits.raw_moments)
            for rival in rivals:
                check_agreement(fit, *rival(X, part))
            calls = [partial(function, X, part) for function in (ub.fit, *rivals)]
            ours, *times = best_in_turns(calls, turns=3, repeats=2)
            cells = (f"{ms(each)} ({each / ours:.1f}×)" for each in times)
            yield shape(n, p, K), labels, ms(ours), *cells


def dense():
    """Against estimators that form a p×p matrix, at n = 200, p = 10,000, K = 100."""
    from sklearn.covariance import LedoitWolf

    yield "estimator", "time", "peak memory"
    X, part = noise(200, 10_000), partitions(10_000, 100)["sorted"]
    check_agreement(ub.fit(X, part), *numpy_fits.through_cov(X, part))
    for name, function in {
        "ub.fit": partial(ub.fit, X, part),
        "np.cov, then block averages": partial(numpy_fits.through_cov, X, part),
        "LedoitWolf(store_precision=False)": lambda: LedoitWolf(store_precision=False).fit(X),
    }.items():
        memory = peak_memory(function)
        yield name, ms(best_time(function, repeats=2, warm_up=False)), mb(memory)


def small():
    """A small fit against np.cov alone, at n = 100, p = 150, K = 5. Aim: faster."""
    yield "call", "time"
    X = noise(100, 150)
    calls = {f"ub.fit, {k}": partial(ub.fit, X, part) for k, part in partitions(150, 5).items()}
    calls["np.cov"] = partial(np.cov, X, rowvar=False)
    times = best_in_turns(calls.values(), turns=8, repeats=500)
    for name, each in zip(calls, times, strict=True):
        yield name, f"{each * 1e6:.0f} µs"


def memory():
    """Peak memory of a fit beyond X, with the results. The kernels allocate only through NumPy."""
    yield "n × p, K", "X", "8 (nK + p + K²) bytes", "sorted", "shuffled"
    for n, p, K in SHAPES:
        X, cells = noise(n, p), []
        for part in partitions(p, K).values():
            ub.fit(X, part)  # loads the kernel, and the partition's own tables
            cells.append(mb(peak_memory(partial(ub.fit, X, part))))
        yield shape(n, p, K), mb(X.nbytes), mb(8 * (n * K + p + K * K)), *cells


def threads():
    """One thread of the kernel against all."""
    yield "n × p, K", "labels", "1 thread", f"{thread_limit()} threads", "speed-up"
    for n, p, K in SHAPES:
        X = noise(n, p)
        for labels, part in partitions(p, K).items():
            fit = partial(ub.fit, X, part)
            alone = mock.patch.dict(os.environ, NUMBA_NUM_THREADS="1")(fit)
            one, many = best_in_turns([alone, fit], turns=3, repeats=2)
            yield shape(n, p, K), labels, ms(one), ms(many), f"{one / many:.2f}×"


def scaling():
    """Ten times the rows, and ten times the features."""
    yield "n × p, K", "time", "ratio", "peak memory"
    shapes = (200, 100_000, 100), (2_000, 100_000, 100), (200, 1_000_000, 100)
    fits = [partial(ub.fit, noise(n, p), partitions(p, K)["sorted"]) for n, p, K in shapes]
    times = best_in_turns(fits, turns=4, repeats=3)
    for size, fit, each in zip(shapes, fits, times, strict=True):
        yield shape(*size), ms(each), f"{each / times[0]:.1f}", mb(peak_memory(fit))


def huge():
    """More than 2³¹ elements: int8 copies of 1,000 columns, whose own fit gives the answer."""
    yield "n × p, K", "labels", "time", "largest error in B"
    n, K, copies = 220, 10, 10_000
    base = np.random.default_rng(0).integers(-100, 100, (n, K, 100), np.int8)
    means, size = base.mean(axis=2), 100 * copies
    a = (base - means[..., None]).var(axis=0, ddof=1).mean(axis=1) * size / (size - 1)
    b = np.cov(means.T) - np.diag(a / size)
    for labels, columns in ("sorted", (1, 1, copies)), ("interleaved", (1, copies, 1)):
        X = np.tile(base, columns).reshape(n, -1)
        codes = np.tile(np.arange(K).repeat(100).reshape(base[:1].shape), columns).ravel()
        fit = partial(ub.fit, X, ub.Partition.from_labels(codes))
        check_agreement(result := fit(), a, b)
        error = f"{abs(result.covariance.b - b).max():.0e}"
        yield shape(*X.shape, K), labels, ms(best_time(fit, 1, warm_up=False)), error
        del X, fit


NEW_PROCESS = """
from time import perf_counter as now
times = [now()]
import numpy as np
times.append(now())
import ubcov_accel as ub
times.append(now())
for n, p in (100, 150), (200, 10_000), (200, 10_000):
    ub.fit(np.ones((n, p)), ub.Partition.from_sizes([p // 5] * 5))
    times.append(now())
print(*np.diff(times))
"""


def startup():
    """A new process, step by step. The large fit has n = 200, p = 10,000."""
    steps = "import numpy", "import ubcov_accel", "small fit", "first large fit", "second"
    yield "compiled code", *steps
    with tempfile.TemporaryDirectory() as folder:
        # Python's own bytecode is cached throughout, as it is after an ordinary install.
        env = {**os.environ, "PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}

        def times(**settings):
            output = subprocess.check_output(
                [sys.executable, "-c", NEW_PROCESS], env=env | settings
            )
            return [ms(float(each)) for each in output.split()]

        times(NUMBA_CACHE_DIR=f"{folder}/unused")
        for state in "cold", "cached":
            yield state, *times(NUMBA_CACHE_DIR=f"{folder}/numba")


SECTIONS = yardstick, reads, blocks, jitted, fortran, matrix, numpy, dense, small, memory
SECTIONS += threads, scaling, huge, startup


def main():
    by_name = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(by_name))
    parser.add_argument("--avx2", action="store_true", help="compile for AVX2 on a wider machine")
    arguments = parser.parse_args()
    names = arguments.sections or by_name
    os.environ.update(AVX2 if arguments.avx2 else {})  # numba has not been imported yet
    if unknown := [name for name in names if name not in by_name]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(by_name)}")
    print_hardware("scikit-learn")
    for name in names:
        print(f"{name}: {by_name[name].__doc__}\n")
        rows = by_name[name]()
        print_table(next(rows), rows)


if __name__ == "__main__":
    main()
