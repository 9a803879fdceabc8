"""The table of a fit's parameters."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, to_host
from .._backend.errors import InputError
from .._matrix.packing import n_parameters, pairs
from .._partition.partition import Partition
from .._results.table import Table, name_column
from .entries import ALL, Entries

DETECTED_NOTE = (
    "The communities were detected from data. If that used these same rows, intervals and p-values "
    "are optimistic: detect on one part of split_rows(X) and fit on the other."
)
REGULARISED_NOTE = "No standard errors: the estimates are regularised, so intervals would not hold."

Positions = tuple[NDArray[np.intp], NDArray[np.intp]]


def positions(K: int, at: Entries = ALL) -> Positions:
    """The two communities of each entry of θ. The second is -1 for an a."""
    rows, columns = at.positions(K)
    return np.append(np.arange(K), rows), np.append(np.full(K, -1), columns)


def parameter_names(partition: Partition, rows: Positions) -> dict[str, NDArray[Any]]:
    """The three columns that say which parameter each row is."""
    names, (first, second) = name_column(partition.names), rows
    return {
        "parameter": np.where(second < 0, "a", "b"),
        "community_1": names[first],
        "community_2": names[np.where(second < 0, first, second)],
    }


def detected_caution(partition: Partition) -> dict[str, str]:
    """The caution, if any, that the partition itself calls for."""
    return {"detected": DETECTED_NOTE} if partition.detected else {}


class Summary(Table):
    """A `Table` with one row for each parameter, in the order of θ.

    Its columns are parameter ("a" or "b"), community_1, community_2 and estimate. A plain fit adds
    stderr, lower, upper, p_value, q_value (if `fdr` was given) and sign. The tests of a are not
    printed, because nobody supposes that a variance is 0.

    Examples
    --------
    >>> S = ub.UBMatrix([1.0], [[2.0]], ["x"] * 3).to_dense()
    >>> print(ub.fit_covariance(S, ["x"] * 3, n=101).summary())
    Uniform-block covariance, n = 101, p = 3, K = 1
    parameter  community_1  community_2  estimate  stderr   lower   upper   p_value  sign
    a          x            x              1.0000  0.1000  0.8040  1.1960
    b          x            x              2.0000  0.3317  1.3500  2.6500  ...
    """

    def __init__(
        self,
        partition: Partition,
        title: str,
        values: Mapping[str, Array],
        notes: Iterable[str],
        rows: Positions | None = None,
        cautions: Mapping[str, str] | None = None,
    ) -> None:
        names = parameter_names(partition, rows or positions(partition.n_communities))
        numbers = {name: to_host(column) for name, column in values.items()}
        super().__init__(title, names | numbers, notes, cautions)

    def sign_table(self) -> NDArray[np.str_]:
        """The paper's table for B, shape (K, K): "+" or "-" where b ≠ 0 is significant, else "0".

        Examples
        --------
        >>> S = ub.UBMatrix([1.0, 1.0], [[2.0, -1.0], [-1.0, 2.0]], [0, 0, 1, 1]).to_dense()
        >>> ub.fit_covariance(S, [0, 0, 1, 1], n=100).summary().sign_table().tolist()
        [['+', '-'], ['-', '+']]
        """
        if "sign" not in self.columns:
            raise InputError("A regularised fit has no tests.", "Use fit for significance.")
        K = int((self.columns["parameter"] == "a").sum())
        if len(self.columns["sign"]) < n_parameters(K):
            raise InputError("This table leaves out some links.", "Use its sign column.")
        rows, columns = pairs(K)
        table = np.empty((K, K), dtype="U1")
        table[rows, columns] = table[columns, rows] = self.columns["sign"][K:]
        return table

    def _cell(self, column: str, row: int) -> str:
        is_test = column in ("p_value", "q_value", "sign")
        return (
            "" if is_test and self.columns["parameter"][row] == "a" else super()._cell(column, row)
        )
