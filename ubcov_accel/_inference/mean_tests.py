"""Multiple testing of means under dependence, by principal factor approximation."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, cast, constant, namespace, to_host
from .._backend.checks import check_type, converting
from .._backend.errors import InputError, MatrixError, UBError, warn
from .._backend.linalg import epsilon
from .._backend.pytree import pytree, static, untraced
from .._backend.special import special
from .._backend.types import ArrayLike, HostFloats
from .._inputs.dataset import prepare
from .._inputs.design import degrees_of_freedom
from .._inputs.opening import Data, is_read_in_pieces
from .._matrix.uniform import UBMatrix
from .._partition.basis import norms, sizes
from .._partition.labels import Names
from .._partition.partition import Partition
from .._results.result import Result
from .._results.table import Findings, Table, name_column
from .._statistics.autocorrelation import dependence_caution
from .._statistics.moments import column_moments
from .mean_checks import factor_caution, variance_caution
from .scores import assigned_communities, block_means

# The factors leave eigenvalues whose root sum of squares is below this share of the trace.
_LEFT_OVER = 0.05


@pytree
class MeanTests(Result):
    """What `mean_tests` returns.

    Attributes
    ----------
    z, p_values : arrays of shape (p,)
        Each feature's statistic, and its two-sided p-value taken alone. The order is that of the
        covariance's features, with which a data frame's columns are matched by name.
    adjusted_p_values : array of shape (p,)
        The p-values after the common factors are taken out.
    n_factors : int

    Examples
    --------
    >>> m = ub.UBMatrix([1.0], [[4.0]], [0] * 101)
    >>> ub.mean_tests(m.sample(20), covariance=m)
    MeanTests(p=101, n_factors=1)
    """

    z: Array
    p_values: Array
    adjusted_p_values: Array
    _common: Array  # (K,) the part of z that the factors explain in each community
    _spread: Array  # (K,) the standard deviation of the rest
    _sizes: Array
    n_factors: int = static()
    _features: Names | None = untraced(default=None)
    _cautions: dict[str, str] | None = untraced(default=None)

    def _levels(self, t: ArrayLike) -> Array:
        with converting("t", "numbers"):
            levels = constant(t, self.z)
        if not bool(namespace(levels).all((levels > 0) & (levels <= 1))):
            raise InputError(f"t must hold p-value thresholds in (0, 1], got {t!r}.")
        return levels

    def rejections(self, t: ArrayLike) -> Array:
        """R(t): how many unadjusted p-values are at most t. Has the shape of t. O(p log p).

        Examples
        --------
        >>> m = ub.UBMatrix([1.0], [[4.0]], [0] * 101)
        >>> int(ub.mean_tests(m.sample(20), covariance=m).rejections(1.0))
        101
        """
        xp, levels = namespace(self.z), self._levels(t)
        counts = xp.searchsorted(xp.sort(self.p_values), xp.reshape(levels, (-1,)), side="right")
        return xp.reshape(counts, levels.shape)

    def fdp(self, t: ArrayLike) -> Array:
        """The estimated share of false discoveries among the R(t); 0 if there are none.

        Has the shape of t. O(p log p).

        Examples
        --------
        >>> m = ub.UBMatrix([1.0], [[4.0]], [0] * 101)
        >>> ub.mean_tests(m.sample(20), covariance=m).fdp([0.01, 0.05]).shape
        (2,)
        """
        xp = namespace(self.z)
        cut = special("ndtri", at=self._levels(t) / 2)[..., None]
        tails = (special("ndtr", at=(cut + s * self._common) / self._spread) for s in (1, -1))
        false = xp.sum(self._sizes * sum(tails), axis=-1)
        found = cast(self.rejections(t), self.z.dtype)
        return xp.minimum(false, found) / xp.clip(found, 1.0, None)

    def summary(self) -> Table:
        """One row for each feature, with a caution where the data belie the assumptions. O(p).

        Examples
        --------
        >>> m = ub.UBMatrix([1.0], [[4.0]], [0] * 101)
        >>> list(ub.mean_tests(m.sample(20), covariance=m).summary().columns)
        ['feature', 'z', 'p_value', 'adjusted_p_value']
        """
        p = self.z.shape[-1]
        tests = {"z": self.z, "p_value": self.p_values, "adjusted_p_value": self.adjusted_p_values}
        columns = {"feature": name_column(self._features or range(p))}
        columns |= {name: to_host(values) for name, values in tests.items()}
        note = (
            f"The adjusted p-values are those after the common factors ({self.n_factors:,}) are "
            "taken out. Neither kind allows for multiple testing: fdp(t) does."
        )
        return Findings(f"tests of the means of {p:,} features", columns, [note], self._cautions)

    def __repr__(self) -> str:
        return f"MeanTests(p={self.z.shape[-1]}, n_factors={self.n_factors})"


def mean_tests(X: Data, Y: Data | None = None, *, covariance: UBMatrix) -> MeanTests:
    """Test every feature's mean, allowing for the dependence between features.

    This is the principal factor approximation of Fan, Han and Gu (2012). The factors are constant
    within communities, so it costs O(np + K³); the factors are fitted on the host. The
    number of factors depends on the values, so it takes no batches and does not run under jit.

    Parameters
    ----------
    X : array of shape (n, p), or any other input of `fit`
        With X alone, the hypotheses are that each mean is zero.
    Y : array of shape (m, p), optional
        A second sample. The hypotheses are then that the means of X and Y are equal.
    covariance : UBMatrix
        The covariance of a row in the units of the data, known or estimated; for two samples,
        the pooled one.

    Examples
    --------
    >>> m = ub.UBMatrix([0.1], [[4.0]], [0] * 101)
    >>> X = m.sample(50) + 0.4 * (np.arange(101) < 3)
    >>> np.flatnonzero(ub.mean_tests(X, covariance=m).adjusted_p_values < 1e-5)
    array([0, 1, 2])
    """
    check_type(covariance, "covariance", UBMatrix, "a UBMatrix")
    if len(covariance.shape) != 2:
        raise InputError(f"mean_tests takes no batches, but covariance is {covariance.shape}.")
    covariance._require_symmetric("mean_tests")
    correlation, part = covariance.to_correlation(), covariance.partition
    samples = [_read(X, part, covariance)]
    part, n, origin, offset, *_ = samples[0]  # now with the names of X
    difference, variance = origin + offset, 1 / n
    if Y is not None:
        try:
            samples.append(other := _read(Y, part, covariance))
        # Errors about data name the argument X, so they are relabelled.
        except UBError as error:
            error.argument = "Y" if error.argument == "X" else error.argument
            raise
        difference = (origin - other.origin) + (offset - other.offset)
        variance += 1 / other.n
    xp = namespace(difference)
    z = cast(difference, covariance.dtype) / xp.sqrt(variance * covariance.diagonal())

    # A factor moves a feature in the direction of its sign.
    loadings, host_z = _loadings(correlation), to_host(z).astype(np.float64) * part.signs
    common = loadings @ _least_absolute_deviations(loadings, part.codes, host_z)
    rest = 1 - (loadings**2).sum(axis=1)
    if rest.min() < -math.sqrt(eps := float(xp.finfo(z.dtype).eps)):
        raise MatrixError("covariance is indefinite.", "Use its make_positive_definite().")
    spread = np.sqrt(np.maximum(rest, eps))
    adjusted = constant((host_z - common[part.codes]) / spread[part.codes], z)
    alone, adjusted = (2 * special("ndtr", at=-xp.abs(x)) for x in (z, adjusted))
    parts = constant(common, z), constant(spread, z), sizes(part, z)
    df, k = sum(x.n - 1 for x in samples), loadings.shape[1]
    ratios = np.sum([x.squares for x in samples], axis=0) / max(df, 1)
    cautions = variance_caution(ratios, df, part) | factor_caution(part, k)
    cautions |= samples[0].dependence or samples[-1].dependence
    return MeanTests(z, alone, adjusted, *parts, k, _features=part.features, _cautions=cautions)


class _Sample(NamedTuple):
    """What the tests need of X or Y. Its means are origin + offset."""

    partition: Partition
    n: int
    origin: Array
    offset: Array
    squares: HostFloats  # (p,) about the means, over the model's variances
    dependence: dict[str, str]


def _read(X: Data, partition: Partition, covariance: UBMatrix) -> _Sample:
    data = prepare(X, partition, task="mean_tests", batches=False, traced=False, reorder=True)
    n, origin, offset, squares = column_moments(data.raw, data.partition)
    namespace(origin, covariance.a)
    relative = to_host(squares).astype(np.float64) / to_host(covariance.diagonal())
    # By chance, the ratio leaves this range less than once in a thousand.
    if n > 20 and not 1 / 4 < (ratio := np.median(relative) / degrees_of_freedom(n, True)) < 4:
        warn(
            f"The data's variances are about {ratio:.3g} times those of covariance, so the tests "
            "do not hold. Pass a covariance in the units of the data, not a standardised fit."
        )
    dependence = {}
    if n > 2 and not is_read_in_pieces(X):  # The check takes a second pass.
        pooled = dataclasses.replace(data, partition=assigned_communities(data.partition)[0])
        remedy = "Average the rows of each subject or batch"
        dependence = dependence_caution(to_host(block_means(pooled)), None, remedy)
    return _Sample(data.partition, n, origin, offset, relative, dependence)


def _loadings(correlation: UBMatrix) -> NDArray[np.float64]:
    """The (K, k) loadings of one feature of each community, on the host."""
    part, total = correlation.partition, float(correlation.norm()) ** 2
    goal, largest_a = (_LEFT_OVER * part.n_features) ** 2, to_host(correlation.a).max()
    count, apart = 16, 1 + epsilon(correlation.a) ** 0.5
    while True:
        values, vectors = correlation._core.leading_eigenpairs(count)
        # The eigenvalue a_k belongs to contrasts within community k, which are no common factors.
        usable = int((values > apart * largest_a).sum())
        left = total - np.append(0, np.cumsum(values[:usable] ** 2))
        k = min(usable, int((left >= goal).sum()))
        # Equal eigenvalues have no order, so all of them are factors or none is.
        k = k and int((apart * values[:usable] > values[k - 1]).sum())
        if k < len(values) or len(values) == part.n_communities:
            break
        count *= 4
    if left[-1] >= goal:
        warn(
            f"The communities give {usable} common factors, too few to leave only weak dependence. "
            "With so few features, FDP(t) is a rough estimate."
        )
    return np.asarray(vectors[:, :k] * np.sqrt(values[:k]) / norms(part)[:, None])


def _least_absolute_deviations(
    loadings: NDArray[np.float64], codes: NDArray[np.int32], z: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The w that minimises Σ_j |z_j - loadings[codes_j] · w|, by a primal-dual interior point.

    Each step is a weighted least squares over K rows, so it costs O(p + Kk²). SciPy's general
    solver takes minutes at p = 100,000. Where the minimum is flat, this ends inside the flat part.
    """
    w, size = np.zeros(loadings.shape[1]), np.abs(z).mean()
    if w.size == 0 or size == 0:
        return w
    # The residuals are parts[0] - parts[1]. With d the dual variables, `room` is 1 - d and 1 + d.
    sign = np.array([[1.0], [-1.0]])
    parts, room = np.maximum(sign * z, 0) + size, np.ones((2, len(z)))
    for _ in range(500):
        if (gap := (parts * room).mean()) < 1e-14 * size:
            return w
        barrier = 0.2 * gap / room
        weights, target = 1 / (parts / room).sum(axis=0), (sign * (parts - barrier)).sum(axis=0)
        root = np.sqrt(np.bincount(codes, weights))
        totals = np.bincount(codes, weights * target)
        change = np.linalg.lstsq(loadings * root[:, None], totals / root)[0]
        room_change = -sign * weights * (target - (loadings @ change)[codes])
        parts_change = barrier - parts - parts * room_change / room
        step = 0.95 / max(0.95, (-parts_change / parts).max())
        w, parts = w + step * change, parts + step * parts_change
        room = room + room_change * (0.95 / max(0.95, (-room_change / room).max()))
    raise RuntimeError("The fit of the factors did not converge. Check the covariance's scale.")
