"""Random draws from each library's own generator, on the device of a given array."""

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputTypeError
from .libraries import library_of
from .types import Array
from .types import Seed as Seed


class Random:
    """A stream of draws in the library, dtype and device of `like`.

    `source` is the library's own generator. In JAX it is a key, which each draw splits.
    """

    def __init__(self, seed: Seed, like: Array) -> None:
        self._like, self._library = like, library_of(like)
        if library_of(seed).name == "jax" and self._library.name != "jax":
            raise InputTypeError(
                f"seed is a JAX key, but the arrays are from {self._library.name}.",
                "Pass an integer, or convert the matrix with m.to(jax.numpy).",
            )
        self.source = self._library.generator(seed)

    def fork(self) -> Seed:
        """A seed for someone else's draws: a fresh key in JAX, otherwise the generator itself."""
        pair: tuple[Seed, Seed] = self._library.fork(self.source)
        self.source, seed = pair
        return seed

    def normal(self, shape: tuple[int, ...]) -> Array:
        """Standard normal draws."""
        return self._library.normal(self.fork(), shape, self._like)

    def chisquare(self, df: ArrayLike, shape: tuple[int, ...]) -> Array:
        """χ² draws, with positive host degrees of freedom `df` that broadcast to `shape`."""
        half = np.asarray(df, dtype=np.float64) / 2
        return 2 * self._library.gamma(self.fork(), half, shape, self._like)
