"""Find a sheet's header, and read the rows under it as a table."""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import replace

from ..._backend.errors import InputError
from .flags import ReadingOptions
from .names import FEATURE_TITLE, ID_TITLE, sample_key, tidy
from .numbers import find_decimal_mark, is_number, is_word, to_numeric_table
from .table import (
    FormatHints,
    NumericTable,
    Sheet,
    SheetRow,
    filled_width,
    refuse_uncalculated,
)

_GLANCE = 200  # this many cells tell what kind of row it is


def first_rows(sheet: Sheet) -> list[SheetRow]:
    """Enough rows to tell the layout from."""
    head, size = [], 0
    for row in itertools.islice(sheet.rows(), 200):
        head.append(row)
        size += len(row.cells)
        if size > 300_000 and len(head) >= 5:
            break
    return head


def to_table(
    sheet: Sheet,
    layout: FormatHints,
    options: ReadingOptions,
    known: Collection[str],
    listed: Collection[str],
) -> NumericTable:
    """The sheet as numbers under a header.

    `known` are the features that have labels, and `listed` the keys of the samples' names.
    """
    head = first_rows(sheet)
    if not head:
        raise InputError("It is empty.")
    if options.header_row is None:
        options = replace(options, header_row=layout.header_row)
    top, is_header = _find_top(sheet, head, options, known, listed)
    if any(row.number < top.number and not is_comment(row) for row in head):
        options.note(f"The table starts in {sheet.unit} {top.number}; what is above was skipped.")
    start = top.number + is_header
    below = [row for row in head if row.number >= start] or _from(sheet, start, count=5)
    if not below:
        raise InputError(f"It has no rows of data under the header in {sheet.unit} {top.number}.")
    header = None
    width = max(filled_width(row.cells) for row in below)
    if is_header:
        header = titles_in(sheet, top)
        if lacks_corner(sheet, top, below, known):
            header.insert(0, "")
        width = len(header)

    def body() -> Iterator[SheetRow]:
        return (with_width(sheet, row, width) for row in sheet.rows() if row.number >= start)

    mark: str | None
    if sheet.separator is None:
        mark = "."
    elif options.decimal:
        mark = {"point": ".", "comma": ","}[options.decimal]
    else:
        mark = find_decimal_mark(sheet, body())
    table = to_numeric_table(sheet, body(), header, mark, trusted=options.decimal is not None)
    return replace(table, layout=layout)


def is_comment(row: SheetRow) -> bool:
    """Whether a row begins as a comment does. It may still be the header, as NumPy writes it."""
    return row.cells[0].startswith("# ")


def titles_in(sheet: Sheet, header: SheetRow) -> list[str]:
    """The titles of the columns."""
    titles = [tidy(cell) for cell in header.cells[: filled_width(header.cells)]]
    refuse_uncalculated(titles, lambda j: f"{sheet.unit} {header.number}, column {j + 1}")
    return [title.removeprefix("# ") for title in titles[:1]] + titles[1:]


def _from(sheet: Sheet, number: int, count: int) -> list[SheetRow]:
    return list(itertools.islice((row for row in sheet.rows() if row.number >= number), count))


def _find_top(
    sheet: Sheet,
    head: list[SheetRow],
    options: ReadingOptions,
    known: Collection[str],
    listed: Collection[str],
) -> tuple[SheetRow, bool]:
    """The table's first row, and whether it is a header."""
    if options.header_row == 0:
        return next(itertools.filterfalse(is_comment, head), head[0]), False
    if options.header_row:
        for row in _from(sheet, options.header_row, count=1):
            if row.number == options.header_row:
                return row, True
        raise InputError(f"--header-row names {sheet.unit} {options.header_row}, which is empty.")

    # Captions fill few cells, or are comments. Any other row, down to the first that has numbers,
    # may be the header.
    filled = [sum(map(bool, map(str.strip, row.cells))) for row in head]
    rows = [row for row, count in zip(head, filled, strict=True) if 2 * count > max(filled)]
    comment = None
    while len(rows) > 1 and is_comment(rows[0]):
        comment = rows.pop(0)
    first = next(
        (i for i, row in enumerate(rows) if any(map(is_number, row.cells[:_GLANCE]))), None
    )
    if first is None:
        return rows[0], True

    def merit(row: SheetRow) -> tuple[int, bool, int]:
        names = set(map(tidy, row.cells)) - {""}
        hits = sum(name in known for name in names)
        return hits if 2 * hits > len(names) else 0, row is not rows[first], len(names)

    merits = [merit(row) for row in rows[: first + 1]]
    best, *rivals = (row for row, m in zip(rows, merits, strict=False) if m == max(merits))
    if rivals:
        raise InputError(
            f"Both {sheet.unit} {best.number} and {sheet.unit} {rivals[0].number} could be the "
            "header. Name the right one with --header-row, and delete any other that is under it."
        )
    if best is not rows[first] or max(merits)[0] or _names_samples(best, listed):
        return best, True
    if comment and len(comment.cells) == len(best.cells) and not _mostly_words(best, rows[1:]):
        options.note(f"The comment in {sheet.unit} {comment.number} was taken as the header.")
        return comment, True
    return best, _numbers_are_names(sheet, best, rows[first + 1 :], options, known)


