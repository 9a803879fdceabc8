"""Excel workbooks, new (xlsx) and old (xls)."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ...._backend.checks import import_extra
from ...._backend.errors import InputError
from ..table import UNCALCULATED, Sheet, SheetRow, cell_text

if TYPE_CHECKING:
    import xlrd
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


def xlsx_sheets(path: Path, archive: zipfile.ZipFile, stack: ExitStack) -> dict[str, Sheet]:
    """The visible sheets by name. They can be read until `stack` closes."""
    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other ornaments

    def book(data_only: bool) -> "Workbook":
        # Given a file instead of a path, openpyxl does not judge it by its extension.
        file, load = stack.enter_context(path.open("rb")), import_extra("openpyxl", "cli")
        return load.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)

    # openpyxl gives either the formulas or their results, so telling them apart takes two readings.
    formulas = book(data_only=False) if _has_formulas(archive) else None
    # XlsxWriter stores 0 as the result of every formula, and asks Excel to calculate on opening.
    stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))

    def rows(sheet: "Worksheet") -> Iterator[SheetRow]:
        # The size that a sheet claims can be too small, which would lose cells, or absurdly large.
        sheet.reset_dimensions()
        if formulas is None:
            return _filled(sheet.iter_rows(values_only=True))
        formulas[sheet.title].reset_dimensions()
        return _filled(_results(sheet, formulas[sheet.title], stale))

    visible = (sheet for sheet in book(data_only=True).worksheets if sheet.sheet_state == "visible")
    return {sheet.title: Sheet(partial(rows, sheet)) for sheet in visible}


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    for name in archive.namelist():
        if name.startswith("xl/worksheets/"):
            with archive.open(name) as file:
                end = b""
                while chunk := file.read(1 << 22):
                    if _FORMULA.search(end + chunk):
                        return True
                    end = chunk[-16:]
    return False


def _results(results: "Worksheet", formulas: "Worksheet", stale: bool) -> Iterator[list[object]]:
    def is_absent(value: object, kind: str) -> bool:
        # A formula whose result is empty text has the kind "str".
        return (value is None and kind != "str") or (stale and value == 0)

    for stored, written in zip(results.iter_rows(), formulas.iter_rows(), strict=True):
        yield [
            UNCALCULATED if cell.data_type == "f" and is_absent(r.value, r.data_type) else r.value
            for r, cell in zip(stored, written, strict=True)
        ]


def _filled(rows: Iterable[Iterable[object]]) -> Iterator[SheetRow]:
    for number, values in enumerate(rows, start=1):
        cells = list(map(cell_text, values))
        if any(map(str.strip, cells)):
            yield SheetRow(number, cells)


def xls_sheets(path: Path) -> dict[str, Sheet]:
    """The visible sheets of a workbook in the format of Excel 97 to 2003."""
    library = import_extra("xlrd", "cli")
    try:
        book = library.open_workbook(path, logfile=io.StringIO())
    except library.XLRDError as error:
        raise InputError(
            f"It is a workbook with a password, or another Office document ({error}). Save its "
            "table as plain .xlsx or CSV."
        ) from error

    def value(cell: "xlrd.sheet.Cell") -> object:
        # Dates, truth values and errors are all stored as numbers.
        if cell.ctype == library.XL_CELL_DATE:
            return library.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == library.XL_CELL_ERROR:
            return library.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == library.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: "xlrd.sheet.Sheet") -> Iterator[SheetRow]:
        return _filled(map(value, cells) for cells in sheet.get_rows())

    return {s.name: Sheet(partial(rows, s)) for s in book.sheets() if not s.visibility}
