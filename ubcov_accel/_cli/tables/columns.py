"""Tell a table's columns of numbers from those that name or describe its rows."""

import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backend.errors import InputError
from .flags import ReadingOptions
from .names import ID_TITLE, SAMPLE_TITLE
from .numbers import is_number
from .table import UNCALCULATED, NumericTable

# A number with something attached, such as 12%, <0.5, (3.1) or 4 mg.
_MEASUREMENT = re.compile(r"\W*\d[\d.,\s]*(\W*|\s\D{1,6})")


def column_with(
    table: NumericTable,
    keys: set[str],
    key: Callable[[str], str] = str.lower,
    but: int | None = None,
) -> tuple[int | None, int]:
    """The column of names that holds the most of `keys`, if any does, and how many it holds."""
    # Not any column: small whole numbers in the data can match features that are numbered.
    columns = (j for j in table.text if j == 0 or j in table.faults or is_titled_id(table, j))
    counts = {
        j: len(keys.intersection(map(key, table.text[j]))) for j in columns if keys and j != but
    }
    best = max((j for j in counts if counts[j]), key=counts.__getitem__, default=None)
    return best, 0 if best is None else counts[best]


def is_titled_id(table: NumericTable, j: int) -> bool:
    """Whether the format or the title says that column `j` identifies the rows."""
    return j < table.layout.index or bool(table.header and ID_TITLE.fullmatch(table.header[j]))


def measured_columns(
    table: NumericTable,
    labelled: Collection[int],
    names: int | None,
    in_rows: bool,
    options: ReadingOptions,
) -> tuple[list[int], int | None]:
    """The columns of measurements, and the one that names the rows.

    The `labelled` columns are features, whatever they look like. `names` is the column of names,
    if the labels or the samples file have identified it.
    """
    width = table.values.shape[1]
    header = table.header or [""] * width
    ignored = options.ignored
    names = table.layout.names if names is None else names
    if table.is_matrix:
        columns = [j for j in range(width) if header[j] not in ignored]
        return columns, max(table.text, default=None) if names is None else names

    kept: list[int] = []
    left_out: list[int] = []
    for j, title in enumerate(header):
        if j == names or title in ignored:
            continue
        if j == 0 and options.first_column:
            measured = options.first_column == "data"
        elif j in labelled:
            measured = True
        elif not title and j not in table.faults and np.isnan(table.values[:, j]).all():
            continue
        else:
            is_first = j == 0 or not (kept or left_out or names is not None)
            measured = not _describes_rows(table, j, is_first, bool(labelled), options)
        (kept if measured else left_out).append(j)
    if not kept:
        raise InputError("It has no column of numbers. Check that this is the data file.")
    if names is None:
        # Even an ignored column of names serves to spot a row of totals, and to order a matrix.
        ignored_text = (j for j in table.faults if header[j] in ignored)
        offered = sorted(table.text.keys() & {*left_out, *ignored_text})
        if in_rows:  # features need unique names, which an export's first columns may not give
            best = [j for j in offered if len(set(table.text[j]) - {""}) == len(table.values)]
        else:
            best = [j for j in offered[:1] if ignored.intersection(table.text[j])]
            best += [j for j in offered[:1] if len(set(table.text[j])) == len(table.values)]
            best += [j for j in offered if SAMPLE_TITLE.fullmatch(header[j])]
        names = next(iter(best + offered), None)
    # Users expect a first column of names to be left out, so the note lists only the others.
    plain = is_titled_id(table, 0) or not header[0] or np.isnan(table.values[:, 0]).all()
    others = [header[j] or f"column {j + 1}" for j in left_out if j or not plain]
    options.leave_out(others, "column", "of names or descriptions")
    return kept, names


def _describes_rows(
    table: NumericTable, j: int, is_first: bool, has_labels: bool, options: ReadingOptions
) -> bool:
    """Whether a column without a label holds names or descriptions, and not measurements."""
    title, column = table.header[j] if table.header else None, table.values[:, j]
    if j < table.layout.index or (is_first and title == ""):
        return True
    if is_titled_id(table, j) and _whole(column):
        return True
    if j in table.faults:
        cell = table.faults[j][1].strip()
        is_text = np.isnan(column).all() and not (_MEASUREMENT.fullmatch(cell) or is_number(cell))
        return bool(is_text and cell != UNCALCULATED) or (is_first and has_labels)
    if not is_first or j not in table.text:
        return False
    if options.n is not None:
        return bool(len(column) == table.values.shape[1] - j - 1)
    if not _whole(column) or np.isnan(column).any():
        return False
    increasing = len(column) > 4 and (np.diff(column) > 0).all()
    if not increasing and _whole(table.values[:, j + 1 : j + 20]):
        return False
    if has_labels:
        return len(np.unique(column)) == len(column)
    raise InputError(
        f"The whole numbers in {table.column(j)}, {', '.join(table.text[j][:3])}, ..., could name "
        "the rows or be measurements. Pass --first-column names or --first-column data."
    )


def _whole(values: NDArray[Any]) -> bool:
    return bool(((values == np.round(values)) | np.isnan(values)).all())
