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
    fails,
    first_failure,
    guard,
    is_traced,
    namespace,
    quiet,
    to_host,
    wide_float,
)
from .._backend.autodiff import stop_gradient
from .._backend.errors import InputError, some, warn
from .._backend.linalg import epsilon, matmul, transpose, unit
from .._backend.loops import refine_if_any
from .._backend.memory import require_memory
from .._backend.row_tiles import TILE_ELEMENTS
from .._inputs.gap_regression import FEW_PRODUCTS, NormalEquations
from .._inputs.row_variables import check_length
from .._inputs.source import Source
from .._inputs.validation import all_finite, non_finite_error
from .._partition.labels import Names
from .._partition.partition import Partition, feature_name, new_partition

_TRACED_TILES = 8  # a loop is unrolled under jit, so more would be slow to compile
_MOST_LEFT = 0.1  # of the fitted values' spread, so that coarse values do not pass for explained
_HEAD = 16


class Residuals(Source):
    """What is left of `source` after each column's regression on an intercept and on `basis`.

    `basis` (n, c) is from `covariate_basis`. Making this takes one pass, and O(cp) memory. With
    `skip_nan`, each column is regressed on the rows that it has, and keeps its gaps.

    Where the basis explains a column wholly, only rounding would be left. Those residuals are
    exactly 0, like a constant column's. A second pass settles that, if the first leaves a doubt.
    """

    rounding: Array  # (..., p), the most that rounding alone leaves in a column's residuals
    most_rounding: Array  # (..., p), above which residuals count as real however coarse the values
    _head: Array  # the first rows
    _origin: Array  # (..., p), some value of each column
    _design: Array  # (n, c + 1), the intercept and the basis
    _effects: Array  # (..., c + 1, p)
    _counts: Array  # of the values in each column
    _gaps: NormalEquations | None = None
    _explained: Array | None = None  # (..., p), if some column may be explained wholly

    def __init__(self, source: Source, basis: Array, skip_nan: bool = False) -> None:
        self._source, self._skip_nan, self.basis = source, skip_nan, basis
        self.features = source.features
        (n, c), p = basis.shape, source.shape[-1]
        self.shape = (*source.shape[:-2], n, p)
        self._names = new_partition(np.array([p]), features=self.features)
        n_bytes = 40 * (c + 1) * math.prod(source.shape[:-2]) * p
        remedy = "Adjust for fewer covariates."
        require_memory(n_bytes, f"Adjusting {p:,} features", remedy, argument="covariates")
        with quiet():
            self._regress()
            self._explained = self._find_explained()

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

    def fitted_values(self) -> Array:
        """The fitted mean of every entry, shape (..., n, p)."""
        return self._origin[..., None, :] + matmul(self._design, self._effects)

    def magnitude(self) -> Array:
        """About the size (..., p) of the fitted values, which sets the residuals' rounding."""
        xp, slopes, n = namespace(self._effects), self._effects[..., 1:, :], self.basis.shape[0]
        return xp.abs(self.mean) + xp.max(xp.abs(slopes), axis=-2) * (16 / math.sqrt(n))

    def report_explained(self, partition: Partition, cause: str, refuse: bool) -> None:
        """Name the features that the basis explains wholly, in a warning or else in an error."""
        if self._explained is None or is_traced(self._explained):
            return
        found = to_host(self._explained).reshape(-1, self.shape[-1]).any(axis=0)
        names = [feature_name(partition, j) for j in np.flatnonzero(found).tolist()]
        if not refuse:
            return warn(
                f"The {cause} explain these features wholly, so they count as constant: "
                f"{some(names)}. Leave them out of the data."
            )
        others = f" So it is with {some(names[1:])}." * (len(names) > 1)
        raise InputError(
            f"{{argument}} is constant in {{feature}} once adjusted, because the {cause} explain "
            f"it wholly, so it cannot be standardised.{others}",
            "Drop such features.",
            fault="constant feature",
            argument="X",
            feature=names[0],
        )

    def chunks(self) -> Iterator[Array]:
        """The residuals of a few rows at a time."""
        for rows, tile in self._raw_tiles():
            yield self._subtract(rows, tile)

    def correct(self, errors: Iterable[Array]) -> None:
        """Add to the effects those of `errors`: tiles of all rows, with zeros in the gaps."""
        first, sums = 0, 0 * self._effects
        for tile in errors:
            rows = slice(first, first := first + tile.shape[-2])
            sums += matmul(transpose(self._design[rows, :]), tile)
        if self._explained is not None:
            sums = namespace(sums).where(self._explained[..., None, :], 0.0, sums)
        self._effects = self._effects + self._solved(sums)

    def _subtract(self, rows: slice, tile: Array) -> Array:
        with quiet():
            residuals = cast(tile, self._origin.dtype) - self._origin[..., None, :]
            residuals -= matmul(self._design[rows, :], self._effects)
            if self._explained is not None:  # a difference keeps the gaps and the derivative
                mask = cast(self._explained, residuals.dtype)[..., None, :]
                residuals -= stop_gradient(residuals * mask)
        return residuals

    def _raw_tiles(self) -> Iterator[tuple[slice, Array]]:
        (n, c), width = self.basis.shape, math.prod(self.shape[:-2]) * self.shape[-1]
        if self._skip_nan:  # the products of the design's columns may be wider than the data
            width = max(width, min((c + 1) ** 2, FEW_PRODUCTS))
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
            if self._gaps:
                present = ~xp.isnan(tile)
                top = stop_gradient(xp.max(xp.where(present, tile, -xp.inf), axis=-2))
                self._origin = xp.where(xp.isfinite(self._origin), self._origin, top)
                tile = xp.where(present, tile - self._origin[..., None, :], 0.0)
                self._gaps.add(rows, present)
                self._counts = self._counts + xp.sum(cast(present, tile.dtype), axis=-2)
            else:
                tile = tile - self._origin[..., None, :]
            sums = matmul(transpose(self._design[rows, :]), tile)
            if not all_finite(sums[..., 0, :]):
                raise non_finite_error(
                    raw, self._names, first_row=rows.start, allow_nan=self._skip_nan
                )
            self._effects += sums
        self._effects = self._solved(self._effects)

    def _find_explained(self) -> Array | None:
        """The columns whose residuals are no more than rounding, or None if there are none."""
        xp, slopes = namespace(self._effects), stop_gradient(self._effects[..., 1:, :])
        spread = xp.sqrt(xp.sum(slopes * slopes, axis=-2) / self.shape[-2])
        # The values were rounded once when they were stored, and the regression rounds again.
        stored = 2 * float(xp.finfo(self.dtype).eps) * stop_gradient(self.magnitude())
        self.most_rounding = _MOST_LEFT * spread
        self.rounding = xp.minimum(stored + epsilon(spread) ** 0.8 * spread, self.most_rounding)
        suspects, size = (spread > 0) & xp.isfinite(spread), unit(self.rounding)[..., None, :]

        def are_small(tiles: Iterable[Array]) -> Array:
            total = xp.zeros_like(spread)
            for tile in tiles:
                tile = stop_gradient(tile) / size
                total += xp.sum(xp.where(xp.isnan(tile), 0.0, tile * tile), axis=-2)
            return xp.logical_and(suspects, total <= self._counts)

        # The first few rows nearly always clear every column, which saves a pass.
        head = self._subtract(slice(0, self._head.shape[-2]), self._head)
        found = refine_if_any(are_small([head]), lambda: are_small(self.chunks()))
        return found if is_traced(found) or fails(~found) else None

    def _begin(self, tile: Array) -> None:
        """Put the design beside the data. Sums are about a row, so that means do not round."""
        xp, (n, c) = namespace(tile), self.basis.shape
        if is_traced(self.basis):
            namespace(self.basis, tile)  # refuses data from another library
        self.basis = constant(self.basis, tile)
        intercept = xp.full_like(self.basis[:, :1], n**-0.5)
        self._design = xp.concat([intercept, self.basis], axis=1)
        self._head = xp.asarray(tile[..., : min(_HEAD, tile.shape[-2]), :], copy=True)
        self._origin = stop_gradient(self._head[..., 0, :])
        self._effects = constant(np.zeros((*self.shape[:-2], c + 1, self.shape[-1])), tile)
        self._counts = constant(0.0 if self._skip_nan else float(n), tile)
        self._gaps = NormalEquations(self._design, self.shape) if self._skip_nan else None

    def _solved(self, sums: Array) -> Array:
        """Effects from sums of products with the design, whose Gram matrix is I without gaps."""
        if not self._gaps:
            return sums
        effects, ok = self._gaps.solve(sums)
        ok = ok & (self._counts > sums.shape[-2])

        def error() -> Exception:
            return InputError(
                "{argument} has too few values in {feature} to adjust it for the covariates: it "
                "may lack a whole category.",
                "Drop that feature, or adjust for fewer covariates.",
                fault="empty feature",
                argument="X",
                feature=feature_name(self._names, first_failure(ok)[-1]),
            )

        return guard(effects, namespace(ok).all(ok, axis=-1), error)