def _names_samples(row: SheetRow, listed: Collection[str]) -> bool:
    """Whether a row of numbers such as 01005 holds the names that the samples file has."""
    names = [sample_key(tidy(cell)) for cell in row.cells[1:] if cell.strip()]
    if not 3 < len(set(names)) == len(names) < 2 * sum(name in listed for name in names):
        return False
    # A few whole numbers may match numbered samples by chance, but hardly in their order.
    return len(names) > 20 or not all(map(str.isdecimal, names)) or names == sorted(names, key=int)


def _mostly_words(top: SheetRow, below: list[SheetRow]) -> bool:
    """Whether `top` has words over most of the numbers in the next row."""
    pairs = zip(top.cells[:_GLANCE], below[0].cells if below else [], strict=False)
    over_numbers = [is_word(cell) for cell, other in pairs if is_number(other)]
    return 2 * sum(over_numbers) > len(over_numbers)


def _numbers_are_names(
    sheet: Sheet,
    top: SheetRow,
    below: list[SheetRow],
    options: ReadingOptions,
    known: Collection[str],
) -> bool:
    """Whether a first row that holds numbers is a header, and not the first row of data."""
    cells = [tidy(cell) for cell in top.cells[: filled_width(top.cells)]]
    under = below[0].cells if below else []
    if not below or _mostly_words(top, below) or ID_TITLE.fullmatch(cells[0]):
        return True
    if FEATURE_TITLE.fullmatch(cells[-1]):
        return True
    if is_word(cells[0]) and cells[0] in known:  # features in rows, with no names for the samples
        return False
    if options.n is not None:  # a square matrix has as many rows as columns
        height = sum(row.number >= top.number for row in sheet.rows())
        if cells[0] and not is_word(cells[0]) and height == len(cells) == filled_width(under):
            return False
        if height == sum(map(is_number, cells)) + 1:
            return True
    counts = [str(j) for j in range(len(cells) + 1)]
    if len(cells) > 3 and (cells in (counts[:-1], counts[1:]) or cells[1:] == counts[1:-1]):
        return True
    if not cells[0] and (is_word(under[0]) or cells[1:] == counts[:-2]):
        return True
    raise InputError(
        f"{sheet.unit.capitalize()} {top.number} holds numbers ({', '.join(cells[:4])}, ...) where "
        f"a header of names was expected. Pass --header-row {top.number} if these are the names, "
        "or --header-row 0 if there is no header."
    )


def lacks_corner(
    sheet: Sheet, header: SheetRow, below: list[SheetRow], known: Collection[str]
) -> bool:
    """Whether the header is one cell short, as R writes it above a column of row names."""
    width = filled_width(header.cells)
    if max(filled_width(row.cells) for row in below) != width + 1:
        return False
    names = [row.cells[0].strip() for row in below]
    if len(set(names)) < len(names) or any(is_number(n) and not n.isdigit() for n in names):
        return False
    longer = sum(len(row.cells) > len(header.cells) for row in below)
    if sheet.separator and 2 * longer > len(below):
        return True
    # A spreadsheet pads a short header, so the missing title could be the first or the last.
    return tidy(header.cells[0]) in known and all(map(is_word, names))


def with_width(sheet: Sheet, row: SheetRow, width: int) -> SheetRow:
    """`row` with exactly `width` cells. Only empty ones are cut off, or added in a spreadsheet."""
    count = len(row.cells)
    if count == width:
        return row
    if filled_width(row.cells) > width:
        count = filled_width(row.cells)
        remedy = "Name every column, and put quotes around cells that contain the separator."
    elif count < width and sheet.separator:
        remedy = "Complete it, or delete it if it is not data."
    else:
        return SheetRow(row.number, row.cells[:width] + [""] * (width - count))
    raise InputError(
        f"{sheet.unit.capitalize()} {row.number} (starting {row.cells[0][:40]!r}) has {count:,} "
        f"cell{'s' * (count > 1)}, but the table has {width:,} columns. {remedy}"
    )
