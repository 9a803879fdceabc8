"""Parquet and Feather files, and other tables whose columns have types."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq

from ...._backend.errors import InputError
from ..numbers import parse_numbers
from ..table import (
    Factors,
    FormatHints,
    NumericTable,
    Sheet,
    SheetRow,
    TextCells,
    as_names,
    cell_text,
    name_columns,
    require_table,
)


def read_arrow(path: Path, kind: str, as_text: bool) -> Sheet | NumericTable:
    """A Parquet or a Feather file. A pandas index comes first, and names the rows."""
    table = _read_parquet(path) if kind == "Parquet" else pyarrow.feather.read_table(path)
    if not table.num_rows or not table.num_columns:
        raise InputError("It has no rows of data.")
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    names, columns = table.schema.names, table.columns
    order = sorted(range(len(names)), key=lambda j: names[j] not in index)
    titles = ["" if names[j].startswith("__index_level_") else names[j] for j in order]
    columns, levels = [columns[j] for j in order], sum(name in index for name in names)
    if index and isinstance(span := index[0], dict):  # a RangeIndex is stored as metadata only
        numbers = range(span["start"], span["stop"], span["step"])
        if numbers != range(len(table)) and len(numbers) == len(table):
            titles, columns, levels = [span["name"], *titles], [pa.array(numbers), *columns], 1
    return columns_sheet(titles, columns) if as_text else columns_table(titles, columns, levels)


def _read_parquet(path: Path) -> pa.Table:
    with pq.ParquetFile(path, thrift_container_size_limit=1 << 26) as file:
        claimed, parts = file.metadata.num_rows, range(file.num_row_groups)
        if claimed != sum(file.metadata.row_group(i).num_rows for i in parts):
            raise InputError(
                f"It claims {claimed:,} rows, which its parts do not add up to. It is damaged: "
                "save or copy it again."
            )
        require_table(2 * claimed, len(file.schema_arrow))  # Arrow's copy and ours
        # By parts, because Ctrl-C waits for each read.
        return pa.concat_tables([file.read_row_group(i) for i in parts]) if parts else file.read()


def _text(column: pa.Array) -> list[str]:
    return [cell_text(value) for value in column.to_pylist()]


def columns_sheet(titles: list[str], columns: list[pa.Array]) -> Sheet:
    """Typed columns as text, with the titles as row 0."""
    titles = as_names(titles)
    rows = [titles, *map(list, zip(*map(_text, columns), strict=True))]
    found = factors(zip(titles, columns, strict=True))
    return Sheet(lambda: (SheetRow(i, cells) for i, cells in enumerate(rows)), categorical=found)


def factors(columns: Iterable[tuple[str, pa.Array]]) -> Factors:
    """The categories among these titled columns."""

    def levels(column: pa.Array) -> list[str]:
        whole = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        return as_names(whole.dictionary.to_pylist())

    return {
        title: levels(column) if column.type.ordered else []
        for title, column in columns
        if pa.types.is_dictionary(column.type)
    }


def columns_table(titles: list[str], columns: list[pa.Array], index: int) -> NumericTable:
    """Typed columns as numbers. The first `index` of them name the rows."""
    height = len(columns[0])
    require_table(height, len(columns))
    values, words = np.empty((height, len(columns)), order="F"), {}
    for j, column in enumerate(columns):
        kind = column.type
        if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
            values[:, j] = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        else:
            cells = _text(column)
            values[:, j], faulty, _ = parse_numbers(cells, ".", grouping=False)
            if len(at := np.flatnonzero(faulty)):
                words[j] = TextCells(at, np.full(len(at), j), np.array(cells, "T")[at])
    text = {j: as_names(columns[j].to_pylist()) for j in name_columns(len(columns), words)}
    titles, cells_of_text = as_names(titles), TextCells.joined(words.values())
    layout = FormatHints(index=index, categorical=factors((titles[j], columns[j]) for j in words))
    return NumericTable(values, range(1, height + 1), "row", titles, text, cells_of_text, layout)
