"""Variables with one value for each row of X, such as covariates, groups and traits."""

from collections import Counter
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import is_masked_array, to_host
from .._backend.errors import InputError, some, warn
from .._partition.labels import Names, encode_labels, range_if_numbered
from .._partition.numbering import check_numbering, counts_in_runs
from .annotations import from_rows
from .source import Source

Variables = dict[Hashable, NDArray[Any]]
"""Host vectors by name: floats with NaN for gaps, or categories as objects with None for gaps.

Categories that have a declared order carry it in their dtype's metadata, which indexing keeps.
"""


def row_variables(table: Any, argument: str, source: Source) -> Variables:
    """The columns of an array, a frame, a Series or a mapping, in the order of the source's rows.

    Where both sides name their rows they are matched by name, and the table may have more rows.
    `table` may instead name columns of the source's own annotations, such as AnnData's `obs`.
    """
    table, variables = from_rows(source.container, table, argument), {}
    names: tuple[Hashable, ...] = ()
    for name, column in _columns(table, argument):
        if name in variables:
            raise _error(f"has two columns named {name!r}.", "Rename one.", argument)
        values = _values(column, name, argument)
        index = getattr(column, "index", None)
        if index is not None and not callable(index):
            names = tuple(index)
            values = values[_positions(names, source.samples, argument)]
        check_length(len(values), source.shape[-2], argument)
        variables[name] = values
    if len({len(values) for values in variables.values()}) != 1:
        cause = "has columns of different lengths." if variables else "has no columns."
        raise _error(cause, "Give one value for each sample.", argument)
    if _are_text(names) and not _are_text(source.samples):
        warn(
            f"The {argument} name their samples ({some(names)}) but the data do not, so they are "
            "paired by position. Pass data with names, such as a pandas frame or the whole AnnData "
            f"object. If the order is right, pass {argument}.reset_index(drop=True)."
        )
    return variables


def _are_text(names: Names | None) -> bool:
    return (
        names is not None
        and not isinstance(names, range)
        and any(isinstance(x, str) for x in names)
    )


