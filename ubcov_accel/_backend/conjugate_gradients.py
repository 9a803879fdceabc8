"""Preconditioned conjugate gradients, for a separate system in each row of an array.

The solvers of SciPy and JAX take one system, in their own library's arrays.
"""

from collections.abc import Callable
from typing import NamedTuple

from .arrays import Array, indices, namespace
from .autodiff import linear_solve, stop_gradient
from .linalg import unit
from .loops import repeat_while

_MOST_STEPS = 10_000


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    size: Array  # the squared length of each preconditioned residual
    steps: Array


def conjugate_gradients(
    apply: Callable[[Array], Array], b: Array, preconditioner: Array, tolerance: float
) -> Array:
    """The rows x (..., m, p) with apply(x) = b, or NaN for a row that does not converge.

    `apply` multiplies each row by a positive semidefinite matrix of its own, whose inverse has
    about the diagonal `preconditioner`. Each residual falls to `tolerance` times its first length.
    """
    xp, preconditioner = namespace(b), stop_gradient(preconditioner)

    def dot(x: Array, y: Array) -> Array:
        return xp.sum(x * y, axis=-1, keepdims=True)

    def solve(apply: Callable[[Array], Array], b: Array) -> Array:
        length = unit(xp.sqrt(dot(b, b * preconditioner)))
        b = b / length

        def is_open(state: _Iterate) -> Array:
            return xp.logical_and(xp.any(state.size > tolerance**2), state.steps < _MOST_STEPS)

        def step(state: _Iterate) -> _Iterate:
            x, residual, direction, size, steps = state
            product, moves = apply(direction), size > tolerance**2
            stride = xp.where(moves, size / unit(dot(direction, product)), 0.0)
            residual = residual - stride * product
            left = dot(residual, scaled := residual * preconditioner)
            following = scaled + xp.where(moves, left / unit(size), 0.0) * direction
            return _Iterate(x + stride * direction, residual, following, left, steps + 1)

        first = b * preconditioner
        last = repeat_while(is_open, step, _Iterate(0 * b, b, first, dot(b, first), indices(0, b)))
        return xp.where(last.size <= tolerance**2, last.x * length, xp.nan)

    return linear_solve(apply, b, solve)
