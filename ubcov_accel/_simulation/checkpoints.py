"""The folder of a grid: a file for each finished cell, named by the cell's fingerprint."""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._backend.checks import check_type
from .._backend.drafts import draft_of
from .._backend.errors import InputError, PathTakenError, warn
from .cell import CellRows, GridCell
from .fingerprint import fingerprint


def cell_paths(folder: str | os.PathLike[str], cells: list[GridCell]) -> list[Path]:
    """Each cell's file. The folder is made if it is not there."""
    check_type(folder, "folder", (str, os.PathLike), "a path")
    paths = []
    known: dict[int, str] = {}
    for cell in cells:
        # The matrices in `truth` follow from m, up to rounding that may differ between machines.
        parts = [x for name, x in vars(cell).items() if name != "truth"]
        for x in parts:  # cells share their parts, and a function may refer to a large table
            known[id(x)] = known.get(id(x)) or fingerprint(x)
        digest = fingerprint((type(cell), cell.truth.options(), [known[id(x)] for x in parts]))
        paths.append(Path(folder, f"cell-{digest[:32]}.npz"))
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot keep cells in {folder} ({error}).", "Name a folder.") from error
    return paths


def write_cell(path: Path, rows: CellRows) -> None:
    """Keep a finished cell, unless a file is there, as from another run of the same design."""
    texts = {"notes": rows.notes, "failures": rows.failures, "name": [path.name]}
    arrays: dict[str, Any] = rows.columns | {x: np.array(texts[x], str) for x in texts}
    with (
        contextlib.suppress(PathTakenError),
        draft_of(path, overwrite=False) as draft,
        draft.open("xb") as file,
    ):
        np.savez(file, **arrays)
        file.flush()
        os.fsync(file.fileno())


def read_cell(path: Path) -> CellRows | None:
    """The cell in this file, or None if it has to be run."""
    if not path.exists():
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            columns = dict(archive)
        notes, failures, name = (columns.pop(x).tolist() for x in ("notes", "failures", "name"))
        if name == [path.name]:
            return CellRows(columns, notes, failures)
        cause = "it holds another cell"
    except Exception as error:  # damage surfaces from zipfile and NumPy in many types
        cause = f"{type(error).__name__}: {error}"
    warn(f"{path} is damaged ({cause}), so its cell runs again. Delete it to keep the new result.")
    return None
