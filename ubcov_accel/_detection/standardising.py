"""From a `Source` to the correlations of its rows, or of half of them.

Three guards keep a few values from passing for a community. Repeats of a row are left out, a row
that is extreme across the features counts for less, and single extreme values are clipped.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backend.arrays import Array, cast, constant, namespace, to_host, wide_float
from .._backend.memory import free_memory, require_memory
from .._inputs.design import check_rows, degrees_of_freedom
from .._inputs.residuals import Residuals
from .._inputs.source import InMemory, Source
from .._inputs.stores import TILE, SparseRows
from .._inputs.validation import non_finite_error
from .._partition.partition import new_partition
from .bands import Band, Dense, Entrywise, pieces
from .copies import originals
from .correlations import Correlations, FromRows
from .groups import Floats, Ints

FEWEST_ROWS = 4
_FEATURES_TO_JUDGE_ROWS = 20
_WORK_COLUMNS = 256  # about how many float32 numbers are held for each feature
_LARGEST_MATRIX = 2048
_TALLEST_BAND = 4096
_WILD = 0.05  # the weight below which a row is taken for a mistake
_HEAVIEST_ROW = 3  # times the mean square of the rows


def _scaled(x: Array, centre: Array, scale: Array) -> Array:
    return (x - centre) * scale


def _present(x: Array) -> Array:
    return cast(~namespace(x).isnan(x), x.dtype)


class Table:
    """The rows of a source, with a weight for each. Making this takes about five passes."""

    def __init__(self, source: Source, pairwise: bool, rng: np.random.Generator) -> None:
        self.source, self.p = source, source.shape[-1]
        n_bytes = 4 * _WORK_COLUMNS * self.p
        require_memory(n_bytes, "Detection", "Detect on the features of largest variance.")
        self._covariates = source.basis.shape[1] if isinstance(source, Residuals) else 0
        self._survey(pairwise)
        check_rows(self.n, True, degrees_of_freedom(FEWEST_ROWS, True), self._covariates)
        self.weights, self._evenness = np.ones(self.n), 1.0
        self._centre, self._scale = self._moments(self.weights)[:2]
        if self.p >= _FEATURES_TO_JUDGE_ROWS:
            self._weigh_rows(rng)
        shuffled = rng.permutation(np.flatnonzero(self.weights))
        self.halves = [np.sort(half) for half in np.array_split(shuffled, 2)]

    def correlations(self, rows: Ints | None = None) -> Correlations:
        """The correlations of these rows, standardised by themselves, or of all."""
        weights = self.weights * (1 if rows is None else np.bincount(rows, minlength=self.n))
        # A row in which two features are both extreme then adds about one standard error to their
        # correlation, and never more than a quarter.
        n = int(np.count_nonzero(weights))
        limit = min(max(2.5, n**0.25), n**0.5 / 2)

        def clipped(x: Array, centre: Array, scale: Array) -> Array:
            return namespace(x).clip(_scaled(x, centre, scale), -limit, limit)

        def standard(x: Array, centre: Array, scale: Array, offset: Array, factor: Array) -> Array:
            return _scaled(clipped(x, centre, scale), offset, factor)

        centre, scale, share = self._moments(weights)
        offset, square = self._averages(weights, clipped, centre, scale)[:2]
        # Zeros in the gaps weaken correlations. This restores as much as it can without making
        # those of two features with the same gaps noisier than those of complete ones.
        factor = np.where(scale > 0, share, np.inf) ** -0.25
        diagonal = np.maximum(square - offset**2, 0) * share * factor**2
        return self._kept(weights, standard, [centre, scale, offset, factor], diagonal)

    def unguarded(self) -> Correlations | None:
        """The plain correlations of the distinct rows, or None if some row is wild."""
        weights = (self.weights > 0).astype(float)
        if (self.weights < _WILD * weights).any():
            return None
        centre, scale, share = self._moments(weights)
        return self._kept(weights, _scaled, [centre, scale], share * (scale > 0))

    def _kept(
        self, weights: Floats, function: Entrywise, columns: list[Floats], diagonal: Floats
    ) -> Correlations:
        """`_products` for many sweeps: a small matrix, held in memory, or read again for each."""
        size = self.n * self.p
        tall = self.p <= min(_LARGEST_MATRIX, int(np.count_nonzero(weights)) // 2)
        fits = isinstance(self.source, InMemory) and 16 * size < free_memory(self._like)
        whole = not tall and (size <= TILE or fits)
        R = self._products(weights, function, columns, diagonal, whole)
        if whole or (isinstance(self.source, SparseRows) and not tall):
            R.hold()
        return R.as_matrix() if tall else R

    def plain_halves(self, half: int) -> Iterator[Correlations]:
        """The unguarded products of this half, then of the other, in this one's standard units."""
        both = [
            np.bincount(self.halves[i], minlength=self.n).astype(float) for i in (half, 1 - half)
        ]
        centre, scale, _ = self._moments(both[0])
        for weights in both:
            _, square, share = self._averages(weights, _scaled, centre, scale)
            yield self._products(weights, _scaled, [centre, scale], square * share, False)

    def _products(
        self,
        weights: Floats,
        function: Entrywise,
        columns: list[Floats],
        diagonal: Floats,
        whole: bool,
    ) -> FromRows:
        """The weighted mean products of `function` of the rows, read in bands or as a `whole`."""
        placed, shares = [self._beside(x) for x in columns], weights[:, None] / weights.sum()

        def read() -> Iterator[tuple[Band, Array]]:
            rows: list[int] = []
            waiting: list[Any] = []
            for positions, band in self._pieces(weights):
                waiting.append(
                    band.map(lambda *x: self._filled(function(*x)), *placed, narrow=True)
                )
                rows.extend(positions)
                full = len(rows) >= _TALLEST_BAND or sum(x.size for x in waiting) >= TILE // 2
                if (full and not whole) or rows[-1] == last:
                    yield band.stack(waiting), constant(shares[rows], like)
                    rows = []

        n, last = int(np.count_nonzero(weights)), np.flatnonzero(weights)[-1]
        df = degrees_of_freedom(n, True, self._covariates * n // self.n) * self._evenness
        like = cast(self._like, namespace(self._like).float32)
        return FromRows(read, like, diagonal, max(df, 1))

    def _survey(self, pairwise: bool) -> None:
        """Check the entries, and find each column's mean and a unit that keeps squares in range."""
        sums, self.n, self._gaps = np.zeros((3, self.p)), 0, False
        for rows, band in pieces(self.source):
            if self.n == 0:
                self._like = constant(np.zeros(1), band.like, wide_float(band.like))
            self.n, ones = self.n + len(rows), np.ones(len(rows))
            counts, totals = np.full(self.p, len(rows)), self._totals(band.map(_same), ones)
            if not np.isfinite(totals).all() and pairwise:
                self._gaps = True
                counts = self._totals(band.map(_present), ones).round()
                totals = self._totals(band.map(self._filled), ones)
            sizes = self._totals(band.map(lambda x: namespace(x).abs(self._filled(x))), ones)
            if not np.isfinite(sizes).all():
                raise self._bad_entry(band, int(rows[0]), pairwise)
            sums += counts, totals, sizes
        self._centre, size = sums[1:] / np.maximum(sums[0], 1)
        self._scale = np.where((size > 0) & (sums[0] >= FEWEST_ROWS), 1 / size, 0)
        if isinstance(self.source, Residuals):
            size = to_host(self.source.magnitude())
        self._rounding = size * min(namespace(self._like).finfo(self.source.dtype).eps, 1e-7) / 2

    def _bad_entry(self, band: Band, first_row: int, pairwise: bool) -> ValueError:
        names = new_partition(np.array([self.p]), features=self.source.features)
        values = band.values if isinstance(band, Dense) else band.rest.toarray()
        remedy = 'Remove or impute it, or detect with missing="pairwise".'
        return non_finite_error(values, names, "X", first_row, remedy, allow_nan=pairwise)

    def _weigh_rows(self, rng: np.random.Generator) -> None:
        """Weigh down the extreme rows, and leave out the repeated ones.

        One wild row would otherwise pass for two communities: the features that it raises, and
        those that it lowers. Weights treat all features alike, so uniform blocks stay uniform.
        """
        keys = [self._row_means(self._scale * rng.normal(size=self.p), 1) for _ in range(2)]
        distinct = originals(np.column_stack(keys)) == np.arange(self.n)
        if distinct.sum() < FEWEST_ROWS:
            return
        for _ in range(8):
            squares = np.maximum(self._row_means(self._scale, 2), 1e-300)
            limit = np.inf
            for _ in range(100):
                limit = _HEAVIEST_ROW * np.minimum(squares[distinct], limit).mean()
            before, self.weights = self.weights, distinct * np.minimum(limit / squares, 1)
            if (self.weights > before / 2)[distinct].all():
                break
            self._centre, self._scale = self._moments(self.weights)[:2]
        # Rows of uneven size carry less evidence than as many even ones.
        left = (squares * self.weights)[distinct]
        self._evenness = float(np.nan_to_num(left.mean() ** 2 / np.mean(left**2), nan=1, posinf=1))

    def _row_means(self, scale: Floats, power: int) -> Floats:
        def term(x: Array, centre: Array, scale: Array) -> Array:
            return self._filled(_scaled(x, centre, scale)) ** power

        columns = self._beside(self._centre), self._beside(scale)
        totals = [to_host(band.map(term, *columns).row_totals()) for _, band in pieces(self.source)]
        return np.asarray(np.concatenate(totals) / self.p, float)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Each column's mean, 1 / sd (zero if it is constant), and share of values present."""
        mean, square, share = self._averages(weights, _scaled, self._centre, self._scale)
        unit = np.where(self._scale > 0, 1 / self._scale, 0)
        variance = square - mean**2
        sd = np.sqrt(variance) * unit
        resolution = 1000 * namespace(self._like).finfo(self._like.dtype).eps
        varies = (variance > resolution * square) & (sd > self._rounding)
        return self._centre + mean * unit, np.where(varies, 1 / sd, 0), share

    def _averages(
        self, weights: Floats, function: Entrywise, centre: Floats, scale: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The weighted mean and mean square of `function` in each column, and the share present."""
        columns, sums = (self._beside(centre), self._beside(scale)), np.zeros((3, self.p))
        for rows, band in self._pieces(weights):
            own = weights[rows]
            sums[2] += self._totals(band.map(_present), own) if self._gaps else own.sum()
            values = band.map(lambda x, *columns: self._filled(function(x, *columns)), *columns)
            sums[:2] += self._totals(values, own), self._totals(values.map(lambda x: x * x), own)
        present = np.where(sums[2] > 1e-9 * weights.sum(), sums[2], np.inf)
        return sums[0] / present, sums[1] / present, np.maximum(sums[2], 0) / weights.sum()

    def _pieces(self, weights: Floats) -> Iterator[tuple[Ints, Band]]:
        """One pass over the rows that have a weight."""
        for rows, band in pieces(self.source):
            if len(kept := np.flatnonzero(weights[rows])):
                yield rows[kept], band if len(kept) == len(rows) else band.rows(kept)

    def _filled(self, x: Array) -> Array:
        return namespace(x).where(namespace(x).isnan(x), 0.0, x) if self._gaps else x

    def _beside(self, values: Floats) -> Array:
        return constant(values, self._like)

    def _totals(self, band: Band, weights: Floats) -> Floats:
        return np.asarray(to_host(band.against(self._beside(weights[:, None])))[:, 0], float)


def _same(x: Array) -> Array:
    return x
