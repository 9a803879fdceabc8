"""Saving and loading: a zip archive of one JSON header and NumPy arrays. Nothing is pickled."""

import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._backend.arrays import is_array, to_host
from .._backend.checks import check_type
from .._backend.drafts import draft_of
from .._backend.errors import InputError, InputTypeError, PathMissingError
from .._backend.memory import require_memory
from .._backend.sparse import Sparse
from .._backend.types import Array
from .._estimators.fitted import Fitted
from .._inference.links import Links
from .._matrix.operator import Operator
from .._matrix.refined import RefinedMatrix
from .._matrix.uniform import UBMatrix
from .._partition.partition import Partition, is_contiguous, is_signed
from .._simulation.study import Study
from .._statistics.statistics import Statistics
from .migrations import VERSION
from .schema import KIND_OF, PUBLIC, put_together, take_apart

FORMAT, HEADER = "ubcov_accel", "header.json"

Storable: TypeAlias = Partition | Statistics | Operator | Fitted | Links | Study


def save(path: str | os.PathLike[str], value: Storable, *, overwrite: bool = False) -> None:
    """Write a partition, statistics, a matrix or a result to one file, whole or not at all.

    The file is as large as the object is in memory. Every later release can load it.

    Parameters
    ----------
    path : path
        Used as it is; ".npz" is the usual ending.
    value : Partition, Statistics, a matrix, Links, a Study, or the result of any estimator
    overwrite : bool
        Replace an existing file.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ub.save(f"{folder}/m.npz", ub.UBMatrix([1.0], [[2.0]], [0, 0]))
    ...     ub.load(f"{folder}/m.npz").b
    array([[2.]])
    """
    if KIND_OF.get(type(value)) not in PUBLIC:
        raise InputTypeError(
            f"Cannot save a {type(value).__name__}.",
            "Call save(path, value) with a partition, statistics, a matrix, a fit, links or a "
            "study.",
        )
    with draft_of(path, overwrite) as draft:
        _write(draft, value)


def _write(path: Path, value: Storable) -> None:
    arrays: list[Array] = []
    header = {"format": FORMAT, "version": VERSION, "value": _encode(value, arrays)}
    with path.open("xb") as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header))
            for i, array in enumerate(arrays):
                with archive.open(f"{i}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, to_host(array), (1, 0), allow_pickle=False)
        file.flush()
        os.fsync(file.fileno())


def _encode(value: Any, arrays: list[Array]) -> object:
    if type(value) in KIND_OF:
        fields = {name: _encode(field, arrays) for name, field in take_apart(value).items()}
        return {"kind": KIND_OF[type(value)], "fields": fields}
    if is_array(value):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"named": {name: _encode(item, arrays) for name, item in value.items()}}
    return _plain(value)


def _plain(value: object) -> object:
    if isinstance(value, tuple | range):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if value is not None and not isinstance(value, str | int | float):
        raise InputTypeError(
            f"Cannot save the name {value!r}.", "Use text or numbers as names and labels."
        )
    return value


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, with NumPy arrays. It runs no code from the file.

    Raises
    ------
    ValueError
        If the file is damaged, is of another kind, or needs a newer release.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ub.save(f"{folder}/part.npz", ub.Partition.from_sizes([3, 2]))
    ...     ub.load(f"{folder}/part.npz")
    Partition(p=5, K=2, sizes=[3, 2], singletons=0)
    """
    check_type(path, "path", (str, os.PathLike), "a path")
    if not Path(path).exists():
        raise PathMissingError(f"{path} does not exist.", "Check the path.")
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = os.fstat(file.fileno()).st_size
                if sum(member.file_size for member in archive.infolist()) > size:
                    raise InputError("it claims more content than it has")
                require_memory(size, f"Loading {path}", "Use a machine with more memory.")
                header = json.loads(archive.read(HEADER))
                if header["format"] != FORMAT:
                    raise InputError("it has another format's header")
                if header["version"] <= VERSION:
                    return _decode(header["value"], header["version"], archive)
        except MemoryError:
            raise
        except Exception as error:  # damage surfaces from zipfile, json and NumPy in many types
            raise InputError(
                f"{path} is damaged, or was not written by ubcov_accel.save ({error}).",
                "Restore it from a copy, or fit again.",
            ) from error
    raise InputError(
        f"{path} has format version {header['version']}, and this release reads up to {VERSION}.",
        "Upgrade ubcov_accel.",
    )


def _decode(node: object, version: int, archive: zipfile.ZipFile) -> object:
    if isinstance(node, list):
        return tuple(_decode(item, version, archive) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return _read_array(archive, f"{node['array']}.npy")
    if "named" in node:
        return {name: _decode(item, version, archive) for name, item in node["named"].items()}
    fields = {name: _decode(field, version, archive) for name, field in node["fields"].items()}
    return _checked(put_together(node["kind"], version, fields))


def _checked(value: object) -> object:
    """Refuse indices and shapes that disagree, which the kernels would take on trust."""
    if isinstance(value, Partition):
        ok = value.sizes.min() > 0 and value.n_features < 2**31
        if ok and not is_contiguous(value):
            ok = value.codes.max() < value.n_communities
            ok = ok and np.array_equal(np.bincount(value.codes), value.sizes)
        if ok and is_signed(value):
            ok = value.signs.shape == (value.n_features,) and (abs(value.signs) == 1).all()
    elif isinstance(value, UBMatrix):
        ok = value.a.shape[-1] == value._core.shape[-1] == value.partition.n_communities
    elif isinstance(value, RefinedMatrix):
        partner, p = value._partner, value.partition.n_features
        ok = partner.shape == value._scale.shape == (p,) and ((partner >= 0) & (partner < p)).all()
    elif isinstance(value, Sparse):
        sides = zip((value.rows, value.columns), value.shape, strict=True)
        ok = all(((index >= 0) & (index < size)).all() for index, size in sides)
    elif isinstance(value, Links):
        ok = (
            len({x.shape for x in (value.first, value.second, *dict(value._columns).values())}) == 1
        )
        ok = ok and all(
            ((x >= 0) & (x < value.partition.n_communities)).all()
            for x in (value.first, value.second)
        )
    else:
        ok = True
    if not ok:
        raise InputError(f"the parts of its {KIND_OF[type(value)]} disagree")
    return value


def _read_array(archive: zipfile.ZipFile, name: str) -> object:
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if member.tell() + math.prod(shape) * dtype.itemsize != archive.getinfo(name).file_size:
            raise InputError(f"{name} claims the shape {shape}, which is not its size")
    with archive.open(name) as member:  # reading to the end checks the CRC
        return np.lib.format.read_array(member, allow_pickle=False)[()]
