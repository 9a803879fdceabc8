"""Tail probabilities from SciPy, for every array library."""

from typing import Any

import numpy as np

from .arrays import namespace
from .libraries import library_of
from .row_tiles import add_up
from .types import Array


def special(name: str, *parameters: object, at: Array) -> Array:
    """`scipy.special.<name>(*parameters, at)` beside `at`, for host parameters. Not differentiable.

    It always runs in float64 on the host, under jit too: degrees of freedom reach 10⁸ here, where
    series in a device's own precision lose every digit.
    """
    import scipy.special

    def evaluate(values: Any) -> Any:
        values = np.asarray(values)
        result, function = np.empty(values.shape, values.dtype), getattr(scipy.special, name)
        # The iterator yields short pieces, so that Ctrl-C can interrupt between them.
        operands = [*parameters, values, result]
        modes = [["readonly"]] * (len(operands) - 1) + [["writeonly"]]
        flags, wide = ["external_loop", "buffered", "zerosize_ok"], [np.float64] * len(operands)
        options: Any = {"op_flags": modes, "op_dtypes": wide, "casting": "same_kind"}
        with np.nditer(operands, flags, **options) as pieces:  # type: ignore[arg-type]
            for *arguments, out in pieces:
                out[...] = function(*arguments)
        return result

    return library_of(at).call_on_host(evaluate, at)


def special_of_arrays(name: str, *arguments: Array) -> Array:
    """`special` where the parameters are arrays too, such as degrees of freedom from the data."""

    def evaluate(stacked: Any) -> Any:
        *parameters, at = np.split(np.asarray(stacked), len(arguments), axis=-1)
        # The callback must return the shape that it was given.
        return np.asarray(special(name, *parameters, at=at)).repeat(len(arguments), axis=-1)

    zeros = add_up(namespace(x).zeros_like(x) for x in arguments)
    stacked = namespace(zeros).stack([x + zeros for x in arguments], axis=-1)
    return library_of(stacked).call_on_host(evaluate, stacked)[..., 0]
