"""What the tests of links read: the rows' table by column, and the units that are independent."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, cast, namespace, take
from .._backend.row_tiles import TILE_ELEMENTS, add_up, slices
from .._estimators.entries import Entries
from .._estimators.pair_sweep import by_column
from .._estimators.sandwich import Terms, expanded_squares
from .._estimators.thresholded import checked_variances
from .._inputs.dataset import Dataset
from .._partition.basis import sizes, to_means
from .._statistics.missing import available_rows
from .._statistics.reduction import reduce_dataset
from .._statistics.statistics import scores_of


class Columns(NamedTuple):
    """A `RowTable` with a row for each community: (K, n), or (K, 1) where all samples are alike."""

    means: Array
    within: Array
    counts: Array


def read_columns(data: Dataset, by_row: bool) -> Columns:
    """The table of `data`. Without `by_row` or gaps, each row gets the mean of `within`.

    That takes one pass, and is enough for links unless they are divided by the features' variances.
    """
    if data.pairwise:
        return Columns(*map(by_column, available_rows(data)[2]))
    stats, _, rows, _ = reduce_dataset(data, keep_scores=True, by_row=by_row)
    varies = cast(checked_variances(stats)[1] > 0, stats._within.dtype)
    within = stats._within[None, :] / stats.n if rows is None else rows.within
    means, counts = (
        scores_of(stats) * to_means(varies, data.partition),
        sizes(data.partition, within),
    )
    return Columns(*map(by_column, (means, within, counts[None, :])))


class Units:
    """Clusters of rows, given by a code for each row, or else the single rows."""

    def __init__(self, codes: NDArray[np.intp] | None) -> None:
        self._order, self._classes = None, []
        if codes is not None and (lengths := np.bincount(codes)).max() > 1:
            # Clusters of one length then lie together, and form a batch of small tables.
            self._order = np.lexsort((codes, lengths[codes]))
            distinct, counts = np.unique_counts(lengths[lengths > 0])
            self._classes = list(zip(distinct.tolist(), counts.tolist(), strict=True))

    def sum_of_squares(self, terms: Terms, at: Entries) -> Array:
        """For each entry, the sum of the units' squared influences, by matrix products."""
        if self._order is None:
            return expanded_squares(terms, at)
        xp, start, total = namespace(like := terms[0][0]), 0, 0 * terms[0][0]
        terms = [(c, take(x, self._order, 0), take(y, self._order, 0)) for c, x, y in terms]
        for length, count in self._classes:
            for span in slices(count, TILE_ELEMENTS // math.prod(like.shape)):
                shape = (span.stop - span.start, length, -1)
                rows = slice(start, start := start + shape[0] * length)
                influences = add_up(
                    c * at.products(xp.reshape(x[rows, :], shape), xp.reshape(y[rows, :], shape))
                    for c, x, y in terms
                )
                total = total + xp.sum(influences * influences, axis=0)
        return total


def unit_rows(columns: Array) -> Array:
    """Each community's values (K, n) over their length, or zeros."""
    xp = namespace(columns)
    return columns / linalg.unit(xp.sqrt(xp.vecdot(columns, columns)))[:, None]
