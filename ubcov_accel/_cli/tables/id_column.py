"""Find the columns of the data and of the samples file by which the samples are matched."""

import re

from ..._backend.errors import InputError, some
from .columns import column_with
from .flags import ReadingOptions
from .names import ID_TITLE, match_names, sample_key
from .table import AxisSelection, NumericTable
from .text_columns import TextColumns

Rows = list[int | None]

# What R, pandas, readr and people call a column that merely counts the rows.
_COUNTER = re.compile(r"(?i)|x|v1|#|index|unnamed: \d+|\.\.\.1|row.*|no\.?|nr\.?|number")
_SAMPLE = re.compile(r"(?i)samples?[ _.-]?(ids?|names?)?")
_SUBJECT = re.compile(
    r"(?i)(mouse|mice|rat|donor|specimen|plant|strain)[ _.-]?(no\.?|nr\.?|number)?"
)
_NEARLY_ALL = 0.8
_NUMBERS, _NAMES, _CERTAIN = range(3)  # how clearly a column is the one that names the samples


def data_column(table: NumericTable, listed: set[str], file: TextColumns) -> tuple[int | None, int]:
    """The data's column that has most of the `listed` keys, and how many it has.

    A row counter gives way to a column whose names the file has in more than a counter of its own.
    """
    best, hits = column_with(table, listed, sample_key)
    if best is None or best < 0 or not table.header:
        return best, hits
    if is_counter(table.header[best], table.text[best]):
        columns = (x for x in zip(file.titles, file.cells, strict=True) if not is_counter(*x))
        named = listed & {sample_key(cell) for _, cells in columns for cell in cells}
        other, shared = column_with(table, named, sample_key, but=best)
        if 2 * shared > hits:
            return other, hits
    return best, hits


def id_column(
    samples: AxisSelection, table: TextColumns, among: list[int], file: str, options: ReadingOptions
) -> tuple[int, Rows]:
    """The column `among` these that has most of the samples' names, and the row of each in it.

    If another column fits as well and gives other rows, the titles must tell which is meant.
    """
    names = samples.names or []
    found = {j: _rows_in(table.cells[j], names) for j in among}
    hits = {j: len(set(rows) - {None}) for j, rows in found.items()}
    standing = {j: _standing(table.titles[j], table.cells[j], samples.title) for j in among}

    def merit(j: int) -> tuple[int, int]:
        # A column of ages may hold some of the numbers that name the samples.
        counts = standing[j] > _NUMBERS or j == 0 or hits[j] == len(table.places)
        return hits[j] * counts, standing[j]

    best = max(found, key=merit)
    if merit(best)[0] < 2:
        turned = len(set(names).intersection(table.titles)) > 1
        raise InputError(
            f"Its samples are {some(names)}, but no column of {file} has these names; the first "
            f"has {some(table.cells[0])}. "
            + (
                "Transpose that file, to one row for each sample."
                if turned
                else "Spell them alike."
            )
        )
    are_counted = samples.title is not None and is_counter(samples.title, names)

    def is_rival(j: int) -> bool:
        if not _counts_rows(table.cells[best]):
            return hits[j] >= hits[best]
        # A row counter holds every small number, so having more of the names proves little.
        is_named = standing[j] > standing[best] and not are_counted
        return hits[j] >= (2 if is_named else _NEARLY_ALL * hits[best])

    for j in filter(is_rival, among):
        pairs = zip(names, found[best], found[j], strict=True)
        differ = [(name, a, b) for name, a, b in pairs if a is not None and b not in (a, None)]
        if not differ or standing[j] < standing[best] == _CERTAIN:
            continue
        first, second = (repr(table.titles[k] or f"column {k + 1}") for k in (best, j))
        # Where the data's rows are merely counted too, a counter is as likely as a column of names.
        if standing[j] >= standing[best] or (are_counted and _counts_rows(table.cells[j])):
            name, a, b = differ[0]
            raise InputError(
                f"Two columns of {file} could name its samples. By {first}, sample {name!r} is in "
                f"{table.places[a]}; by {second}, it is in {table.places[b or 0]}. Delete the "
                "wrong one."
            )
        options.note(
            f"The samples were matched with {first} in {file}, but {second} has their names too, "
            "in another order. If that is the right column, delete the other."
        )
    return best, found[best]


def _rows_in(cells: list[str], names: list[str]) -> Rows:
    found = match_names(names, cells, sample_key)
    return [row if name else None for name, row in zip(names, found, strict=True)]


def _standing(title: str, cells: list[str], in_data: str | None) -> int:
    """What a column's title says of it. `in_data` is the title of the data's own names."""
    if is_counter(title, cells):
        return _NUMBERS
    if _SAMPLE.fullmatch(title) or (title and title.casefold() == (in_data or "").casefold()):
        return _CERTAIN
    is_titled = ID_TITLE.fullmatch(title) or _SUBJECT.fullmatch(title)
    return _NAMES if is_titled or not cells[0].removesuffix(".0").isdigit() else _NUMBERS


def is_counter(title: str, cells: list[str]) -> bool:
    """Whether a column merely numbers the rows, as R and pandas do."""
    return bool(_COUNTER.fullmatch(title)) and _counts_rows(cells)


def _counts_rows(cells: list[str]) -> bool:
    cells = [cell.removesuffix(".0") for cell in cells]
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))
