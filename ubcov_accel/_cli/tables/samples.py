"""What is known of the samples, such as their age or group, as numbers and categories."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..._backend.checks import import_extra
from ..._backend.errors import InputError
from .files import naming_file
from .flags import ReadingOptions
from .names import ID_TITLE, lookalikes
from .numbers import MISSING, is_number, parse_numbers, read_two_ways, two_ways_error
from .table import Factors, as_names, refuse_uncalculated
from .text_columns import find_title

if TYPE_CHECKING:
    import pandas as pd

# "None" marks a missing number, but in a column of categories it is more likely a level.
_GAPS = {*MISSING, "nat"} - {"none", "filtered"}
# A column of cells such as <0.5 or 12% is not one of categories.
_QUANTITY = re.compile(r"[<>≤≥~]? ?[-−]?\d[\d.,]* ?%?")
_NUMBERED_GROUPS = re.compile(
    r"(?i)(batch|plate|site|cent(er|re)|lane|run|cohort|group|cluster|cage|litter)[ _.]?(id|no)?"
)


@dataclass(frozen=True)
class SampleTable:
    """A table with a row for each of the data's samples. A column is checked when it is used."""

    source: str  # the file, for messages
    cells: Mapping[str, Sequence[object]]
    positions: list[int]  # of the data's samples in each column of `cells`
    names: list[str]
    place_of: Callable[[int], str]
    options: ReadingOptions
    categorical: Factors = field(default_factory=dict)
    decimal_mark: str | None = "."  # None if the file leaves it in doubt

    @property
    def columns(self) -> list[str]:
        """The titles of the columns."""
        return list(self.cells)

    def take(self, chosen: Sequence[int]) -> "SampleTable":
        """Only the `chosen` samples."""
        positions, names = [self.positions[i] for i in chosen], [self.names[i] for i in chosen]
        return replace(self, positions=positions, names=names)

    def frame(self, titles: Sequence[str] | None = None) -> "pd.DataFrame":
        """These columns, or else all that vary and are not identifiers. Gaps are NaN.

        A column is float64 if it holds numbers, and categorical otherwise.
        """
        columns = {}
        with naming_file(self.source, self.options) as options:
            for title in map(self._title, titles or ()):
                columns[title] = self._column(title, options)
            for title in self.columns if titles is None else ():
                try:
                    if self._is_trait(title):
                        columns[title] = self._column(title, options)
                except InputError as error:
                    options.note(f"The column {title!r} was not used. {error}")
        return import_extra("pandas", "cli").DataFrame(columns, index=self.names)

    def groups(self, title: str) -> "pd.Series":
        """One column as categories, even if it holds numbers."""
        with naming_file(self.source, self.options):
            title = self._title(title)
            groups = self._categories(title)
        return import_extra("pandas", "cli").Series(groups, self.names, name=title)

    def text(self, title: str) -> list[str]:
        """One column as it is written, with "" for the gaps."""
        cells = as_names(np.asarray(self.cells[self._title(title)], object)[self.positions])
        refuse_uncalculated(cells, lambda i: self._place(i, title))
        return ["" if cell.lower() in _GAPS else cell for cell in cells]

    def _title(self, wanted: str) -> str:
        return find_title(self.cells, wanted, "The table of samples")

    def _place(self, i: int, title: str) -> str:
        return f"{self.place_of(self.positions[i])}, under {title!r},"

    def _is_declared(self, title: str) -> bool:
        return title in map(self._title, self.options.categorical)

    def _is_trait(self, title: str) -> bool:
        cells = [cell for cell in self.text(title) if cell]
        levels = len(set(cells))
        names = ID_TITLE.fullmatch(title) or 2 * sum(map(is_number, cells)) <= len(cells)
        return levels > 1 and not (names and levels > max(2, len(cells) / 2))

    def _column(
        self, title: str, options: ReadingOptions
    ) -> "NDArray[np.float64] | pd.Categorical":
        cells = self.text(title)
        filled = [cell for cell in cells if cell]
        numbers = sum(bool(_QUANTITY.fullmatch(cell)) or is_number(cell) for cell in filled)
        if title in self.categorical or self._is_declared(title) or 2 * numbers < len(filled):
            return self._categories(title)
        values, faulty, grouped = parse_numbers(cells, self.decimal_mark or ".", grouping=True)
        for i in np.flatnonzero(faulty | np.isinf(values))[:1].tolist():
            raise InputError(
                f"{cells[i]!r} in {self._place(i, title)} is not a number, as the others are. "
                f"Correct it, empty it if it is missing, or pass --categorical {title!r}."
            )
        # As in the data, a lone 1,234 may be a slip.
        is_lone = grouped & (grouped.sum() == 1)
        doubtful = read_two_ways(cells) & (is_lone | (self.decimal_mark is None))
        for i in np.flatnonzero(doubtful)[:1].tolist():
            raise two_ways_error(cells[i], self._place(i, title))
        if _NUMBERED_GROUPS.fullmatch(title) and len(set(filled)) > 2:
            options.note(
                f"{title!r} was read as a quantity. If its numbers name groups, pass "
                f"--categorical {title!r}."
            )
        return values

    def _categories(self, title: str) -> "pd.Categorical":
        cells = [re.sub(r"^(-?\d+)\.0$", r"\1", cell) for cell in self.text(title)]
        rank = {level: i for i, level in enumerate(self.categorical.get(title, ()))}
        levels = sorted(set(cells) - {""}, key=lambda x: (rank.get(x, len(rank)), _natural(x)))
        if (pair := lookalikes(levels)) and not self._is_declared(title):
            b, a = pair
            raise InputError(
                f"{b!r} in {self._place(cells.index(b), title)} and {a!r} look like one group "
                f"spelt in two ways. Spell them alike, or pass --categorical {title!r} if they "
                "are different."
            )
        values = [cell or None for cell in cells]
        return import_extra("pandas", "cli").Categorical(values, levels, ordered=bool(rank))


def _natural(name: str) -> list[int | str]:
    """A key by which batch 2 sorts before batch 10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]
