"""Array functions on the two parts of a uniform-block matrix: its vector a, and its core.

Every row splits into its block means, on which the core acts, and the deviations from them, which
a merely scales.
"""

import math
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
from .._backend.autodiff import stop_gradient, without_rounding
from .._backend.errors import MatrixError
from .._backend.memory import require_memory
from .._backend.types import ArrayLike
from .._inputs.validation import all_finite, non_finite_error
from .._kernels.dispatch import kernel_for
from .._partition.basis import expand, placed, signed, size_products, sizes, to_features
from .._partition.partition import Partition, is_signed
from .._statistics.statistics import require_scores
from .arguments import as_mean
from .core import Core


def where_grouped(partition: Partition, values: Array, alone: Array | float) -> Array:
    """`values` (..., K) for communities of several features, and `alone` for those of one."""
    grouped = placed(partition, "grouped", lambda: partition.sizes > 1, values)
    return namespace(values).where(grouped, values, alone)


def core_from_b(a: Array, b: Array, partition: Partition) -> Array:
    """C = diag(a) + P^½ B P^½."""
    diagonal = a + sizes(partition, b) * linalg.diagonal(b)
    diagonal = without_rounding(diagonal, 4 * linalg.epsilon(b) * where_grouped(partition, a, 0.0))
    return linalg.with_diagonal(b * size_products(partition, b), diagonal)


def b_from_core(a: Array, core: Array, partition: Partition) -> Array:
    """The inverse of `core_from_b`."""
    diagonal = (linalg.diagonal(core) - a) / sizes(partition, core)
    return linalg.with_diagonal(core / size_products(partition, core), diagonal)


def variances(a: Array, core: Core, partition: Partition) -> Array:
    """The diagonal entry a_k + b_kk of each community, shape (..., K)."""
    counts = sizes(partition, a)
    return (core.diagonal() + (counts - 1) * a) / counts


def guard_communities(values: Array, ok: Array, partition: Partition, message: str) -> Array:
    """`guard` for a condition on each of `values` (..., K). `message` has {community}, {value}."""

    def error() -> Exception:
        *batch, k = index = first_failure(ok)
        member = f" of batch member {tuple(batch)}" if batch else ""
        community, value = f"community {partition.names[k]!r}{member}", stop_gradient(values)[index]
        return MatrixError(message.format(community=community, value=to_host(value)))

    return guard(values, namespace(ok).all(ok, axis=-1), error)


def usable_a(a: Array, core: Core, partition: Partition) -> Array:
    """Whether each a is more than the rounding of its block's mean. True where there is no a."""
    xp = namespace(a)
    floor = (8 * linalg.epsilon(a)) ** 2 * xp.abs(core.diagonal()) / sizes(partition, a)
    return where_grouped(partition, xp.abs(a) > floor, True)


def checked_a(a: Array, core: Core, partition: Partition, positive: bool) -> Array:
    """`a` fit for dividing by, or if `positive` for logarithms, with 1 where there is none."""
    safe = where_grouped(partition, a, 1.0)
    ok = usable_a(a, core, partition)
    message = (
        f"The matrix is {'not positive definite' if positive else 'singular'}: "
        "{community} has a = {value:.3g}, so its features do not differ from each other. Remove "
        "duplicated or constant features, and do not threshold a."
    )
    return guard_communities(safe, ok & (safe > 0) if positive else ok, partition, message)


def split(
    rows: Array, name: str, partition: Partition, like: Array, mean: ArrayLike | None = None
) -> tuple[Array, Array]:
    """The scores and within-block squares of rows - mean, both (..., m, K), in the result dtype."""
    xp = namespace(rows, like)
    shift = None if mean is None else as_mean(mean, partition, like)
    if shift is not None:
        batch = np.broadcast_shapes(rows.shape[:-2], shift.shape[:-1])
        rows = xp.broadcast_to(rows, batch + rows.shape[-2:])
        shift = xp.broadcast_to(cast(shift, wide_float(rows)), batch + shift.shape[-1:])
    require_scores(rows, partition, copies=4)
    with quiet():
        scores, within = kernel_for(rows).block_sums(rows, partition, shift, None, True)
    if not all_finite(scores):
        raise non_finite_error(rows, partition, name, remedy="Remove or impute it.")
    dtype = xp.result_type(result_float(rows), like.dtype)
    return cast(scores, dtype), cast(within, dtype)


def centered(rows: Array, mean: Array, like: Array) -> Array:
    """Rows (..., m, p) less a mean (..., p), in the result dtype."""
    xp, mean = namespace(rows, mean), mean[..., None, :]
    require_rows(np.broadcast_shapes(rows.shape, mean.shape), like, copies=4)
    wide = cast(rows, wide_float(rows)) - cast(mean, wide_float(rows))
    return cast(wide, xp.result_type(result_float(rows), like.dtype))


def transform(
    rows: Array, name: str, partition: Partition, a: Array, core_map: Callable[[Array], Array]
) -> Array:
    """Scale the deviations of `rows` (..., m, p) by `a`, and send their scores through the map."""
    namespace(rows, a)
    batch = np.broadcast_shapes(rows.shape[:-2], a.shape[:-1])
    require_rows(batch + rows.shape[-2:], a, copies=3)
    scores, _ = split(rows, name, partition, a)
    deviations = cast(rows, scores.dtype) - to_features(scores, partition)
    deviations = deviations * expand(a[..., None, :], partition)
    return deviations + to_features(core_map(scores), partition)


def require_rows(shape: tuple[int, ...], like: Array, copies: int) -> None:
    """Refuse a result of this shape unless so many arrays of it fit in memory."""
    n_bytes = copies * math.prod(shape) * namespace(like).finfo(like.dtype).bits // 8
    require_memory(n_bytes, f"A result of shape {shape}", "Work in chunks of rows.", like)


def to_dense(a: Array, core: Core, partition: Partition) -> Array:
    """The (..., p, p) matrix."""
    import array_api_extra as xpx

    xp, p = namespace(a), partition.n_features
    # Arrays that cannot be written in place need a second copy for the diagonal.
    copies = 1 if array_api_compat.is_writeable_array(a + 0) else 2
    cells = copies * p * p + partition.n_communities * (4 * p + 3 * partition.n_communities)
    require_memory(
        cells * math.prod(a.shape[:-1]) * xp.finfo(a.dtype).bits // 8,
        f"A dense {p:,} × {p:,} matrix",
        "Use .a and .b, or m @ v, solve, logdet and the other methods, which never build it.",
        a,
    )
    rows = signed(expand(b_from_core(a, core.entries(), partition), partition), partition)
    if is_signed(partition):  # each row is one of these 2K, so no second p×p array is needed
        negated = partition.n_communities * (partition.signs < 0)
        dense = take(xp.concat([rows, -rows], axis=-2), partition.codes + negated, -2)
    else:
        dense = expand(rows, partition, -2)
    flat = xp.reshape(dense, (*a.shape[:-1], p * p))
    flat = xpx.at(flat)[..., :: p + 1].set(expand(variances(a, core, partition), partition))
    return xp.reshape(flat, dense.shape)
