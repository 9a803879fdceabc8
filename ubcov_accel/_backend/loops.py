"""Loops over random draws: plain Python, or one traced body while JAX traces.

Unrolled under jit, a long loop would take as long to compile as to run. Both forms draw the same
numbers from the same seed.
"""

import sys
from collections.abc import Callable
from typing import TypeVar

from .arrays import Array, is_traced, library, namespace
from .libraries import library_of
from .progress import progress
from .random import Random, Seed

T = TypeVar("T")


def compiled(
    function: Callable[..., T], like: Array, static: tuple[int, ...] = ()
) -> Callable[..., T]:
    """`function`, jitted if `like` is from JAX, which would otherwise compile each operation."""
    return library_of(like).compiled(function, static)


def repeat(function: Callable[[Seed], Array], count: int, seed: Seed, like: Array) -> Array:
    """The results of `count` calls with fresh seeds, stacked along a new first axis."""
    if library(like) != "jax":
        return _stack([function(seed) for _ in range(count)])
    jax = sys.modules["jax"]
    keys = jax.random.split(seed, count)
    if is_traced(keys) or is_traced(like):
        stacked: Array = jax.vmap(function)(keys)
        return stacked
    return _stack([function(key) for key in keys])


def fold(
    step: Callable[[T, Seed], tuple[T, Array | None]],
    state: T,
    count: int,
    seed: Seed,
    like: Array,
    description: str,
) -> tuple[T, list[Array]]:
    """Pass `state` through `count` steps with fresh seeds, showing progress if that is slow.

    Each step may also give rows. They come back in order, in pieces to be concatenated.
    """
    random = Random(seed, like)
    if count and (is_traced(random.source) or is_traced(like)):

        def body(carry: tuple[T, Seed], _: None) -> tuple[tuple[T, Seed], Array | None]:
            stream = Random(carry[1], like)
            following, rows = step(carry[0], stream.fork())
            return (following, stream.source), rows

        scan = sys.modules["jax"].lax.scan
        (state, _), rows = scan(body, (state, random.source), length=count)
        return state, [] if rows is None else [rows.reshape(-1, *rows.shape[2:])]
    pieces = []
    for _ in progress(range(count), description, count):
        state, rows = step(state, random.fork())
        pieces += [] if rows is None else [rows]
    return state, pieces


def _stack(arrays: list[Array]) -> Array:
    return namespace(arrays[0]).stack(arrays)
