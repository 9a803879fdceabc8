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


def with_symmetric_changes(x: Array, mirror: Callable[..., Array], *arguments: Array) -> Array:
    """`x`, which equals `mirror(x, *arguments)`, and whose gradients are made to do so too.

    An optimiser would otherwise move the two triangles of a symmetric matrix apart. Unlike
    symmetrising `x` itself, this costs nothing until something is differentiated.
    """
    return _symmetric_rule()(mirror, x, *arguments) if is_traced(x) else x


@functools.cache
def _symmetric_rule() -> Any:
    def tangent(mirror: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
        return rule(mirror, *primals), (tangents[0] + mirror(tangents[0], *primals[1:])) / 2

    rule = sys.modules["jax"].custom_jvp(lambda _, x, *arguments: x, nondiff_argnums=(0,))
    rule.defjvp(tangent)
    return rule


def with_derivatives_of(function: Callable[..., Array], value: Array, *arguments: Array) -> Array:
    """`value`, which equals `function(*arguments)`. The function runs only for its derivatives."""
    if not any(map(is_traced, arguments)):
        return value
    jax = sys.modules["jax"]
    rule = jax.custom_jvp(lambda value, *_: value)
    rule.defjvp(lambda primals, tangents: jax.jvp(function, primals[1:], tangents[1:]))
    result: Array = rule(value, *arguments)
    return result


def transposable(
    function: Callable[[Array], Array], transposed: Callable[[Array], Array], x: Array
) -> Array:
    """`function(x)`, for a linear function whose loops JAX cannot transpose by itself.

    Both functions must take leading batch axes, keep the dtype, and use no other traced array.
    """
    if not is_traced(x):
        return function(x)
    result: Array = _linear_primitive().bind(x, function=function, transposed=transposed)
    return result


@functools.cache
def _linear_primitive() -> Any:
    import jax
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    def call(x: Array, function: Any, **_: Any) -> Any:
        return function(x)

    def result_type(x: Any, function: Any, **_: Any) -> Any:
        return jax.make_jaxpr(function)(x).out_avals[0]

    def batched(arrays: Any, axes: Any, **functions: Any) -> tuple[Array, int]:
        return primitive.bind(jax.numpy.moveaxis(arrays[0], axes[0], 0), **functions), 0

    def transpose(cotangent: Array, x: Any, transposed: Any, **_: Any) -> list[Array]:
        result, sharding = transposed(cotangent), x.aval.sharding
        return [jax.reshard(result, sharding) if sharding.mesh.explicit_axes else result]

    primitive = Primitive("ubcov_linear")
    primitive.def_impl(call)
    primitive.def_abstract_eval(result_type)
    batching.primitive_batchers[primitive] = batched
    ad.deflinear2(primitive, transpose)
    mlir.register_lowering(primitive, mlir.lower_fun(call, multiple_results=False))
    return primitive


def linear_solve(apply: Callable[[Array], Array], b: Array, solve: Callable[..., Array]) -> Array:
    """`solve(apply, b)` for a symmetric linear `apply`, with the exact answer's derivatives."""
    if not is_traced(b):
        return solve(apply, b)
    jax = sys.modules["jax"]
    # This takes any factorisation inside `apply` out of the solver's loop.
    _, linear = jax.linearize(apply, jax.numpy.zeros_like(b))
    x: Array = jax.lax.custom_linear_solve(linear, b, solve, symmetric=True)
    return x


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
