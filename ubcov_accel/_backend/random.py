"""Random draws from each library's own generator, on the device of a given array."""

import contextlib
import sys
from typing import Any, TypeAlias

import numpy as np

from .arrays import Array, cast, constant, library
from .checks import check_count

Seed: TypeAlias = Any
"""A non-negative integer, the array library's own Generator, or a JAX key."""


class Random:
    """A stream of draws in the library, dtype and device of `like`.

    `source` is the library's own generator. In JAX it is a key, which each draw splits.
    """

    def __init__(self, seed: Seed, like: Array) -> None:
        self._like, self._library = like, library(like)
        if library(seed) == "jax" and self._library != "jax":
            raise TypeError(
                f"seed is a JAX key, but the arrays are from {self._library}. Pass an integer, or "
                "convert the matrix with jax.tree.map(jnp.asarray, m)."
            )
        if self._library == "jax":
            is_integer = library(seed) != "jax" or (seed.ndim == 0 and seed.dtype in _INTEGERS)
            seed = seed if library(seed) == "jax" else check_count(seed, "seed", 0)
            self.source = sys.modules["jax"].random.key(seed) if is_integer else seed
            return
        module = sys.modules["cupy"].random if self._library == "cupy" else np.random
        seed = seed if isinstance(seed, module.Generator) else check_count(seed, "seed", 0)
        with self._on_device():
            self.source = module.default_rng(seed)

    def _on_device(self) -> Any:
        return self._like.device if self._library == "cupy" else contextlib.nullcontext()

    def fork(self) -> Seed:
        """A seed for someone else's draws: a fresh key in JAX, otherwise the generator itself."""
        if self._library != "jax":
            return self.source
        self.source, key = sys.modules["jax"].random.split(self.source)
        return key

    def normal(self, shape: tuple[int, ...]) -> Array:
        """Standard normal draws."""
        if self._library == "jax":
            return sys.modules["jax"].random.normal(self.fork(), shape, self._like.dtype)
        with self._on_device():
            return constant(self.source.standard_normal(shape), self._like)

    def chisquare(self, df: Any, shape: tuple[int, ...]) -> Array:
        """χ² draws, with positive host degrees of freedom `df` that broadcast to `shape`."""
        half = np.asarray(df, dtype=np.float64) / 2
        if self._library == "jax":
            gamma = sys.modules["jax"].random.gamma
            return 2 * gamma(self.fork(), constant(half, self._like), shape, self._like.dtype)
        with self._on_device():
            if self._library == "cupy":
                half = constant(half, self._like, np.float64)
                return cast(2 * self.source.standard_gamma(half, shape), self._like.dtype)
            return constant(2 * self.source.standard_gamma(half, shape), self._like)


_INTEGERS = (np.int32, np.int64, np.uint32, np.uint64)
