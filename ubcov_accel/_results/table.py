"""Results as tables: in a terminal, in a notebook and as a data frame."""

import html
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._backend.checks import import_extra

if TYPE_CHECKING:
    from pandas import DataFrame

_SHOWN_ROWS = 80


class Table:
    """Named columns with a title and notes. It prints as a table, shortened if long.

    Attributes
    ----------
    columns : dict of NumPy vectors
    title : str
    notes : list of str
        How the numbers were made, and what limits them.
    cautions : dict of str
        Those of the notes that warn, by their kind: "detected", "too narrow", "unchecked",
        "uncorrected", "rare values", "dependent", "dominated", "opposed", "indefinite", "left out",
        "small group", "few clusters", "skewed", "few rows", "unequal variances" or "rough factors".

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(20, 4))
    >>> ub.associate(X, [0, 0, 1, 1], {"age": range(20)}).summary().columns["trait"].tolist()
    ['age', 'age']
    """

    columns: dict[str, NDArray[Any]]
    title: str
    notes: list[str]
    cautions: dict[str, str]

    def __init__(
        self,
        title: str,
        columns: Mapping[str, NDArray[Any]],
        notes: Iterable[str] = (),
        cautions: Mapping[str, str] | None = None,
    ) -> None:
        self.title, self.columns = title[0].upper() + title[1:], dict(columns)
        self.cautions = dict(cautions or {})
        self.notes = [*notes, *self.cautions.values()]

    def summary(self) -> "Table":
        """The table itself, so that it serves wherever a result does.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(50, 9))
        >>> list(ub.detection_curve(X).summary().columns)
        ['communities', 'gain', 'stability', 'score']
        """
        return self

    def to_frame(self) -> "DataFrame":
        """The whole table as a pandas DataFrame.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(9, 4))
        >>> ub.fit(X, [0, 0, 1, 1]).summary().to_frame().shape
        (5, 9)
        """
        return import_extra("pandas", "cli").DataFrame(self.columns)

    def _cell(self, column: str, row: int) -> str:
        value = self.columns[column][row]
        if not isinstance(value, np.floating):
            return str(value)
        if np.isnan(value):
            return ""
        if column.endswith(("p_value", "q_value")):
            return f"{value:.3g}"
        return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"

    def _shown(self, length: int) -> tuple[list[int | None], str]:
        """The rows that stand for a long table, with None for a gap, and words for the choice."""
        half = _SHOWN_ROWS // 4
        return [*range(half), None, *range(length - half, length)], ""

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        """The header and the rows to show, and the notes below them."""
        length, notes = len(next(iter(self.columns.values()))), self.notes
        shown: Iterable[int | None] = range(length)
        if length > _SHOWN_ROWS:
            shown, which = self._shown(length)
            notes = [f"{_SHOWN_ROWS // 2} of {length:,} rows shown{which}.", *notes]
        rows = [["..." if i is None else self._cell(x, i) for x in self.columns] for i in shown]
        return [list(self.columns), *rows], notes

    def __repr__(self) -> str:
        cells, notes = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        sides = [">" if x.dtype.kind in "fiu" else "<" for x in self.columns.values()]
        line = "  ".join(f"{{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
        return "\n".join([self.title, *(line.format(*row).rstrip() for row in cells), *notes])

    def _repr_html_(self) -> str:
        (header, *rows), notes = self._cells()

        def line(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in cells) + "</tr>"

        return (
            f"<table><caption>{html.escape(self.title)}</caption>"
            f"<thead>{line(header, 'th')}</thead>"
            f"<tbody>{''.join(line(row, 'td') for row in rows)}</tbody></table>"
            + "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        )


class Findings(Table):
    """A table of tests. If it is long, the rows with the smallest p-values are printed."""

    def _shown(self, length: int) -> tuple[list[int | None], str]:
        keys = [self.columns[x] for x in ("p_value", "adjusted_p_value") if x in self.columns]
        return np.lexsort(keys)[: _SHOWN_ROWS // 2].tolist(), ": those with the smallest p-values"


def name_column(names: Iterable[object]) -> NDArray[np.object_]:
    """Names as a vector. They keep their types, and a tuple stays one name."""
    return np.fromiter(names, dtype=object)
