"""Derivative rules for JAX. Other libraries pass straight through."""

import functools
import sys
from collections.abc import Callable
from typing import Any

from .arrays import Array, is_traced, namespace


def stop_gradient(x: Array) -> Array:
    """`x`, treated as a constant by differentiation."""
    return sys.modules["jax"].lax.stop_gradient(x) if is_traced(x) else x


def without_rounding(x: Array, floor: Array) -> Array:
    """`x` with 0 wherever |x| ≤ |floor|. The derivative stays that of the unchanged `x`."""
    xp = namespace(x)
    return x - stop_gradient(xp.where(xp.abs(x) <= xp.abs(floor), x, 0.0))


def differentiable_root(matrix: Array, root: Array, values: Array, vectors: Array) -> Array:
    """Give `root`, the square root of `matrix` with that eigendecomposition, its derivatives.

    Differentiating `eigh` divides by gaps between eigenvalues, which vanish at the identity. The
    root R instead satisfies R dR + dR R = dC, whose solution divides by sums of R's eigenvalues.
    """
    return _root_rule()(matrix, root, values, vectors) if is_traced(matrix) else root


@functools.cache
def _root_rule() -> Any:
    jax = sys.modules["jax"]
    jnp = jax.numpy
    product: Callable[[Array, Array], Array] = functools.partial(jnp.matmul, precision="highest")

    def attach(matrix: Array, root: Array, values: Array, vectors: Array) -> Array:
        return root

    def tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        _, _, values, vectors = primals
        root = rule(*primals)
        sums = values[..., :, None] + values[..., None, :]
        weights = jnp.where(sums > 0, 1 / sums, 0)

        def solve(_: Any, change: Array) -> Array:
            rotated = product(product(vectors.mT, change), vectors)
            return product(product(vectors, rotated * weights), vectors.mT)

        def sylvester(x: Array) -> Array:
            return product(root, x) + product(x, root)

        change = (tangents[0] + tangents[0].mT) / 2
        return root, jax.lax.custom_linear_solve(sylvester, change, solve, symmetric=True)

    rule = jax.custom_jvp(attach)
    rule.defjvp(tangent)
    return rule