def gaps(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Where one of the `Variables` has no value."""
    return np.array([x is None for x in values]) if values.dtype == object else np.isnan(values)


def row_labels(table: Any, argument: str, source: Source) -> NDArray[Any]:
    """`row_variables` for an argument that must be a single column."""
    values, *others = row_variables(table, argument, source).values()
    if others:
        cause = f"has {1 + len(others):,} columns."
        raise _error(cause, "Give one label for each sample.", argument, f"bad {argument}")
    return values


def categorize(values: NDArray[Any]) -> tuple[list[Hashable], NDArray[np.intp]]:
    """The distinct values, and each sample's index into them; -1 for a gap.

    They are in their declared order, or else sorted. The first is the reference.
    """
    present, codes = ~gaps(values), np.full(len(values), -1)
    if not present.any():
        return [], codes
    names, codes[present], _ = encode_labels(values[present])
    if values.dtype.metadata and (rank := values.dtype.metadata.get("rank")):
        order = np.argsort([rank[name] for name in names])
        names, codes[present] = [names[i] for i in order], np.argsort(order)[codes[present]]
    return [int(x) if isinstance(x, float) and x.is_integer() else x for x in names], codes


def check_length(length: int, n: int | None, argument: str) -> None:
    """Refuse a variable that has not one value for each of n rows. A stream's n may be unknown."""
    if n is not None and length != n:
        remedy = "Give one row for each sample, in their order."
        raise _error(f"has {length:,} rows, but the data have {n:,}.", remedy, argument)


def _error(cause: str, remedy: str, argument: str, fault: str = "bad variables") -> InputError:
    return InputError("{argument} " + cause, remedy, fault=fault, argument=argument)


def _columns(table: Any, argument: str) -> list[tuple[Hashable, Any]]:
    if isinstance(table, Mapping) or (hasattr(table, "columns") and hasattr(table, "items")):
        return list(table.items())
    if hasattr(table, "columns"):
        return [(name, table[name]) for name in table.columns]
    if hasattr(table, "to_pandas") and hasattr(table, "dims"):  # xarray, with its coordinates
        return _columns(table.to_pandas(), argument)
    if isinstance(table, list | tuple | range):
        table = np.asarray(table, dtype=object)  # which keeps numbers beside text as numbers
    ndim = len(getattr(table, "shape", ()))
    if ndim == 1:
        return [(getattr(table, "name", None) or 0, table)]
    if ndim != 2:
        remedy = "Pass an array of shape (n,) or (n, r), or a data frame."
        raise _error(f"is a {type(table).__name__} with {ndim} axes.", remedy, argument)
    return [(j, table[:, j]) for j in range(table.shape[1])]


def _values(column: Any, name: Hashable, argument: str) -> NDArray[Any]:
    kind = str(getattr(column, "dtype", "")).lower()
    values = np.asarray(column, object) if isinstance(column, list | tuple) else to_host(column)
    if values.ndim != 1 or values.dtype.kind in "cmM" or kind.startswith(("date", "duration")):
        cause = f"has a column {name!r} that is not one number or category for each sample."
        raise _error(cause, "Turn dates into numbers of days, or into text.", argument)
    masked = np.ma.getmaskarray(column) if is_masked_array(column) else False
    # Long ids would round to the same float, which would merge their clusters.
    are_ids = argument == "clusters" and values.dtype.kind in "iuO"
    categorical = are_ids or kind.startswith(("categor", "enum"))
    if values.dtype.kind in "fiub" and not categorical:
        return np.where(masked, np.nan, values if values.dtype.kind == "f" else values * 1.0)
    values = np.array([_or_none(x) for x in values], _with_order(column, kind))
    values[masked] = None
    numbers = [isinstance(x, Real) for x in values if x is not None]
    if categorical or not any(numbers):
        return values
    if not all(numbers):
        text = list({x: 0 for x in values if x is not None and not isinstance(x, Real)})
        cause = f"mixes numbers with text in its column {name!r}: {some(text)}."
        raise _error(cause, "Make the column all numbers, or all text.", argument)
    return np.array([np.nan if x is None else x for x in values], dtype=np.float64)


def _with_order(column: Any, kind: str) -> np.dtype[Any]:
    """The dtype of objects, with the rank of each level of an ordered category or an Enum."""
    if not (kind.startswith("enum") or (kind == "category" and column.dtype.ordered)):
        return np.dtype(object)
    levels = map(_or_none, np.asarray(column.dtype.categories))
    return np.dtype(object, metadata={"rank": {level: i for i, level in enumerate(levels)}})


def _or_none(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    # pandas' NA is not even unequal to itself: the comparison gives NA again.
    return value if (value == value) is True and value != "" else None


def _positions(known: Names, samples: Names | None, argument: str) -> Any:
    """The place among `known` of each of the samples; all places, if they pair by position."""
    if samples is None or (known := range_if_numbered(known)) == (
        samples := range_if_numbered(tuple(samples))
    ):
        return slice(None)
    place = {name: i for i, name in enumerate(known)}
    absent = [name for name in samples if name not in place]
    # pandas numbers rows that have no names. Those numbers are matched only if both sides have the
    # same ones; otherwise the rows are paired by position.
    is_numbered, as_long = isinstance(known, range), len(known) == len(samples)
    if (is_numbered and absent) or (isinstance(samples, range) and (absent or not as_long)):
        if as_long:
            check_numbering(samples if is_numbered else known, "sample", argument)
        return slice(None)
    if is_numbered and as_long and counts_in_runs(samples):
        raise _error(
            "numbers its rows from 0, but the data's numbers start again, as in joined tables. By "
            "name, several samples would share a row; by position, each would have its own.",
            "Pass X.reset_index(drop=True) to match by position, or name the samples.",
            argument,
            "unmatched samples",
        )
    if absent:
        remedy = "Rows are matched by name: add them, or pass a plain array to match by position."
        cause = f"has no row for the samples {some(absent)}."
        raise _error(cause, remedy, argument, "unmatched samples")
    counts = Counter(known)
    if repeated := [name for name in dict.fromkeys(samples) if counts[name] > 1]:
        cause = f"has several rows for the samples {some(repeated)}."
        raise _error(cause, "Give each sample a name of its own.", argument, "repeated samples")
    return [place[name] for name in samples]
