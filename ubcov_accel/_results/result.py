"""The base of all results."""

import contextlib
from typing import TYPE_CHECKING

from .._backend.errors import UBError
from .table import Table

if TYPE_CHECKING:
    from pandas import DataFrame


class Result:
    """A result writes `summary`. Its data frame, its text and its display in a notebook follow."""

    def summary(self) -> Table:
        """The result as a table, with notes on how it was made."""
        raise NotImplementedError

    def to_frame(self) -> "DataFrame":
        """The default `summary` as a pandas DataFrame, at the same cost.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(30, 4))
        >>> ub.associate(X, [0, 0, 1, 1], np.arange(30)).to_frame().shape
        (2, 10)
        """
        return self.summary().to_frame()

    def _displayed(self) -> Table:
        """The table that a notebook shows, which must be quick to make."""
        return self.summary()

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str | None:
        # A batch or a traced result has no table. A notebook then falls back on the repr.
        with contextlib.suppress(UBError):
            return self._displayed()._repr_html_()
        return None
