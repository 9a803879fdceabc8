"""Running moments of the replicates' values, in memory that does not grow with their number."""

import operator
from typing import NamedTuple, TypeAlias

from .._backend.arrays import Array, cast, fails, is_traced, namespace, quiet
from .._backend.linalg import matmul
from .values import Values, masked


class RunningMoments(NamedTuple):
    """For each entry x of an array, the sums of the powers of (x - pivot) / scale, without NaN.

    The pivot and scale come from the first replicates. They keep the sums from cancelling or
    overflowing, which float32 would do.
    """

    found: Array  # the number of terms
    pivot: Array
    scale: Array
    sums: tuple[Array, ...]

    def mean(self) -> tuple[Array, Array]:
        """The mean and its Monte Carlo error."""
        xp, count = namespace(self.pivot), cast(self.found, self.pivot.dtype)
        first, second = self.sums[0] / count, self.sums[1] / count
        error = xp.sqrt(xp.abs(second - first**2) / (count - 1))
        return self.pivot + self.scale * first, self.scale * error

    def sd(self) -> tuple[Array, Array]:
        """The standard deviation, and its error, which allows for heavy tails by four powers."""
        xp, count = namespace(self.pivot), cast(self.found, self.pivot.dtype)
        first, second, third, fourth = (total / count for total in self.sums)
        variance = xp.abs(second - first**2) * (count / (count - 1))
        fourth = fourth - first * (4 * third - first * (6 * second - 3 * first**2))
        spread = xp.abs(fourth - variance**2 * ((count - 3) / (count - 1))) / count
        error = xp.sqrt(spread / xp.where(variance > 0, 4 * variance, xp.inf))
        return self.scale * xp.sqrt(variance), self.scale * error


NamedMoments: TypeAlias = dict[str, RunningMoments]


def add(moments: NamedMoments, batch: Values) -> NamedMoments:
    """The moments with a batch of replicates added. Only the estimates need an `sd`."""
    with quiet():
        new = {name: _add(moments.get(name), x, name == "estimate") for name, x in batch.items()}
    return moments | new


def _add(moments: RunningMoments | None, rows: Array, with_sd: bool) -> RunningMoments:
    xp, count = namespace(rows), rows.shape[0]
    found, pivot, scale, before = moments or _empty(rows[: min(count, 32), ...])
    x = rows - pivot
    x *= 1 / scale
    x = xp.permute_dims(x, (*range(1, rows.ndim), 0))
    first, total = xp.sum(x, axis=-1), found + count
    if is_traced(first) or fails(first == first):
        x, total = xp.where(x == x, x, 0.0), found + xp.count_nonzero(x == x, axis=-1)
        first = xp.sum(x, axis=-1)
    sums: tuple[Array, ...] = first, _dot(x, x)
    if with_sd:
        sums += _dot(squares := x * x, x), _dot(squares, squares)
    sums = tuple(map(operator.add, before, sums)) if before else sums
    return RunningMoments(total, pivot, scale, sums)


def _dot(x: Array, y: Array) -> Array:
    """`vecdot`, at full precision on every device."""
    return matmul(x[..., None, :], y[..., None])[..., 0, 0]


def _empty(sample: Array) -> RunningMoments:
    xp, ok = namespace(sample), sample == sample
    count, sample = xp.count_nonzero(ok, axis=0), masked(ok, sample, 0.0)
    pivot = xp.sum(sample, axis=0) / cast(xp.maximum(count, 1), sample.dtype)
    size = xp.max(xp.abs(sample), axis=0)
    return RunningMoments(0 * count, pivot, xp.where(size > 0, size, 1.0), ())
