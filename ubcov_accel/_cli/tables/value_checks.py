"""Checks of the measurements themselves, which name the place in the file."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backend.errors import InputError, some
from .flags import ReadingOptions
from .names import is_summary, match_names
from .numbers import is_number, two_ways_error
from .table import (
    AxisSelection,
    NumericTable,
    TableValues,
    dense,
    refuse_uncalculated,
    require_table,
)

_TILE = 1 << 22


def check_cells(
    table: NumericTable, rows: list[int], columns: list[int], options: ReadingOptions
) -> TableValues:
    """The values in these rows and columns. Each must be a number, or allowed to be missing."""
    first = table.text_cells.first(rows)
    if faults := [(first[j][0], j) for j in columns if j in first]:
        i, j = min(faults)
        raise _not_a_number(table, i, j, first[j][1].strip(), others=len(faults) - 1)
    values = _selected(table.values, rows, columns)
    if options.n is not None:
        if not isinstance(values, np.ndarray):
            require_table(*values.shape)
            values = values.toarray()
        values = _mirrored(values, options)
    if (cell := _first_unusable(values, options)) is None:
        return values
    i, j = cell
    place = f"{table.row(rows[i])}, {table.column(columns[j])}"
    if np.isinf(values[i, j]):
        raise InputError(f"The value in {place} is infinite. Correct it or delete it.")
    if np.isnan(dense(values[:, [j]])).all():
        raise InputError(
            f"There are no values in {table.column(columns[j])}. Fill it in, or leave it out with "
            "--ignore."
        )
    raise InputError(
        f"The value in {place} is missing. Fill it in, or pass --missing pairwise, with which the "
        "plain estimator uses the values that are there. --missing impute --estimator refined "
        "predicts it."
    )


def _selected(values: TableValues, rows: list[int], columns: list[int]) -> TableValues:
    """These rows and columns, with no copy of a dense table where a slice will do."""
    for axis, chosen in enumerate((rows, columns)):
        if chosen == list(range(values.shape[axis])):
            continue
        index: slice | list[int] = chosen
        if chosen == list(range(chosen[0], chosen[-1] + 1)):
            index = slice(chosen[0], chosen[-1] + 1)
        elif isinstance(values, np.ndarray):
            require_table(len(chosen), values.shape[1 - axis])
        values = values[:, index] if axis else values[index]
    return values


def _first_unusable(values: TableValues, options: ReadingOptions) -> tuple[int, int] | None:
    def unusable(part: NDArray[Any]) -> NDArray[np.bool_]:
        return np.asarray(np.isinf(part) if options.missing == "pairwise" else ~np.isfinite(part))

    if not isinstance(values, np.ndarray):
        for k in np.flatnonzero(unusable(values.data))[:1]:
            return int(np.searchsorted(values.indptr, k, "right")) - 1, int(values.indices[k])
        return None
    width = values.shape[1]
    for start in range(0, len(values), step := max(1, _TILE // width)):
        if (bad := unusable(values[start : start + step])).any():
            return start + int(bad.argmax()) // width, int(bad.argmax()) % width
    return None


def _not_a_number(table: NumericTable, i: int, j: int, cell: str, others: int) -> InputError:
    refuse_uncalculated([cell], lambda _: f"{table.row(i)}, {table.column(j)}")
    if not np.isnan(table.values[i, j]):
        return two_ways_error(cell, f"{table.row(i)}, column {j + 1}")
    if is_number(cell) and table.unit == "line":
        remedy = "Its decimal mark is not that of the other cells: correct it, or see --decimal."
    elif is_number(cell):
        remedy = "It is stored as text: convert such cells to numbers."
    elif np.isnan(table.values[i]).all():
        remedy = (
            f"Nor is anything in that {table.unit}. If it holds units or a header, delete it or "
            "name it with --ignore."
        )
    else:
        remedy = "Correct it, empty it if it is missing, or leave the column out with --ignore."
        if j == 0:
            remedy += " If this column names the rows, pass --first-column names."
    more = f" {others:,} more column{'s have' if others > 1 else ' has'} such cells." * (others > 0)
    return InputError(
        f"{cell[:60]!r} in {table.row(i)}, {table.column(j)} is not a number. {remedy}{more}"
    )


def _mirrored(S: NDArray[Any], options: ReadingOptions) -> NDArray[Any]:
    """A matrix of which only one triangle is filled in, made whole."""
    for half in (S, S.T):
        if len(S) > 2 and all(np.isnan(half[i, i + 1 :]).all() for i in range(len(S))):
            options.note("One triangle of the matrix is empty, and was filled from the other.")
            return np.where(np.isnan(S), S.T, S)
    return S


def square_matrix(
    rows: AxisSelection, columns: AxisSelection
) -> tuple[AxisSelection, AxisSelection]:
    """The rows of a covariance matrix in the order of its columns, and the columns with names."""
    if len(rows) != len(columns):
        raise InputError(
            f"--n is for a covariance or correlation matrix, but this table has {len(rows):,} rows "
            f"and {len(columns):,} columns of numbers. Leave --n out if it holds samples."
        )
    if columns.names is None or rows.names is None:
        return rows, replace(columns, names=columns.names or rows.names)
    found = match_names(columns.names, rows.names)
    if None not in found:
        return rows.take([i for i in found if i is not None]), columns
    if set(found) == {None} and all(map(str.isdigit, rows.names)):  # the rows are only counted
        return rows, columns
    absent = [name for name, i in zip(columns.names, found, strict=True) if i is None]
    raise InputError(
        f"The rows and the columns of a matrix must have the same names, but no row is called "
        f"{some(absent)}. Correct the names, or leave --n out if the rows are samples."
    )


def _first_features(X: TableValues) -> NDArray[np.float64]:
    """A copy of enough features to judge the samples by, with zeros where values are missing."""
    return np.nan_to_num(dense(X[:, :50]))


def refuse_summaries(X: TableValues, samples: AxisSelection) -> None:
    """Refuse totals and the like, which would otherwise pass for a sample."""
    for i, name in enumerate(samples.names or ()):
        if is_summary(name):
            raise InputError(
                f"{name!r} in {samples.place(i)} looks like a summary, not a sample. "
                "Leave it out with --ignore, or rename it if it is a sample."
            )
    # Find an unnamed summary row by its values. Several columns must agree, to rule out chance.
    part = _first_features(X)
    part /= np.where(part.any(axis=0), abs(part).max(axis=0), 1)  # keeps the squares in range
    others, last = part[:-1], part[-1]
    if len(others) < 3 or np.count_nonzero(others.std(axis=0) * last) < 4:
        return
    for word, summary in (("sum", others.sum(axis=0)), ("mean", others.mean(axis=0))):
        if (abs(last - summary) <= 0.01 * np.minimum(others.std(axis=0), abs(summary))).all():
            raise InputError(
                f"The last sample, in {samples.place(len(others))}, is the {word} of the "
                "others. Delete it, or leave it out with --ignore."
            )


def size_warning(X: TableValues, samples: AxisSelection) -> str:
    """A sentence about a sample far larger than the rest, as numbered annotations are."""
    sizes = abs(_first_features(X)).mean(axis=1)
    usual, i = float(np.median(sizes)), int(sizes.argmax())
    if not 0 < 50 * usual < sizes[i]:
        return ""
    return (
        f"The values in {samples.place(i)} are about {sizes[i] / usual:,.0f} times those of the "
        "other samples. If it is an annotation, leave it out with --ignore or delete it."
    )
