"""The data less their least-squares fit on covariates, computed a few rows at a time.

Subtracting the fitted sums of squares from the raw ones would save that work, but it cancels when
the effects are large.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from .._backend.arrays import (
    Array,
    DType,
    cast,
    constant,
    first_failure,
    guard,
    is_traced,
    namespace,
    quiet,
    wide_float,
)
from .._backend.autodiff import stop_gradient
from .._backend.errors import InputError
from .._backend.linalg import matmul, outer, transpose
from .._backend.memory import require_memory
from .._backend.row_tiles import TILE_ELEMENTS
from .._inputs.row_variables import check_length
from .._inputs.source import Source
from .._inputs.validation import all_finite, non_finite_error
from .._partition.labels import Names
from .._partition.partition import feature_name, new_partition

_TRACED_TILES = 8  # a loop is unrolled under jit, so more would be slow to compile


class Residuals(Source):
    """What is left of `source` after each column's regression on an intercept and on `basis`.

    `basis` (n, c) is from `covariate_basis`. Making this takes one pass, and O(cp) memory. With
    `skip_nan`, each column is regressed on the rows that it has, and keeps its gaps.
    """

    _origin: Array  # (..., p), some value of each column
    _design: Array  # (n, c + 1), the intercept and the basis
    _effects: Array  # (..., c + 1, p)
    _grams: Array  # (..., p, (c + 1)²), the design's Gram matrix over the rows that a column has

    def __init__(self, source: Source, basis: Array, skip_nan: bool = False) -> None:
        self._source, self._skip_nan, self.basis = source, skip_nan, basis
        self.features = source.features
        (n, c), p = basis.shape, source.shape[-1]
        self.shape = (*source.shape[:-2], n, p)
        self._names = new_partition(np.array([p]), features=self.features)
        n_bytes = 40 * (c + 1) ** (1 + skip_nan) * math.prod(source.shape[:-2]) * p
        require_memory(n_bytes, f"Adjusting {p:,} features", "Adjust for fewer covariates.")
        with quiet():
            self._regress()

    @property
    def dtype(self) -> DType:
        """That of the data's results, though the residuals themselves are in the wide float."""
        return self._source.dtype

    @property
    def samples(self) -> Names | None:
        """The names of the data's rows."""
        return self._source.samples

    @property
    def mean(self) -> Array:
        """The fitted mean (..., p) where the covariates are at their own means."""
        return self._origin + self._effects[..., 0, :] / math.sqrt(self.shape[-2])

    def magnitude(self) -> Array:
        """About the size (..., p) of the fitted values, which sets the residuals' rounding."""
        xp, slopes, n = namespace(self._effects), self._effects[..., 1:, :], self.basis.shape[0]
        return xp.abs(self.mean) + xp.max(xp.abs(slopes), axis=-2) * (16 / math.sqrt(n))

    def chunks(self) -> Iterator[Array]:
        """The residuals of a few rows at a time."""
        for rows, tile in self._raw_tiles():
            with quiet():
                residuals = cast(tile, self._origin.dtype) - self._origin[..., None, :]
                residuals -= matmul(self._design[rows, :], self._effects)
            yield residuals

    def correct(self, errors: Iterable[Array]) -> None:
        """Add to the effects those of `errors`: tiles of all rows, with zeros in the gaps."""
        first, sums = 0, 0 * self._effects
        for tile in errors:
            rows = slice(first, first := first + tile.shape[-2])
            sums += matmul(transpose(self._design[rows, :]), tile)
        self._effects = self._effects + self._solved(sums)

    def _raw_tiles(self) -> Iterator[tuple[slice, Array]]:
        (n, c), width = self.basis.shape, math.prod(self.shape[:-2]) * self.shape[-1]
        stop = 0
        for first, chunk in self._source.numbered_chunks():
            # A tile with fewer rows than covariates would spend more time on the effects than on
            # the data.
            height = max(TILE_ELEMENTS // width, c + 1, is_traced(chunk) * n // _TRACED_TILES)
            stop = first + chunk.shape[-2]
            for top in range(first, stop, height) if stop <= n else ():
                rows = slice(top, min(top + height, stop))
                yield rows, chunk[..., top - first : rows.stop - first, :]
        check_length(n, stop, "covariates")

    def _regress(self) -> None:
        for rows, raw in self._raw_tiles():
            xp, tile = namespace(raw), cast(raw, wide_float(raw))
            if rows.start == 0:
                self._begin(tile)
            design = self._design[rows, :]
            if self._skip_nan:
                present = ~xp.isnan(tile)
                top = stop_gradient(xp.max(xp.where(present, tile, -xp.inf), axis=-2))
                self._origin = xp.where(xp.isfinite(self._origin), self._origin, top)
                tile = xp.where(present, tile - self._origin[..., None, :], 0.0)
                products = xp.reshape(outer(design, design), (design.shape[0], -1))
                self._grams = self._grams + matmul(transpose(cast(present, tile.dtype)), products)
            else:
                tile = tile - self._origin[..., None, :]
            sums = matmul(transpose(design), tile)
            if not all_finite(sums[..., 0, :]):
                raise non_finite_error(
                    raw, self._names, first_row=rows.start, allow_nan=self._skip_nan
                )
            self._effects += sums
        self._effects = self._solved(self._effects)

    def _begin(self, tile: Array) -> None:
        """Put the design beside the data. Sums are about a row, so that means do not round."""
        xp, (n, c) = namespace(tile), self.basis.shape
        if is_traced(self.basis):
            namespace(self.basis, tile)  # refuses data from another library
        self.basis = constant(self.basis, tile)
        intercept = xp.full_like(self.basis[:, :1], n**-0.5)
        self._design = xp.concat([intercept, self.basis], axis=1)
        self._origin = stop_gradient(xp.asarray(tile[..., 0, :], copy=True))
        self._effects = constant(np.zeros((*self.shape[:-2], c + 1, self.shape[-1])), tile)
        self._grams = constant(0.0, tile)

    def _solved(self, sums: Array) -> Array:
        """Effects from sums of products with the design, whose Gram matrix is I without gaps."""
        if not self._skip_nan:
            return sums
        xp, r = namespace(sums), sums.shape[-2]
        grams = xp.reshape(self._grams, (*self._grams.shape[:-1], r, r))
        counts = grams[..., 0, 0] * self.shape[-2]
        ok = (xp.linalg.eigvalsh(stop_gradient(grams))[..., 0] > 1e-5) & (counts > r + 0.5)

        def error() -> Exception:
            return InputError(
                "{argument} has too few values in {feature} to adjust it for the covariates: it "
                "may lack a whole category.",
                "Drop that feature, or adjust for fewer covariates.",
                fault="empty feature",
                argument="X",
                feature=feature_name(self._names, first_failure(ok)[-1]),
            )

        grams = guard(grams, xp.all(ok, axis=-1), error)
        return transpose(xp.linalg.solve(grams, transpose(sums)[..., None])[..., 0])
