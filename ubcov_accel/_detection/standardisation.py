"""Robust standardisation: from a `Source` to the correlations of its rows, or of half of them.

Three guards keep a few values from passing for a community. Duplicate rows are left out, a row
that is extreme across the features gets less weight, and single extreme values are clipped.
"""

import operator
from collections.abc import Iterator

import numpy as np

from .._backend.arrays import Array, cast, constant, namespace, to_host
from .._backend.errors import InputError
from .._backend.memory import free_memory, require_memory
from .._inputs.dataset import Dataset
from .._inputs.design import check_rows, degrees_of_freedom
from .._inputs.source import InMemory
from .._inputs.stores import TILE, SparseRows
from .._statistics.moments import Moments, column_moments, without_nan
from .._statistics.passes import RowsPass
from .bands import Band, Entrywise, MappedRows
from .block_model import Flags, Floats, Ints
from .correlations import Correlations, RowCorrelations
from .duplicates import first_duplicates

FEWEST_ROWS = 4
_FEATURES_TO_WEIGH_ROWS = 20  # with fewer, an extreme row cannot be told from a large factor
_FLOATS_PER_FEATURE = 256  # about how many float32 numbers detection holds for each feature
_LARGEST_MATRIX = 2048  # the most features whose correlation matrix is formed
_WILD_WEIGHT = 0.05  # a row of less weight is taken for a mistake
_HEAVIEST_ROW = 3  # the cap on a row's mean square, as a multiple of the rows' average


def _scaled(x: Array, centre: Array, scale: Array) -> Array:
    return (x - centre) * scale


