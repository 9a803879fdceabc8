"""Cells as numbers, with a decimal point or a decimal comma. Patterns are in RE2's syntax."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..._backend.errors import InputError
from .names import tidy
from .table import NumericTable, Sheet, SheetRow, TextCells, name_columns, require_table

MISSING = ["", ".", "na", "n/a", "#n/a", "#nv", "<na>", "nan", "-nan", "null", "none"]
MISSING += ["filtered"]  # Spectronaut's word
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


def parse_numbers(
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


def read_two_ways(cells: list[str]) -> NDArray[np.bool_]:
    """Which cells are like 1,234 or 1.234."""
    return _are(_trimmed(pa.array(cells, pa.large_string())), _TWO_WAYS)


def batches(rows: Iterable[SheetRow]) -> Iterator[tuple[list[int], list[str]]]:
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


def find_decimal_mark(sheet: Sheet, rows: Iterable[SheetRow]) -> str | None:
    """The decimal mark, or None if it is ambiguous. Reading stops once some cell settles it."""
    doubtful: set[str] = set()
    whole_numbers = first_has_commas = False
    for numbers, cells in batches(rows):
        if sheet.separator == "," and "," not in (joined := "".join(cells)) and "." in joined:
            return "."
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
        doubtful.update(mark for mark in ".," if (two_ways & _are(text, f".*[{mark}].*")).any())
    # 5.120 beside 7.031 has three decimals, but beside 987 it may be five thousand.
    may_group = sheet.separator == ";" or (whole_numbers and sheet.separator != ",")
    if "," in doubtful or (doubtful and may_group):
        return None
    return "," if first_has_commas and not doubtful else "."


def two_ways_error(cell: str, place: str) -> InputError:
    """The error for a cell like 1,234 whose meaning the file does not settle."""
    cell = cell.strip()
    return InputError(
        f"{cell!r} in {place} is ambiguous: it could have three decimals, or mean "
        f"{re.sub('[.,]', '', cell)}. Name the file's decimal mark with --decimal point or "
        "--decimal comma."
    )


def to_numeric_table(
    sheet: Sheet,
    rows: Iterable[SheetRow],
    header: list[str] | None,
    mark: str | None,
    trusted: bool,
) -> NumericTable:
    """The rows as numbers. A cell in doubt counts as text, to be refused only if it is used."""
    parts, faults, doubts = [], [], []
    row_numbers: list[int] = []
    text: dict[int, list[str]] = {}
    for numbers, cells in batches(rows):
        width, above = len(cells) // len(numbers), len(row_numbers)
        values, faulty, grouped = parse_numbers(
            cells, mark or ".", grouping=sheet.separator is not None
        )
        faults.append(_located(cells, faulty, width, above))
        # A lone 1,234 among decimal points may be a typo, but 1,234.5 proves thousands separators.
        if not trusted and (mark is None or grouped.any()):
            two_ways = read_two_ways(cells)
            trusted = mark is not None and bool((grouped & ~two_ways).any())
            doubts.append(_located(cells, two_ways & (grouped | (mark is None)), width, above))
        text = text or {j: [] for j in name_columns(width, set(faults[0].columns.tolist()))}
        for j, names in text.items():
            names.extend(map(tidy, cells[j::width]))
        parts.append(values.reshape(-1, width))
        row_numbers += numbers
        if len(parts) % 16 == 0:
            require_table(len(row_numbers), width)
    text_cells = TextCells.joined(faults if trusted else faults + doubts)
    return NumericTable(np.concatenate(parts), row_numbers, sheet.unit, header, text, text_cells)


def _located(cells: list[str], chosen: NDArray[np.bool_], width: int, above: int) -> TextCells:
    at = np.flatnonzero(chosen)
    return TextCells(above + at // width, at % width, np.array([cells[k] for k in at], "T"))
