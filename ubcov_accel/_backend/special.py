"""Tail probabilities from SciPy, for every array library."""

import sys
from typing import Any

import numpy as np

from .arrays import Array, constant, is_traced, to_host
from .autodiff import stop_gradient


def special(name: str, *parameters: Any, at: Array) -> Array:
    """`scipy.special.<name>(*parameters, at)` beside `at`, for host parameters. Not differentiable.

    It always runs in float64 on the host, under jit too: degrees of freedom reach 10⁸ here, where
    series in a device's own precision lose every digit.
    """
    import scipy.special

    def evaluate(values: Any) -> Any:
        values = np.asarray(values)
        result, function = np.empty(values.shape, values.dtype), getattr(scipy.special, name)
        # The iterator hands over pieces, between which Ctrl-C is heard.
        operands = [*parameters, values, result]
        modes = [["readonly"]] * (len(operands) - 1) + [["writeonly"]]
        flags, wide = ["external_loop", "buffered", "zerosize_ok"], [np.float64] * len(operands)
        options: Any = {"op_flags": modes, "op_dtypes": wide, "casting": "same_kind"}
        with np.nditer(operands, flags, **options) as pieces:  # type: ignore[arg-type]
            for *arguments, out in pieces:
                out[...] = function(*arguments)
        return result

    if not is_traced(at):
        return constant(evaluate(to_host(at)), at)
    jax = sys.modules["jax"]
    result = jax.ShapeDtypeStruct(at.shape, at.dtype)
    return jax.pure_callback(evaluate, result, stop_gradient(at), vmap_method="broadcast_all")
