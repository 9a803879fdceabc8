"""CSV, TSV and their relatives, compressed or not."""

import bz2
import csv
import gzip
import io
import itertools
import lzma
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..._backend.errors import InputError
from .encoding import find_encoding
from .forms import Options, Row, Sheet

if TYPE_CHECKING:
    from _csv import Reader

_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# A tie goes to the earlier one, because the later ones also occur inside cells.
_SEPARATORS = "\t;,|"
_LONGEST_LINE = 1 << 28


def open_text(path: Path, start: bytes, options: Options, known: Collection[str]) -> Sheet:
    """The rows of a text file that begins with the bytes `start`."""
    opener = next((how for magic, how in _COMPRESSED.items() if start.startswith(magic)), open)
    with opener(path, "rb") as file:
        encoding, guessed = find_encoding(file, options, known)

    def lines() -> Iterator[str]:
        with io.TextIOWrapper(opener(path, "rb"), encoding) as file:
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

    separator = _find_separator(lines())
    return Sheet(lambda: _rows(lines(), separator), separator, guessed)


def _split(lines: Iterable[str], separator: str, strict: bool) -> "Reader":
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _rows(lines: Iterator[str], separator: str) -> Iterator[Row]:
    reader, number = _split(lines, separator, strict=True), 1
    try:
        for cells in reader:
            if reader.line_num > number and _swallows_rows(cells, separator):
                raise csv.Error("it runs on over the next rows")
            if any(map(str.strip, cells)):
                yield Row(number, cells)
            number = reader.line_num + 1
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
    spaced = all(re.search(r"\S +\S", line) for line in head)
    if spaced and scores[best] <= len(head) / 2 < regular_lines(" "):
        return " "
    return best if scores[best] else ","
