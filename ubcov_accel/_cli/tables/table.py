"""A file's cells as text (`Sheet`), and as numbers under a header (`NumericTable`)."""

import datetime
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..._backend.errors import InputError
from ..._backend.memory import require_memory
from .names import tidy

TableValues: TypeAlias = NDArray[Any] | scipy.sparse.csr_array

# What stands in a sheet for a formula that was saved without its result.
UNCALCULATED = "=(formula without a value)"
# Deflate, which compresses MATLAB and npz files, shrinks nothing by more than this.
MAX_COMPRESSION = 1032


class SheetRow(NamedTuple):
    """A row's cells, and its number as an editor or a spreadsheet shows it."""

    number: int
    cells: list[str]


Factors = Mapping[str, Sequence[str]]
"""The columns that a file types as categories: for each title, the levels if they are ordered."""


@dataclass(frozen=True)
class Sheet:
    """Cells as text. Each call of `rows` is one pass over the rows that are not empty."""

    rows: Callable[[], Iterator[SheetRow]]
    separator: str | None = None  # None unless the file is text
    guessed_encoding: bool = False
    categorical: Factors = field(default_factory=dict)

    @property
    def unit(self) -> str:
        """What the user calls a row of this file."""
        return "row" if self.separator is None else "line"


@dataclass(frozen=True)
class FormatHints:
    """What a format itself says about its table."""

    name: str = ""
    features_in: str | None = None
    header_row: int | None = None
    index: int = 0  # how many leading columns name or describe the rows
    names: int | None = None  # the column that names the rows
    # What is known of the samples: for each title, a cell for each row or column of the table.
    about_samples: Mapping[str, Sequence[object]] = field(default_factory=dict)
    categorical: Factors = field(default_factory=dict)


class TextCells(NamedTuple):
    """The cells that are neither numbers nor missing."""

    rows: NDArray[np.intp] = np.empty(0, np.intp)
    columns: NDArray[np.intp] = np.empty(0, np.intp)
    text: NDArray[Any] = np.empty(0, "T")

    @classmethod
    def joined(cls, parts: Iterable["TextCells"]) -> "TextCells":
        """All of `parts` in one."""
        return cls(*map(np.concatenate, zip(cls(), *parts, strict=True)))

    def first(self, rows: Sequence[int] | None = None) -> dict[int, tuple[int, str]]:
        """The row and the text of each column's first such cell, among `rows` if given."""
        at = np.arange(len(self.rows)) if rows is None else np.isin(self.rows, rows).nonzero()[0]
        at = at[np.unique(self.columns[at], return_index=True)[1]]
        return {int(self.columns[k]): (int(self.rows[k]), str(self.text[k])) for k in at}


@dataclass(frozen=True)
class NumericTable:
    """The cells under the header as numbers, with NaN for the empty ones and for text."""

    values: TableValues
    row_numbers: Sequence[int]
    unit: str = "row"
    header: list[str] | None = None
    # The columns that could name the rows. Names that a format stores apart have negative keys.
    text: dict[int, list[str]] = field(default_factory=dict)
    text_cells: TextCells = field(default_factory=TextCells)
    layout: FormatHints = field(default_factory=FormatHints)

    @cached_property
    def faults(self) -> dict[int, tuple[int, str]]:
        """The row and the text of each column's first cell that is not a number."""
        return self.text_cells.first()

    @property
    def is_matrix(self) -> bool:
        """Whether the format holds nothing but numbers in its columns."""
        return max(self.text, default=-1) < 0

    def row(self, i: int) -> str:
        """Row `i`, for a message."""
        return f"{self.unit} {self.row_numbers[i]}"

    def column(self, j: int) -> str:
        """Column `j`, for a message."""
        name = self.header[j] if self.header else ""
        return f"column {j + 1}" + (f" ({name!r})" if name else "")


@dataclass(frozen=True)
class AxisSelection:
    """Some of a table's rows, or some of its columns, with their names."""

    kind: str  # "row" or "column"
    positions: list[int]
    names: list[str] | None
    place_of: Callable[[int], str]
    title: str | None = None  # of the column that holds the names

    def __len__(self) -> int:
        return len(self.positions)

    def place(self, i: int) -> str:
        """Where in the file the `i`-th of them is, for a message."""
        return self.place_of(self.positions[i])

    def named(self, chosen: Iterable[int]) -> list[str]:
        """The names of the `chosen`, or their numbers from 1 if they have none."""
        return [(self.names and self.names[i]) or str(self.positions[i] + 1) for i in chosen]

    def take(self, chosen: Sequence[int]) -> "AxisSelection":
        """Only the `chosen`, in their order."""
        names = self.names and [self.names[i] for i in chosen]
        return replace(self, positions=[self.positions[i] for i in chosen], names=names)

    def without(self, dropped: Collection[int]) -> "AxisSelection":
        """All but the `dropped`."""
        return self.take(sorted(set(range(len(self))).difference(dropped))) if dropped else self


def matrix_table(
    values: TableValues,
    row_names: Sequence[Iterable[object]] = (),
    column_names: Iterable[object] | None = None,
    layout: FormatHints | None = None,
) -> NumericTable:
    """A dense or sparse matrix as a table. Its rows may have several sets of names."""
    if values.ndim != 2 or 0 in values.shape or values.dtype.kind not in "fiub":
        raise InputError(
            f"It holds an array of shape {values.shape} and dtype {values.dtype}. Save a matrix "
            "of real numbers, with samples in rows and features in columns."
        )
    height, width = values.shape
    require_memory(200 * (height + width), f"Naming a table of {height:,} by {width:,}", "")
    if scipy.sparse.issparse(values):
        # SciPy's loops trust the indices, so those of a damaged file could crash the command.
        if hasattr(values, "check_format"):
            values.check_format()
        values = scipy.sparse.csr_array(values, dtype=None if values.dtype.kind == "f" else float)
    text = {-1 - k: as_names(names) for k, names in enumerate(row_names)}
    header = None if column_names is None else as_names(column_names)
    return NumericTable(
        values, range(1, height + 1), "row", header, text, layout=layout or FormatHints()
    )


def dense(values: TableValues) -> NDArray[np.float64]:
    """A small part of a table as a plain array."""
    return np.asarray(values if isinstance(values, np.ndarray) else values.toarray(), float)


def cell_text(value: object) -> str:
    """A typed cell as text, from which a number is recovered exactly."""
    if value is None:
        return ""
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def as_names(cells: Iterable[object]) -> list[str]:
    """Typed cells as tidy text."""
    return [tidy(cell_text(cell)) for cell in cells]


def name_columns(width: int, with_text: Iterable[int]) -> list[int]:
    """Where the rows' names are looked for: at both ends, and in the first columns of text."""
    return sorted({*range(min(width, 4)), width - 1, *sorted(with_text)[:24]})


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    return next((j for j in range(len(cells), 0, -1) if cells[j - 1].strip()), 0)


def refuse_uncalculated(cells: Sequence[str], place: Callable[[int], str]) -> None:
    """Refuse a formula whose result the workbook does not hold."""
    if UNCALCULATED in cells:
        raise InputError(
            f"The cell in {place(cells.index(UNCALCULATED))} is a formula with no stored value, as "
            "scripts write them. Open the workbook in Excel or LibreOffice, recalculate it and "
            "save it, or write the values themselves."
        )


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
