"""Read the samples file, match it with the data, and choose the samples to fit."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._backend.errors import InputError, some
from .annotations import one_quantity, without_annotation_columns, without_annotation_rows
from .files import naming_file, opened
from .flags import ReadingOptions
from .formats.variables import StoredVariable
from .header import first_rows
from .id_column import id_column
from .names import ID_TITLE, SAMPLE_TITLE, tidy
from .numbers import find_decimal_mark, is_number
from .reading_log import counted
from .samples import SampleTable
from .table import AxisSelection, NumericTable, Sheet, SheetRow
from .text_columns import TextColumns, likely_header, read_columns


@dataclass(frozen=True)
class SamplesFile:
    """The samples file, before it is known which of its columns has the data's names."""

    argument: str
    format: str
    table: TextColumns
    sheet: Sheet
    decimal_mark: str | None

    @cached_property
    def naming(self) -> list[int]:
        """The columns that could name the samples: the first, and others with few repeats."""

        def could(cells: list[str]) -> bool:
            numbers = (cell.removesuffix(".0") for cell in cells[:50] if is_number(cell))
            has_fractions = not all(map(str.isdigit, numbers))
            return 2 * len(set(cells)) > len(cells) and not has_fractions

        return [j for j, cells in enumerate(self.table.cells) if j == 0 or could(cells)]

    @cached_property
    def names(self) -> set[str]:
        """All that could be a sample's name."""
        return {name for j in self.naming for name in self.table.cells[j] if name}


def read_samples_file(
    argument: str, options: ReadingOptions, known: Collection[str] = ()
) -> SamplesFile:
    """Read FILE or FILE:NAME. `known` are the data's names, which help to tell a code page."""
    with (
        naming_file(argument, options) as options,
        opened(argument, "samples", options, known, _suits) as (sheet, kind),
    ):
        if not isinstance(sheet, Sheet):
            raise InputError("It holds a bare array. Save a table with a title for each column.")
        head = first_rows(sheet)
        table = read_columns(sheet, head, likely_header(sheet, head))
        rows = (SheetRow(0, list(cells)) for cells in zip(*table.cells, strict=True))
        mark = find_decimal_mark(sheet, rows) if sheet.separator else "."
        mark = mark or {"point": ".", "comma": ","}.get(options.decimal or "")
    return SamplesFile(argument, kind, table, sheet, mark)


def _suits(part: Sheet | StoredVariable) -> bool:
    if isinstance(part, StoredVariable):
        return part.holds == "table"
    rows = first_rows(part)
    is_titled = any(
        SAMPLE_TITLE.fullmatch(tidy(cell)) for row in rows[:5] for cell in row.cells[:4]
    )
    return is_titled and len(rows) > 2


def choose_samples(
    table: NumericTable,
    samples: AxisSelection,
    described: Mapping[str, Sequence[object]],
    file: SamplesFile | None,
    source: str,
    options: ReadingOptions,
) -> tuple[AxisSelection, SampleTable | None]:
    """The samples to fit, and what the samples `file` or else the data's own file says of them."""
    if options.keep:
        samples = _kept(samples, options)
    elif samples.kind == "column" and not table.is_matrix:
        samples = one_quantity(table, samples, file.names if file else (), options)
    if not (options.keep or file) and isinstance(table.values, np.ndarray):
        clean = without_annotation_rows if samples.kind == "row" else without_annotation_columns
        samples = clean(table, samples, options)

    facts = None
    if samples.names and (title := _names_clusters(options, samples.title)):
        named = dict(zip(samples.positions, samples.names, strict=True))
        described = {**described, title: [named.get(i) for i in range(max(named) + 1)]}
    if file:
        samples, facts = _match(samples, file, options)
    elif described:
        names, categorical = samples.named(range(len(samples))), table.layout.categorical
        facts = SampleTable(
            source, described, samples.positions, names, samples.place_of, options, categorical
        )
    if facts is None:
        if options.where or options.categorical:
            flag = "--where" if options.where else "--categorical"
            raise InputError(f"It says nothing about its samples, so {flag} needs --samples.")
        return samples, None
    chosen = _where(facts, options)
    return samples.take(chosen), facts.take(chosen)


def _names_clusters(options: ReadingOptions, *titles: str | None) -> str | None:
    """The title, if any, that --clusters gives. Repeated measures are often named by subject."""
    wanted = tidy(options.clusters or "").casefold()
    return next((title for title in titles if title and title.casefold() == wanted), None)


def _kept(samples: AxisSelection, options: ReadingOptions) -> AxisSelection:
    names, chosen = samples.named(range(len(samples))), set()
    for pattern in options.keep:
        # Brackets are common in titles, so only * and ? are wild.
        wild = re.escape(tidy(pattern)).replace(r"\*", ".*").replace(r"\?", ".")
        if not (found := [i for i, name in enumerate(names) if re.fullmatch(wild, name)]):
            raise InputError(
                f"--keep {pattern!r} matches none of the samples, which were taken to be its "
                f"{samples.kind}s: {some(names)}. Write * for any text, or see --features-in."
            )
        chosen.update(found)
    others = [name for i, name in enumerate(names) if i not in chosen]
    options.leave_out(others, samples.kind, "that --keep does not match")
    return samples.take(sorted(chosen))


