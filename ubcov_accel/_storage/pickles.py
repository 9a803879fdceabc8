"""Pickles that outlast a move of the code: they hold the schema's fields and no private path."""

import copyreg
import inspect
import sys
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._inputs.views import RowSubset
from .._results.table import Findings
from .migrations import VERSION, Fields
from .schema import KIND_OF, PUBLIC, put_together, take_apart

PACKAGE = "ubcov_accel"


def _unpickle(kind: type | str, version: int, fields: Fields) -> object:
    """Pickles call this as `ubcov_accel._unpickle`, so its name and its arguments are fixed."""
    return put_together(kind if isinstance(kind, str) else KIND_OF[kind], version, fields)


def _reduce(value: object) -> tuple[Any, ...]:
    kind = KIND_OF[type(value)]
    return _unpickle, (type(value) if kind in PUBLIC else kind, VERSION, take_apart(value))


class _FirstStatistics:
    """Receives the attributes of statistics that version 0.1.0 pickled, and becomes them."""

    def __setstate__(self, attributes: Fields) -> None:
        statistics = put_together("statistics", 1, attributes)
        vars(self).update(vars(statistics))
        self.__class__ = type(statistics)


class _SecondRowSubset(RowSubset):
    """Receives the attributes of a lazy `split_rows` that version 0.2.0 pickled, and becomes it."""

    def __setstate__(self, attributes: Fields) -> None:
        source = attributes["_source"]
        subset = RowSubset(source, np.isin(np.arange(source.shape[-2]), attributes["_rows"]))
        vars(self).update(vars(subset))
        self.__class__ = RowSubset  # type: ignore[assignment]


def _first_partition(sizes: object, codes: object, **names: object) -> object:
    return put_together("partition", 1, {"sizes": sizes, "codes": codes, **names})


_OLD_PATHS: dict[str, dict[str, object]] = {
    "_base": {},
    "_base.partition": {"new_partition": _first_partition},
    "_detection.split": {"SomeRows": _SecondRowSubset},
    "_estimators.table": {"Findings": Findings},
    "_reduce": {},
    "_reduce.statistics": {"Statistics": _FirstStatistics},
}


def publish(values: Iterable[object]) -> None:
    """Make the classes among `values` print and pickle as `ubcov_accel.X`."""
    for cls in filter(inspect.isclass, values):
        # doctest would no longer look for the class's examples in the file that defines it.
        vars(sys.modules[cls.__module__]).setdefault("__test__", {})[cls.__name__] = cls
        cls.__module__ = PACKAGE


def register_pickles() -> None:
    """Pickle every stored kind through the schema, and let the old paths be found."""
    _unpickle.__module__ = PACKAGE
    vars(sys.modules[PACKAGE])["_unpickle"] = _unpickle
    for cls in KIND_OF:
        copyreg.pickle(cls, _reduce)
    for path, contents in _OLD_PATHS.items():
        module = sys.modules[f"{PACKAGE}.{path}"] = types.ModuleType(f"{PACKAGE}.{path}")
        vars(module).update(contents)
