"""NumPy's npy and npz files, and the sparse matrices that SciPy saves as npz."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ...._backend.errors import InputError
from ...._backend.memory import require_memory
from ..table import require_claim
from .variables import StoredVariable


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _check(file: IO[bytes], size: int) -> None:
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise InputError(
            "It holds pickled Python objects, which are unsafe to load. Save the array again after "
            "array.astype(float), or array.astype(str) for labels."
        )
    require_claim(shape, math.prod(shape) * dtype.itemsize, size - file.tell())


def read_npy(path: Path) -> NDArray[Any]:
    """The array, mapped into memory."""
    with path.open("rb") as file:
        _check(file, path.stat().st_size)
    return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))


def npz_variables(path: Path, archive: zipfile.ZipFile) -> dict[str, StoredVariable]:
    """The arrays of an npz file. They can be loaded while `archive` is open."""

    def load(member: zipfile.ZipInfo) -> NDArray[Any]:
        with archive.open(member) as file:
            _check(file, member.file_size)
            require_memory(2 * member.file_size, "The array", "Save it as .npy.")
            file.seek(0)
            return np.lib.format.read_array(file)

    def variable(member: zipfile.ZipInfo) -> StoredVariable:
        with archive.open(member) as file:
            shape, dtype = _header(file)
        return StoredVariable(
            shape, "numbers" if dtype.kind in "fiub" else "text", partial(load, member)
        )

    if {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()):
        size = sum(member.file_size for member in archive.infolist())
        require_memory(3 * size, "The sparse matrix", "Save fewer samples or features.")
        return {"matrix": StoredVariable((), "numbers", partial(scipy.sparse.load_npz, path))}
    return {m.filename.removesuffix(".npy"): variable(m) for m in archive.infolist()}
