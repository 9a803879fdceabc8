"""The reduction on a GPU, as a share of the device's measured memory bandwidth. The aim is 80%.

python -m bench.gpu
"""

import sys

import numpy as np

import ubcov_accel as ub
from bench.harness import best_time, print_hardware, print_table
from ubcov_accel._kernels.dispatch import kernel_for

SHAPES = [(200, 1_000_000, 1_000), (1_000, 100_000, 100), (20_000, 5_000, 50)]
SMALL_BLOCKS = (200, 200_000, 20_000)
FORMS = [
    ("float64", "C", "sorted"),
    ("float64", "C", "shuffled"),
    ("float64", "F", "sorted"),
    ("float64", "F", "shuffled"),
    ("float32", "C", "sorted"),
]


def cupy_with_a_gpu():
    try:
        import cupy

        if cupy.cuda.runtime.getDeviceCount():
            return cupy
        cause = "CuPy sees no device"
    except (ImportError, RuntimeError) as error:
        cause = str(error).strip()
    sys.exit(
        f"This benchmark needs an NVIDIA GPU, its driver, and CuPy (the cuda12 or cuda13 extra). "
        f"None was usable: {cause}"
    )


def seconds(cupy, function, *arguments):
    def run_to_the_end():
        function(*arguments)
        cupy.cuda.get_current_stream().synchronize()

    return best_time(run_to_the_end, repeats=10)


def bandwidth(cupy):
    """Bytes a second: the better of a copy, which moves each byte twice, and a cuBLAS read."""
    source = cupy.ones(1 << 27, dtype=np.float64)
    copy = seconds(cupy, cupy.copyto, cupy.empty_like(source), source)
    read = seconds(cupy, cupy.matmul, source.reshape(-1, 1 << 13), source[: 1 << 13])
    return source.nbytes / min(copy / 2, read)


def labels(p, K, kind):
    codes = np.arange(p) * K // p
    codes = np.random.default_rng(0).permutation(codes) if kind == "shuffled" else codes
    return ub.Partition.from_labels(codes)


def rows(cupy, rate):
    rng = cupy.random.default_rng(0)
    for n, p, K in [*SHAPES, SMALL_BLOCKS]:
        for dtype, order, kind in FORMS:
            X = cupy.asarray(rng.standard_normal((n, p), dtype=np.dtype(dtype)), order=order)
            part, read = labels(p, K, kind), X.nbytes / rate
            kernel = seconds(cupy, kernel_for(X).centered_sums, X, part)
            fit = seconds(cupy, ub.fit, X, part)
            shares = (f"{1e3 * time:.2f} ms ({read / time:.0%})" for time in (kernel, fit))
            yield f"X: {n:,} × {p:,}, {K:,}", dtype, order, kind, *shares
    p, K = 10_000, 100
    X = rng.standard_normal((50, p))
    S, part = X.T @ X, labels(p, K, "sorted")
    kernel = seconds(cupy, kernel_for(S).matrix_sums, S, part, X[0])
    fit = seconds(cupy, lambda: ub.fit_covariance(S, part, n=1000))
    shares = (f"{1e3 * time:.2f} ms ({S.nbytes / rate / time:.0%})" for time in (kernel, fit))
    yield f"S: {p:,} × {p:,}, {K:,}", "float64", "C", "sorted", *shares


def main():
    cupy = cupy_with_a_gpu()
    print_hardware()
    name = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())["name"].decode()
    rate = bandwidth(cupy)
    print(f"{name}, CuPy {cupy.__version__}, measured bandwidth {rate / 1e9:,.0f} GB/s\n")
    header = ["input, K", "dtype", "order", "labels", "reduction (share)", "whole fit (share)"]
    print_table(header, rows(cupy, rate))


if __name__ == "__main__":
    main()
