"""Block statistics, and their exact merge over chunks of rows."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from .._backend.arrays import Array, DType, cast, device, namespace, quiet
from .._backend.errors import InputError, InputTypeError
from .._backend.linalg import gram, matmul, symmetrize, transpose
from .._backend.memory import ALWAYS_FITS, require_memory
from .._backend.movable import Movable
from .._backend.pytree import pytree, static
from .._backend.row_tiles import by_bands
from .._backend.types import ArrayLike
from .._containers.adapters import is_container
from .._inputs.dataset import prepare
from .._inputs.design import check_rows, degrees_of_freedom
from .._inputs.streams import Stream, is_chunks
from .._inputs.tiles import result_dtype, tile_error
from .._inputs.validation import all_finite, as_table, has_no_rows
from .._inputs.weights import unbiased
from .._kernels.dispatch import kernel_for
from .._partition.labels import adds_names
from .._partition.partition import Partition, check_same


@pytree
class Statistics(Movable):
    """All that a plain fit needs from some rows of data, in O(p + K min(n, K)) memory.

    `reduce` makes them, `merge` joins them exactly, and `fit_statistics` gives the fit.

    Attributes
    ----------
    n : int
        Rows seen.
    mean : array of shape (..., p)
        Column means; zero if `center` is false.
    partition : Partition
    center : bool

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 6))
    >>> part = ub.Partition.from_sizes([4, 2])
    >>> stats = ub.reduce(X[:10], part).update(X[10:20]).merge(ub.reduce(X[20:], part))
    >>> np.allclose(ub.fit_statistics(stats).covariance.b, ub.fit(X, part).covariance.b)
    True
    """

    partition: Partition = static()
    n: int = static()
    center: bool = static()
    _dtype: DType = static(is_dtype=True)  # of the results; the sums are in the wide float
    # The mean (..., p) is origin + offset. Both are None unless the rows were centred.
    _origin: Array | None
    _offset: Array | None
    _within: Array  # (..., K)
    # Either the scores (..., n, K) are kept, or their (..., K, K) Gram matrix is.
    _scores: Array | None
    _scatter: Array | None = None
    # These two are set only inside an estimator, because such statistics cannot be merged.
    _n_covariates: int = static(default=0)
    _weights: Array | None = None  # (..., n) the rows' shares; the scores are kept without them

    @property
    def mean(self) -> Array:
        """Column means, shape (..., p)."""
        if self._origin is not None and self._offset is not None:
            return self._origin + self._offset
        like, shape = self._within, (*self._within.shape[:-1], self.partition.n_features)
        return namespace(like).zeros(shape, dtype=like.dtype, device=device(like))

    @property
    def df(self) -> int:
        """Degrees of freedom: n - 1, or n where the mean is known to be zero."""
        return degrees_of_freedom(self.n, self.center, self._n_covariates)

    def merge(self, other: "Statistics") -> "Statistics":
        """The statistics of both sets of rows together. O(p + K min(n, K)); neither changes."""
        if not isinstance(other, Statistics):
            raise InputTypeError(
                f"other must come from reduce, got {type(other).__name__}.", "For rows, use update."
            )
        return compact(join(self, other))

    def update(self, X: ArrayLike) -> "Statistics":
        """These statistics merged with those of further rows X, of shape (..., m, p).

        X is one chunk in memory, dense or sparse. For any other input, merge with its `reduce`.
        """
        shape: Any = getattr(X, "shape", ())
        if has_no_rows(shape) and shape[-1] == self.partition.n_features:
            return self
        if isinstance(X, Iterator | Stream) or callable(X):
            raise InputTypeError(
                "update takes one chunk.", "Use merge(reduce(X, partition)) for a stream."
            )
        # A list of tables is one chunk with a batch axis here, and not several chunks.
        rows: Any = as_table(X) if not is_container(X) and is_chunks(X) else X
        data = prepare(rows, self.partition, reorder=True)
        result = self
        for row, _, tile in data.raw.load("update").tiles(self.partition.n_communities):
            result = result.merge(reduce_array(tile, data.partition, self.center, first_row=row))
        return result

    def __repr__(self) -> str:
        return f"Statistics(n={self.n}, center={self.center}, partition={self.partition})"


def reduce_array(
    X: Array, partition: Partition, center: bool, check: bool = True, first_row: int = 0
) -> Statistics:
    """The statistics of one whole tile, with its scores kept. `check` refuses NaN and infinity."""
    require_scores(X, partition)
    origin = offset = None
    with quiet():
        if center:
            origin, offset, scores, within = kernel_for(X).centered_sums(X, partition)
        else:
            scores, within = kernel_for(X).block_sums(X, partition, None, None, False)
    # NaN or infinity also reaches its column's mean, and the means are often fewer than the scores.
    if check and not all_finite(scores if offset is None else offset, within):
        raise tile_error(X, partition, first_row)
    n = X.shape[-2]
    return Statistics(partition, n, center, result_dtype(X), origin, offset, within, scores)


def require_scores(X: Any, partition: Partition, copies: int = 1) -> None:
    """Refuse data whose n×K scores would not fit in memory."""
    if (n_bytes := 8 * copies * math.prod(X.shape[:-1]) * partition.n_communities) < ALWAYS_FITS:
        # Returning here spares a small fit the formatting of the message.
        return
    require_memory(
        n_bytes,
        f"Scoring {X.shape[-2]:,} rows on {partition.n_communities:,} communities",
        "Use fewer communities or rows. A plain or standardised fit of chunks of rows holds only "
        "a chunk's scores.",
        X,
    )


def require_df(stats: Statistics, df: int = 1) -> int:
    """The degrees of freedom, which must be at least `df`."""
    return check_rows(stats.n, stats.center, df, stats._n_covariates)


def result_mean(stats: Statistics) -> Array | None:
    """The column means in the dtype of the results, without a whole wide copy on the way."""
    if stats._origin is None or stats._offset is None or stats._origin.dtype == stats._dtype:
        # The statistics that a simulation draws have no mean.
        return None if (mean := stats.mean) is None else cast(mean, stats._dtype)
    return by_bands(lambda x, y: cast(x + y, stats._dtype), stats._origin, stats._offset)


def scores_of(stats: Statistics) -> Array:
    """The scores (..., n, K) of statistics that were made with `keep_scores`."""
    assert stats._scores is not None
    return stats._scores


def scatter(stats: Statistics) -> Array:
    """The (..., K, K) Gram matrix of the scores. Any weights are scaled to suit the divisor df."""
    if stats._scores is None:
        assert stats._scatter is not None
        return stats._scatter
    K = stats.partition.n_communities
    if (n_bytes := 24 * math.prod(stats._within.shape) * K) > ALWAYS_FITS:
        what, remedy = f"A dense core for {K:,} communities", "Use fit_thresholded, or fewer."
        require_memory(n_bytes, what, remedy, stats._within)
    with quiet():
        if stats._weights is not None:
            weights = stats.df * unbiased(stats._weights, stats.center)[..., None]
            return symmetrize(matmul(transpose(weights * stats._scores), stats._scores))
        return gram(stats._scores)


def compact(stats: Statistics) -> Statistics:
    """Replace the scores by their Gram matrix once that is the smaller."""
    if stats._scores is None or stats.n <= stats.partition.n_communities:
        return stats
    return dataclasses.replace(stats, _scores=None, _scatter=scatter(stats))


def join(first: Statistics, second: Statistics) -> Statistics:
    """Merge two statistics, keeping the scores (in row order) if both have them."""
    _check_compatible(first, second)
    xp = namespace(first._within, second._within)
    n = first.n + second.n
    share, weight = second.n / n, first.n * second.n / n
    within, offset, step = first._within + second._within, None, None
    if first.center:
        # The two means differ by `gap`, which enters the sums as one more row would.
        assert first._origin is not None
        assert first._offset is not None
        gap = (second._origin - first._origin) + (second._offset - first._offset)
        row = gap[..., None, :]
        step, gap_within = kernel_for(row).block_sums(row, first.partition, None, None, False)
        within, offset = within + weight * gap_within, first._offset + share * gap
    scores = total = None
    if first._scores is not None and second._scores is not None:
        require_scores(first._scores if first.n > second.n else second._scores, first.partition, 4)
    if first._scores is None or second._scores is None:
        total = scatter(first) + scatter(second)
        total = total if step is None else total + weight * gram(step)
    elif step is None:
        scores = xp.concat([first._scores, second._scores], axis=-2)
    else:
        moved = [first._scores - share * step, second._scores + (1 - share) * step]
        scores = xp.concat(moved, axis=-2)
    dtype = xp.result_type(first._dtype, second._dtype)
    # If only the second has feature names, they are kept, so that later rows must match them.
    named = second if adds_names(first.partition.features, second.partition.features) else first
    return Statistics(
        named.partition, n, first.center, dtype, first._origin, offset, within, scores, total
    )


def _check_compatible(first: Statistics, second: Statistics) -> None:
    check_same(first.partition, second.partition)
    if first.center != second.center:
        raise InputError(
            "Cannot merge centred statistics with uncentred ones.", "Use one `center`."
        )
    if first._within.shape != second._within.shape:
        raise InputError(
            f"Cannot merge statistics with batch shapes {first._within.shape[:-1]} and "
            f"{second._within.shape[:-1]}.",
            "Every chunk needs the same leading axes.",
        )
