"""The user's statistic, and the checks that what it gives can be averaged over replicates."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from .._backend import linalg
from .._backend.arrays import constant, fails, has_kind, is_array, namespace, on_host, to_host
from .._backend.checks import converting
from .._backend.errors import InputTypeError
from .._backend.types import ArrayLike
from .._containers.conversion import refuse_masked
from .truth import Truth
from .values import USERS, Values, masked

Statistic: TypeAlias = Callable[[Any], Mapping[str, ArrayLike]]

_KEEP_AXES = "Keep the leading axes, as in fit.theta[..., 0] and x.max(axis=-1)."
_NO_MEAN = 'A fit of drawn statistics has no mean. If the statistic needs one, pass draw="data".'


def evaluate(
    statistic: Statistic | None, result: object, truth: Truth, lead: tuple[int, ...]
) -> Values:
    """Its values for replicates along `lead`: floats beside the truth, with NaN for infinity."""
    if statistic is None:
        return {}
    try:
        return _converted(statistic(result), truth, lead + truth.batch)
    except (TypeError, AttributeError) as error:
        if getattr(result, "mean", 0) is None and "NoneType" in str(error):
            error.add_note(_NO_MEAN)
        raise


def _converted(named: object, truth: Truth, lead: tuple[int, ...]) -> Values:
    if not (isinstance(named, Mapping) and named and all(isinstance(x, str) for x in named)):
        raise InputTypeError(
            f"statistic must return a dict with text keys, but it returned {named!r:.60}.",
            'Name each value, as in {"power": fit.p_values() < 0.05}.',
        )
    xp, like, values = namespace(truth.like), truth.like, {}
    for name, value in named.items():
        what, beside = f"The statistic {name!r}", is_array(value) and namespace(value) is xp
        refuse_masked(value, what)
        with converting(what, "a number or an array"):
            x = value if beside else to_host(value)
        if not has_kind(x, "fiub"):
            kind = getattr(value, "dtype", type(value).__name__)
            raise InputTypeError(f"{what} must hold real numbers, but is of type {kind}.")
        if tuple(x.shape[: len(lead)]) != lead:
            raise InputTypeError(f"{what} has shape {x.shape} for a batch {lead}.", _KEEP_AXES)
        # Both make a copy, as the statistic may write each value over the last.
        x = xp.astype(x, like.dtype) if beside else constant(on_host(x).copy(), like)
        values[USERS + name] = masked(xp.isfinite(x), x, xp.nan)
    return values


def require_unmixed(batch: Values, first: Values) -> None:
    """Refuse a batch whose first values are not those that its `first` replicate has alone.

    A function that was written for one fit may mix the replicates, and raise no error.
    """
    for name, x in first.items():
        xp, y = namespace(x), batch[name][:1, ...]
        rounding = linalg.epsilon(x) ** 0.25 * xp.abs(x)
        if x.shape != y.shape or fails(~(xp.abs(x - y) > rounding)):
            raise InputTypeError(f"The {name} of one fit depends on its batch.", _KEEP_AXES)


def checked_shapes(
    values: Values, axes: int, before: dict[str, tuple[int, ...]]
) -> dict[str, tuple[int, ...]]:
    """The shapes after so many leading `axes`, which must be those that were seen `before`."""
    shapes = {name.removeprefix(USERS): tuple(x.shape[axes:]) for name, x in values.items()}
    if before and shapes != before:
        raise InputTypeError(
            f"statistic must give the same names and shapes each time, but it gave {before} and "
            f"then {shapes}.",
            "Use NaN for a value that a replicate lacks.",
        )
    return shapes
