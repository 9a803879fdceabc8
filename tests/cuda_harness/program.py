"""Builds the CUDA source for the CPU, under the address sanitiser, and runs one launch of it."""

import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from numpy.lib.array_utils import byte_bounds

COMPILER = ["g++", "-std=c++20", "-fsanitize=address", "-Wall", "-Werror"]
COMPILER += ["-Wno-unknown-pragmas", "-Wno-subobject-linkage"]


@functools.cache
def _built(code, options):
    """A folder with the program in it, which lasts until Python ends."""
    folder = tempfile.TemporaryDirectory()
    Path(folder.name, "source.cu").write_text(code)
    macros = [x for x in options if x.startswith("-D")]
    files = [f"-I{folder.name}", Path(__file__).with_name("launch.cpp")]
    subprocess.run([*COMPILER, *macros, *files, "-o", Path(folder.name, "launch")], check=True)
    return folder


def run(code, options, name, blocks, threads, backwards, arguments):
    """Each argument is None, a NumPy scalar, or a NumPy array, which the kernel may write to."""
    folder = Path(_built(code, options).name)
    values = [x for x in arguments if x is not None]
    bounds = [byte_bounds(np.asarray(x)) for x in values]
    starts = np.cumsum([0, *(-(-(high - low) // 8) * 8 for low, high in bounds)])
    memory = np.memmap(folder / "memory", np.uint8, "w+", shape=int(starts[-1]))
    texts, copies = [], []
    for x, (low, high), start in zip(values, bounds, starts, strict=False):
        first = 0 if isinstance(x, np.generic) else x.ctypes.data - low
        copies.append(np.ndarray(x.shape, x.dtype, memory, start + first, x.strides))
        copies[-1][...] = x
        star = "" if isinstance(x, np.generic) else "*"
        texts.append(f"{x.dtype.str[1:]}{star} {start} {high - low} {first}")
    command = [folder / "launch", name, *map(str, (blocks, threads, int(backwards)))]
    command += [folder / "memory", *("null" if x is None else texts.pop(0) for x in arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    if result.returncode:
        raise AssertionError(f"{name} failed:\n{result.stderr}")
    for x, copy in zip(values, copies, strict=True):
        if x.tobytes() != copy.tobytes():
            x[...] = copy  # raises for the tests' inputs, which are read-only
