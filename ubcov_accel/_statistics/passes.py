"""The passes over the data. Each says what a tile gives, and how those results merge."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import TypeVar

from .._backend.arrays import Array, quiet
from .._inputs.tiles import concatenate, result_dtype, tile_error
from .._inputs.validation import all_finite
from .._kernels.dispatch import kernel_for
from .._partition.partition import Partition
from .panels import Panel, join_panels, restrict
from .statistics import Statistics, compact, join, require_scores

T = TypeVar("T")


def _merge_in_order(
    parts: Iterable[T], merge: Callable[[T, T], T], is_due: Callable[[T, T], bool]
) -> T:
    """Merge neighbours as soon as `is_due(earlier, later)`, and all that remain at the end.

    If parts of like size are paired, each score is copied only a logarithmic number of times.
    """
    stack: list[T] = []
    for part in parts:
        while stack and is_due(stack[-1], part):
            part = merge(stack.pop(), part)
        stack.append(part)
    while len(stack) > 1:
        stack.append(merge(stack.pop(-2), stack.pop()))
    return stack[0]


@dataclasses.dataclass
class _BlockPass:
    """Block sums about each band's own mean if `center`, and else of (X - shift) * weight."""

    partition: Partition
    shift: Array | None = None
    weight: Array | None = None
    center: bool = False
    by_row: bool = False

    def tile(self, X: Array, row: int, column: int) -> Panel:
        stop, kernel = column + X.shape[-1], kernel_for(X)
        blocks, local = restrict(self.partition, column, stop)
        require_scores(X, local, copies=1 + self.by_row)
        means: tuple[tuple[Array, Array], ...] = ()
        with quiet():
            if self.center:
                origin, offset, scores, within = kernel.centered_sums(X, local)
                means, witness = ((origin, offset),), offset
            else:
                shift, weight = (
                    v if v is None else v[..., column:stop] for v in (self.shift, self.weight)
                )
                scores, within = kernel.block_sums(X, local, shift, weight, self.by_row)
                witness = scores
        # This also waits for a device, so the reader may then refill the buffer behind X.
        if not all_finite(witness, within):
            raise tile_error(X, self.partition, row, column)
        return Panel(blocks, local.sizes, scores, within, means, result_dtype(X))

    def across(self, parts: Iterable[Panel]) -> Panel:
        return _merge_in_order(
            parts, join_panels, lambda left, right: len(left.blocks) < 2 * len(right.blocks)
        )


@dataclasses.dataclass
class StatisticsPass(_BlockPass):
    """Gives `Statistics`."""

    keep_scores: bool = False

    def band(self, part: Panel) -> Statistics:
        origin = offset = None
        if self.center:
            origin, offset = (concatenate(x, -1) for x in zip(*part.means, strict=True))
        n, sums = part.scores.shape[-2], (part.within, part.scores)
        return Statistics(self.partition, n, self.center, part.dtype, origin, offset, *sums)

    def down(self, bands: Iterable[Statistics]) -> Statistics:
        # Short chunks gather until they have K rows, so that each does not cost a K×K sum.
        def is_due(above: Statistics, below: Statistics) -> bool:
            return above.n < 2 * below.n or below._scores is None

        if self.keep_scores:
            return _merge_in_order(bands, join, is_due)
        return _merge_in_order(map(compact, bands), Statistics.merge, is_due)


class RowsPass(_BlockPass):
    """Gives the `Kernel.block_sums` of all rows."""

    def band(self, part: Panel) -> tuple[Array, Array]:
        return part.scores, part.within

    def down(self, bands: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
        scores, within = zip(*bands, strict=True)
        total = concatenate(within, -2) if self.by_row else sum(within[1:], within[0])
        return concatenate(scores, -2), total
