"""Draws from a sparse core that has no sparse factor, by a polynomial that equals its root."""

import math

import numpy as np

from .._backend.arrays import Array, constant, fails
from .._backend.pytree import cached, pytree
from .._matrix.core import Core
from .._matrix.sparse import SparseCore
from .._matrix.uniform import UBMatrix, from_core

_WORST_CONDITION = 1e6  # at which the polynomial has 17,000 terms


@pytree
class UnfactoredCore(SparseCore):
    """A sparse core whose factor would fill in, as that of random links does."""

    @cached
    def _root_series(self) -> tuple[Core, list[float]] | None:
        """M, with eigenvalues within ±1, and the correlations' root as a Chebyshev series in M."""
        if fails(self.d > 0):
            return None
        unit = self.congruent(self.d**-0.5)
        low, high = 0.99 * self._lowest(), 1.01 * float(unit.spectral_norm())
        if high > _WORST_CONDITION * low:
            return None
        # Each further term divides the error by exp(2 √(low / high)), so these reach rounding.
        degree = math.ceil(17 * math.sqrt(high / low))
        series = np.polynomial.Chebyshev.interpolate(np.sqrt, degree, [low, high])
        centred = unit.shifted(0 * self.d - (high + low) / 2)
        return centred.scaled(constant(2 / (high - low), self.d)), series.coef.astype(
            float
        ).tolist()

    def color(self, rows: Array) -> Array:
        if (found := self._root_series()) is None:
            return super().color(rows)
        M, terms = found
        last = before = 0 * rows
        for term in terms[:0:-1]:  # Clenshaw's recurrence
            last, before = term * rows + 2 * M.apply(last) - before, last
        return (terms[0] * rows + M.apply(last) - before) * self.d**0.5


def drawable(m: UBMatrix) -> UBMatrix:
    """The same matrix, in a form whose draws need no dense core."""
    core = m._core
    if isinstance(core, SparseCore) and core._readable() and core.factor_for() is None:
        return from_core(m.a, UnfactoredCore(core.d, core.links), m.partition)
    return m
