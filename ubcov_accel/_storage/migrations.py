"""The steps that bring what an earlier release stored up to today's schema.

A released step never changes. To change the format, append one, and keep files of the version
before it among the tests.
"""

from typing import Any, TypeAlias

from .._backend.errors import InputError

Fields: TypeAlias = dict[str, Any]

_ADDED_IN_2: dict[str, Fields] = {"partition": {"signs": None}} | {
    kind: {"design": None} for kind in ("fit", "shrunk fit", "thresholded fit", "bordered fit")
}


def _to_version_2(kind: str, fields: Fields) -> Fields:
    """Version 1 stored the names of private attributes, with their underscores."""
    return {name.removeprefix("_"): x for name, x in fields.items()} | _ADDED_IN_2.get(kind, {})


def _to_version_3(kind: str, fields: Fields) -> Fields:
    """Version 2 did not store the names of a robust fit's rows, and had no clusters."""
    return fields | {"samples": None, "clusters": None} if kind == "fit" else fields


def _to_version_4(kind: str, fields: Fields) -> Fields:
    """Version 3 had no weights, and no refined fit of a table with gaps."""
    fields = fields | {"weights": None} if kind.endswith("fit") else fields
    return fields | {"observed_mean": None} if kind == "refined fit" else fields


_STEPS = (_to_version_2, _to_version_3, _to_version_4)
VERSION = len(_STEPS) + 1


def migrate(kind: str, version: int, fields: Fields) -> Fields:
    """The fields of one value, stored in `version`, as today's version would store them."""
    if not 1 <= version <= VERSION:
        raise InputError(f"This release reads the formats 1 to {VERSION}, but not {version}.")
    for step in _STEPS[version - 1 :]:
        fields = step(kind, fields)
    return fields
