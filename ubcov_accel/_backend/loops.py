"""Loops over random draws or panels: plain Python, or one traced body while JAX traces.

Unrolled under jit, a long loop would take as long to compile as to run. Both forms draw the same
numbers from the same seed.
"""

import sys
from collections.abc import Callable
from typing import TypeVar

from .arrays import Array, fails, is_traced, library, namespace
from .libraries import library_of
from .progress import progress
from .random import Random, Seed
from .row_tiles import slices

T = TypeVar("T")
Rows = TypeVar("Rows")


def compiled(
    function: Callable[..., T], like: Array, static: tuple[int, ...] = ()
) -> Callable[..., T]:
    """`function`, jitted if `like` is from JAX, which would otherwise compile each operation."""
    return library_of(like).compiled(function, static)


def repeat(
    function: Callable[[Seed], T],
    count: int,
    seed: Seed,
    like: Array,
    stack: Callable[[list[T]], T],
) -> T:
    """The results of `count` calls with fresh seeds, which `stack` joins along a new first axis."""
    if library(like) != "jax":
        return stack([function(seed) for _ in range(count)])
    jax = sys.modules["jax"]
    keys = jax.random.split(seed, count)
    if is_traced(keys) or is_traced(like):
        stacked: T = jax.vmap(function)(keys)
        return stacked
    return stack([function(key) for key in keys])


def fold(
    step: Callable[[T, Seed], tuple[T, Rows | None]],
    state: T,
    count: int,
    seed: Seed,
    like: Array,
    description: str | None,
) -> tuple[T, list[Rows]]:
    """Pass `state` through `count` steps with fresh seeds. A `description` shows their progress.

    Each step may also give rows. They come back in order, in pieces to be concatenated.
    """
    random = Random(seed, like)
    if count and (is_traced(random.source) or is_traced(like)):

        def body(carry: tuple[T, Seed], _: None) -> tuple[tuple[T, Seed], Rows | None]:
            stream = Random(carry[1], like)
            following, rows = step(carry[0], stream.fork())
            return (following, stream.source), rows

        jax = sys.modules["jax"]
        (state, _), rows = jax.lax.scan(body, (state, random.source), length=count)
        return state, [] if rows is None else [jax.tree.map(jax.numpy.concatenate, rows)]
    pieces = []
    for _ in progress(range(count), description, count) if description else range(count):
        state, rows = step(state, random.fork())
        pieces += [] if rows is None else [rows]
    return state, pieces


def map_panels(
    function: Callable[..., tuple[Array, ...]], arrays: tuple[Array, ...], width: int
) -> tuple[Array, ...]:
    """`function(*arrays)`, computed for `width` entries of their first axis at a time.

    The function must treat that axis as a batch axis. A gradient computes each panel again, so
    that it too holds one at a time.
    """
    if any(map(is_traced, arrays)):
        jax = sys.modules["jax"]
        return tuple(jax.lax.map(jax.checkpoint(lambda x: function(*x)), arrays, batch_size=width))
    spans = slices(arrays[0].shape[0], width)
    parts = [function(*(x[span, ...] for x in arrays)) for span in spans]
    return tuple(namespace(*pieces).concat(pieces) for pieces in zip(*parts, strict=True))


def map_entries(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function` of each entry of the arrays' first axis, stacked. It need not take a batch."""
    if any(map(is_traced, arrays)):
        return map_panels(lambda *x: (function(*x),), arrays, 1)[0]
    results = [function(*(x[i, ...] for x in arrays)) for i in range(arrays[0].shape[0])]
    return namespace(results[0]).stack(results)


def iterate(step: Callable[[T], T], state: T, count: int) -> T:
    """Pass `state` through `count` steps, in a derivative rule for JAX."""
    result: T = sys.modules["jax"].lax.fori_loop(0, count, lambda _, x: step(x), state)
    return result


def repeat_while(condition: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """Pass `state` through `step` as long as `condition(state)` holds."""
    while not is_traced(going := condition(state)):
        if not going:
            return state
        state = step(state)
    result: T = sys.modules["jax"].lax.while_loop(condition, step, state)
    return result


def refine_if_any(mask: Array, refine: Callable[[], Array]) -> Array:
    """`refine()` if any of `mask` is set, and else `mask`. Under jit too, only one of them runs."""
    if is_traced(mask):
        result: Array = sys.modules["jax"].lax.cond(namespace(mask).any(mask), refine, lambda: mask)
        return result
    return refine() if fails(~mask) else mask
