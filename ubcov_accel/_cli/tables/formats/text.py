"""CSV, TSV and their relatives, compressed or not."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from ...._backend.errors import InputError
from ..flags import ReadingOptions
from ..table import Sheet, SheetRow, filled_width
from .compression import open_bytes
from .encoding import find_encoding

if TYPE_CHECKING:
    from _csv import Reader

# A tie goes to the earlier one, because the later ones also occur inside cells.
_SEPARATORS = "\t;,|"
_LONGEST_LINE = 1 << 28
_LONGEST_CELL = 1 << 24  # MaxQuant's lists of identifiers pass the csv module's own limit
# An empty line or a comment. Lines that begin "#1" or "#,a,b" are taken as rows of the table.
_COMMENT = re.compile(r'\s*$|"?#(?![\d,;\t"]|N/A)')


def open_text(
    path: Path, options: ReadingOptions, known: Collection[str], separator: str | None = None
) -> Sheet:
    """The rows of a text file, without the comments above them."""
    with open_bytes(path) as file:
        encoding, guessed = find_encoding(file, options, known)
    csv.field_size_limit(_LONGEST_CELL)

    def lines() -> Iterator[str]:
        with io.TextIOWrapper(open_bytes(path), encoding) as file:
            try:
                while line := file.readline(_LONGEST_LINE):
                    if len(line) == _LONGEST_LINE:
                        raise InputError("A line is over 250 MB long. Save such data as .npy.")
                    yield "\n" if line.startswith("sep=") and len(line.strip()) <= 5 else line
            except UnicodeError as error:
                raise InputError(
                    f"It is not {encoding} throughout ({error}). Save it again as UTF-8, or name "
                    "its code page with --encoding."
                ) from error

    comments = len(list(itertools.takewhile(_COMMENT.match, lines())))
    mark = separator or _find_separator(itertools.islice(lines(), comments, None))

    def rows() -> Iterator[SheetRow]:
        rest = lines()
        above = list(itertools.islice(rest, comments))
        body = _rows(map(_without_quotes, rest) if mark == "\t" else rest, mark, comments + 1)
        first = list(itertools.islice(body, 1))
        yield from _commented_header(above, first, mark, options.header_row)
        yield from itertools.chain(first, body)

    return Sheet(rows, mark, guessed)


def _without_quotes(line: str) -> str:
    """GEO does not escape the quotation marks in its lines of descriptions."""
    return line.replace('"', "") if line.startswith(("!Series_", "!Sample_")) else line


def _commented_header(
    comments: list[str], first: list[SheetRow], separator: str, header_row: int | None
) -> Iterator[SheetRow]:
    """The comment that may be the header: the one that is named, or the last if it fits."""
    filled = [number for number, line in enumerate(comments, 1) if line.strip()]
    if filled and header_row != 0:
        number = header_row if header_row in filled else filled[-1]
        prefix, text = re.findall(r"(?s)(# )?(.*)", comments[number - 1])[0]
        cells = next(_split([text], separator, strict=False)) or [""]
        width = filled_width(first[0].cells) if first else 0
        if number == header_row or not first or width in (filled_width(cells), len(cells) + 1):
            yield SheetRow(number, [prefix + cells[0], *cells[1:]])


def _split(lines: Iterable[str], separator: str, strict: bool) -> "Reader":
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _rows(lines: Iterator[str], separator: str, start: int) -> Iterator[SheetRow]:
    reader, number = _split(lines, separator, strict=True), start
    try:
        for cells in reader:
            if start + reader.line_num - 1 > number and _swallows_rows(cells, separator):
                raise csv.Error("it runs on over the next rows")
            if any(map(str.strip, cells)):
                yield SheetRow(number, cells)
            number = start + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"Line {number} has a quotation mark that is not closed at the end of its cell "
            f"({error}). Close it or delete it."
        ) from error


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether two stray quotation marks have made one cell of what were several rows."""
    return any("\n" in cell and cell.count(separator) >= max(2, len(cells) - 1) for cell in cells)


def _find_separator(lines: Iterator[str]) -> str:
    """The separator that cuts most of the first lines into equally many cells."""
    head, size = [], 0
    for line in itertools.islice(filter(str.strip, lines), 100):
        head.append(line)
        size += len(line)
        if size > 1 << 21 and len(head) >= 5:
            break

    def regular_lines(separator: str) -> int:
        try:
            widths = Counter(len(cells) for cells in _split(head, separator, strict=False))
        except csv.Error:  # a cell longer than any name: this is not the separator
            return 0
        widths[1] = 0
        return max(count + widths[width - 1] for width, count in widths.items())

    scores = {separator: regular_lines(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    # Names contain spaces too, so spaces count only where nothing else does.
    # R writes a lone title above a named vector.
    spaced = all(re.search(r"\S +\S", line) for line in head[len(head) > 1 :])
    if spaced and scores[best] <= len(head) / 2 < regular_lines(" "):
        return " "
    return best if scores[best] else ","
