"""The data file: a checked matrix with features in columns, each with its name and its label."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backend.errors import InputError, some
from .arrays import Variable
from .columns import column_of_features, features_are_rows, measured_columns, refuse_symmetric
from .files import about, opened
from .forms import Options, Sheet, Table
from .header import first_rows, to_table
from .labels import Labels, read_labels
from .names import check_names, date_warning, match_names
from .numbers import is_number
from .values import check_cells, refuse_summaries, size_warning, square_matrix


@dataclass(frozen=True)
class Data:
    """Samples by features, or with `Options.n` features by features."""

    values: NDArray[Any]
    features: list[str]  # their numbers from 1, where neither file names them
    communities: list[int | str] | None


def read_data(argument: str, labels_argument: str | None, options: Options) -> Data:
    """Read the data and the labels, each from FILE or FILE:NAME, and match them."""
    notes: list[str] = []
    labels = None
    if labels_argument is not None:
        labels = read_labels(labels_argument, replace(options, note=notes.append))
    with about(argument, options) as about_data:
        table = _read_table(argument, about_data, set(labels.features or ()) if labels else set())
    if labels_argument and labels and labels.guessed_encoding:
        notes.clear()
        known = set(table.header or ()).union(*table.text.values())
        labels = read_labels(labels_argument, options, known)
    for note in notes:
        options.note(note)
    with about(argument, options) as about_data:
        return _arrange(table, labels, about_data)


def _read_table(argument: str, options: Options, known: set[str]) -> Table:
    with opened(argument, options, known, _suits) as content:
        _refuse_idle_options(content, options)
        if isinstance(content, Sheet):
            return to_table(content, options, known)
    if isinstance(content, Table):
        return content
    if content.ndim != 2 or not content.size or content.dtype.kind not in "fiub":
        raise InputError(
            f"It holds an array of shape {content.shape} and dtype {content.dtype}. Save a matrix "
            "of real numbers, with samples in rows and features in columns."
        )
    return Table(content, range(1, len(content) + 1))


def _refuse_idle_options(content: Sheet | Table | NDArray[Any], options: Options) -> None:
    """Refuse an option that would change the reading of a text file, but cannot act on this one."""
    if options.decimal == "comma" and not (isinstance(content, Sheet) and content.separator):
        raise InputError(
            "--decimal is for text files. Store this file's cells as numbers, or save it as CSV."
        )
    if isinstance(content, Table) and options.header_row is not None:
        raise InputError("Its header is part of its format. Leave out --header-row.")
    if isinstance(content, np.ndarray) and (options.header_row or options.first_column == "names"):
        raise InputError(
            "An array has no names, so --header-row and --first-column do not apply. Save the "
            "measurements alone, or save it as CSV."
        )


def _suits(part: Sheet | Variable) -> bool:
    if isinstance(part, Sheet):
        return sum(sum(map(is_number, row.cells[:50])) > 1 for row in first_rows(part)) > 1
    return part.numeric and len(part.shape) == 2 and min(part.shape) > 1


def _arrange(table: Table, labels: Labels | None, options: Options) -> Data:
    known = labels.features if labels else None
    in_rows = features_are_rows(table, labels, options)
    found = [] if in_rows else match_names(table.header or [], known or [])
    labelled = {j for j, i in enumerate(found) if i is not None}
    name_column = column_of_features(table, known) if in_rows else None
    columns, name_column = measured_columns(table, labelled, name_column, options)
    rows, row_names = _kept_rows(table, name_column, options)
    column_names = [table.header[j] for j in columns] if table.header else None

    names, samples = (row_names, column_names) if in_rows else (column_names, row_names)
    if in_rows:
        options.note("Its features are in rows, and its samples in columns.")
    elif options.n is not None:
        rows, names = square_matrix(rows, columns, column_names, row_names)

    def place(i: int) -> str:
        return table.row(rows[i]) if in_rows else f"column {columns[i] + 1}"

    def sample_place(i: int) -> str:
        return table.column(columns[i]) if in_rows else table.row(rows[i])

    check_names(names or (), place)
    count = len(rows if in_rows else columns)
    kept, features, communities = _label(names, count, labels, place, options)
    if in_rows or options.n is not None:
        rows = [rows[i] for i in kept]
    if not in_rows:
        columns = [columns[i] for i in kept]
    values = check_cells(table, rows, columns, options)
    values = values.T if in_rows else values
    if options.n is None:
        refuse_symmetric(values)
        refuse_summaries(values, samples, sample_place)
        if warning := size_warning(values, sample_place):
            options.note(warning)
        if repeated := [name for name, n in Counter(samples or ()).items() if name and n > 1]:
            options.note(f"Sample names are repeated: {some(repeated)}. Each counts as a sample.")
    if warning := date_warning(features):
        options.note(warning)
    return Data(values, features, communities)


def _kept_rows(
    table: Table, name_column: int | None, options: Options
) -> tuple[list[int], list[str] | None]:
    """The rows that --ignore leaves, and their names."""
    names = [] if name_column is None else table.text[name_column]
    ignored = options.ignored
    if absent := ignored.difference(table.header or (), names):
        raise InputError(f"--ignore names what is not in the table: {some(sorted(absent))}.")
    if options.n is None and (both := ignored.intersection(table.header or (), names)):
        raise InputError(
            f"--ignore names both a row and a column: {some(sorted(both))}. Rename one of them."
        )
    rows = [i for i in range(len(table.values)) if not names or names[i] not in ignored]
    if not rows:
        raise InputError("--ignore leaves no rows.")
    return rows, [names[i] for i in rows] if names else None


def _label(
    names: list[str] | None,
    count: int,
    labels: Labels | None,
    place: Callable[[int], str],
    options: Options,
) -> tuple[Sequence[int], list[str], list[int | str] | None]:
    """Which of the `count` features to fit, their names, and their communities."""
    numbers = [str(j + 1) for j in range(count)]
    if labels is None:
        return range(count), names or numbers, None
    known = labels.features
    if names is None and known:  # the labels may still give the features by their numbers
        from_zero = ["0", *numbers[:-1]]
        names = next((n for n in (numbers, from_zero) if set(n) == set(known)), None)
    if names is None or known is None:
        if len(labels.communities) != count:
            raise InputError(
                f"It has {count:,} features, but there are {len(labels.communities):,} labels. "
                "Without names on both sides they are matched by position: give one for each."
            )
        options.note("The labels were matched by position, because one side has no feature names.")
        return range(count), names or known or numbers, labels.communities

    found = match_names(names, known)
    pairs = [(j, i) for j, i in enumerate(found) if i is not None]
    unlabelled = [j for j, i in enumerate(found) if i is None]
    taken = {*found, *match_names(sorted(options.ignored), known)}
    absent = [name for i, name in enumerate(known) if i not in taken]
    if absent or not pairs or (unlabelled and not options.labelled_only):
        raise _unmatched([names[j] for j in unlabelled], place(min(unlabelled, default=0)), absent)
    if unlabelled:
        options.note(f"Left out for want of a label: {some([names[j] for j in unlabelled])}.")
    if respelt := [f"{names[j]} = {known[i]}" for j, i in pairs if names[j] != known[i]]:
        options.note(f"Matched with the labels in spite of their spelling: {some(respelt)}.")
    return (
        [j for j, _ in pairs],
        [known[i] for _, i in pairs],
        [labels.communities[i] for _, i in pairs],
    )


def _unmatched(unlabelled: list[str], first_place: str, absent: list[str]) -> InputError:
    message = "Its features do not match the labels. "
    if unlabelled:
        message += f"Without a label: {some(unlabelled)} (the first is in {first_place}). "
    if absent:
        message += f"Labelled, but not in the data: {some(absent)}. "
        message += "Spell them alike in both files, or delete those labels. "
    else:
        message += "Label them, or leave them out with --ignore NAME or --labelled-only. "
    return InputError(message + date_warning(unlabelled + absent))
