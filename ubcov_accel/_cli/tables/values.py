"""Checks of the measurements themselves, which name the place in the file."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backend.errors import InputError, some
from .forms import Options, Table, require_table
from .names import match_names
from .numbers import is_number

_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|sd|std|stdev):?"
    r"|chr|start|end|length",  # the annotations that featureCounts puts beside the samples
    re.I,
)
_TILE = 1 << 22


def check_cells(
    table: Table, rows: list[int], columns: list[int], options: Options
) -> NDArray[Any]:
    """The values in these rows and columns. Each must be a number, or allowed to be missing."""
    faults = [(table.faults[j][0], j) for j in columns if j in table.faults]
    if faults:
        raise _not_a_number(table, *min(faults), others=len(faults) - 1)
    values = table.values
    if rows != list(range(len(values))):
        require_table(len(rows), values.shape[1])
        values = values[rows]
    if columns[-1] - columns[0] + 1 == len(columns):
        values = values[:, columns[0] : columns[-1] + 1]
    else:
        require_table(len(rows), len(columns))
        values = values[:, columns]
    if options.n is not None:
        values = _mirrored(values, options)

    step = max(1, _TILE // len(columns))
    for start in range(0, len(values), step):
        tile = values[start : start + step]
        bad = np.isinf(tile) if options.missing == "pairwise" else ~np.isfinite(tile)
        if bad.any():
            i, j = divmod(int(bad.argmax()), len(columns))
            place = f"{table.row(rows[start + i])}, {table.column(columns[j])}"
            if np.isinf(tile[i, j]):
                raise InputError(f"The value in {place} is infinite. Correct it or delete it.")
            if np.isnan(values[:, j]).all():
                raise InputError(
                    f"There are no values in {table.column(columns[j])}. Fill it in, or leave it "
                    "out with --ignore."
                )
            raise InputError(
                f"The value in {place} is missing. Fill it in, or pass --missing pairwise, with "
                "which the plain estimator uses the values that are there."
            )
    return values


def _not_a_number(table: Table, i: int, j: int, others: int) -> InputError:
    cell = table.faults[j][1].strip()
    if is_number(cell) and table.unit == "line":
        remedy = "Its decimal mark is not that of the other cells: correct it, or see --decimal."
    elif is_number(cell):
        remedy = "It is stored as text: convert such cells to numbers."
    elif np.isnan(table.values[i]).all():
        remedy = f"Nor is anything in that {table.unit}: delete it if it holds units or a header."
    else:
        remedy = "Correct it, empty it if it is missing, or leave the column out with --ignore."
        if j == 0:
            remedy += " If this column names the rows, pass --first-column names."
    more = f" {others:,} more column{'s have' if others > 1 else ' has'} such cells." * (others > 0)
    return InputError(
        f"{cell[:60]!r} in {table.row(i)}, {table.column(j)} is not a number. {remedy}{more}"
    )


def _mirrored(S: NDArray[Any], options: Options) -> NDArray[Any]:
    """A matrix of which only one triangle is filled in, made whole."""
    for half in (S, S.T):
        if len(S) > 2 and all(np.isnan(half[i, i + 1 :]).all() for i in range(len(S))):
            options.note("One triangle of the matrix is empty, and was filled from the other.")
            return np.where(np.isnan(S), S.T, S)
    return S


def square_matrix(
    rows: list[int], columns: list[int], names: list[str] | None, row_names: list[str] | None
) -> tuple[list[int], list[str] | None]:
    """The rows of a covariance matrix in the order of its `columns`, and the features' names."""
    if len(rows) != len(columns):
        raise InputError(
            f"--n is for a covariance or correlation matrix, but this table has {len(rows):,} rows "
            f"and {len(columns):,} columns of numbers. Leave --n out if it holds samples."
        )
    if names is None or row_names is None:
        return rows, names or row_names
    found = match_names(names, row_names)
    if None not in found:
        return [rows[i] for i in found if i is not None], names
    if set(found) == {None} and all(map(str.isdigit, row_names)):  # the rows are only counted
        return rows, names
    absent = [name for name, i in zip(names, found, strict=True) if i is None]
    raise InputError(
        f"The rows and the columns of a matrix must have the same names, but no row is called "
        f"{some(absent)}. Correct the names, or leave --n out if the rows are samples."
    )


def _first_features(X: NDArray[Any]) -> NDArray[np.float64]:
    """A copy of enough features to judge the samples by, with zeros where values are missing."""
    return np.nan_to_num(np.asarray(X[:, :50], dtype=float))


def refuse_summaries(
    X: NDArray[Any], samples: list[str] | None, place: Callable[[int], str]
) -> None:
    """Refuse totals and the like, which would otherwise pass for a sample."""
    for i, name in enumerate(samples or ()):
        if _SUMMARY.fullmatch(name):
            raise InputError(
                f"{name!r} in {place(i)} looks like a summary or an annotation, not a sample. "
                "Leave it out with --ignore, or rename it if it is a sample."
            )
    # An unnamed one shows in its values. Several columns must agree, or it could be chance.
    part = _first_features(X)
    part /= np.where(part.any(axis=0), abs(part).max(axis=0), 1)  # keeps the squares in range
    others, last = part[:-1], part[-1]
    if len(others) < 3 or np.count_nonzero(others.std(axis=0) * last) < 4:
        return
    for word, summary in (("sum", others.sum(axis=0)), ("mean", others.mean(axis=0))):
        if (abs(last - summary) <= 0.01 * np.minimum(others.std(axis=0), abs(summary))).all():
            raise InputError(
                f"The last sample, in {place(len(others))}, is the {word} of the others. Delete it."
            )


def size_warning(X: NDArray[Any], place: Callable[[int], str]) -> str:
    """A sentence about a sample far larger than the rest, as numbered annotations are."""
    sizes = abs(_first_features(X)).mean(axis=1)
    usual, i = float(np.median(sizes)), int(sizes.argmax())
    if not 0 < 50 * usual < sizes[i]:
        return ""
    return (
        f"The values in {place(i)} are about {sizes[i] / usual:,.0f} times those of the other "
        "samples. If it is an annotation and no sample, leave it out with --ignore or delete it."
    )
