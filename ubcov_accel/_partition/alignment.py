"""A partition aligned with the columns of some data, by their names or else by position."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from .._backend.errors import InputError
from .labels import Names, adds_names, match, must_match
from .numbering import check_numbering
from .partition import Labels, Partition, derived, from_either, naming, new_partition, renamed


def as_partition(
    partition: Labels, shape: Sequence[int | None], features: Names | None
) -> Partition:
    """The partition, or the labels that stand for it, aligned with data of this shape and names."""
    named = isinstance(features, tuple)
    if isinstance(partition, Mapping) and not named and 0 not in partition:
        raise InputError(
            "The labels are given by feature name, but the data have no names.",
            "Pass a data frame, or list the labels in the order of the columns.",
        )
    part = from_either(partition)
    if features is None and part is not partition and isinstance(part.features, tuple):
        check_numbering(part.features, "feature")
    if features and part.features and must_match(part.features, features):
        part = _reordered(part, match(part.features, features), features)
    if part.n_features != shape[-1]:
        transposed = len(shape) > 1 and shape[-2] == part.n_features
        raise InputError(
            f"There are labels for {part.n_features:,} features, but the data have {shape[-1]:,} "
            "columns. "
            + (
                "The number of rows matches: transpose the data, so that samples are in rows."
                if transposed
                else "Give one label for each column, or use Partition.from_sizes for sizes."
            )
        )
    if not adds_names(part.features, features):
        return part
    rename = partial(renamed, part, features=features)
    # The numbered copy is cached, so that the kernels' plans for it are built only once.
    return rename() if named else derived(part, "numbered", rename)


def _reordered(partition: Partition, positions: NDArray[np.intp], features: Names) -> Partition:
    codes = partition.codes[positions]
    named = partition.n_communities - partition.n_singletons
    codes[codes >= named] = np.arange(named, partition.n_communities)
    signs, names = partition.signs[positions], naming(partition, features=features)
    return new_partition(partition.sizes, codes, signs=signs, **names)
