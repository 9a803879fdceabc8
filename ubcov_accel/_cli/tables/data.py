"""The data file: a checked matrix with features in columns, each with its name and its label."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._backend.errors import InputError, some
from .annotations import rows_of_text, without_sample_facts
from .columns import column_with, measured_columns
from .files import naming_file, opened
from .flags import ReadingOptions
from .formats.variables import FileContent, StoredVariable
from .header import first_rows, to_table
from .id_column import data_column
from .labels import LabelsFile, read_labels
from .matching import match_labels
from .names import date_warning, match_names, sample_key, tidy
from .numbers import is_number
from .orientation import features_are_rows, refuse_symmetric
from .preambles import without_preamble
from .reading_log import LeftOut, ReadingLog, counted
from .sample_choice import SamplesFile, choose_samples, read_samples_file
from .samples import SampleTable
from .table import (
    UNCALCULATED,
    AxisSelection,
    NumericTable,
    Sheet,
    TableValues,
    dense,
    matrix_table,
)
from .value_checks import check_cells, refuse_summaries, size_warning, square_matrix


@dataclass(frozen=True)
class MatchedData:
    """Samples by features, or with --n features by features. A sparse file stays sparse."""

    values: TableValues
    features: list[str]  # their numbers from 1, where no file names them
    communities: list[int | str] | None
    signs: list[int] | None
    samples: list[str]  # likewise numbered; empty for a matrix
    sample_table: SampleTable | None
    record: ReadingLog


def read_data(
    argument: str,
    labels_argument: str | None,
    options: ReadingOptions,
    samples_argument: str | None = None,
) -> MatchedData:
    """Read the data, the labels and the samples, each from FILE or FILE:NAME, and match them."""
    options = replace(options, record=ReadingLog())

    def read_others(
        note: Callable[[str], None], names: set[str]
    ) -> tuple[LabelsFile | None, SamplesFile | None]:
        # These flags describe DATA alone.
        plain = replace(options, note=note, header_row=None)
        labels = None if labels_argument is None else read_labels(labels_argument, plain, names)
        file = (
            None if samples_argument is None else read_samples_file(samples_argument, plain, names)
        )
        return labels, file

    notes: list[str] = []
    labels, file = read_others(notes.append, set())
    known = set(labels.features or ()) if labels else set()
    with naming_file(argument, options) as about_data:
        table, kind = _read_table(argument, about_data, known, file.names if file else set())
    # The data's names help to find the other files' code pages and the labels' column of features,
    # so those files may be read a second time.
    names = set(table.header or ()).union(*table.text.values())
    guessed = (labels and labels.guessed_encoding) or (file and file.sheet.guessed_encoding)
    if guessed or (names and not known <= names):
        notes.clear()
        labels, file = read_others(notes.append, names)
    for note in notes:
        options.note(note)
    if labels:
        options.record.files.insert(0, f"{labels_argument} {labels.description}")
    with naming_file(argument, options) as about_data:
        data, layout = _arrange(table, labels, file, argument, about_data)
    options.record.files.insert(0, f"{argument} ({table.layout.name or kind}): {layout}")
    # Later notes and errors about the samples get their own file's name, and not the data's too.
    return replace(
        data, sample_table=data.sample_table and replace(data.sample_table, options=options)
    )


def _read_table(
    argument: str, options: ReadingOptions, known: set[str], listed: set[str]
) -> tuple[NumericTable, str]:
    with opened(argument, "data", options, known | listed, _suits) as (content, kind):
        _refuse_idle_options(content, options)
        if kind == "GMT":
            raise InputError("It is a GMT file, which holds labels. Pass it as --labels.")
        if isinstance(content, Sheet):
            keys = set(map(sample_key, listed))
            return to_table(*without_preamble(content), options, known, keys), kind
        return content if isinstance(content, NumericTable) else matrix_table(content), kind


def _refuse_idle_options(content: FileContent, options: ReadingOptions) -> None:
    """Refuse an option that would change the reading of a text file, but cannot act on this one."""
    if options.decimal == "comma" and not (isinstance(content, Sheet) and content.separator):
        raise InputError(
            "--decimal is for text files. Store this file's cells as numbers, or save it as CSV."
        )
    if isinstance(content, NumericTable) and options.header_row is not None:
        raise InputError("Its header is part of its format. Leave out --header-row.")
    is_matrix = (
        content.is_matrix if isinstance(content, NumericTable) else not isinstance(content, Sheet)
    )
    if is_matrix and (options.header_row or options.first_column == "names"):
        raise InputError(
            "An array has no names in its cells, so --header-row and --first-column do not apply. "
            "Save the measurements alone, or save it as CSV."
        )


def _suits(part: Sheet | StoredVariable) -> bool:
    if isinstance(part, Sheet):
        rows = (row.cells[:100] for row in first_rows(part))
        return sum(sum(is_number(c) or c == UNCALCULATED for c in cells) > 1 for cells in rows) > 1
    return part.holds in ("numbers", "table") and len(part.shape) == 2 and min(part.shape) > 1


def _arrange(
    table: NumericTable,
    labels: LabelsFile | None,
    file: SamplesFile | None,
    source: str,
    options: ReadingOptions,
) -> tuple[MatchedData, str]:
    """The data, and a few words on their size and layout."""
    listed = set(map(sample_key, file.names)) if file else set()
    in_rows = features_are_rows(table, labels, listed, options)
    rows, columns, absent = _axes(table, in_rows, labels, file, listed, options)
    facts = None
    if options.n is not None:
        rows, columns = square_matrix(rows, columns)
        features, found = match_labels(columns, labels, options)
        kept = set(features.positions)
        rows = rows.take([i for i, j in enumerate(columns.positions) if j in kept])
        values = check_cells(table, rows.positions, features.positions, options)
        names, layout = [], f"a matrix of {counted(len(features), 'feature')}"
    else:
        features, samples = (rows, columns) if in_rows else (columns, rows)
        as_format_has_it = table.layout.features_in == ("rows" if in_rows else "columns")
        described = dict(table.layout.about_samples) if as_format_has_it else {}
        if in_rows:
            features, more = _without_rows_of_text(table, features, samples, labels, options)
            described |= more
        elif not table.is_matrix and not described:
            described = _other_columns(table, features, samples)
        if file:
            features = _without_covariates(features, file, labels, options)
        else:
            features, more = _without_asked(table, features, described, labels, options)
            described |= more
        features = without_sample_facts(
            features, labels.features or () if labels else None, options
        )
        features, found = match_labels(features, labels, options)
        samples, facts = choose_samples(table, samples, described, file, source, options)
        names = facts.names if facts else samples.named(range(len(samples)))
        if absent:
            kept_samples = _not_ignored(names, features, absent, options)
            samples, facts = samples.take(kept_samples), facts and facts.take(kept_samples)
            names = [names[i] for i in kept_samples]
        values = _sample_values(table, samples, features, options)
        layout = (
            f"{counted(len(samples), 'sample')} and {counted(len(features), 'feature')}, with the "
            f"features in {features.kind}s"
        )
    if warning := date_warning(features.names or ()):
        options.note(warning)
    communities = [labels.communities[i] for i in found] if labels else None
    signs = [labels.signs[i] for i in found] if labels and labels.signs else None
    data = MatchedData(
        values, features.names or [], communities, signs, names, facts, options.record
    )
    return data, layout


def _axes(
    table: NumericTable,
    in_rows: bool,
    labels: LabelsFile | None,
    file: SamplesFile | None,
    listed: set[str],
    options: ReadingOptions,
) -> tuple[AxisSelection, AxisSelection, set[str]]:
    """The rows and columns of numbers after --ignore, and the ignored names that match neither."""
    known, height = (labels and labels.features) or [], table.values.shape[0]
    if in_rows:
        labelled, name_column = set(), column_with(table, set(map(str.lower, known)))[0]
    else:
        labelled = {
            j for j, i in enumerate(match_names(table.header or [], known)) if i is not None
        }
        name_column, hits = data_column(table, listed, file.table) if file else (None, 0)
        # A feature's small whole numbers may match a few samples that are numbered.
        is_chance = name_column not in table.faults and 2 * hits <= height
        name_column = None if is_chance or name_column in labelled else name_column
    columns, name_column = measured_columns(table, labelled, name_column, in_rows, options)

    names, ignored = [] if name_column is None else table.text[name_column], options.ignored
    across, down = ignored.intersection(table.header or ()), ignored.intersection(names)
    absent = ignored - across - down
    # Results call a sample by its number if it has no name, and by a part of an export's title.
    titled = "\n".join(table.header or ()) if in_rows else ""
    may_be_samples = (x.isdigit() or x in titled or sample_key(x) in listed for x in absent)
    if options.n is not None or not all(may_be_samples):
        _refuse_absent(absent)
    if options.n is None and (both := across & down):
        raise InputError(
            f"--ignore names both a row and a column: {some(sorted(both))}. Rename one of them."
        )
    for kind, left_out in (("column", across), ("row", down)):
        if left_out:
            options.record.left_out.append(LeftOut(sorted(left_out), kind, "with --ignore"))
    rows = [i for i in range(height) if not names or names[i] not in ignored]
    if not rows or not columns:
        raise InputError(f"--ignore leaves no {'columns' if rows else 'rows'}.")
    titles = table.header and [table.header[j] for j in columns]
    place = table.column if in_rows else lambda j: f"column {j + 1}"
    down_names = [names[i] for i in rows] if names else None
    title = dict(enumerate(table.header or ())).get(-1 if name_column is None else name_column)
    return (
        AxisSelection("row", rows, down_names, table.row, title),
        AxisSelection("column", columns, titles, place),
        absent,
    )


def _refuse_absent(names: set[str]) -> None:
    if names:
        raise InputError(f"--ignore names what is not in the table: {some(sorted(names))}.")


def _not_ignored(
    names: list[str], features: AxisSelection, ignored: set[str], options: ReadingOptions
) -> list[int]:
    """The samples that are not `ignored` under the names that the results give them."""
    _refuse_absent(ignored.difference(names))
    if both := ignored.intersection(features.names or ()):
        raise InputError(
            f"--ignore {min(both)} could mean a sample or a feature, since both are only numbered. "
            "Delete it from the file."
        )
    options.record.left_out.append(LeftOut(sorted(ignored), "sample", "with --ignore"))
    return [i for i, name in enumerate(names) if name not in ignored]


def _without_rows_of_text(
    table: NumericTable,
    features: AxisSelection,
    samples: AxisSelection,
    labels: LabelsFile | None,
    options: ReadingOptions,
) -> tuple[AxisSelection, dict[str, Sequence[object]]]:
    """The features, and the rows above them that describe the samples."""
    known = set(labels.features or ()) if labels else set()
    found = rows_of_text(table, features, samples)
    titles = {k: title for k in found if (title := features.named([k])[0]) not in known}
    options.leave_out(list(titles.values()), "row", "of text about the samples")
    return features.without(titles), {title: found[k] for k, title in titles.items()}


def _without_asked(
    table: NumericTable,
    features: AxisSelection,
    described: Collection[str],
    labels: LabelsFile | None,
    options: ReadingOptions,
) -> tuple[AxisSelection, dict[str, Sequence[object]]]:
    """Split off the numeric columns or rows that a flag such as --adjust names as covariates."""
    wanted = options.asked - {title.casefold() for title in described}
    wanted -= {name.casefold() for name in (labels and labels.features) or ()}
    titles = {k: name for k, name in enumerate(features.names or ()) if name.casefold() in wanted}
    found: dict[str, Sequence[object]] = {}
    for k, title in titles.items():
        at, text, by_row = features.positions[k], table.text_cells, features.kind == "row"
        cells = dense(table.values[[at]] if by_row else table.values[:, [at]]).ravel().tolist()
        # A word among the numbers is kept, so that it is refused and does not pass for a gap.
        lines, places = (text.rows, text.columns) if by_row else (text.columns, text.rows)
        for place, word in zip(places[lines == at], text.text[lines == at], strict=True):
            cells[place] = word if np.isnan(cells[place]) else cells[place]
        found[title] = cells
    options.leave_out(list(found), features.kind, "of facts about the samples")
    return features.without(titles), found


def _without_covariates(
    features: AxisSelection, file: SamplesFile, labels: LabelsFile | None, options: ReadingOptions
) -> AxisSelection:
    """The features, without those that are also columns of the samples file for --adjust."""
    wanted = {tidy(name).casefold() for x in options.adjust or () for name in (x, *x.split(","))}
    wanted &= {title.casefold() for title in file.table.titles}
    wanted -= {name.casefold() for name in (labels and labels.features) or ()}
    found = [k for k, name in enumerate(features.names or ()) if name.casefold() in wanted]
    options.leave_out(features.named(found), features.kind, "that --adjust names as a covariate")
    return features.without(found)


def _other_columns(
    table: NumericTable, features: AxisSelection, samples: AxisSelection
) -> dict[str, Sequence[object]]:
    """The columns of text and those of --ignore, which describe the samples in the rows."""
    header, found = table.header or [], {}
    for j in sorted(set(range(len(header))).difference(features.positions)):
        if j in table.text or j not in table.faults:
            cells = table.text[j] if j in table.text else table.values[:, j].tolist()
            if header[j] and cells != samples.names:
                found[header[j]] = cells
    return dict(found)


def _sample_values(
    table: NumericTable, samples: AxisSelection, features: AxisSelection, options: ReadingOptions
) -> TableValues:
    """The checked values, as samples by features."""
    if samples.kind == "row":
        values = check_cells(table, samples.positions, features.positions, options)
    else:
        values = check_cells(table, features.positions, samples.positions, options).T
    refuse_symmetric(values)
    if not isinstance(values, np.ndarray):  # counts of cells have no rows of totals
        return values.tocsr()
    refuse_summaries(values, samples)
    # Named columns have been looked at more closely already.
    if not (samples.kind == "column" and samples.names) and (
        warning := size_warning(values, samples)
    ):
        options.note(warning)
    if repeated := [name for name, n in Counter(samples.names or ()).items() if name and n > 1]:
        options.note(f"Sample names are repeated: {some(repeated)}. Each counts as a sample.")
    return values
