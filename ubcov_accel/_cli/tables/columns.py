"""Decide which way a table lies, and which of its columns hold measurements."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backend.errors import InputError, some
from .forms import Options, Table
from .labels import Labels
from .names import FEATURE_TITLE, ID_TITLE, SAMPLE_TITLE
from .numbers import is_number

# A number with something attached, such as 12%, <0.5, (3.1) or 4 mg.
_MEASUREMENT = re.compile(r"\W*\d[\d.,\s]*(\W*|\s\D{1,6})")
_SAY_WHICH = "Pass --features-in rows or --features-in columns."


def count_matches(names: list[str] | None, features: list[str]) -> int:
    """How many of the labelled `features` are among `names`."""
    return len(set(map(str.lower, names or ())).intersection(map(str.lower, features)))


def column_of_features(table: Table, features: list[str] | None) -> int | None:
    """The column that holds most of the labelled features' names, if any does."""
    # Not any column: small whole numbers in the data can match features that are numbered.
    columns = (j for j in table.text if j == 0 or j in table.faults or _is_titled_id(table, j))
    counts = {j: count_matches(table.text[j], features or []) for j in columns}
    return max((j for j in counts if counts[j]), key=counts.__getitem__, default=None)


def _is_titled_id(table: Table, j: int) -> bool:
    return j < table.index or bool(table.header and ID_TITLE.fullmatch(table.header[j]))


def features_are_rows(table: Table, labels: Labels | None, options: Options) -> bool:
    """Whether the table has to be transposed, as the labels' names or their number tell."""
    if options.n is not None or options.features_in:
        return options.n is None and options.features_in == "rows"
    height, width = table.values.shape
    corner = table.header[0] if table.header else ""
    if labels and labels.features:
        j = column_of_features(table, labels.features)
        across = count_matches(table.header, labels.features)
        down = 0 if j is None else count_matches(table.text[j], labels.features)
        if across == down > 0:  # both are numbered: prefer the side with no names left over
            across, down = -abs(width - 1 - across), -abs(height - down)
            if SAMPLE_TITLE.fullmatch(corner) or FEATURE_TITLE.fullmatch(corner):
                return not SAMPLE_TITLE.fullmatch(corner)
            if across == down:
                refuse_symmetric(table.values[:, 1:])
                raise InputError(f"Both its rows and its columns match the labels. {_SAY_WHICH}")
        if table.header or down:
            return down > across
    if FEATURE_TITLE.fullmatch(corner) and labels is None:
        raise InputError(
            f"Its first column is called {corner!r}, which suggests features in rows, and there "
            f"are no labels to tell by. {_SAY_WHICH}"
        )
    return labels is not None and _labels_count_rows(table, len(labels.communities), options)


def _labels_count_rows(table: Table, count: int, options: Options) -> bool:
    """Whether there are as many labels as rows, once those of --ignore are left out."""
    ignored, header = options.ignored, table.header or []
    if count != len(table.values) - sum(name in ignored for name in table.text.get(0, ())):
        return False
    others = {j for j, title in enumerate(header) if title in ignored}.union(range(table.index))
    if 0 in table.faults or (header and (not header[0] or _is_titled_id(table, 0))):
        others.add(0)
    width = table.values.shape[1] - len(others)
    if count == width:
        refuse_symmetric(table.values[:, -count:])
        raise InputError(f"It is square, so the labels fit both ways. {_SAY_WHICH}")
    if options.labelled_only and count < width:
        raise InputError(f"The labels fit its rows, or some of its columns. {_SAY_WHICH}")
    return True


def refuse_symmetric(values: NDArray[Any]) -> None:
    """Refuse as samples what looks like a covariance matrix, or one triangle of one."""
    if not 1 < len(values) == values.shape[1]:
        return
    corner = np.asarray(values[:300, :300], dtype=float)
    same = np.isclose(corner, corner.T, rtol=1e-4, atol=1e-6 * np.nan_to_num(abs(corner[0, 0])))
    if (same | np.isnan(corner + corner.T)).all():
        raise InputError(
            "It is square and symmetric, like a covariance or correlation matrix. Give the number "
            "of samples that it was computed from with --n."
        )


def measured_columns(
    table: Table, labelled: Collection[int], names: int | None, options: Options
) -> tuple[list[int], int | None]:
    """The columns of measurements, and the one that names the rows.

    The `labelled` columns are features, whatever they look like. `names` is the column of names,
    if the labels have shown it.
    """
    width = table.values.shape[1]
    header = table.header or [""] * width
    ignored = options.ignored
    if not table.text:
        return list(range(width)), None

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
        # An ignored column of names still tells a row of totals, and the order of a matrix.
        ignored_text = (j for j in table.faults if header[j] in ignored)
        names = min(table.text.keys() & {*left_out, *ignored_text}, default=None)
    # A first column of text is no surprise. Anything else that is left out might be.
    if others := [j for j in left_out if j or not np.isnan(table.values[:, 0]).all()]:
        listed = some([header[j] or f"column {j + 1}" for j in others])
        options.note(f"Left out as names or descriptions of the rows: {listed}.")
    return kept, names


def _describes_rows(
    table: Table, j: int, is_first: bool, has_labels: bool, options: Options
) -> bool:
    """Whether a column without a label holds names or descriptions, and not measurements."""
    title, column = table.header[j] if table.header else None, table.values[:, j]
    if j < table.index or (is_first and title == ""):
        return True
    if _is_titled_id(table, j) and _whole(column):
        return True
    if j in table.faults:
        cell = table.faults[j][1].strip()
        is_text = np.isnan(column).all() and not (_MEASUREMENT.fullmatch(cell) or is_number(cell))
        return bool(is_text) or (is_first and has_labels)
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
