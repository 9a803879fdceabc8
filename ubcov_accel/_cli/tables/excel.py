"""Excel workbooks."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from ..._backend.checks import import_extra
from .forms import Row, Sheet, cell_text


def open_sheets(path: Path, stack: ExitStack) -> dict[str, Sheet]:
    """The visible sheets by name. They can be read until `stack` closes."""
    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other ornaments
    # Given a file instead of a path, openpyxl does not judge it by its extension.
    file = stack.enter_context(path.open("rb"))
    load = import_extra("openpyxl", "cli").load_workbook
    book = load(file, read_only=True, data_only=True, keep_links=False)
    visible = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
    return {sheet.title: Sheet(partial(_rows, sheet)) for sheet in visible}


def _rows(sheet: Any) -> Iterator[Row]:
    # The size that a sheet claims can be too small, which would lose cells, or absurdly large.
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = list(map(cell_text, values))
        if any(map(str.strip, cells)):
            yield Row(number, cells)
