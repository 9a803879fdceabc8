"""A million communities in float32: in memory at p = 2 × 10⁷, and from disk at p = 10⁸. Linux only.

Each job is a shrunk fit and a solve, in a process of its own that also builds the partition.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import ubcov_accel as ub
from bench.harness import print_hardware, print_table
from bench.on_disk import drop_from_cache

K = 1_000_000
IN_MEMORY, ON_DISK = (50, 20_000_000), (20, 100_000_000)
LIMIT = 6_000_000_000  # bytes for the process that reads the file, so that it cannot load it
JOBS = ["sorted labels", "shuffled labels", "bare read", "memory map"]


def rows(n, p):
    """Rows whose communities share a factor, so that B is not diagonal."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal(p + n, np.float32)
    for i in range(n):
        means = (rng.standard_normal(K) + rng.standard_normal()).astype(np.float32)
        yield noise[i : i + p] + means.repeat(p // K)


def counter(name, file="status"):
    lines = Path("/proc/self", file).read_text().splitlines()
    return int(dict(line.split(":") for line in lines)[name].split()[0])


def error(m, v, x):
    """How far x is from the solution in float64, or that solution's residual if it is larger."""
    exact, norm = m.solve(v.astype(float)), np.linalg.norm
    return max(norm(x - exact) / norm(exact), norm(m @ exact - v) / norm(v))


def contend(job, path):
    ub.fit_shrunk(np.eye(9, 1 << 20, dtype=np.float32), np.arange(1 << 20) // 32)  # loads kernels
    (n, p), labels = ON_DISK if path else IN_MEMORY, None
    if path:
        X, v = np.memmap(path, np.float32, "r", shape=(n, p)), np.ones(p, np.float32)
        drop_from_cache(path)
        resource.setrlimit(resource.RLIMIT_DATA, (LIMIT, -1))
    else:
        X = np.fromiter(rows(n, p), (np.float32, p), n)
        v = X[0]
        if "shuffled" in job:
            labels = np.random.default_rng(1).permutation(np.arange(p, dtype=np.int32) % K)
    Path("/proc/self/clear_refs").write_text("5")  # sets the peak back to the present size
    before, read, start = counter("VmRSS"), counter("read_bytes", "io"), time.perf_counter()
    if job == "bare read":
        with open(path, "rb", buffering=0) as file:
            buffer = bytearray(1 << 24)
            while file.readinto(buffer):
                pass
        fitted = time.perf_counter()
    else:
        part = ub.Partition.from_sizes(np.full(K, p // K)) if labels is None else labels
        m = ub.fit_shrunk(X, part).covariance
        fitted = time.perf_counter()
        x = m.solve(v)
    solved, peak = time.perf_counter(), 1024 * (counter("VmHWM") - before)
    resource.setrlimit(resource.RLIMIT_DATA, (-1, -1))
    cells = [
        f"{fitted - start:.1f}",
        f"{solved - fitted:.1f}" * (job != "bare read"),
        f"{peak / 1e9:.2f}",
        f"{(counter('read_bytes', 'io') - read) / X.nbytes:.2f}" * bool(path),
        "" if job == "bare read" else f"{error(m, v, x):.0e}",
    ]
    print(json.dumps([f"{n} × {p:,}", job, *cells]))


def measure(job, path=""):
    command = [sys.executable, "-W", "ignore", "-m", "bench.million", "--contend", job, str(path)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="where the file of 8 GB goes: on a disk, not a tmpfs")
    parser.add_argument("--contend", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.contend:
        return contend(*options.contend)
    print_hardware()
    results = [measure(job) for job in JOBS[:2]]
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        with open(path := Path(folder, "X"), "wb") as file:
            file.writelines(rows(*ON_DISK))
        results += [measure(job, path) for job in JOBS[2:]]
    header = "fit, s", "solve, s", "peak resident GB", "reads from disk", "error of the solve"
    print_table(["X", "job", *header], results)


if __name__ == "__main__":
    main()
