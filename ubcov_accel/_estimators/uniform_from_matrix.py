"""The paper's estimator, from a sample covariance or correlation matrix."""

from .._backend import linalg
from .._backend.arrays import Array, cast, fails, guard, is_traced, namespace, result_float
from .._backend.checks import check_count, check_flag
from .._backend.errors import InputError, warn
from .._backend.types import ArrayLike
from .._inputs.dataset import Missing, is_pairwise
from .._inputs.square_matrix import prepare_matrix
from .._matrix.blocks import guard_communities, variances
from .._matrix.core import DenseCore
from .._matrix.uniform import from_core
from .._partition.basis import sizes
from .._partition.partition import Labels, Partition
from .._statistics.block_averages import square_sums
from .plain_fit import Fit


def fit_covariance(
    S: ArrayLike, partition: Labels, n: int, *, center: bool = True, missing: Missing = "raise"
) -> Fit:
    """Fit a uniform-block covariance matrix to a sample covariance matrix, in one read of it.

    Parameters
    ----------
    S : array of shape (..., p, p)
        Symmetric, with divisor n - 1 (n if `center` is false).
    partition : Partition, or one label for each feature
    n : int
        The number of samples behind S.
    center : bool
        False if S was taken about a known mean.
    missing : {"raise", "pairwise"}
        Refuse NaN entries, or leave them out of the block averages.

    Warns
    -----
    UserWarning
        If S has a unit diagonal, because correlations need `fit_correlation`'s standard errors.

    Examples
    --------
    >>> ub.fit_covariance([[3.0, 2.0], [2.0, 5.0]], [0, 0], n=50).theta
    array([2., 2.])
    """
    S, partition = prepare_matrix(S, partition, "S")
    result = _fit_square(S, partition, n, center, missing, correlation=False)
    unit = _has_unit_diagonal(S)
    if not is_traced(unit) and not fails(unit):
        warn(
            "S has a unit diagonal. If it is a correlation matrix, use fit_correlation: the "
            "estimates are the same, but the standard errors of a covariance do not hold for it."
        )
    return result


def fit_correlation(
    R: ArrayLike, partition: Labels, n: int, *, center: bool = True, missing: Missing = "raise"
) -> Fit:
    """Fit a uniform-block correlation matrix to a sample correlation matrix, in one read of it.

    The arguments are those of `fit_covariance`. Standard errors allow for the unit diagonal.

    Examples
    --------
    >>> ub.fit_correlation([[1.0, 0.25], [0.25, 1.0]], [0, 0], n=50).theta
    array([0.75, 0.25])
    """
    R, partition = prepare_matrix(R, partition, "R")
    return _fit_square(R, partition, n, center, missing, correlation=True)


def _has_unit_diagonal(S: Array) -> Array:
    xp, diagonal = namespace(S), cast(linalg.diagonal(S), result_float(S))
    return xp.all(~(xp.abs(diagonal - 1) > 1e-4), axis=-1)


def _guard_cauchy_schwarz(a: Array, core: Array, partition: Partition, name: str) -> Array:
    """Refuse a community whose average correlation would lie outside [-1, 1]."""
    limit = 1.001 * variances(a, DenseCore(core), partition) * sizes(partition, a)
    ok = namespace(a).abs(linalg.diagonal(core)) <= limit
    message = (
        f"{name} is no covariance or correlation matrix: the entries of {{community}} are larger "
        "than its diagonal allows. Check for percentages, or for a diagonal that was overwritten."
    )
    return guard_communities(a, ok, partition, message)


def _fit_square(
    S: Array, partition: Partition, n: int, center: bool, missing: Missing, correlation: bool
) -> Fit:
    center, pairwise = check_flag(center, "center"), is_pairwise(missing)
    n = check_count(n, "n", 1 + center)
    a, core = square_sums(S, partition, "R" if correlation else "S", pairwise)
    if correlation:
        error = InputError(
            "R must have ones on its diagonal.", "For covariances, use fit_covariance."
        )
        a, core = (guard(x, _has_unit_diagonal(S), lambda: error) for x in (a, core))
    if not pairwise:  # averages over different entries need not obey the inequality
        a = _guard_cauchy_schwarz(a, core, partition, "R" if correlation else "S")
    a, core = cast(a, result_float(S)), cast(core, result_float(S))
    return Fit(
        from_core(a, DenseCore(core), partition), None, None, n, center, correlation, pairwise
    )
