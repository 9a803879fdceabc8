"""Cells as numbers, with a decimal point or a decimal comma. Patterns are in RE2's syntax."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..._backend.errors import InputError
from .forms import Row, Sheet

MISSING = ("", ".", "na", "n/a", "#n/a", "#nv", "<na>", "nan", "-nan", "null", "none")
_BATCH_CELLS = 1 << 18
_SPACES = " '’\u00a0\u2009\u202f"
_OTHER = {".": ",", ",": "."}
# Either a number above a thousand, or one with three decimals.
_TWO_WAYS = r"[-+−]?[1-9]\d{0,2}[.,]\d{3}"


def _plain(mark: str) -> str:
    return rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?"


def _grouped(mark: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}([{_OTHER[mark]}{_SPACES}]\d{{3}})+([{mark}]\d*)?"


_ANY_NUMBER = re.compile("|".join(form(mark) for form in (_plain, _grouped) for mark in ".,"))


def is_number(cell: str) -> bool:
    """Whether a cell is a number in either convention."""
    return bool(_ANY_NUMBER.fullmatch(cell.strip().replace("−", "-")))


def is_word(cell: str) -> bool:
    """Whether a cell is neither a number nor missing."""
    return not is_number(cell) and cell.strip().lower() not in MISSING


def _are(cells: pa.Array, pattern: str) -> NDArray[np.bool_]:
    return np.asarray(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def _trimmed(cells: pa.Array) -> pa.Array:
    return pc.replace_substring(pc.utf8_trim_whitespace(cells), "−", "-")


def _floats(cells: pa.Array, mark: str) -> NDArray[np.float64]:
    cells = cells if mark == "." else pc.replace_substring(cells, ",", ".")
    return np.asarray(cells.cast(pa.float64()))


def parse(
    cells: list[str], mark: str, grouping: bool
) -> tuple[NDArray[np.float64], NDArray[np.bool_], NDArray[np.bool_]]:
    """The values, which cells are neither numbers nor missing, and which group their thousands."""
    text = pa.array(cells, pa.large_string())
    values = np.full(len(cells), np.nan)
    faulty, grouped = np.zeros((2, len(cells)), bool)
    plain = _are(text, _plain(mark))
    values[plain] = _floats(text.filter(plain), mark)

    rest = np.flatnonzero(~plain)
    text = _trimmed(text.take(rest))
    grouped[rest] = _are(text, _grouped(mark)) & grouping
    number = grouped[rest] | _are(text, _plain(mark))
    digits = pc.replace_substring_regex(text.filter(number), f"[{_OTHER[mark]}{_SPACES}]", "")
    values[rest[number]] = _floats(digits, mark)
    missing = pc.is_in(pc.utf8_lower(text), pa.array(MISSING, pa.large_string()))
    faulty[rest] = ~number & ~missing.to_numpy(zero_copy_only=False)
    return values, faulty, grouped


def reads_two_ways(cell: str) -> bool:
    """Whether a cell is like 1,234 or 1.234."""
    return bool(re.fullmatch(_TWO_WAYS, cell.strip()))


def batches(rows: Iterable[Row]) -> Iterator[tuple[list[int], list[str]]]:
    """Rows of equal length, many at a time: their numbers, and all their cells in one list."""
    numbers: list[int] = []
    cells: list[str] = []
    for row in rows:
        numbers.append(row.number)
        cells += row.cells
        if len(cells) >= _BATCH_CELLS:
            yield numbers, cells
            numbers, cells = [], []
    if numbers:
        yield numbers, cells


def find_decimal_mark(sheet: Sheet, rows: Iterable[Row]) -> str:
    """The mark that the cells prove. It reads on only until they do."""
    doubtful: dict[str, tuple[str, str]] = {}
    whole_numbers = first_has_commas = False
    for numbers, cells in batches(rows):
        text, width = _trimmed(pa.array(cells, pa.large_string())), len(cells) // len(numbers)
        point, comma = (_are(text, f"{_plain(mark)}|{_grouped(mark)}") for mark in ".,")
        # The first column may hold names such as 1.1, so it counts only if no other does.
        inner = np.arange(len(cells)) % width > 0
        points, commas = (point & ~comma & inner).sum(), (comma & ~point & inner).sum()
        if points or commas:
            return "." if points >= commas else ","
        first_has_commas |= bool((comma & ~point).any())
        whole_numbers |= bool((_are(text, r"-?[1-9]\d{0,2}") & inner).any())
        two_ways = _are(text, _TWO_WAYS)
        for mark in ".,":
            for i in np.flatnonzero(two_ways & _are(text, f".*[{mark}].*"))[:1]:
                place = f"line {numbers[i // width]}, column {i % width + 1}"
                doubtful.setdefault(mark, (cells[i], place))
    if "," in doubtful:
        raise two_ways_error(*doubtful[","])
    # 5.120 beside 7.031 has three decimals, but beside 987 it may be five thousand.
    if doubtful and (sheet.separator == ";" or (whole_numbers and sheet.separator != ",")):
        raise two_ways_error(*doubtful["."])
    return "," if first_has_commas and not doubtful else "."


def two_ways_error(cell: str, place: str) -> InputError:
    """The error for a cell like 1,234 whose meaning the file does not settle."""
    cell = cell.strip()
    return InputError(
        f"{cell!r} in {place} is ambiguous: it could have three decimals, or mean "
        f"{re.sub('[.,]', '', cell)}. Name the file's decimal mark with --decimal point or "
        "--decimal comma."
    )
