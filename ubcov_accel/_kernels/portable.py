"""The `Kernel` against the Array API. It defines what every faster one must return."""

from collections.abc import Callable, Iterator

import numpy as np

from .._backend.arrays import Array, namespace, wide_float
from .._backend.linalg import matmul, transpose
from .._backend.row_tiles import add_up, row_slices, row_tiles
from .._partition.basis import SizeClass, norms_beside, placed, signed, size_classes
from .._partition.partition import Partition


def _column_means(X: Array) -> tuple[Array, Array]:
    xp = namespace(X)
    origin = xp.astype(X[..., 0, :], wide_float(X), copy=True)
    return origin, add_up(xp.sum(tile, axis=-2) for tile in row_tiles(X, origin)) / X.shape[-2]


def column_moments(X: Array) -> tuple[Array, Array, Array]:
    """See `Kernel.column_moments`."""
    xp = namespace(X)
    origin, offset = _column_means(X)
    tiles = (tile - offset[..., None, :] for tile in row_tiles(X, origin))
    return origin, offset, add_up(xp.sum(tile * tile, axis=-2) for tile in tiles)


def block_sums(
    X: Array, partition: Partition, shift: Array | None, weight: Array | None, by_row: bool
) -> tuple[Array, Array]:
    """See `Kernel.block_sums`."""
    return _over_tiles(row_tiles(X, shift, weight), partition, by_row)


def centered_sums(X: Array, partition: Partition) -> tuple[Array, Array, Array, Array]:
    """See `Kernel.centered_sums`."""
    origin, offset = _column_means(X)
    tiles = (tile - offset[..., None, :] for tile in row_tiles(X, origin))
    return origin, offset, *_over_tiles(tiles, partition, by_row=False)


def matrix_sums(S: Array, partition: Partition, probe: Array) -> tuple[Array, Array]:
    """See `Kernel.matrix_sums`."""
    return mapped_matrix_sums(S, partition, probe, lambda tile: tile)


def mapped_matrix_sums(
    S: Array, partition: Partition, probe: Array, function: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """`matrix_sums` of an elementwise function of S, which is applied a tile at a time."""
    xp = namespace(S)
    halves, forward, backward = [], [], xp.zeros_like(probe)
    for rows, tile in zip(row_slices(S), map(function, row_tiles(S)), strict=True):
        halves.append(tile_sums(signed(tile, partition), partition)[0])
        forward.append(matmul(tile, probe[..., None])[..., 0])
        backward = backward + matmul(probe[..., None, rows], tile)[..., 0, :]
    core, _ = block_sums(transpose(xp.concat(halves, axis=-2)), partition, None, None, False)
    return transpose(core), xp.concat(forward, axis=-1) - backward


def _over_tiles(tiles: Iterator[Array], partition: Partition, by_row: bool) -> tuple[Array, Array]:
    scores: list[Array] = []
    squares: list[Array] = []
    for tile in tiles:
        xp = namespace(tile)
        tile_scores, within = tile_sums(signed(tile, partition), partition)
        scores.append(tile_scores)
        squares = [*squares, within] if by_row else [add_up([*squares, xp.sum(within, axis=-2)])]
    return xp.concat(scores, axis=-2), xp.concat(squares, axis=-2) if by_row else squares[0]


def tile_sums(tile: Array, partition: Partition) -> tuple[Array, Array]:
    """Scores and within-block squares, both (..., K), of float rows (..., p). It ignores signs."""
    xp = namespace(tile)
    classes = size_classes(partition)
    parts = [_class_sums(tile, partition, i, group) for i, group in enumerate(classes)]
    sums, within = (xp.concat(part, axis=-1) for part in zip(*parts, strict=True))
    if len(classes) > 1:
        back = placed(
            partition, "unsort", lambda: np.argsort(np.hstack([c.blocks for c in classes])), tile
        )
        sums, within = (xp.take(x, back, axis=x.ndim - 1) for x in (sums, within))
    return sums / norms_beside(partition, tile), within


def _class_sums(tile: Array, partition: Partition, i: int, group: SizeClass) -> tuple[Array, Array]:
    xp = namespace(tile)
    members = placed(partition, ("members", i), group.members.ravel, tile)
    counts = placed(partition, ("counts", i), lambda: partition.sizes[group.blocks] * 1.0, tile)
    values = xp.take(tile, members, axis=tile.ndim - 1)
    values = xp.reshape(values, tile.shape[:-1] + group.members.shape)

    def unpadded(x: Array) -> Array:
        if group.real is None:
            return x
        return xp.where(placed(partition, ("real", i), lambda: group.real, x), x, 0.0)

    sums = xp.sum(unpadded(values), axis=-1)
    # Squares about the block mean, because Σy² - score² cancels when b ≫ a.
    deviations = unpadded(values - (sums / counts)[..., None])
    return sums, xp.sum(deviations * deviations, axis=-1)
