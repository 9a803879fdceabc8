"""Loops over random draws: plain Python, or one traced body while JAX traces.

Unrolled under jit, a long loop would take as long to compile as to run. Both forms draw the same
numbers from the same seed.
"""

import sys
from collections.abc import Callable
from typing import TypeAlias, TypeVar

from .arrays import Array, is_traced, library, namespace
from .libraries import library_of
from .progress import progress
from .random import Random, Seed

T = TypeVar("T")
Record: TypeAlias = dict[str, Array]


def compiled(
    function: Callable[..., T], like: Array, static: tuple[int, ...] = ()
) -> Callable[..., T]:
    """`function`, jitted if `like` is from JAX, which would otherwise compile each operation."""
    return library_of(like).compiled(function, static)


def repeat(function: Callable[[Seed], Record], count: int, seed: Seed, like: Array) -> Record:
    """The results of `count` calls with fresh seeds, stacked along a new first axis."""
    if library(like) != "jax":
        return _stack([function(seed) for _ in range(count)])
    jax = sys.modules["jax"]
    keys = jax.random.split(seed, count)
    if is_traced(keys) or is_traced(like):
        return dict(jax.vmap(function)(keys))
    return _stack([function(key) for key in keys])


def fold(
    step: Callable[[T, Seed], tuple[T, Record]],
    state: T,
    count: int,
    seed: Seed,
    like: Array,
    description: str,
) -> tuple[T, list[Record]]:
    """Pass `state` through `count` steps with fresh seeds, showing progress if that is slow.

    Each step also gives a record of rows. They come back in order, in pieces for `join_records`.
    """
    random = Random(seed, like)
    if count and (is_traced(random.source) or is_traced(like)):

        def body(carry: tuple[T, Seed], _: None) -> tuple[tuple[T, Seed], Record]:
            stream = Random(carry[1], like)
            following, rows = step(carry[0], stream.fork())
            return (following, stream.source), rows

        scan = sys.modules["jax"].lax.scan
        (state, _), rows = scan(body, (state, random.source), length=count)
        return state, [{name: x.reshape(-1, *x.shape[2:]) for name, x in rows.items()}]
    pieces = []
    for _ in progress(range(count), description, count):
        state, rows = step(state, random.fork())
        pieces += [rows] if rows else []
    return state, pieces


def join_records(records: list[Record]) -> Record:
    """Join records along their first axis."""
    return {name: namespace(x).concat([r[name] for r in records]) for name, x in records[0].items()}


def _stack(records: list[Record]) -> Record:
    return {name: namespace(x).stack([r[name] for r in records]) for name, x in records[0].items()}
