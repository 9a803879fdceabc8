"""Turn users' labels into integer codes, and match features by name."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import is_array, is_masked_array, to_host
from .._backend.checks import converting
from .._backend.errors import InputError, InputTypeError, some
from .._containers.adapters import is_container, names_of, select_along, shape_of
from .numbering import check_numbering

Names = tuple[Hashable, ...] | range

UNASSIGNED = "unassigned"
"""The label of features in no community, in detection and in the command's files."""


def axis_names(axis: Any) -> Names | None:
    """The entries of a pandas index or a list of names; a range if they count 0, 1, 2, ..."""
    if axis is None or callable(axis):
        return None
    if (getattr(axis, "start", None), getattr(axis, "step", None)) == (0, 1):
        return range(len(axis))
    names = tuple(axis.tolist() if hasattr(axis, "tolist") else axis)
    if not all(isinstance(name, Hashable) for name in names[:1]):  # Arrow's columns are the data
        raise InputTypeError(
            "This kind of table is not supported.", "Convert it with .to_pandas()."
        )
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise InputError(f"Feature names are repeated: {some(repeated)}.", "Make them unique.")
    return range_if_numbered(names)


def feature_names(x: object, axis: int = -1) -> Names | None:
    """The names along an axis of a data frame or another container; None for a bare array."""
    return axis_names(names_of(x, axis))


def sample_names(x: object) -> Names | None:
    """The names of the rows of a container, which may repeat; a range if they count from 0."""
    return None if (names := names_of(x, -2)) is None else range_if_numbered(tuple(names.tolist()))


def range_if_numbered(names: Names) -> Names:
    """`names`, as a range if they count 0, 1, 2, ..."""
    counting = range(len(names))
    return counting if names[:1] == (0,) and names == tuple(counting) else names


def _are_positions(names: Names) -> bool:
    return isinstance(names, range) or (0 in names and set(names) == set(range(len(names))))


def must_match(first: Names | None, second: Names | None) -> bool:
    """Whether two lists of features must be matched by name, because their names differ.

    pandas numbers unnamed columns 0, 1, 2, ... Those numbers count as names only if the other list
    holds the same numbers in another order. It is refused if it holds all but a few of them.
    """
    if first is None or second is None or first == second:
        return False
    if isinstance(first, range) or isinstance(second, range):
        if len(first) != len(second):
            return False
        if _are_positions(names := second if isinstance(first, range) else first):
            return True
        check_numbering(names, "feature")
        return False
    return True


def adds_names(first: Names | None, second: Names | None) -> bool:
    """Whether `second` has names where `first` has only numbers, or `first` alone is None."""
    if first is None:
        return second is not None
    return isinstance(first, range) and isinstance(second, tuple)


def match(known: Sequence[Hashable], wanted: Sequence[Hashable]) -> NDArray[np.intp]:
    """The position in `known` (the labels' features) of each of `wanted` (the data's)."""
    position = {name: i for i, name in enumerate(known)}
    if absent := [name for name in wanted if name not in position]:
        raise InputError(
            f"These features of the data have no label: {some(absent)}. Labels are matched by "
            "name: label them, drop them, or pass a plain list to match by position."
        )
    if len(wanted) != len(known):
        present = set(wanted)
        raise InputError(
            "These labelled features are not in the data: "
            f"{some([name for name in known if name not in present])}.",
            "Drop their labels.",
        )
    return np.array([position[name] for name in wanted], dtype=np.intp)


def in_order(x: Any, known: Names | None, axis: int = -1) -> Any:
    """A container reordered to the names `known`, along `axis` if it is 2-D. Arrays pass as is."""
    if known is None or not is_container(x):
        return x
    axis = axis if axis == -1 or len(shape_of(x)) > 1 else -1
    if (names := feature_names(x, axis)) is None or not must_match(known, names):
        return x
    return select_along(x, np.argsort(match(known, names)), axis)


def square_by_name(S: Any) -> tuple[Any, Names | None]:
    """A square container with its rows in the order of its columns, and its features' names."""
    columns, rows = feature_names(S), feature_names(S, -2)
    if columns and rows and rows != columns and set(rows) == set(columns):
        return select_along(S, match(rows, columns), -2), columns
    unnamed = not isinstance(columns, tuple) and isinstance(rows, tuple)
    return S, rows if unnamed and rows and len(rows) == shape_of(S)[-1] else columns


