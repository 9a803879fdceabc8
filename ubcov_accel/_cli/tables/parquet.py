"""Parquet files."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..._backend.errors import InputError
from .forms import Row, Sheet, Table, cell_text, name_columns, require_table
from .names import tidy
from .numbers import parse


def _read(path: Path) -> tuple[list[str], list[pa.Array], int]:
    """The names, the columns, and how many of the first are a pandas index."""
    with pq.ParquetFile(path, thrift_container_size_limit=1 << 26) as file:
        schema, claimed = file.schema_arrow, file.metadata.num_rows
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        if claimed != sum(group.num_rows for group in groups):
            raise InputError(
                f"It claims {claimed:,} rows, which its parts do not add up to. It is damaged: "
                "save or copy it again."
            )
        require_table(2 * claimed, len(schema))  # Arrow's copy and ours
        if not claimed or not len(schema):
            raise InputError("It has no rows of data.")
        # By parts, because Ctrl-C waits for each read.
        table = pa.concat_tables([file.read_row_group(i) for i in range(file.num_row_groups)])
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    names, columns = schema.names, table.columns
    order = sorted(range(len(names)), key=lambda j: names[j] not in index)
    titles = ["" if names[j].startswith("__index_level_") else tidy(names[j]) for j in order]
    columns = [columns[j] for j in order]
    if index and isinstance(span := index[0], dict):  # evenly spaced numbers are only described
        numbers = range(span["start"], span["stop"], span["step"])
        if numbers == range(claimed) or len(numbers) != claimed:
            return titles, columns, 0
        return [tidy(str(span["name"] or "")), *titles], [pa.array(numbers), *columns], 1
    return titles, columns, sum(name in index for name in names)


def _text(column: pa.Array) -> list[str]:
    return [cell_text(value) for value in column.to_pylist()]


def parquet_sheet(path: Path) -> Sheet:
    """The file as text, with the column names as row 0."""
    names, columns, _ = _read(path)
    rows = [names, *map(list, zip(*map(_text, columns), strict=True))]
    return Sheet(lambda: (Row(number, cells) for number, cells in enumerate(rows)))


def parquet_table(path: Path) -> Table:
    """The file as numbers."""
    names, columns, index = _read(path)
    height = len(columns[0])
    values = np.empty((height, len(names)), order="F")
    table = Table(values, range(1, height + 1), header=names, index=index)
    for j, column in enumerate(columns):
        kind = column.type
        if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
            table.values[:, j] = column.cast(pa.float64(), safe=False).to_numpy()
        else:
            cells = _text(column)
            table.values[:, j], faulty, _ = parse(cells, ".", grouping=False)
            if faulty.any():
                table.faults[j] = (row := int(faulty.argmax())), cells[row]
    table.text.update((j, list(map(tidy, _text(columns[j])))) for j in name_columns(len(names)))
    return table
