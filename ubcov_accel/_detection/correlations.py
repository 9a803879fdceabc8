"""The correlations R between features, as an operator that multiplies sums of features.

R is held as a matrix or as standardised rows. Either way it is in float32, on the data's device.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

from .._backend import linalg
from .._backend.arrays import (
    Array,
    cast,
    constant,
    fails,
    first_failure,
    indices,
    namespace,
    to_host,
    wide_float,
)
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._backend.row_tiles import slices
from .._backend.sparse import Sparse
from .._partition.labels import Names
from .bands import Band
from .block_model import Assignment, Flags, Floats, Ints

_TILE_ENTRIES = 1 << 17  # entries of a profile that are worked on together
_PROFILE_ENTRIES = 1 << 22  # entries of a profile that one pass may always gather
_SURROGATE_RANK = 1024  # the most components and rows that `surrogate_rows` draws
_SURROGATE_ROWS = 4096
_NOT_COVARIANCE = "Pass a covariance or correlation matrix, with its diagonal."

Profile: TypeAlias = Iterable[tuple[slice, Array]]
"""The covariance of each feature (down) with each community's sum (across), in tiles of rows."""
Mix: TypeAlias = Callable[[Array], Array]
"""A linear combination of the columns of an array."""


def unmixed(columns: Array) -> Array:
    """The columns as they are."""
    return columns


