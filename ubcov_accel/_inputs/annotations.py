"""Labels and variables that are named from X's own annotations, such as AnnData's var and obs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._backend.errors import InputError, some, warn
from .._containers.adapters import annotations_of, is_container, names_of, shape_of
from .._partition.alignment import as_partition
from .._partition.labels import Names, feature_names
from .._partition.partition import Labels, Partition, new_partition


class NoPartition:
    """Stands for the partition where the communities are yet to be found."""


NO_PARTITION = NoPartition()


def from_rows(X: object, value: Any, argument: str) -> Any:
    """The columns of `obs` that `value` names, as "age" or ["age", "sex"]; else `value` itself."""
    if isinstance(value, str):
        return _look_up(X, [value], -2, argument)[value]
    if isinstance(value, list | tuple) and value and all(isinstance(x, str) for x in value):
        table = annotations_of(X, -2)
        # A list with a text for each row holds the values themselves.
        if table is not None and (len(value) != len(table) or set(value) <= set(table.columns)):
            return _look_up(X, list(value), -2, argument)
    return value


def partition_for(
    labels: Labels | NoPartition, X: object, shape: Sequence[int | None], features: Names | None
) -> Partition:
    """The partition for the columns of X, which has this shape and these names.

    `labels` may name a column of `var`. With `NO_PARTITION` all features form one community, which
    serves to name a bad feature.
    """
    if isinstance(labels, NoPartition):
        return new_partition(np.array([shape[-1]]), features=features)
    if isinstance(labels, str):
        labels = _look_up(X, [labels], -1, "partition")[labels]
    try:
        partition = as_partition(labels, shape, features)
    except ValueError:
        _refuse_transposed(labels, X, features)
        raise
    unnamed = not isinstance(features, tuple)
    if unnamed and isinstance(partition.features, tuple) and is_container(labels):
        warn(
            f"The labels name their features ({some(partition.features)}) but the data do not, so "
            "they are paired by position. Pass data with names, such as a data frame or the whole "
            "AnnData object. If the order is right, pass labels.to_numpy()."
        )
    return partition


def _look_up(X: object, names: list[str], axis: int, argument: str) -> Any:
    home, each = ("var", "feature") if axis == -1 else ("obs", "sample")
    if (table := annotations_of(X, axis)) is None:
        raise InputError(
            f"{{argument}} is the text {names[0]!r}, but only AnnData's {home} and xarray's "
            "coordinates have columns to name.",
            f"Pass the values themselves, one for each {each}.",
            fault="unknown annotation",
            argument=argument,
        )
    if absent := [name for name in names if name not in table.columns]:
        raise InputError(
            f"{{argument}} names {some(absent)}, which X does not record for each {each}.",
            f"It has: {some(list(table.columns)) or 'nothing'}.",
            fault="unknown annotation",
            argument=argument,
        )
    return table[names]


def _refuse_transposed(labels: Labels, X: object, features: Names | None) -> None:
    """Refuse data whose rows, and not their columns, have the names of the labelled features."""
    if isinstance(labels, Partition | Mapping):
        named = labels.features if isinstance(labels, Partition) else tuple(labels)
    else:
        named = feature_names(labels)
    if isinstance(named, tuple) and len(shape_of(X)) > 1 and (rows := names_of(X, -2)) is not None:
        in_rows, in_columns = (len(set(named).intersection(x)) for x in (rows, features or ()))
        if in_rows > max(in_columns, len(named) / 2):
            raise InputError(
                "The labelled features are the rows of {argument}, not its columns.",
                "Transpose it with X.T, so that samples are in rows.",
                fault="transposed",
                argument="X",
            ) from None
