"""Array functions on the two parts of a uniform-block matrix: its vector a, and its core.

Every row splits into its block means, on which the core acts, and the deviations from those means,
which are multiplied by their community's a.
"""

from collections.abc import Callable

import array_api_compat
import numpy as np

from .._backend import linalg
from .._backend.arrays import (
    Array,
    cast,
    first_failure,
    guard,
    namespace,
    quiet,
    result_float,
    take,
    to_host,
    wide_float,
)
from .._backend.autodiff import stop_gradient, transposable, without_rounding
from .._backend.errors import MatrixError
from .._inputs.validation import all_finite, non_finite_error
from .._kernels.dispatch import kernel_for
from .._partition.basis import expand, placed, signed, size_products, sizes, to_features
from .._partition.partition import Partition, is_signed
from .._statistics.statistics import require_scores
from .core import Core


def where_grouped(partition: Partition, values: Array, alone: Array | float) -> Array:
    """`values` (..., K) for communities of several features, and `alone` for those of one."""
    grouped = placed(partition, "grouped", lambda: partition.sizes > 1, values)
    return namespace(values).where(grouped, values, alone)


def core_diagonal(a: Array, own: Array, partition: Partition) -> Array:
    """a_k + p_k own_k, and exactly 0 where the two terms cancel."""
    diagonal = a + sizes(partition, own) * own
    return without_rounding(diagonal, 4 * linalg.epsilon(own) * where_grouped(partition, a, 0.0))


def core_from_b(a: Array, b: Array, partition: Partition) -> Array:
    """C = diag(a) + P^½ B P^½."""
    diagonal = core_diagonal(a, linalg.diagonal(b), partition)
    return linalg.with_diagonal(b * size_products(partition, b), diagonal)


def b_from_core(a: Array, core: Array, partition: Partition) -> Array:
    """The inverse of `core_from_b`."""
    diagonal = (linalg.diagonal(core) - a) / sizes(partition, core)
    return linalg.with_diagonal(core / size_products(partition, core), diagonal)


def variances(a: Array, core: Core, partition: Partition) -> Array:
    """The diagonal entry a_k + b_kk of each community, shape (..., K)."""
    counts = sizes(partition, a)
    return (core.diagonal() + (counts - 1) * a) / counts


def guard_communities(
    values: Array, ok: Array, partition: Partition, message: str, remedy: str = ""
) -> Array:
    """`guard` for a condition on each of `values` (..., K). `message` has {community}, {value}."""

    def error() -> Exception:
        *batch, k = index = first_failure(ok)
        member = f" of batch member {tuple(batch)}" if batch else ""
        community, value = f"community {partition.names[k]!r}{member}", stop_gradient(values)[index]
        return MatrixError(message.format(community=community, value=to_host(value)), remedy)

    return guard(values, namespace(ok).all(ok, axis=-1), error)


def usable_a(a: Array, core: Core, partition: Partition) -> Array:
    """Whether each a exceeds the rounding error of its block mean. True for a lone feature."""
    xp = namespace(a)
    floor = (8 * linalg.epsilon(a)) ** 2 * xp.abs(core.diagonal()) / sizes(partition, a)
    return where_grouped(partition, xp.abs(a) > floor, True)


def checked_a(a: Array, core: Core, partition: Partition, positive: bool) -> Array:
    """`a`, checked to be nonzero or else `positive`, with 1 for communities of one feature."""
    safe = where_grouped(partition, a, 1.0)
    ok = usable_a(a, core, partition)
    message = (
        f"The matrix is {'not positive definite' if positive else 'singular'}: "
        "{community} has a = {value:.3g}, so its features do not differ from each other."
    )
    remedy = "Remove duplicated or constant features, and do not threshold a."
    return guard_communities(safe, ok & (safe > 0) if positive else ok, partition, message, remedy)


