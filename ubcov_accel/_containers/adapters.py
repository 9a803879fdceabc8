"""Values that come with names: pandas, polars, xarray and AnnData. None of them is imported.

An axis is -1 for the features and -2 for the samples. A vector has only the axis -1.
"""

import functools
import math
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.errors import InputError, InputTypeError, some
from .._backend.memory import require_memory

AxisPositions = NDArray[np.integer[Any]]


class _PandasAdapter:
    """A data frame or a Series. The adapters for other containers override these methods."""

    wraps = False  # whether `values` returns an array that the container holds, without a copy

    def shape(self, x: Any) -> tuple[int, ...]:
        return tuple(x.shape)

    def names(self, x: Any, axis: int) -> Any:
        return getattr(x, "columns" if axis == -1 and hasattr(type(x), "columns") else "index")

    def annotations(self, x: Any, axis: int) -> Any:
        return None

    def select(self, x: Any, positions: AxisPositions, axis: int) -> Any:
        return x.take(positions, axis=x.ndim + axis)

    def values(self, x: Any, name: str) -> Any:
        if x.ndim == 1:
            return np.asarray(x)
        for column, dtype in zip(x.columns, x.dtypes, strict=True):
            if getattr(dtype, "kind", "f") not in "fiub":
                remedy = "Drop it, or make it the index if it names the samples."
                raise _not_numbers(column, name, dtype, remedy)
        values = np.asarray(x)
        # Mixed and nullable columns come out as objects.
        return x.to_numpy(dtype=float, na_value=np.nan) if values.dtype == object else values


class _PolarsAdapter(_PandasAdapter):
    """A DataFrame or a LazyFrame. Its rows have no names."""

    def shape(self, x: Any) -> tuple[int, ...]:
        height = x.lazy().select(sys.modules["polars"].len()).collect().item()
        return height, len(x.collect_schema())

    def names(self, x: Any, axis: int) -> Any:
        return x.collect_schema().names() if axis == -1 else None

    def select(self, x: Any, positions: AxisPositions, axis: int) -> Any:
        if axis == -2:
            return x.lazy().collect()[positions]
        names = self.names(x, axis)
        return x.select([names[j] for j in positions])

    def values(self, x: Any, name: str) -> Any:
        schema = x.collect_schema()
        for column, dtype in schema.items():
            if not (dtype.is_numeric() or dtype.to_python() is bool):
                raise _not_numbers(column, name, dtype, f"Pass {name}.drop({column!r}).")
        # NumPy has no type for decimals, 128-bit integers or Booleans with gaps.
        odd = {c: float for c, t in schema.items() if str(t).startswith(("Dec", "Bool", "Int128"))}
        return x.lazy().cast(odd).collect().to_numpy()


class _XarrayAdapter(_PandasAdapter):
    """A DataArray, whose last two dimensions are the samples and the features."""

    wraps = True

    def names(self, x: Any, axis: int) -> Any:
        return x.indexes.get(x.dims[axis]) if x.ndim >= -axis else None

    def annotations(self, x: Any, axis: int) -> Any:
        return x.coords[x.dims[axis]].coords.to_dataset().to_dataframe()

    def select(self, x: Any, positions: AxisPositions, axis: int) -> Any:
        return x.isel({x.dims[axis]: positions})

    def values(self, x: Any, name: str) -> Any:
        # Asking for the data of a variable in a file would read all of it.
        in_file = x.chunks is None and not getattr(x.variable, "_in_memory", True)
        return x.variable if in_file else x.data


