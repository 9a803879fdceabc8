"""The passes over the data. Each says what a tile gives, and how those results merge."""

import dataclasses
from collections.abc import Iterable

from .._backend.arrays import Array, quiet
from .._inputs.tiles import concatenate, result_dtype, tile_error
from .._inputs.validation import all_finite
from .._kernels.dispatch import kernel_for
from .._partition.partition import Partition
from .panels import Panel, join_panels, restrict
from .statistics import Statistics, join_all, require_scores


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
        return join_panels(parts)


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
        return join_all(bands, self.keep_scores)


class RowsPass(_BlockPass):
    """Gives the `Kernel.block_sums` of all rows."""

    def band(self, part: Panel) -> tuple[Array, Array]:
        return part.scores, part.within

    def down(self, bands: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
        scores, within = zip(*bands, strict=True)
        total = concatenate(within, -2) if self.by_row else sum(within[1:], within[0])
        return concatenate(scores, -2), total
