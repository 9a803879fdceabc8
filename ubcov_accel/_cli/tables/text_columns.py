"""Small tables of text under titles, as the labels and the samples file are."""

from collections.abc import Collection
from dataclasses import dataclass

from ..._backend.errors import InputError
from .header import is_comment, lacks_corner, titles_in, with_width
from .names import ID_TITLE, tidy
from .table import Sheet, SheetRow, filled_width, refuse_uncalculated


@dataclass(frozen=True)
class TextColumns:
    """Tidy cells by column, with the place of each row in the file."""

    titles: list[str]
    cells: list[list[str]]
    places: list[str]

    def used(self, j: int) -> list[str]:
        """The cells of column `j`. A formula without a stored value is refused."""
        refuse_uncalculated(self.cells[j], lambda i: f"{self.places[i]}, column {j + 1}")
        return self.cells[j]


def likely_header(sheet: Sheet, head: list[SheetRow]) -> SheetRow:
    """The first row as wide as the table, or one cell short, as R writes a header."""
    if not head:
        raise InputError("It is empty.")
    width = max(filled_width(row.cells) for row in head if not is_comment(row) or len(head) == 1)
    for i, row in enumerate(head[:20]):
        below = head[i + 1 :]
        # A title above the table is followed by the true header, which begins like one.
        starts_below = below and ID_TITLE.fullmatch(tidy(below[0].cells[0]) or "id")
        if is_comment(row) or (starts_below and not ID_TITLE.fullmatch(tidy(row.cells[0]))):
            continue
        if filled_width(row.cells) >= width or (below and lacks_corner(sheet, row, below, ())):
            return row
    return head[0]


def read_columns(
    sheet: Sheet, head: list[SheetRow], header: SheetRow | None, start: int = 0
) -> TextColumns:
    """The columns under `header`, or without a header those from the row numbered `start`."""
    start = header.number + 1 if header else start
    below = [row for row in head if row.number >= start]
    if header is None:
        titles = [""] * max(filled_width(row.cells) for row in below)
    elif not below:
        raise InputError(f"It has nothing under the header in {sheet.unit} {header.number}.")
    else:
        titles = [""] * lacks_corner(sheet, header, below, ()) + titles_in(sheet, header)
    rows = [with_width(sheet, row, len(titles)) for row in sheet.rows() if row.number >= start]
    cells = [[tidy(row.cells[j]) for row in rows] for j in range(len(titles))]
    return TextColumns(titles, cells, [f"{sheet.unit} {row.number}" for row in rows])


def find_title(titles: Collection[str], wanted: str, what: str) -> str:
    """The title that the user means by `wanted`, whose case may differ."""
    wanted = tidy(wanted)
    found = [title for title in titles if title == wanted]
    found = found or [title for title in titles if title.casefold() == wanted.casefold()]
    if len(found) != 1:
        offered = ", ".join(repr(title) for title in list(titles)[:40] if title)
        problem = "several columns" if found else "no column"
        raise InputError(f"{what} has {problem} called {wanted!r}. Its columns are {offered}.")
    return found[0]
