"""Running moments of the metrics, in memory that does not grow with the replicates."""

import operator
from typing import NamedTuple

from .._backend.arrays import Array, cast, fails, is_traced, namespace, quiet
from .._backend.linalg import matmul


class RunningMoments(NamedTuple):
    """For each column x, the sums of the powers of (x - pivot) / scale where it is not NaN.

    The pivot and scale come from the first replicates. They keep the sums from cancelling or
    overflowing, which float32 would do. Only the first columns have third and fourth powers.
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
        """The first columns' standard deviation, and its error, which allows for heavy tails."""
        xp, q = namespace(self.pivot), self.sums[-1].shape[-1]
        count, scale = cast(self.found[..., :q], self.pivot.dtype), self.scale[..., :q]
        first, second, third, fourth = (total[..., :q] / count for total in self.sums)
        variance = xp.abs(second - first**2) * (count / (count - 1))
        fourth = fourth - first * (4 * third - first * (6 * second - 3 * first**2))
        spread = xp.abs(fourth - variance**2 * ((count - 3) / (count - 1))) / count
        error = xp.sqrt(spread / xp.where(variance > 0, 4 * variance, xp.inf))
        return scale * xp.sqrt(variance), scale * error


def add(moments: RunningMoments | None, rows: Array, q: int) -> RunningMoments:
    """The moments with `rows` (replicates, ..., columns) added, of which q columns need an `sd`.

    It may overwrite `rows`.
    """
    xp, count = namespace(rows), rows.shape[0]
    with quiet():
        moments = moments or _empty(rows[: min(count, 32), ...], q)
        rows -= moments.pivot
        rows *= 1 / moments.scale
        x = xp.permute_dims(rows, (*range(1, rows.ndim), 0))
        found, first = moments.found + count, xp.sum(x, axis=-1)
        if is_traced(first) or fails(first == first):
            x, found = xp.where(x == x, x, 0.0), moments.found + xp.count_nonzero(x == x, axis=-1)
            first = xp.sum(x, axis=-1)
        squares = x[..., :q, :] ** 2
        sums = first, _dot(x, x), _dot(squares, x[..., :q, :]), _dot(squares, squares)
        return RunningMoments(
            found, moments.pivot, moments.scale, tuple(map(operator.add, moments.sums, sums))
        )


def _dot(x: Array, y: Array) -> Array:
    """`vecdot`, at full precision on every device."""
    return matmul(x[..., None, :], y[..., None])[..., 0, 0]


def _empty(sample: Array, q: int) -> RunningMoments:
    xp, ok = namespace(sample), sample == sample
    count, sample = xp.count_nonzero(ok, axis=0), xp.where(ok, sample, 0.0)
    pivot = xp.sum(sample, axis=0) / cast(xp.maximum(count, 1), sample.dtype)
    size, zeros = xp.max(xp.abs(sample), axis=0), xp.zeros_like(pivot)
    sums = zeros, zeros, zeros[..., :q], zeros[..., :q]
    return RunningMoments(0 * count, pivot, xp.where(size > 0, size, 1.0), sums)
