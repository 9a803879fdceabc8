"""Exports with lines of metadata around their table: GEO, GCT, ADAT, MS-DIAL and Progenesis."""

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import replace

from ..._backend.errors import InputError
from .table import FormatHints, Sheet, SheetRow, as_names, filled_width


def without_preamble(sheet: Sheet) -> tuple[Sheet, FormatHints]:
    """The sheet from its header on, and what the lines around the table say of it."""
    head = list(itertools.islice(sheet.rows(), 8))
    first = head[0].cells[0].strip() if head else ""
    if re.match(r"!(Series_|Sample_|series_matrix_table_begin)", first):
        return _series_matrix(sheet)
    if first in ("#1.2", "#1.3") and len(head) > 2:
        return _gct(sheet, head)
    if first in ("!Checksum", "^HEADER"):
        return _adat(sheet)
    for i, row in enumerate(head):
        if i and row.cells[0] == "Alignment ID":
            return _ms_dial(sheet, head[:i], row)
        if len(head) > i + 2 and {"Normalised abundance", "Normalized abundance"} & {*row.cells}:
            return _progenesis(sheet, row, head[i + 2])
    return sheet, FormatHints()


def _under(sheet: Sheet, header: SheetRow, is_data: Callable[[SheetRow], bool] = bool) -> Sheet:
    """The sheet that has this header, and under it the rows of data."""

    def rows() -> Iterator[SheetRow]:
        yield header
        yield from (row for row in sheet.rows() if row.number > header.number and is_data(row))

    return replace(sheet, rows=rows)


def _padded(cells: list[str], width: int) -> list[str]:
    return as_names(cells[:width]) + [""] * (width - len(cells))


def _series_matrix(sheet: Sheet) -> tuple[Sheet, FormatHints]:
    def is_data(row: SheetRow) -> bool:
        return not row.cells[0].startswith("!")

    table = list(itertools.islice(filter(is_data, sheet.rows()), 2))
    if len(table) < 2:
        raise InputError(
            "It is a GEO series matrix without values, as those of sequencing studies are. "
            "Download the table of counts from the series' supplementary files."
        )
    header, width = table[0], filled_width(table[0].cells)
    about: dict[str, list[str]] = {}
    for row in itertools.takewhile(lambda row: not is_data(row), sheet.rows()):
        title, cells = row.cells[0].removeprefix("!Sample_"), _padded(row.cells, width)
        if title == "title" or title.startswith("source_name"):
            about[title] = cells
        # Each cell is "key: value", and one line may hold different keys for different samples.
        for j in range(1, width) if title.startswith("characteristics") else ():
            key, colon, value = cells[j].partition(":")
            if cells[j]:
                column = about.setdefault(key.strip() if colon else title, [""] * width)
                column[j] = value.strip() if colon else key
    layout = FormatHints("GEO series matrix", "rows", header.number, index=1, about_samples=about)
    return _under(sheet, header, is_data), layout


def _gct(sheet: Sheet, head: list[SheetRow]) -> tuple[Sheet, FormatHints]:
    # Version 1.2 has one column that describes the features, and no rows that describe the samples.
    sizes = [int(size) for size in " ".join(head[1].cells).split()]
    height, width, describing_columns, describing_rows = [*sizes, 1, 0][:4]
    index, header = 1 + describing_columns, head[2]
    described = list(itertools.islice(sheet.rows(), 3, 3 + describing_rows))
    last = (described or [header])[-1].number
    found = sum(row.number > last for row in sheet.rows()), filled_width(header.cells) - index
    if found != (height, width):
        raise InputError(
            f"Its second line promises {height:,} features and {width:,} samples, but it has "
            f"{found[0]:,} and {found[1]:,}. If it is cut short, copy it again; if you edited it, "
            "correct that line."
        )
    about = {row.cells[0].strip(): _padded(row.cells, index + width) for row in described}
    layout = FormatHints("GCT", "rows", header.number, index, about_samples=about)
    return _under(sheet, header, lambda row: row.number > last), layout


def _adat(sheet: Sheet) -> tuple[Sheet, FormatHints]:
    """SomaScan: rows that describe the features, then the titles of the samples' descriptions."""
    rows = itertools.dropwhile(lambda row: row.cells[0] != "^TABLE_BEGIN", sheet.rows())
    above = list(itertools.islice(rows, 1, 100))
    sequences = next((row.cells for row in above if "SeqId" in row.cells), None)
    top = next((row for row in above if row.cells[0]), None)
    if sequences is None or top is None:
        raise InputError("It is an ADAT file without its table. If it is cut short, copy it again.")
    index = sequences.index("SeqId") + 1
    titles = _padded(top.cells, index)
    # Name the features as SomaLogic's packages do, without the version that old files append.
    features = ["seq." + re.sub(r"_\d+$", "", s).replace("-", ".") for s in sequences[index:] if s]
    table = _under(sheet, SheetRow(top.number, titles + features))
    described = [row.cells[:index] for row in table.rows()][1:]
    about = {title: [cells[j] for cells in described] for j, title in enumerate(titles) if title}
    names = titles.index("SampleId") if "SampleId" in titles else None
    return table, FormatHints("ADAT", "columns", top.number, index, names, about)


def _ms_dial(sheet: Sheet, above: list[SheetRow], header: SheetRow) -> tuple[Sheet, FormatHints]:
    """The rows above the header describe the samples, and mark the classes' means at the end."""
    index = next(j for j, cell in enumerate(above[-1].cells) if cell.strip()) + 1
    titles = as_names(header.cells)
    rows = [_padded(row.cells, len(titles)) for row in above]
    for j, cell in enumerate(rows[-1]):
        if cell in ("Average", "Stdev"):
            titles[j] = f"{cell} of class {titles[j]}"
    about = {cells[index - 1]: cells for cells in rows if cells[index - 1]}
    layout = FormatHints("MS-DIAL", "rows", header.number, index, about_samples=about)
    return _under(sheet, SheetRow(header.number, titles)), layout


def _progenesis(sheet: Sheet, blocks: SheetRow, header: SheetRow) -> tuple[Sheet, FormatHints]:
    """The samples are repeated in blocks, each with its title above its first column."""
    titles = as_names(header.cells)
    above: Iterator[str]
    above = itertools.accumulate(_padded(blocks.cells, len(titles)), lambda old, new: new or old)
    titles = [
        title and f"{block} {title}".strip() for block, title in zip(above, titles, strict=True)
    ]
    return _under(sheet, SheetRow(header.number, titles)), FormatHints(
        "Progenesis", "rows", header.number
    )