class RobustRows:
    """The rows of a dataset, with a weight for each and a random split into two `halves`.

    Making this takes about five passes. `raw` is the source before any adjustment for covariates.
    """

    def __init__(self, data: Dataset, rng: np.random.Generator) -> None:
        self.raw, self._partition, self.p = data.raw, data.partition, data.partition.n_features
        n_bytes = 4 * _FLOATS_PER_FEATURE * self.p
        require_memory(n_bytes, "Detection", "Detect on the features of largest variance.")
        self._source = source = data.source
        counts, size = self._counts_and_sizes(data.pairwise)
        self.n, self._has_gaps = source.shape[-2], bool((counts < source.shape[-2]).any())
        # These units keep squares in range. They are powers of two, so they round no value.
        self._unit = (counts >= FEWEST_ROWS) * 2.0 ** -np.frexp(size)[1]
        self._n_covariates = data.n_covariates
        size = to_host(data.rounding_size(self._beside(size)))
        self._rounding = size * min(namespace(self._like).finfo(source.dtype).eps, 1e-7) / 2
        check_rows(self.n, True, degrees_of_freedom(FEWEST_ROWS, True), self._n_covariates)
        self.weights, self._efficiency = np.ones(self.n), 1.0
        if self.p >= _FEATURES_TO_WEIGH_ROWS:
            self._weigh_rows(rng)
        shuffled = rng.permutation(np.flatnonzero(self.weights))
        self.halves = [np.sort(half) for half in np.array_split(shuffled, 2)]

    def correlations(self, rows: Ints | None = None) -> Correlations:
        """The clipped correlations of all rows, or of these in their own standard units."""
        weights = self.weights * (1 if rows is None else np.bincount(rows, minlength=self.n))
        # With this limit, a row in which two features are both extreme adds about one standard
        # error to their correlation, and never more than a quarter.
        n = int(np.count_nonzero(weights))
        limit = min(max(2.5, n**0.25), n**0.5 / 2)

        def clipped(x: Array, centre: Array, scale: Array) -> Array:
            return namespace(x).clip(_scaled(x, centre, scale), -limit, limit)

        def standard(x: Array, centre: Array, scale: Array, offset: Array, factor: Array) -> Array:
            return _scaled(clipped(x, centre, scale), offset, factor)

        centre, scale, share = self._standard_units(weights)
        offset, variance, _ = self._summary(weights, clipped, centre, scale)
        # Zeros in the gaps weaken correlations. This factor restores as much as it can without
        # making the correlation of two features with the same gaps noisier than a complete one.
        factor = np.where(scale > 0, share, np.inf) ** -0.25
        diagonal = variance * share * factor**2
        return self._for_sweeps(weights, diagonal, standard, centre, scale, offset, factor)

    def plain_correlations(self) -> Correlations | None:
        """The unclipped, unweighted correlations of the distinct rows, or None if a row is wild."""
        weights = (self.weights > 0).astype(float)
        if (self.weights < _WILD_WEIGHT * weights).any():
            return None
        centre, scale, share = self._standard_units(weights)
        return self._for_sweeps(weights, share * (scale > 0), _scaled, centre, scale)

    def plain_halves(self, half: int) -> Iterator[Correlations]:
        """The unclipped mean products of this half, then of the other, in this half's units."""
        halves = self.halves[half], self.halves[1 - half]
        both = [np.bincount(rows, minlength=self.n).astype(float) for rows in halves]
        centre, scale, _ = self._standard_units(both[0])
        for weights in both:
            mean, variance, share = self._summary(weights, _scaled, centre, scale)
            rows = self._filled(weights > 0, _scaled, centre, scale)
            yield self._mean_products(rows, weights, (variance + mean**2) * share, whole=False)

    def _for_sweeps(
        self, weights: Floats, diagonal: Floats, function: Entrywise, *columns: Floats
    ) -> Correlations:
        """`_mean_products` as a small matrix, as rows in memory, or as rows that are read again."""
        size, rows = self.n * self.p, self._filled(weights > 0, function, *columns)
        tall = self.p <= min(_LARGEST_MATRIX, rows.shape[0] // 2)
        fits = isinstance(self._source, InMemory) and 16 * size < free_memory(self._like)
        whole = not tall and (size <= TILE or fits)
        R = self._mean_products(rows, weights, diagonal, whole)
        if whole or (isinstance(self._source, SparseRows) and not tall):
            R.hold()
        return R.as_matrix() if tall else R

    def _mean_products(
        self, rows: MappedRows, weights: Floats, diagonal: Floats, whole: bool
    ) -> RowCorrelations:
        """The weighted mean products of the columns of `rows`, read in bands or as a `whole`."""
        like = cast(self._like, namespace(self._like).float32)
        n, shares = rows.shape[0], weights[weights > 0, None] / weights.sum()
        df = degrees_of_freedom(n, True, self._n_covariates * n // self.n) * self._efficiency

        def read() -> Iterator[tuple[Band, Array]]:
            return ((band, constant(shares[at], like)) for at, band in rows.bands(whole))

        return RowCorrelations(read, like, diagonal, max(df, 1))

    def _counts_and_sizes(self, pairwise: bool) -> tuple[Floats, Floats]:
        """The first pass, which checks the entries: each column's count and mean absolute value."""
        # The moments are those of √|x|, because the squares of x itself may overflow.
        roots = MappedRows(self._source, lambda x: namespace(x).sqrt(namespace(x).abs(x)))
        try:
            moments = column_moments(roots, self._partition, skip_nan=pairwise)
        except InputError as error:
            if error.fault == "missing value":
                error.remedy = 'Remove or impute it, or detect with missing="pairwise".'
            raise
        self._like = constant(np.zeros(1), moments.origin)
        mean, variance, counts = _on_host(moments)
        return counts, variance + mean**2

    def _weigh_rows(self, rng: np.random.Generator) -> None:
        """Give extreme rows less weight, and duplicate rows none.

        One wild row would otherwise pass for two communities: the features that it raises, and
        those that it lowers. Weights treat all features alike, so uniform blocks stay uniform.
        """
        centre, scale, _ = self._standard_units(self.weights)
        keys = [self._row_sums(centre, scale * rng.normal(size=self.p))[0] for _ in range(2)]
        distinct = first_duplicates(np.column_stack(keys)) == np.arange(self.n)
        if distinct.sum() < FEWEST_ROWS:
            return
        for _ in range(8):
            score, within = self._row_sums(centre, scale)
            squares = np.maximum((score**2 + within) / self.p, 1e-300)
            limit = _winsorising_limit(squares[distinct])
            before, self.weights = self.weights, distinct * np.minimum(limit / squares, 1)
            if (self.weights > before / 2)[distinct].all():
                break
            centre, scale, _ = self._standard_units(self.weights)
        # Rows of uneven size carry less evidence than as many even ones: Kish's effective size.
        capped = (squares * self.weights)[distinct]
        efficiency = capped.mean() ** 2 / np.mean(capped**2)
        self._efficiency = float(np.nan_to_num(efficiency, nan=1, posinf=1))

    def _row_sums(self, centre: Floats, scale: Floats) -> list[Floats]:
        """Each row's score and within-block squares, with all scaled features as one community."""
        rows = self._filled(None, _scaled, centre, scale)
        shift = None if rows.baseline is None else -rows.baseline
        sums = rows.run(RowsPass(self._partition, shift, by_row=True))
        return [to_host(x)[:, 0].astype(float) for x in sums]

    def _standard_units(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Each column's mean, 1 / sd (zero if it is constant), and share of values present."""
        mean, variance, share = self._summary(weights, operator.mul, self._unit)
        unit = np.where(self._unit > 0, self._unit, np.inf)
        sd = np.sqrt(variance) / unit
        return mean / unit, np.where(sd > self._rounding, 1 / sd, 0), share

    def _summary(
        self, weights: Floats, function: Entrywise, *columns: Floats
    ) -> tuple[Floats, ...]:
        """The weighted mean and variance of `function` in each column, and the share present."""
        kept = weights > 0
        rows = MappedRows(self._source, function, *map(self._beside, columns), kept=kept)
        moments = column_moments(rows, self._partition, self._beside(weights[kept]), self._has_gaps)
        mean, variance, total = _on_host(moments)
        mean = mean if rows.baseline is None else mean + np.asarray(rows.baseline)
        return mean, variance, total / weights.sum()

    def _filled(self, kept: Flags | None, function: Entrywise, *columns: Floats) -> MappedRows:
        """`function` of the `kept` rows, with zeros in the gaps."""
        filled = (lambda *x: without_nan(function(*x))) if self._has_gaps else function
        return MappedRows(self._source, filled, *map(self._beside, columns), kept=kept)

    def _beside(self, values: Floats) -> Array:
        return constant(values, self._like)


def _winsorising_limit(squares: Floats) -> float:
    """The cap that is `_HEAVIEST_ROW` times the mean of the capped values, by iteration."""
    limit = np.inf
    for _ in range(100):
        before, limit = limit, _HEAVIEST_ROW * float(np.minimum(squares, limit).mean())
        if limit == before:
            break
    return limit


def _on_host(moments: Moments) -> tuple[Floats, Floats, Floats]:
    """Each column's mean, variance and total weight, in float64."""
    total, origin, offset, squares = (np.asarray(to_host(x), float) for x in moments)
    return origin + offset, squares / np.where(total > 0, total, 1), total