def encode_labels(labels: Any) -> tuple[list[Any], NDArray[np.integer[Any]], Names | None]:
    """The distinct labels in sorted order, each feature's index into them, and feature names."""
    if isinstance(labels, Mapping):
        features, labels = axis_names(labels.keys()), list(labels.values())
    elif is_container(labels) and len(shape_of(labels)) > 1:
        raise InputError(
            "labels must hold one label for each feature, not a table.",
            "Pass its column of labels, indexed by the names: "
            'labels.set_index("feature")["community"]. Or check the order of the arguments.',
        )
    else:
        features = feature_names(labels)
    categorical = getattr(labels, "cat", labels)
    categories = getattr(categorical, "categories", None)
    values = _as_vector(labels if categories is None else categorical.codes)
    if is_masked_array(labels):
        _refuse_missing(np.ma.getmaskarray(labels), features)
    if categories is not None:
        _refuse_missing(values < 0, features)
    elif values.dtype.kind == "f":
        _refuse_missing(np.isnan(values), features)

    distinct, codes = _distinct(values)
    if categories is not None:
        distinct = np.asarray(categories)[distinct].tolist()
    if gaps := [i for i, label in enumerate(distinct) if _is_missing(label)]:
        _refuse_missing(np.isin(codes, gaps), features)
    # Numbers sort before text, so that [1, 2, "grey"] has an order too.
    with converting("labels", "numbers or text"):
        order = sorted(
            range(len(distinct)), key=lambda i: (isinstance(distinct[i], str), distinct[i])
        )
    if order != list(range(len(order))):
        codes = np.argsort(order).astype(np.int32)[codes]
    if isinstance(features, tuple) and _are_positions(features):  # such as a sorted Series
        codes, features = codes[np.argsort(np.array(features))], range(len(features))
    return [distinct[i] for i in order], codes, features


def _as_vector(labels: Any) -> NDArray[Any]:
    # As objects, a list that mixes numbers, text and NaN is not turned into text.
    plain = isinstance(labels, list | tuple)
    values = to_host(labels) if is_array(labels) else np.asarray(labels, object if plain else None)
    if values.ndim and values.size and (values.ndim > 1 or isinstance(values[0], list | set)):
        raise InputError(
            "labels must hold one label for each feature, not a table or lists of members.",
            "Turn sets of features into pd.concat(pd.Series(name, list(members)) for name, members "
            "in sets.items()). A feature can be in only one community: those that are in several "
            "sets will then be named, for you to choose.",
        )
    if values.ndim != 1 or values.size == 0:
        raise InputError(
            "The partition must be a Partition or one label for each feature, but it is a "
            f"{type(labels).__name__} of shape {values.shape}.",
            "Check the order of the arguments.",
        )
    return np.asarray(values)


def _distinct(values: NDArray[Any]) -> tuple[list[Any], NDArray[np.integer[Any]]]:
    if values.dtype.kind in "iu":
        low, high = int(values.min()), int(values.max())
        if high - low <= 2 * values.size and high < 2**63:  # a look-up table beats a sort
            shifted = values.astype(np.intp, copy=False) - low
            present = np.bincount(shifted) > 0
            table = np.cumsum(present, dtype=np.int32) - 1
            return (np.flatnonzero(present) + low).tolist(), table[shifted]
    if values.dtype.kind in "iufb":
        distinct, codes = np.unique(values, return_inverse=True)
        return distinct.tolist(), codes
    items = values.tolist()
    seen = {label: i for i, label in enumerate(dict.fromkeys(items))}
    codes = np.fromiter(map(seen.__getitem__, items), np.int32, len(items))
    return [x.item() if isinstance(x, np.generic) else x for x in seen], codes


def _is_missing(label: Any) -> bool:
    # pandas' NA is not even unequal to itself: the comparison gives NA again.
    return label is None or (label == label) is not True or label == ""


def _refuse_missing(missing: NDArray[np.bool_], features: Names | None) -> None:
    if missing.any():
        where = [features[j] if features else j for j in np.flatnonzero(missing).tolist()]
        raise InputError(
            f"These features have a missing label: {some(where)}. NaN and None cannot be labels, "
            "even of singletons.",
            'Fill the gaps, as labels.fillna("grey") does, and pass '
            'Partition.from_labels(labels, singleton="grey").',
        )
