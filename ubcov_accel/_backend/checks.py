"""Checks of scalar arguments, so that each kind of mistake gets the same message everywhere."""

import contextlib
import importlib
import operator
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from .errors import ExtraMissingError, InputError, InputTypeError, UBError


@contextlib.contextmanager
def converting(name: str, wanted: str) -> Iterator[None]:
    """Blame the argument `name` if Python or NumPy cannot convert it. The error keeps its type."""
    try:
        yield
    except UBError:
        raise
    except (TypeError, ValueError) as error:
        kind = InputTypeError if isinstance(error, TypeError) else InputError
        raise kind(f"{name} must be {wanted} ({error}).", argument=name) from error


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`."""
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool):
        raise InputTypeError(f"{name} must be an integer, got {value!r}.")
    if count < minimum:
        raise InputError(f"{name} must be at least {minimum}, got {count}.")
    return count


def check_fraction(value: float, name: str) -> float:
    """Return `value`, which must lie strictly between 0 and 1."""
    with converting(name, wanted := "a fraction between 0 and 1"):
        if isinstance(value, str) or np.ndim(value) or value is None or not 0 < value < 1:
            raise InputError(f"{name} must be {wanted}, got {value!r}.")
    return float(value)


def check_flag(value: Any, name: str) -> bool:
    """Return `value`, which must be True or False."""
    if not (isinstance(value, int | np.bool_) and value in (0, 1)):
        hint = " To use a known mean, subtract it and pass False." if name == "center" else ""
        shown = repr(value) if isinstance(value, str | None) else f"a {type(value).__name__}"
        raise InputTypeError(f"{name} must be True or False, got {shown}.{hint}")
    return bool(value)


def check_type(value: object, name: str, kinds: type | tuple[type, ...], wanted: str) -> None:
    """Refuse a `value` that is none of `kinds`, which `wanted` describes."""
    if not isinstance(value, kinds):
        is_fit = isinstance(getattr(value, "covariance", None), kinds)
        hint = " Pass its .covariance." if is_fit else ""
        raise InputTypeError(f"{name} must be {wanted}, got a {type(value).__name__}.{hint}")


def check_choice(value: object, name: str, choices: Sequence[object]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if not isinstance(value, Hashable) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, naming the extra that provides it if it is absent."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        missing = ExtraMissingError(
            f"This needs {error.name}, which comes with ubcov_accel's '{extra}' extra.",
            f'In a clone of the project, run: pip install ".[{extra}]"',
        )
        missing.name = error.name
        raise missing from error
