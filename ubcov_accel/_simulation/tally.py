"""Running moments of outcomes, in memory that does not grow with their number."""

import operator
from typing import NamedTuple

from .._backend.arrays import Array, cast, namespace, quiet
from .._backend.linalg import matmul
from .._backend.loops import Record
from .outcome import masked


class Tally(NamedTuple):
    """Sums of the powers of (x - pivot) / scale, over the `found` replicates that have an x.

    The pivot and scale come from the first replicates. They keep the sums from cancelling or
    overflowing, which float32 would do.
    """

    found: Array  # (..., 1)
    pivot: Array
    scale: Array
    sums: tuple[Array, ...]

    def _moments(self) -> tuple[Array, list[Array]]:
        count = cast(self.found, self.pivot.dtype)
        return count, [total / count for total in self.sums]

    def mean(self) -> tuple[Array, Array]:
        """The mean and its Monte Carlo error."""
        xp, (count, (first, second, *_)) = namespace(self.pivot), self._moments()
        error = xp.sqrt(xp.abs(second - first**2) / (count - 1))
        return self.pivot + self.scale * first, self.scale * error

    def sd(self) -> tuple[Array, Array]:
        """The standard deviation and its Monte Carlo error, which allows for heavy tails."""
        xp, (count, (first, second, third, fourth)) = namespace(self.pivot), self._moments()
        variance = xp.abs(second - first**2) * (count / (count - 1))
        fourth = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
        spread = xp.abs(fourth - variance**2 * ((count - 3) / (count - 1))) / count
        error = xp.sqrt(spread / xp.where(variance > 0, 4 * variance, xp.inf))
        return self.scale * xp.sqrt(variance), self.scale * error


def add(tallies: dict[str, Tally], batch: Record) -> dict[str, Tally]:
    """The tallies with the rows of `batch` added. A row of NaN is left to be counted as missing."""
    with quiet():
        return {k: _add(tallies.get(k), x, 4 if k == "theta" else 2) for k, x in batch.items()}


def _add(tally: Tally | None, x: Array, degree: int) -> Tally:
    xp, tally = namespace(x), tally or _empty(x[: min(x.shape[0], 32), ...], degree)
    ok = ~xp.isnan(x[..., :1])
    powers = [masked(ok, (x - tally.pivot) / tally.scale, 0.0)]
    while len(powers) < degree:
        powers.append(powers[-1] * powers[0])
    # A product sums narrow columns several times faster than `sum` does.
    ones, shape = xp.ones_like(xp.reshape(x, (-1,))[: x.shape[0]]), x.shape[1:]
    sums = (xp.reshape(matmul(ones, xp.reshape(y, (x.shape[0], -1))), shape) for y in powers)
    count = tally.found + xp.count_nonzero(ok, axis=0)
    return Tally(count, tally.pivot, tally.scale, tuple(map(operator.add, tally.sums, sums)))


def _empty(sample: Array, degree: int) -> Tally:
    xp = namespace(sample)
    ok = ~xp.isnan(sample)
    count, sample = xp.count_nonzero(ok[..., :1], axis=0), xp.where(ok, sample, 0.0)
    pivot = xp.sum(sample, axis=0) / cast(xp.where(count > 0, count, 1), sample.dtype)
    size = xp.max(xp.abs(sample), axis=0)
    zeros = (xp.zeros_like(pivot),) * degree
    return Tally(xp.zeros_like(count), pivot, xp.where(size > 0, size, 1.0), zeros)
