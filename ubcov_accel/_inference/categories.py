"""The categories of a variable that has one value for each sample."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inputs.row_variables import gaps
from .._partition.labels import encode_labels


def categorize(values: NDArray[Any]) -> tuple[list[Hashable], NDArray[np.intp]]:
    """The distinct values in sorted order, and each sample's index into them; -1 for a gap."""
    present, codes = ~gaps(values), np.full(len(values), -1)
    if not present.any():
        return [], codes
    names, codes[present], _ = encode_labels(values[present])
    return [int(x) if isinstance(x, float) and x.is_integer() else x for x in names], codes
