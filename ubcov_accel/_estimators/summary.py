"""A fit as a table: in a terminal, in a notebook and as a data frame."""

import html
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, to_host
from .._backend.checks import import_extra
from .._matrix.packing import n_parameters, pairs
from .._partition.partition import Partition
from .entries import Chosen

if TYPE_CHECKING:
    from pandas import DataFrame

_SHOWN_ROWS = 80

DETECTED_NOTE = (
    "The communities were detected from data. If that used these same rows, intervals and p-values "
    "are optimistic: detect on one part of split_rows(X) and fit on the other."
)
REGULARISED_NOTE = "No standard errors: the estimates are regularised, so intervals would not hold."

Positions = tuple[NDArray[np.intp], NDArray[np.intp]]


def positions(K: int, at: Chosen | None = None) -> Positions:
    """The two communities of each entry of θ. The second is -1 for an a."""
    rows, columns = pairs(K) if at is None else (at.first, at.second)
    return np.append(np.arange(K), rows), np.append(np.full(K, -1), columns)


class Summary:
    """One row for each parameter, in the order of θ. It prints as a table, shortened if long.

    Attributes
    ----------
    columns : dict of NumPy arrays of shape (q,)
        parameter ("a" or "b"), community_1, community_2 and estimate. A plain fit adds stderr,
        lower, upper, p_value, q_value (if `fdr` was given) and sign.
    title : str
    notes : list of str
        How the intervals and tests were made, and what limits them.

    Examples
    --------
    >>> S = ub.UBMatrix([1.0], [[2.0]], ["x"] * 3).to_dense()
    >>> print(ub.fit_covariance(S, ["x"] * 3, n=101).summary())
    Uniform-block covariance, n = 101, p = 3, K = 1
    parameter  community_1  community_2  estimate  stderr   lower   upper   p_value  sign
    a          x            x              1.0000  0.1000  0.8040  1.1960         0     +
    b          x            x              2.0000  0.3317  1.3500  2.6500  ...
    """

    columns: dict[str, NDArray[Any]]
    title: str
    notes: list[str]

    def __init__(
        self,
        partition: Partition,
        title: str,
        values: dict[str, Array],
        notes: Iterable[str],
        rows: Positions | None = None,
    ) -> None:
        names = np.fromiter(partition.names, dtype=object, count=partition.n_communities)
        first, second = rows or positions(partition.n_communities)
        self.title, self.notes = title[0].upper() + title[1:], list(notes)
        self.columns = {
            "parameter": np.where(second < 0, "a", "b"),
            "community_1": names[first],
            "community_2": names[np.where(second < 0, first, second)],
            **{name: to_host(column) for name, column in values.items()},
        }

    def to_frame(self) -> "DataFrame":
        """The whole table as a pandas DataFrame. O(q).

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(9, 4))
        >>> ub.fit(X, [0, 0, 1, 1]).summary().to_frame().shape
        (5, 9)
        """
        return import_extra("pandas", "cli").DataFrame(self.columns)

    def sign_table(self) -> NDArray[np.str_]:
        """The paper's table for B, shape (K, K): "+" or "-" where b ≠ 0 is significant, else "0".

        Examples
        --------
        >>> S = ub.UBMatrix([1.0, 1.0], [[2.0, -1.0], [-1.0, 2.0]], [0, 0, 1, 1]).to_dense()
        >>> ub.fit_covariance(S, [0, 0, 1, 1], n=100).summary().sign_table().tolist()
        [['+', '-'], ['-', '+']]
        """
        if "sign" not in self.columns:
            raise ValueError("A regularised fit has no tests. Use fit for significance.")
        K = int((self.columns["parameter"] == "a").sum())
        if len(self.columns["sign"]) < n_parameters(K):
            raise ValueError("This table leaves out some links. Use its sign column.")
        rows, columns = pairs(K)
        table = np.empty((K, K), dtype="U1")
        table[rows, columns] = table[columns, rows] = self.columns["sign"][K:]
        return table

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        """The header and the rows to show, and the notes below them."""
        q, half = len(self.columns["parameter"]), _SHOWN_ROWS // 4
        shown = range(q) if q <= _SHOWN_ROWS else [*range(half), *range(q - half, q)]
        rows = [[_format(name, values[i]) for name, values in self.columns.items()] for i in shown]
        if q <= _SHOWN_ROWS:
            return [list(self.columns), *rows], self.notes
        rows.insert(half, ["..."] * len(self.columns))
        return [list(self.columns), *rows], [f"{2 * half} of {q:,} rows shown.", *self.notes]

    def __repr__(self) -> str:
        cells, notes = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        line = "  ".join(f"{{:{'<' if i < 3 else '>'}{width}}}" for i, width in enumerate(widths))
        return "\n".join([self.title, *(line.format(*row) for row in cells), *notes])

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


def _format(column: str, value: object) -> str:
    if column in ("p_value", "q_value"):
        return f"{value:.3g}"
    if isinstance(value, np.floating):
        return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"
    return str(value)
