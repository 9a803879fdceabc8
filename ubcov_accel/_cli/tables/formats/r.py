"""R's rds and RData files: data frames, matrices and vectors, also inside lists and objects.

rdata parses the file. Its conversion of a whole file loses the names of character vectors and all
but one of the columns that share a name, so each object is converted here from its plain vectors.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import rdata
import scipy.sparse
from numpy.typing import NDArray
from rdata.parser import RData, RObject

from ...._backend.errors import InputError
from ...._backend.memory import require_memory
from ..table import matrix_table
from .arrow import columns_sheet, columns_table
from .compression import open_bytes
from .variables import FileContent, StoredVariable

_VECTORS = {"REAL": "numbers", "INT": "numbers", "LGL": "numbers", "STR": "text"}
_DEEPEST = 5  # enough for the counts of a SummarizedExperiment or a Seurat object


def r_variables(path: Path, as_text: bool) -> dict[str, StoredVariable]:
    """Every table, matrix and vector in the file. What is inside another is named outer/inner."""
    require_memory(8 * path.stat().st_size, "The R file", "Save the matrix alone, with saveRDS.")
    with open_bytes(path) as file, warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(file.read())
    return dict(_RConverter(parsed, as_text).inside(parsed.object, ()))


def _resolved(item: RObject) -> RObject:
    return item.referenced_object or item


def _kind(item: RObject) -> str:
    return str(item.info.type.name)


def _pairs(item: RObject | None) -> dict[str, RObject]:
    """The entries of a pairlist, which is how R stores variables and attributes."""
    entries = {}
    while item is not None and _kind(item) == "LIST":
        if item.tag is not None:
            entries[_resolved(item.tag).value.value.decode(errors="replace")] = item.value[0]
        item = item.value[1]
    return entries


class _RConverter:
    def __init__(self, parsed: RData, as_text: bool) -> None:
        self.parsed, self.as_text = parsed, as_text

    def vector(self, item: RObject | None) -> NDArray[Any]:
        """An atomic vector without its attributes. Missing whole numbers are masked."""
        if item is None or _kind(item) not in _VECTORS:
            return np.empty(0)
        bare = replace(item, info=replace(item.info, object=False), attributes=None)
        encoding = self.parsed.extra.encoding or "utf-8"
        with warnings.catch_warnings(action="ignore"):
            vector: NDArray[Any] = rdata.conversion.convert(bare, default_encoding=encoding)
        return vector

    def inside(self, item: RObject, path: tuple[str, ...]) -> Iterator[tuple[str, StoredVariable]]:
        """The variables in `item`, which is at `path`."""
        item = _resolved(item)
        kind, attributes = _kind(item), _pairs(item.attributes)
        name, parts = "/".join(path) or "object", {}
        if kind == "VEC" and "row.names" in attributes:
            shape = len(self.row_names(item)), len(item.value)
            yield name, StoredVariable(shape, "table", partial(self.frame, item))
        elif kind in _VECTORS:
            shape = tuple(self.vector(attributes.get("dim")).tolist()) or (len(item.value),)
            yield name, StoredVariable(shape, _VECTORS[kind], partial(self.array, item, shape))
        elif kind == "S4" and {"Dim", "x"} <= attributes.keys():
            shape = tuple(self.vector(attributes["Dim"]).tolist())
            yield (
                name,
                StoredVariable(shape, "numbers", partial(self.package_matrix, attributes, shape)),
            )
        elif kind == "VEC":
            names = self.vector(attributes.get("names")).tolist() or range(1, len(item.value) + 1)
            parts = dict(zip(map(str, names), item.value, strict=True))
        elif kind == "ENV":
            table = item.value.hash_table.value or ()
            parts = {k: v for pairs in (item.value.frame, *table) for k, v in _pairs(pairs).items()}
        else:
            parts = attributes if kind == "S4" else _pairs(item)
        for key, part in parts.items() if len(path) < _DEEPEST else ():
            if key != "class" and not key.startswith("."):
                yield from self.inside(part, (*path, key))

    def row_names(self, frame: RObject) -> NDArray[Any]:
        """A data frame's row names. R stores 1 to n as NA and n."""
        names = self.vector(_pairs(frame.attributes)["row.names"])
        return np.arange(1, abs(names[1]) + 1) if np.ma.is_masked(names) else names

    def column(self, item: RObject) -> pa.Array:
        """A vector as Arrow holds it, with the levels of a factor and the dates of a Date."""
        attributes, values = _pairs(item.attributes), self.vector(item)
        classes = self.vector(attributes.get("class")).tolist()
        if "integer64" in classes:  # data.table's large counts, stored in the bits of doubles
            values = np.ma.masked_equal(values.view(np.int64), np.iinfo(np.int64).min)
        column = pa.array(values, from_pandas=True)
        if "factor" in classes:
            levels = pa.array(self.vector(attributes["levels"]))
            codes = pa.array(values - 1)
            return pa.DictionaryArray.from_arrays(codes, levels, ordered="ordered" in classes)
        if unit := next((u for c, u in (("Date", 86400), ("POSIXct", 1)) if c in classes), 0):
            seconds = pa.array(values * float(unit), from_pandas=True).cast(pa.int64(), safe=False)
            return seconds.cast(pa.timestamp("s"))
        return column

    def frame(self, item: RObject) -> FileContent:
        """A data frame, with its row names unless they are just 1 to n."""
        titles = self.vector(_pairs(item.attributes).get("names")).tolist()
        columns, names = list(map(self.column, item.value)), self.row_names(item)
        for title, column in zip(titles, columns, strict=True):
            if len(column) != len(names):
                raise InputError(f"Its column {title!r} is a list or a matrix. Unnest it in R.")
        index = int(names.tolist() != list(range(1, len(names) + 1)))
        titles, columns = [""] * index + titles, [pa.array(names)] * index + columns
        if self.as_text:
            return columns_sheet(titles, columns)
        return columns_table(titles, columns, index)

    def array(self, item: RObject, shape: tuple[int, ...]) -> FileContent:
        """A matrix, or for labels a vector, with its names."""
        attributes = _pairs(item.attributes)
        if self.as_text and len(shape) == 1:
            names = self.vector(attributes.get("names"))
            columns = [pa.array(names)] * bool(len(names)) + [self.column(item)]
            return columns_sheet(["feature", "community"][-len(columns) :], columns)
        values = self.vector(item)
        values = np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else values
        return self.named(np.asarray(values).reshape(shape, order="F"), attributes.get("dimnames"))

    def package_matrix(self, slots: dict[str, RObject], shape: tuple[int, ...]) -> FileContent:
        """A general matrix of the Matrix package."""
        x, i, j, p = (self.vector(slots.get(slot)) for slot in "xijp")
        match self.vector(slots["class"])[0]:
            case "dgCMatrix":
                values = scipy.sparse.csc_array((x, i, p), shape)
            case "dgRMatrix":
                values = scipy.sparse.csr_array((x, j, p), shape)
            case "dgTMatrix":
                values = scipy.sparse.coo_array((x, (i, j)), shape)
            case "dgeMatrix":
                values = x.reshape(shape, order="F")
            case other:
                raise InputError(f'It holds a {other}. In R, save as(x, "generalMatrix") of it.')
        return self.named(values, slots.get("Dimnames"))

    def named(self, values: NDArray[Any], dimnames: RObject | None) -> FileContent:
        """A matrix with its dimnames."""
        if dimnames is None or values.ndim != 2:
            return values
        rows, columns = (self.vector(names).tolist() for names in dimnames.value)
        if self.as_text and isinstance(values, np.ndarray) and columns:
            cells = [rows] * bool(rows) + list(values.T)
            return columns_sheet([""] * bool(rows) + columns, list(map(pa.array, cells)))
        return matrix_table(values, [rows] if rows else [], columns or None)
