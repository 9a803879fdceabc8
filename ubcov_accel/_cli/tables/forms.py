"""The forms that a file takes on its way to a matrix, and the user's say in reading it."""

import datetime
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ..._backend.errors import InputError
from ..._backend.memory import require_memory
from .names import tidy

# Deflate, which compresses MATLAB files, shrinks nothing by more than this.
MAX_COMPRESSION = 1032


@dataclass(frozen=True)
class Options:
    """The command's options of the same names. None leaves the matter to the file."""

    n: int | None = None
    missing: str = "raise"
    singleton: str | None = None
    exact_labels: bool = False
    labelled_only: bool = False
    features_in: str | None = None
    header_row: int | None = None
    first_column: str | None = None
    ignore: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    note: Callable[[str], None] = lambda message: None

    @cached_property
    def ignored(self) -> set[str]:
        """The names of `ignore`, tidied as those in the file are."""
        return set(map(tidy, self.ignore))


class Row(NamedTuple):
    """A row's cells, and its number as an editor or a spreadsheet shows it."""

    number: int
    cells: list[str]


@dataclass(frozen=True)
class Sheet:
    """Cells as text. Each call of `rows` is one pass over the rows that are not empty."""

    rows: Callable[[], Iterator[Row]]
    separator: str | None = None  # None unless the file is text
    guessed_encoding: bool = False

    @property
    def unit(self) -> str:
        """What the user calls a row of this file."""
        return "row" if self.separator is None else "line"


@dataclass(frozen=True)
class Table:
    """The cells under the header as numbers, with NaN for the empty ones and for text."""

    values: NDArray[Any]
    row_numbers: Sequence[int]
    unit: str = "row"
    header: list[str] | None = None
    # The columns that could name the rows, as text.
    text: dict[int, list[str]] = field(default_factory=dict)
    # Each column's first cell that is neither a number nor missing: its row and its text.
    faults: dict[int, tuple[int, str]] = field(default_factory=dict)
    index: int = 0  # how many leading columns the file itself marks as naming the rows

    def row(self, i: int) -> str:
        """Row `i`, for a message."""
        return f"{self.unit} {self.row_numbers[i]}"

    def column(self, j: int) -> str:
        """Column `j`, for a message."""
        name = self.header[j] if self.header else ""
        return f"column {j + 1}" + (f" ({name!r})" if name else "")


def cell_text(value: object) -> str:
    """A typed cell as text, from which a number is recovered exactly."""
    if value is None:
        return ""
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def name_columns(width: int) -> list[int]:
    """The columns in which the rows' names are looked for: the first few and the last."""
    return sorted({*range(min(width, 4)), width - 1})


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    return next((j for j in range(len(cells), 0, -1) if cells[j - 1].strip()), 0)


def require_table(rows: int, columns: int) -> None:
    """Refuse a table that memory cannot hold, with the copy that selecting its features makes."""
    require_memory(
        16 * rows * columns,
        f"A table of {rows:,} by {columns:,}",
        "If that is its true size, save it as .npy, which is read from disk as needed.",
    )


def require_claim(shape: Sequence[int], least_bytes: float, stored_bytes: int) -> None:
    """Refuse a file that is too small to hold the shape that it claims."""
    if least_bytes > stored_bytes:
        raise InputError(
            f"It claims a shape of {' by '.join(f'{size:,}' for size in shape)}, but holds only "
            f"{stored_bytes:,} bytes of data. It is damaged or cut short: save or copy it again."
        )
