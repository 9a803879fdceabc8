"""A reduction in C, which shows what one pass can cost. Its source lies beside the data folder."""

import ctypes
import functools
import os
import subprocess
import tempfile

import numpy as np

from bench.paper.published import data_folder

FLAGS = "-O3", "-mavx2", "-mfma", "-fopenmp", "-shared", "-fPIC"


@functools.cache
def library():
    """The compiled yardstick, or None with a line that says why there is none."""
    source = data_folder().parent / "yardstick.c"
    if not source.exists():
        return print(f"Skipped: there is no {source}.")
    os.environ["OMP_WAIT_POLICY"] = "passive"  # or its threads would spin while we are timed
    with tempfile.TemporaryDirectory() as scratch:
        try:
            subprocess.run(["gcc", *FLAGS, source, "-o", f"{scratch}/y.so"], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            return print(f"Skipped: it needs gcc and AVX2 ({error}).")
        return ctypes.CDLL(f"{scratch}/y.so")


def reduce(X, sizes):
    """For sorted blocks, about the first row: column totals, block means (K, n), block squares."""
    (n, p), K = X.shape, len(sizes)
    edges, shift = np.append(0, np.cumsum(sizes)), X[0].astype(np.float64)
    results = np.zeros(p), np.empty((K, n)), np.zeros(K)
    arguments = X, n, p, edges, K, shift, *results
    getattr(library(), f"reduce_{X.dtype}")(
        *(
            ctypes.c_long(x) if isinstance(x, int) else ctypes.c_void_p(x.ctypes.data)
            for x in arguments
        )
    )
    return results