def padded_width(K: int) -> int:
    """K rounded up to 8, 16, 24, 32, 48, 64, 96, ..., because JAX compiles anew for each width."""
    step = max(8, 1 << max((K - 1).bit_length() - 2, 0))
    return max(-(-K // step), 1) * step


class Correlations:
    """R with `df` degrees of freedom. A subclass writes `multiply`.

    Clipping and gaps leave a feature's product with itself, `diagonal`, below 1. The shortfall
    counts as independent noise. Features that are not `active` are never assigned. `signed` says
    whether a feature may join a community with the sign -1.
    """

    def __init__(self, like: Array, diagonal: Floats, df: float) -> None:
        self.like, self.diagonal, self.df, self.p = like, diagonal, df, len(diagonal)
        self.active: Flags = diagonal > 0
        self.signed = False

    def multiply(self, members: Sparse, K: int, mix: Mix | None) -> tuple[Array, Profile]:
        """With W the matrix `members`: the first K rows of mix(W R Wᵀ), and the profile mix(R Wᵀ).

        A `mix` of None means that only W R Wᵀ is wanted, and the profile may then be empty.
        """
        raise NotImplementedError

    def sums(self, assignment: Assignment) -> Floats:
        """The sum of each block of R, shape (K, K)."""
        return self.profile(assignment, mix=None)[0]

    def profile(
        self, assignment: Assignment, weights: Floats | None = None, mix: Mix | None = unmixed
    ) -> tuple[Floats, Profile]:
        """The block sums, and the profile, with columns of zeros up to the `padded_width`.

        `weights`, one for each feature, take the place of the signs.
        """
        labels, K = np.maximum(assignment.labels, 0), assignment.K
        weights = assignment.signs.astype(float) if weights is None else weights
        weights = weights * (assignment.labels >= 0)
        members = self.members(labels, np.arange(self.p), weights, padded_width(K))
        sums, tiles = self.multiply(members, padded_width(K), mix)
        shortfall = np.bincount(labels, weights**2 * (1 - self.diagonal))[:K]
        return to_host(sums)[:K, :K] + np.diag(shortfall), tiles

    def members(self, rows: Ints, columns: Ints, weights: Floats, K: int) -> Sparse:
        """A (K, p) matrix with these entries, beside the data."""
        positions = (indices(x.astype(np.int32), self.like) for x in (rows, columns))
        return Sparse(next(positions), next(positions), self.beside(weights), (K, self.p))

    def beside(self, values: Floats) -> Array:
        """Host values on the data's device."""
        return constant(values, self.like)

    def _tiles(self, members: Sparse, length: int) -> list[slice]:
        return slices(length, max(_TILE_ENTRIES // members.shape[0], 256))


class MatrixCorrelations(Correlations):
    """R as a dense matrix."""

    def __init__(self, values: Array, diagonal: Floats, df: float) -> None:
        super().__init__(values, diagonal, df)
        self.values = values

    def multiply(self, members: Sparse, K: int, mix: Mix | None) -> tuple[Array, Profile]:
        """O(p²), whatever K is."""
        products = (mix or unmixed)(members.apply(self.values.mT))
        sums = members.apply(products.mT).mT[:K, :]
        return sums, ((x, products[x, :]) for x in self._tiles(members, self.p))


class RowCorrelations(Correlations):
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

    def as_matrix(self) -> MatrixCorrelations:
        """R, from one pass. For a table with many more rows than features."""
        every = np.arange(self.p)
        identity = self.members(every, every, np.ones(self.p), self.p)
        return MatrixCorrelations(self.multiply(identity, self.p, None)[0], self.diagonal, self.df)

    def multiply(self, members: Sparse, K: int, mix: Mix | None) -> tuple[Array, Profile]:
        """O(npK). A profile that would rival the data in size is gathered over several passes."""

        def bands() -> Iterator[tuple[Band, Array, Array]]:
            for band, weights in self._read():
                scores = band.scores(members)
                weighted = (mix or unmixed)(scores) * weights
                yield band, weighted, linalg.matmul(scores[:, :K].mT, weighted)

        def gather(features: slice) -> tuple[Array, Profile]:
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
        most = max(_PROFILE_ENTRIES, int(self.df) * self.p // 8) // members.shape[0]
        first, *others = slices(self.p, most) if most < self.p else [slice(None)]
        sums, tiles = gather(first if mix else slice(0, 0))
        return sums, itertools.chain(tiles, (tile for x in others for tile in gather(x)[1]))


def checked_correlations(R: Array, features: Names | None, df: int) -> MatrixCorrelations:
    """R, checked and scaled to a unit diagonal. A feature without variance becomes zero."""
    require_memory(32 * R.size, "Detection", "Use detect on the data themselves.", R)
    xp, R = namespace(R), cast(R, wide_float(R))

    def require(ok: Array, problem: str, fault: str, remedy: str = _NOT_COVARIANCE) -> None:
        if fails(ok):
            first, *second = (features[j] if features else j for j in first_failure(ok))
            cause = f"{{argument}} {problem} at {{feature}}"
            cause += f" and feature {second[0]!r}." if second else "."
            raise InputError(cause, remedy, fault=fault, argument="R", feature=first)

    remedy = 'Drop those features, or use detect on the data with missing="pairwise".'
    require(~xp.isnan(R), "has NaN", "missing value", remedy)
    require(~xp.isinf(R), "has infinity", "infinite value", "Remove or correct it.")
    variances, other = linalg.diagonal(R), "not a covariance matrix"
    require(variances >= 0, "has a negative variance", "negative variance")
    require((R == 0) | (variances > 0), "has a covariance but no variance", other)
    scale = xp.sqrt(linalg.unit(variances))
    R = cast(R / scale / scale[:, None], xp.float32)
    # The slack admits matrices that were rounded, or computed from the available pairs.
    require(xp.abs(R) <= 1.5, "implies a correlation far beyond ±1", other)
    symmetric = xp.abs(R - R.mT) <= 1e-3
    require(symmetric, "is not symmetric", "asymmetric matrix", "Pass both triangles.")
    return MatrixCorrelations(linalg.symmetrize(R), to_host(variances > 0).astype(float), df)


def surrogate_rows(R: MatrixCorrelations, rng: np.random.Generator) -> Array:
    """Randomly rotated rows whose Gram matrix is R, to cross-validate on when there are no data.

    For normal data they have the distribution of the real rows given R. Their number and rank are
    capped, and the variance that the leading components of R leave is added as independent noise.
    """
    xp, n = namespace(R.values), min(int(R.df), _SURROGATE_ROWS)
    rank = min(R.p, n, _SURROGATE_RANK)

    def orthonormal(columns: Array) -> Array:
        basis, _ = xp.linalg.qr(columns)
        return basis  # type: ignore[no-any-return]

    def normal(*shape: int) -> Array:
        return constant(rng.standard_normal(shape, np.float32), R.values)

    span = normal(R.p, rank)
    for _ in range(2):
        span = orthonormal(linalg.matmul(R.values, span))
    values, vectors = linalg.eigh(linalg.matmul(span.mT, linalg.matmul(R.values, span)))
    root = linalg.matmul(span, vectors * xp.sqrt(xp.clip(values, 0.0, None)))
    left = xp.clip(R.beside(R.diagonal) - xp.sum(root * root, axis=1), 0.0, None)
    rows = linalg.matmul(orthonormal(normal(n, rank)), root.mT)
    return rows + normal(n, R.p) * xp.sqrt(left / n)
