"""MATLAB files: arrays without names."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from ...._backend.checks import import_extra
from ...._backend.errors import InputError
from ..table import MAX_COMPRESSION, TableValues, require_claim, require_table
from .variables import StoredVariable

_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_SLAB = 1 << 22


def _variable(shape: tuple[int, ...], kind: str, load: Callable[[], TableValues]) -> StoredVariable:
    # Version 7.3 stores letters as numbers, so the class decides, and not the dtype.
    holds = "numbers" if kind in _NUMERIC else "text" if kind == "cell" else "other"
    return StoredVariable(shape, holds, load)


def matlab_variables(path: Path) -> dict[str, StoredVariable]:
    """The variables of a MATLAB file up to version 7."""

    def load(name: str, shape: tuple[int, ...], kind: str) -> TableValues:
        if kind not in {*_NUMERIC, "cell", "char"}:
            raise _unreadable(name, kind)
        if kind != "sparse":
            require_claim(shape, math.prod(shape) / MAX_COMPRESSION, path.stat().st_size)
            require_table(shape[0], math.prod(shape[1:]))
        with warnings.catch_warnings(action="ignore"):  # about the file's other variables
            return scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]

    try:
        listing = scipy.io.whosmat(path, appendmat=False)
    except TypeError:  # SciPy cannot list a file that holds an object: look at them one by one
        listing = []
        with path.open("rb") as file:
            for _, single in scipy.io.matlab.varmats_from_mat(file):
                try:
                    listing += scipy.io.whosmat(single)
                except TypeError:
                    listing.append(("(a table or another object)", (), "object"))
    return {
        name: _variable(shape, kind, partial(load, name, shape, kind))
        for name, shape, kind in listing
        if not name.startswith("__")
    }


def hdf5_variables(path: Path, stack: ExitStack) -> dict[str, StoredVariable]:
    """The variables of a MATLAB 7.3 file. They can be loaded until `stack` closes."""
    h5py = import_extra("h5py", "cli")
    file = stack.enter_context(h5py.File(path, "r"))

    def variable(name: str) -> StoredVariable:
        item = file[name]
        kind = np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode()
        if not isinstance(item, h5py.Dataset):
            kind = "sparse matrix of version 7.3" if "MATLAB_sparse" in item.attrs else "struct"
        shape = getattr(item, "shape", ())[::-1]  # MATLAB stores by columns
        return _variable(shape, kind, partial(load, name, kind))

    def load(name: str, kind: str) -> NDArray[Any]:
        item = file[name]
        if kind not in _NUMERIC or item.ndim != 2 or "MATLAB_empty" in item.attrs:
            raise _unreadable(name, kind)
        shape = item.shape[::-1]
        require_claim(shape, math.prod(shape) / MAX_COMPRESSION, item.id.get_storage_size())
        require_table(*shape)
        array = np.empty(item.shape, item.dtype)
        # In slabs, because Ctrl-C waits for each read.
        band = (item.chunks or (1,))[0]
        step = band * max(1, _SLAB // max(1, band * item.shape[1]))
        for start in range(0, len(array), step):
            array[start : start + step] = item[start : start + step]
        return array.T

    return {name: variable(name) for name in file if not name.startswith("#")}


def _unreadable(name: str, kind: str) -> InputError:
    return InputError(
        f"The variable {name} ({kind}) is not a plain matrix. In MATLAB, save a full numeric "
        "matrix, or export a table with writetable."
    )
