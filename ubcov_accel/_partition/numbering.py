"""Whether names may be paired by position with the numbers 0, 1, 2, ... that pandas gives."""

import itertools
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

from .._backend.errors import InputError, some, warn


def check_numbering(names: Sequence[Hashable], kind: str, argument: str | None = None) -> None:
    """Refuse `names` that are a reordering of 0, 1, 2, ... but for a few, which may be mistyped.

    They are about to be paired by position with those numbers. That is right for a table that was
    filtered or joined, beside one that was numbered afresh. Other orders draw a warning.
    """
    known = set(range(len(names)))
    moved = [i for i, name in enumerate(names) if name in known and name != i]
    if not moved or counts_in_runs(names):
        return
    odd = [name for name in names if name not in known] or sorted(known.difference(names))
    # So few are likelier to be slips than the rows that a random split left out.
    mistyped = len(odd) <= max(1, min(3, len(names) // 4), len(names) // 20)
    # Sorting puts a mistyped number last, but far beyond where a filter of few rows would end.
    last: Any = names[-1]
    if _ascend(names) and not (mistyped and last >= 2 * len(names)):
        return
    readings = (
        f"One side{' of {argument} and the data' * bool(argument)} numbers its {kind}s from 0, and "
        f"the other has those numbers in another order, except for {some(odd)}. Its {kind} "
        f"{names[moved[0]]!r} is number {names[moved[0]]!r} by name, but number {moved[0]} by "
        "position."
    )
    remedy = "Correct the names, or pass plain arrays to match by position."
    if mistyped:
        raise InputError(readings, remedy, fault=f"unmatched {kind}s", argument=argument)
    warn(f"{readings.replace('{argument}', argument or '')} They are paired by position. {remedy}")


def counts_in_runs(names: Sequence[Hashable]) -> bool:
    """Whether the names count from 0 again and again, as `pandas.concat` leaves them."""
    numbers: list[Any] = [-1, *names]
    return all(isinstance(b, Real) and b in (0, a + 1) for a, b in itertools.pairwise(numbers))


def _ascend(names: Sequence[Any]) -> bool:
    are_numbers = all(isinstance(name, Real) for name in names)
    return are_numbers and all(a <= b for a, b in itertools.pairwise(names))
