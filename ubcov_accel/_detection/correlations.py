"""The correlations R between features, known only through their products with sums of features.

Everything that detection does to the data is here, on the data's device, in float32.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

from .._backend.arrays import Array, constant, indices, namespace, to_host
from .._backend.linalg import matmul
from .._backend.row_tiles import slices
from .._backend.sparse import Sparse
from .bands import Band
from .groups import Flags, Floats, Groups, Ints

_TILE = 1 << 17  # entries of a profile that are worked on together
_PROFILE = 1 << 22  # entries of a profile that one pass may always gather

Tiles: TypeAlias = Iterable[tuple[slice, Array]]
"""A *profile*, some features at a time: each one's covariance (down) with each sum (across)."""
Mix: TypeAlias = Callable[[Array], Array]


def unmixed(columns: Array) -> Array:
    """The columns as they are."""
    return columns


def padded(K: int) -> int:
    """The next of 8, 16, 24, 32, 48, 64, 96, ...: JAX compiles anew for every width."""
    step = max(8, 1 << max((K - 1).bit_length() - 2, 0))
    return max(-(-K // step), 1) * step


class Correlations:
    """R with `df` degrees of freedom. A subclass writes `multiply`.

    Clipping and gaps leave a feature's product with itself, `diagonal`, below 1. What is lacking
    counts as independent noise. Features that are not `active` are never assigned.
    """

    def __init__(self, like: Array, diagonal: Floats, df: float) -> None:
        self.like, self.diagonal, self.df, self.p = like, diagonal, df, len(diagonal)
        self.active: Flags = diagonal > 0
        self.signed = False

    def multiply(self, members: Sparse, K: int, mix: Mix | None) -> tuple[Array, Tiles]:
        """With W the matrix of `members`: the first K rows of mix(W R Wᵀ), and mix(R Wᵀ).

        `mix` combines columns. Without it they stay as they are, and there is no profile.
        """
        raise NotImplementedError

    def sums(self, groups: Groups) -> Floats:
        """The sum of each block of R, shape (K, K)."""
        return self.profile(groups, mix=None)[0]

    def profile(
        self, groups: Groups, weights: Floats | None = None, mix: Mix | None = unmixed
    ) -> tuple[Floats, Tiles]:
        """The block sums, and the profile, whose columns are `padded` with zeros.

        `weights`, one for each feature, take the place of the signs.
        """
        labels, K = np.maximum(groups.labels, 0), groups.K
        weights = (groups.labels >= 0) * (groups.signs * 1.0 if weights is None else weights)
        members = self.members(labels, np.arange(self.p), weights, padded(K))
        sums, tiles = self.multiply(members, padded(K), mix)
        lacking = np.bincount(labels, weights**2 * (1 - self.diagonal))[:K]
        return to_host(sums)[:K, :K] + np.diag(lacking), tiles

    def members(self, rows: Ints, columns: Ints, weights: Floats, K: int) -> Sparse:
        """A (K, p) matrix with these entries, beside the data."""
        positions = (indices(x.astype(np.int32), self.like) for x in (rows, columns))
        return Sparse(next(positions), next(positions), self.beside(weights), (K, self.p))

    def beside(self, values: Floats) -> Array:
        """Host values on the data's device."""
        return constant(values, self.like)

    def _tiles(self, members: Sparse, length: int) -> list[slice]:
        return slices(length, max(_TILE // members.shape[0], 256))


class FromMatrix(Correlations):
    """R itself."""

    def __init__(self, values: Array, diagonal: Floats, df: float) -> None:
        super().__init__(values, diagonal, df)
        self.values = values

    def multiply(self, members: Sparse, K: int, mix: Mix | None) -> tuple[Array, Tiles]:
        """O(p²), whatever K is."""
        products = (mix or unmixed)(members.apply(self.values.mT))
        sums = members.apply(products.mT).mT[:K, :]
        return sums, ((x, products[x, :]) for x in self._tiles(members, self.p))


class FromRows(Correlations):
    """R = Zᵀ diag(w) Z for standardised rows Z, never formed.

    Each call of `read` is one pass, and gives bands of Z with their weights w, of shape (m, 1).
    """

    def __init__(
        self,
        read: Callable[[], Iterable[tuple[Band, Array]]],
        like: Array,
        diagonal: Floats,
        df: float,
    ) -> None:
        super().__init__(like, diagonal, df)
        self._read, self._held = read, False

    def hold(self) -> None:
        """Keep the standardised rows, so that the data are not read again."""
        bands = list(self._read())
        self._read, self._held = lambda: bands, len(bands) == 1

    def as_matrix(self) -> FromMatrix:
        """R, from one pass. For a table with many more rows than features."""
        every = np.arange(self.p)
        identity = self.members(every, every, np.ones(self.p), self.p)
        return FromMatrix(self.multiply(identity, self.p, None)[0], self.diagonal, self.df)

    def multiply(self, members: Sparse, K: int, mix: Mix | None) -> tuple[Array, Tiles]:
        """O(npK). A profile that would rival the data in size is gathered over several passes."""

        def bands() -> Iterator[tuple[Band, Array, Array]]:
            for band, weights in self._read():
                scores = band.scores(members)
                weighted = (mix or unmixed)(scores) * weights
                yield band, weighted, matmul(scores[:, :K].mT, weighted)

        def gather(features: slice) -> tuple[Array, Tiles]:
            start, stop, _ = features.indices(self.p)
            band, weighted, sums = next(parts := bands())
            products = band.products(weighted, features)
            for band, weighted, more in parts:
                sums += more
                products += band.products(weighted, features)
            tiles = self._tiles(members, stop - start)
            return sums, ((slice(start + x.start, start + x.stop), products[x, :]) for x in tiles)

        if self._held:
            ((band, weighted, sums),) = bands()
            return sums, ((x, band.products(weighted, x)) for x in self._tiles(members, self.p))
        most = max(_PROFILE, int(self.df) * self.p // 8) // members.shape[0]
        first, *others = slices(self.p, most) if most < self.p else [slice(None)]
        sums, tiles = gather(first if mix else slice(0, 0))
        return sums, itertools.chain(tiles, (tile for x in others for tile in gather(x)[1]))


def own_entries(R: Correlations, tiles: Tiles, own: Ints) -> Floats:
    """Each feature's entry in its `own` column, or zero where that is -1."""
    xp, positions = namespace(R.like), indices(np.maximum(own, 0)[:, None], R.like)
    entries = [xp.take_along_axis(tile, positions[x, :], axis=1) for x, tile in tiles]
    return np.where(own < 0, 0, to_host(xp.concat(entries))[:, 0].astype(float))


def best_columns(
    R: Correlations,
    tiles: Tiles,
    own: Ints,
    slope: Floats,
    intercept: Floats,
) -> tuple[Ints, Floats, Floats]:
    """Each feature's *rival*: the column, other than `own`, of largest slope × entry + intercept.

    With signs, the entry's size counts. Also returns the entries of the rival and of `own`.
    """
    xp, width = namespace(R.like), padded(len(slope))
    slopes = R.beside(np.pad(slope, (0, width - len(slope))))
    intercepts = R.beside(np.pad(intercept, (0, width - len(slope)), constant_values=-np.inf))
    columns = indices(np.arange(width, dtype=np.int32), R.like)
    owners = indices(own.astype(np.int32)[:, None], R.like)
    positions = indices(np.maximum(own, 0)[:, None], R.like)

    def reduce() -> Iterator[tuple[Array, Array, Array]]:
        for features, tile in tiles:
            scores = (xp.abs(tile) if R.signed else tile) * slopes
            scores += intercepts
            scores = xp.where(owners[features, :] == columns, -xp.inf, scores)
            rival = xp.argmax(scores, axis=1, keepdims=True)
            entries = (xp.take_along_axis(tile, x, axis=1) for x in (rival, positions[features, :]))
            yield rival, next(entries), next(entries)

    rivals, with_rival, with_own = (
        to_host(xp.concat(x))[:, 0] for x in zip(*reduce(), strict=True)
    )
    return rivals.astype(np.intp), with_rival.astype(float), with_own.astype(float)