def nonnegative_a(a: Array, partition: Partition) -> Array:
    """`a`, checked to have a root. A community of one gets 1, as a root has no derivative at 0."""
    a = where_grouped(partition, a, 1.0)
    message = "The matrix is not positive semidefinite: {community} has a = {value:.3g}."
    return guard_communities(a, a >= 0, partition, message, "Give it an a of 0 or more.")


def mean_correlations(core: Core, partition: Partition) -> Array:
    """The correlations of the block means, as a dense array without the singletons."""
    xp, count = namespace(core.like), partition.n_communities - partition.n_singletons
    core = core.selected(np.arange(count)) if partition.n_singletons else core
    alternative = "Fit the communities of interest alone."
    core.require_dense("The table of correlations", alternative, copies=4)
    message = "There are no correlations: the mean of {community} has no variance."
    remedy = "Drop its features if they are constant, or one of them if they have a fixed sum."
    own = guard_communities(core.diagonal(), core.diagonal() > 0, partition, message, remedy)
    scaled = core.congruent(1 / xp.sqrt(own)).entries()
    return linalg.with_diagonal(scaled, 1 + 0 * own)


def split(
    rows: Array, name: str, partition: Partition, like: Array, mean: Array | None = None
) -> tuple[Array, Array]:
    """The scores and within-block squares of rows - mean, both (..., m, K), in the result dtype."""
    xp = namespace(rows, like)
    if mean is not None:
        batch = np.broadcast_shapes(rows.shape[:-2], mean.shape[:-1])
        rows = xp.broadcast_to(rows, batch + rows.shape[-2:])
        mean = xp.broadcast_to(cast(mean, wide_float(rows)), batch + mean.shape[-1:])
    require_scores(rows, partition, copies=4)
    with quiet():
        scores, within = kernel_for(rows).block_sums(rows, partition, mean, None, True)
    if not all_finite(scores):
        raise non_finite_error(rows, partition, name, remedy="Remove or impute it.")
    dtype = xp.result_type(result_float(rows), like.dtype)
    return cast(scores, dtype), cast(within, dtype)


def linear_scores(rows: Array, name: str, partition: Partition, like: Array) -> Array:
    """The scores of `split` for float rows, as a linear map that JAX can transpose."""
    scores = transposable(
        lambda x: split(x, name, partition, x)[0], lambda z: to_features(z, partition), rows
    )
    return cast(scores, namespace(rows, like).result_type(scores, like.dtype))


def transform(
    rows: Array, name: str, partition: Partition, a: Array, core_map: Callable[[Array], Array]
) -> Array:
    """Scale the deviations of `rows` (..., m, p) by `a`, and send their scores through the map."""
    scores = linear_scores(rows, name, partition, a)
    deviations = cast(rows, scores.dtype) - to_features(scores, partition)
    deviations = deviations * expand(a[..., None, :], partition)
    return deviations + to_features(core_map(scores), partition)


def to_dense(a: Array, core: Core, partition: Partition) -> Array:
    """The (..., p, p) matrix, with no check of memory."""
    import array_api_extra as xpx

    xp, p = namespace(a), partition.n_features
    rows = signed(expand(b_from_core(a, core.entries(), partition), partition), partition)
    if is_signed(partition):  # each row is one of these 2K, so no second p×p array is needed
        negated = partition.n_communities * (partition.signs < 0)
        dense = take(xp.concat([rows, -rows], axis=-2), partition.codes + negated, -2)
    else:
        dense = expand(rows, partition, -2)
    flat = xp.reshape(dense, (*a.shape[:-1], p * p))
    flat = xpx.at(flat)[..., :: p + 1].set(expand(variances(a, core, partition), partition))
    return xp.reshape(flat, dense.shape)


def dense_copies(a: Array, partition: Partition) -> float:
    """The peak memory of `to_dense`, as a multiple of the size of its result."""
    share = partition.n_communities / partition.n_features
    # Arrays that cannot be written in place need a second copy for the diagonal.
    return (1 if array_api_compat.is_writeable_array(a + 0) else 2) + share * (4 + 3 * share)