class _AnnDataAdapter(_PandasAdapter):
    """An AnnData object or a view of one, in memory or backed by a file."""

    wraps = True

    def names(self, x: Any, axis: int) -> Any:
        return self.annotations(x, axis).index

    def annotations(self, x: Any, axis: int) -> Any:
        return x.var if axis == -1 else x.obs

    def select(self, x: Any, positions: AxisPositions, axis: int) -> Any:
        if axis == -1:
            return x[:, positions]
        return x[positions].to_memory() if x.isbacked else x[positions].copy()

    def values(self, x: Any, name: str) -> Any:
        if (values := x.X) is None:
            raise InputError(
                f"{name} is an AnnData object without an X.",
                f"Choose one of its layers ({some(list(x.layers))}) with stream({name}, "
                "layer=...).",
            )
        return values


def _not_numbers(column: object, name: str, dtype: object, remedy: str) -> TypeError:
    return InputTypeError(
        f"Column {column!r} of {name} has dtype {dtype}, not real numbers. {remedy}"
    )


@functools.cache
def _adapter_for_type(cls: type) -> _PandasAdapter | None:
    kinds = {f"{base.__module__.partition('.')[0]}.{base.__name__}" for base in cls.__mro__}
    if "anndata.AnnData" in kinds:
        return _AnnDataAdapter()
    if "xarray.DataArray" in kinds:
        return _XarrayAdapter()
    if "xarray.Dataset" in kinds:
        raise InputTypeError(
            "An xarray Dataset holds many arrays.", 'Pass one of them, as dataset["name"].'
        )
    if kinds & {"polars.DataFrame", "polars.LazyFrame"}:
        return _PolarsAdapter()
    return _PandasAdapter() if hasattr(cls, "iloc") or hasattr(cls, "columns") else None


def _adapter(x: object) -> Any:
    cls: type = type(x)
    return _adapter_for_type(cls)


def is_container(x: object) -> bool:
    """Whether `x` is one of these containers, unlike a bare array or a list."""
    return _adapter(x) is not None


def shape_of(x: object) -> tuple[int, ...]:
    """The shape of a container or an array; () for anything else."""
    return tuple(adapter.shape(x) if (adapter := _adapter(x)) else getattr(x, "shape", None) or ())


def names_of(x: object, axis: int = -1) -> Any:
    """The names along an axis, as a pandas index or a list, or None."""
    return adapter.names(x, axis) if (adapter := _adapter(x)) else None


def annotations_of(x: object, axis: int) -> Any:
    """What is known of each feature or sample, as a pandas data frame, or None."""
    return adapter.annotations(x, axis) if (adapter := _adapter(x)) else None


def select_along(x: Any, positions: AxisPositions, axis: int) -> Any:
    """A container of the same kind with these features or samples."""
    return _adapter(x).select(x, positions, axis)


def wrapped(x: object, name: str) -> Any:
    """The array inside AnnData or xarray, which may be sparse or on disk; else `x` itself."""
    return adapter.values(x, name) if (adapter := _adapter(x)) and adapter.wraps else x


def dense_values(x: object, name: str) -> Any:
    """The values of a container as a dense array in memory."""
    values = _adapter(x).values(x, name)
    readers: tuple[str, ...] = ("to_memory", "compute", "toarray", "__array__")
    if hasattr(values, "__array_namespace__") or hasattr(values, "__cuda_array_interface__"):
        readers = ("compute",)
    if any(hasattr(values, reader) for reader in readers):
        n_bytes = values.dtype.itemsize * math.prod(values.shape)
        require_memory(n_bytes, f"A dense copy of {name}", "Pass fewer rows or features.")
    for reader in readers:
        values = getattr(values, reader)() if hasattr(values, reader) else values
    return values


def with_layer(x: Any, layer: str) -> Any:
    """An AnnData object whose X is a layer of `x`. The layer is not copied."""
    if not isinstance(_adapter(x), _AnnDataAdapter):
        raise InputTypeError(f"layer is for an AnnData object, but X is a {type(x).__name__}.")
    if layer not in x.layers:
        raise InputError(f"X has no layer {layer!r}. It has: {some(list(x.layers)) or 'none'}.")
    return type(x)(X=x.layers[layer], obs=x.obs.copy(), var=x.var.copy())
