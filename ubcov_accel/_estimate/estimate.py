"""What every fit has: a covariance matrix, and how the data were centred and scaled."""

import math
from typing import Any

from .._base import linalg
from .._base.backend import Array, cast, fails, guard, is_traced, namespace, quiet
from .._base.partition import Partition
from .._base.pytree import pytree, static
from .._matrix.bordered import BorderedMatrix
from .._matrix.core import Core, DenseCore
from .._matrix.lowrank import LowRankCore
from .._matrix.matrix import UBMatrix, from_core
from .._matrix.packing import pack, require_parameters
from .._reduce.data import Reduced, check_rows
from .._reduce.layout import placed
from .._reduce.statistics import Statistics, scatter
from .._reduce.validate import overflow_error
from .summary import Summary


@pytree
class Fitted:
    """The base of all fits.

    Attributes
    ----------
    covariance : UBMatrix or BorderedMatrix
        On the correlation scale if `standardize` is true.
    mean : array of shape (..., p), or None for a fit from a matrix
    scale : array of shape (..., p), or None
        The standard deviations by which the data were divided.
    n : int
    center, standardize : bool
    """

    covariance: UBMatrix | BorderedMatrix
    mean: Array
    scale: Array
    n: int = static()
    center: bool = static()
    standardize: bool = static()

    @property
    def partition(self) -> Partition:
        """The communities, aligned with the columns of the data."""
        return self.covariance.partition

    @property
    def df(self) -> int:
        """Degrees of freedom: n - 1, or n where the mean is known to be zero."""
        return self.n - self.center


@pytree
class Estimate(Fitted):
    """A fit whose whole matrix has uniform blocks."""

    covariance: UBMatrix

    @property
    def theta(self) -> Array:
        """The estimates as a vector (..., q): a, then the upper triangle of B by rows."""
        self._require_parameters(10, "The vector of estimates")
        return pack(self.covariance.a, self.covariance.b)

    def _require_parameters(self, copies: float, what: str) -> None:
        a = self.covariance.a
        require_parameters(a.shape[-1], copies * math.prod(a.shape[:-1]), what, a)

    def precision(self) -> UBMatrix:
        """The inverse of `covariance`. O(K³), or O(n²K) for a shrunk fit with K > n.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(5, 40))
        >>> ub.fit_shrunk(X, np.arange(40) // 2).precision().shape
        (40, 40)
        """
        return self.covariance.inv()

    def summary(self) -> Summary:
        """The estimates as a table, without intervals: regularising biases them. O(K²).

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(5, 4))
        >>> list(ub.fit_shrunk(X, [0, 0, 1, 1]).summary().columns)
        ['parameter', 'community_1', 'community_2', 'estimate']
        """
        self._require_summary()
        return Summary(self.partition, self._title(), {"estimate": self.theta}, self._remarks())

    def _remarks(self) -> list[str]:
        return []

    def _require_single(self) -> None:
        if self.covariance.a.ndim > 1:
            raise ValueError(
                f"This describes one fit, but this is a batch {self.covariance.shape[:-2]}. "
                "Fit one member, or use the arrays from theta, stderr() and conf_int()."
            )

    def _require_summary(self) -> None:
        self._require_single()
        self._require_parameters(30, "A summary")

    def _title(self) -> str:
        part = self.partition
        singletons = f" ({part.n_singletons:,} singletons)" if part.n_singletons else ""
        return (
            f"uniform-block {'correlation' if self.standardize else 'covariance'}, n = {self.n:,}, "
            f"p = {part.n_features:,}, K = {part.n_communities:,}{singletons}"
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._title()})"


def common_fields(reduced: Reduced) -> dict[str, Any]:
    """The fields of a `Fitted`, other than its covariance."""
    stats, scale = reduced.stats, reduced.scale
    return {
        "mean": cast(stats.mean, stats._dtype),
        "scale": None if scale is None else cast(scale, stats._dtype),
        "n": stats.n,
        "center": stats.center,
        "standardize": scale is not None,
    }


def estimate_a(stats: Statistics) -> Array:
    """The unbiased estimate of a, in the wide dtype; 0 for a community of one."""
    part, df = stats.partition, check_rows(stats.n, stats.center)

    def reciprocals() -> Any:
        return (part.sizes > 1) / (part.sizes - 1).clip(1)

    return stats._within * placed(part, "1 / (sizes - 1)", reciprocals, stats._within) / df


def plain_covariance(stats: Statistics) -> UBMatrix:
    """The paper's estimator. Its core is dense, or low rank where K exceeds the df."""
    xp, df = namespace(stats._within), check_rows(stats.n, stats.center)
    core: Core
    with quiet():
        a = cast(estimate_a(stats), stats._dtype)
        if stats._scores is None or stats.partition.n_communities <= df:
            core = DenseCore(cast(scatter(stats) / df, stats._dtype))
            size = core.diagonal()
        else:
            factor = cast(_independent_rows(stats), stats._dtype)
            middle = linalg.identity(df, factor) / df
            core = LowRankCore(None, factor, xp.broadcast_to(middle, (*a.shape[:-1], df, df)))
            size = xp.vecdot(factor, factor, axis=-2) / df
        varies, finite = means_vary(size, a), xp.isfinite(a + size)
    if is_traced(a) or fails(varies & finite):
        a = guard(a, xp.all(finite, axis=-1), overflow_error)
        core = core.congruent(cast(varies, a.dtype))
    return from_core(a, core, stats.partition)


def means_vary(variances: Array, a: Array) -> Array:
    """Whether each C_kk is more than the rounding of a constant sum, as of proportions."""
    return variances >= linalg.epsilon(a) ** 1.5 * cast(a, variances.dtype)


def _independent_rows(stats: Statistics) -> Array:
    """The scores, less the row that centring made redundant: a reflection keeps their Gram."""
    scores, root = stats._scores, math.sqrt(stats.n)
    if not stats.center:
        return scores
    total = namespace(scores).sum(scores, axis=-2, keepdims=True)
    return scores[..., 1:, :] - (scores[..., :1, :] + total / root) / (root + 1)
