"""Check the signs that a user gives, and put them in the order of the labels."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from .._backend.arrays import to_host
from .._backend.checks import converting
from .._backend.errors import InputError, some
from .labels import Names, axis_names, feature_names, match, must_match


def checked_signs(signs: Any, features: Names | None, p: int) -> NDArray[Any]:
    """The signs as a vector in the order of the labels."""
    names = axis_names(signs.keys()) if isinstance(signs, Mapping) else feature_names(signs)
    signs = list(signs.values()) if isinstance(signs, Mapping) else signs
    with converting("signs", "a flat list"):
        values = to_host(signs)
    if values.shape != (p,):
        raise InputError(f"signs must have one entry for each of {p:,} labels, not {values.shape}.")
    if names and must_match(known := features or range(p), names):
        if odd := sorted(set(known) ^ set(names), key=str):
            raise InputError(f"labels and signs must name the same features, but not {some(odd)}.")
        values = values[match(names, known)]
    elif isinstance(names, tuple) and not isinstance(features, tuple):
        raise InputError(
            "signs has names, but labels has none.", "Name both, or pass a plain list."
        )
    if values.dtype.kind not in "iuf" or (abs(values) != 1).any():
        odd = [x for x in values.tolist() if type(x) not in (int, float) or abs(x) != 1]
        raise InputError(f"signs must be the numbers +1 and -1, but it has {some(odd)}.")
    return values
