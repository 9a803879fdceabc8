"""AnnData's h5ad files. Only the matrix that is asked for is loaded."""

import warnings
from pathlib import Path

import h5py
import pyarrow as pa

from ...._backend.checks import import_extra
from ...._backend.errors import InputError
from ...._backend.memory import require_memory
from ..flags import ReadingOptions
from ..table import FormatHints, NumericTable, Sheet, matrix_table
from .arrow import columns_sheet, factors


def read_h5ad(
    path: Path, part: str | None, role: str, options: ReadingOptions
) -> Sheet | NumericTable:
    """For data, X or the layer `part`. For labels `var`, and for samples `obs`."""
    with h5py.File(path, "r") as file, warnings.catch_warnings(action="ignore"):
        if "obs" not in file or "var" not in file:
            raise InputError(f"It is {_other_kind(file)}.")
        read = import_extra("anndata.io", "cli").read_elem
        if role != "data":
            frame = read(file["var" if role == "labels" else "obs"])
            columns = [frame.index, *(frame[title] for title in frame)]
            return columns_sheet(["", *frame], [pa.array(c, from_pandas=True) for c in columns])

        places = {name: f"layers/{name}" for name in file.get("layers", ())}
        places = {"X": "X", "raw": "raw/X", **places}
        places = {name: place for name, place in places.items() if place in file}
        if (name := part or "X") not in places:
            raise InputError(
                f"It has no matrix {name!r}. Choose from {', '.join(map(repr, places))} by writing "
                "the name after a colon."
            )
        if part is None and (others := [repr(other) for other in places if other != "X"]):
            options.note(f"Read X. For {' or '.join(others)}, write that name after a colon.")
        item = file[places[name]]
        arrays = item.values() if isinstance(item, h5py.Group) else [item]
        size = sum(array.nbytes for array in arrays)
        require_memory(2 * size, "The matrix", "Fit it from Python, which reads it from disk.")
        values, obs = read(item), read(file["obs"])
        var = read(file["raw/var" if places[name] == "raw/X" else "var"])
    if values.shape != (len(obs), len(var)):
        raise InputError("Its matrix does not fit its obs and var. It is damaged: save it again.")
    layout = FormatHints(
        features_in="columns",
        about_samples={title: obs[title].array for title in obs},
        categorical=factors((t, pa.array(obs[t])) for t in obs if obs[t].dtype == "category"),
    )
    return matrix_table(values, [obs.index], var.index, layout)


def _other_kind(file: h5py.File) -> str:
    if "mod" in file:
        return "a MuData file. Save one of its modalities as h5ad"
    if "row_attrs" in file:
        return "a loom file. Convert it to h5ad, with anndata.io.read_loom"
    if "matrix/barcodes" in file:
        return "10x's HDF5 file. Give its matrix.mtx.gz, or convert it with scanpy.read_10x_h5"
    return "an HDF5 file, but not h5ad. Fit its array from Python, or save that as .npy"
