"""The n × 2K table from which all inference on rows is made."""

from typing import NamedTuple

from .._backend.arrays import Array


class RowTable(NamedTuple):
    """Each row's entries in each community, all (..., n, K)."""

    means: Array
    within: Array  # squares about `means`
    counts: Array
