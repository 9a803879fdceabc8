"""Block sums over the entries that are present, for data with NaN."""

from collections.abc import Iterator

from .._backend.arrays import Array, cast, first_failure, guard, namespace, quiet
from .._backend.errors import InputError
from .._backend.row_tiles import row_tiles
from .._inputs.dataset import Dataset
from .._inputs.design import check_rows
from .._inputs.source import Source
from .._inputs.tiles import stack_rows
from .._inputs.validation import unit_weights
from .._kernels.dispatch import kernel_for
from .._partition.basis import expand, signed, sizes, to_totals
from .._partition.partition import Partition, feature_name, unsigned
from .explained import varying_scores
from .moments import column_moments
from .row_table import RowTable
from .statistics import require_scores

# Column means and scales taken over different rows differ by a share of b, which would pass for
# part of a. Each refinement removes the rows' block means first, and shrinks that leak about
# 25-fold or more at 20% missing.
_REFINEMENTS = 2


def _present(
    source: Source, partition: Partition, shift: Array | None, weight: Array | None
) -> Iterator[tuple[Array, Array]]:
    """Tiles of (X - shift) * weight with zeros for NaN, each with its mask of ones."""
    for chunk in source.chunks():
        xp = namespace(chunk)
        require_scores(chunk, partition, copies=8)
        for tile in row_tiles(chunk):
            present = ~xp.isnan(tile)
            tile = xp.where(present, tile, 0.0)  # before any arithmetic, to keep gradients finite
            mask = cast(present, tile.dtype)
            tile = tile if shift is None else (tile - shift[..., None, :]) * mask
            yield tile if weight is None else tile * weight[..., None, :], mask


def _block_totals(tile: Array, partition: Partition) -> Array:
    scores, _ = kernel_for(tile).block_sums(tile, partition, None, None, False)
    return to_totals(scores, partition)


def _split(tile: Array, mask: Array, partition: Partition) -> tuple[Array, Array, Array]:
    """Block means, counts, and the deviations from those means."""
    xp = namespace(tile)
    counts = xp.round(_block_totals(mask, unsigned(partition)))
    means = _block_totals(tile, partition) / xp.where(counts > 0, counts, 1.0)
    return means, counts, (tile - signed(expand(means, partition), partition)) * mask


def available_sums(tile: Array, mask: Array, partition: Partition) -> RowTable:
    """The rows' table of the entries where `mask` is 1. It and the tile are 0 in the gaps."""
    means, counts, deviations = _split(tile, mask, partition)
    return RowTable(means, _block_totals(deviations * deviations, unsigned(partition)), counts)


def available_moments(source: Source, partition: Partition) -> tuple[Array, Array, Array]:
    """Each column's count, mean and sum of squares. It must have at least two values."""
    counts, origin, offset, squares = column_moments(source, partition, skip_nan=True)
    enough = counts >= 2

    def error() -> Exception:
        return InputError(
            "{argument} has fewer than two values in {feature}.",
            "Drop that feature.",
            fault="empty feature",
            argument="X",
            feature=feature_name(partition, first_failure(enough)[-1]),
        )

    ok = namespace(counts).all(enough, axis=-1)
    return guard(counts, ok, error), guard(origin + offset, ok, error), squares


def _refined(
    source: Source, partition: Partition, shift: Array | None, weight: Array | None, counts: Array
) -> tuple[Array | None, Array | None]:
    """Each column's shift and weight, corrected for the block means of the rows that it has."""
    xp = namespace(counts)
    step = squares = common = 0 * counts
    for tile, mask in _present(source, partition, shift, weight):
        deviations = _split(tile, mask, partition)[2]
        step = step + xp.sum(deviations, axis=-2) / counts
        if weight is not None:
            squares = squares + xp.sum(tile * tile, axis=-2) / counts
            common = common + xp.sum((tile - deviations) ** 2, axis=-2) / counts
    shift = None if shift is None else shift + (step if weight is None else step / weight)
    if weight is None:
        return shift, None

    def block_mean(values: Array) -> Array:
        totals = _block_totals(values[..., None, :], unsigned(partition))[..., 0, :]
        return expand(totals / sizes(partition, totals), partition)

    ratio = squares / (common + block_mean(squares - common))
    return shift, weight * (block_mean(ratio) / ratio) ** 0.5


def available_rows(data: Dataset) -> tuple[Array, Array | None, RowTable]:
    """The column means, the scales if asked for, and the rows' sums. Up to 4 passes.

    `Residuals` take two more, which refine their effects as the means are refined.
    """
    source, partition, residuals = data.source, data.partition, data.residuals
    center, standardize = data.center, data.standardize
    with quiet():
        counts, mean, squares = available_moments(source, partition)
        xp, weight, shift = namespace(mean), None, mean if center else None
        mean = residuals.mean if residuals else mean
        if standardize:
            squares = squares if center else squares + counts * mean * mean
            n = source.shape[-2]
            lost = n - check_rows(n, center, n_covariates=data.n_covariates)
            size = None if shift is None else data.rounding_size(shift)
            weight = unit_weights(squares / (counts - lost), size, source.dtype, partition)
        for _ in range(_REFINEMENTS if center or standardize else 0):
            if residuals:
                errors = (
                    _split(*x, partition)[2] for x in _present(source, partition, shift, weight)
                )
                residuals.correct(x if weight is None else x / weight[..., None, :] for x in errors)
            shift, weight = _refined(source, partition, shift, weight, counts)
        parts = [available_sums(*x, partition) for x in _present(source, partition, shift, weight)]
        rows = RowTable(*(stack_rows(part) for part in zip(*parts, strict=True)))
        if residuals:
            variances = xp.mean(rows.means**2 * rows.counts, axis=-2)
            if (keep := varying_scores(variances, residuals, weight, partition)) is not None:
                rows = rows._replace(means=rows.means * keep[..., None, :])
    return mean if center else xp.zeros_like(mean), None if weight is None else 1 / weight, rows