def _match(
    samples: AxisSelection, file: SamplesFile, options: ReadingOptions
) -> tuple[AxisSelection, SampleTable]:
    """The samples that the file lists, and their rows in it."""
    table, column = file.table, None
    if samples.names is None:
        if len(table.places) != len(samples):
            raise InputError(
                f"Its {len(samples):,} samples have no names, so they are matched by position, but "
                f"{file.argument} has {counted(len(table.places), 'row')}. Give one for each."
            )
        options.note(
            f"Its samples have no names, and were matched with {file.argument} by position."
        )
        rows = list(range(len(samples)))
        column = 0 if ID_TITLE.fullmatch(table.titles[0] or "id") else None
        names = samples.named(rows) if column is None else table.used(column)
    else:
        column, found = id_column(samples, table, file.naming, file.argument, options)
        _refuse_shifted(samples.names, table.cells[column], file)
        if (title := table.titles[column]) and title in set(samples.names) - {*table.cells[column]}:
            raise InputError(
                f"{file.argument} begins with the sample {title!r}, where its header should be. "
                "Add a row with a title for each column."
            )
        unlisted = [i for i, row in enumerate(found) if row is None]
        reason = f"that {file.argument} does not list"
        # A name that is left over on each side may be one name misspelt.
        taken = set(found)
        spare = [name for i, name in enumerate(table.cells[column]) if i not in taken]
        hint = f"It lists {some(spare)}, which the data lack." if spare else ""
        options.leave_out(samples.named(unlisted), "sample", reason, hint)
        samples, rows = samples.without(unlisted), [row for row in found if row is not None]
        names, written = samples.named(range(len(samples))), table.used(column)
        counts = Counter(written)
        for row in (row for row in rows if counts[written[row]] > 1):
            first, second, *_ = (
                p for p, n in zip(table.places, written, strict=True) if n == written[row]
            )
            raise InputError(
                f"Its sample {written[row]!r} is listed twice in {file.argument}, in {first} and "
                f"{second}. Give each sample one row."
            )
        if respelt := [
            f"{a} = {written[i]}" for a, i in zip(names, rows, strict=True) if a != written[i]
        ]:
            options.note(
                f"Matched with {file.argument} in spite of their spelling: {some(respelt)}."
            )

    cells = {t: table.cells[j] for j, t in enumerate(table.titles) if t and j != column}
    if column is not None and (
        own := _names_clusters(options, table.titles[column], samples.title)
    ):
        cells.setdefault(own, table.cells[column])
    if repeated := [t for t, count in Counter(table.titles).items() if t and count > 1]:
        raise InputError(
            f"{file.argument} has several columns called {some(repeated)}. Rename them."
        )
    options.record.files.append(
        f"{file.argument} ({file.format}): {counted(len(cells), 'column')} about "
        f"{counted(len(table.places), 'sample')}, of which {len(set(rows)):,} are in the data"
    )
    place, categorical = table.places.__getitem__, file.sheet.categorical
    return samples, SampleTable(
        file.argument, cells, rows, names, place, options, categorical, file.decimal_mark
    )


def _refuse_shifted(names: list[str], listed: list[str], file: SamplesFile) -> None:
    """Refuse pandas' row numbers beside R's, which would give each sample its neighbour's facts."""
    numbers = [str(i) for i in range(len(names) + 1)]
    if {frozenset(names), frozenset(listed)} == {frozenset(numbers[:-1]), frozenset(numbers[1:])}:
        first = int("0" not in names)
        raise InputError(
            f"Its samples are numbered from {first}, but those of {file.argument} from "
            f"{1 - first}. Number or name them alike."
        )


def _where(facts: SampleTable, options: ReadingOptions) -> list[int]:
    """The samples that have, in each column that --where names, one of the values given for it."""
    wanted: dict[str, list[str]] = {}
    for condition in options.where:
        title, _, value = condition.partition("=")
        wanted.setdefault(title, []).append(tidy(value))
    # SomaScan's tables include the buffers and calibrators of each plate.
    is_somascan = {"SampleType", "PlateId"} <= facts.cells.keys() and not options.keep
    if is_somascan and "Sample" in facts.text("SampleType"):
        wanted.setdefault("SampleType", ["Sample"])
    chosen = list(range(len(facts.names)))
    for title, values in wanted.items():
        cells = [cell.removesuffix(".0") for cell in facts.text(title)]
        values = [value.removesuffix(".0") for value in values]
        if absent := [value for value in values if value not in cells]:
            raise InputError(
                f"No sample has {absent[0]!r} under {title!r}, as --where asks. The values are "
                f"{some(sorted(set(cells)))}."
            )
        others = [facts.names[i] for i in chosen if cells[i] not in values]
        options.leave_out(others, "sample", f"whose {title} is not {' or '.join(values)}")
        chosen = [i for i in chosen if cells[i] in values]
    if not chosen:
        raise InputError("No sample meets every --where.")
    return chosen
