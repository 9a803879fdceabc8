"""How far an estimate is from the truth.

A dense matrix is held as a UBMatrix whose features are all singletons, so that one algebra serves.
"""

import itertools

from .._backend import stacks
from .._backend.arrays import cast, device, fails, is_traced, namespace, quiet, wide_float
from .._backend.loops import Record
from .._backend.pytree import pytree, static
from .._backend.types import Array, ArrayLike
from .._containers.conversion import as_float
from .._matrix.blocks import usable_a, where_grouped
from .._matrix.core import DenseCore
from .._matrix.matrix import UBMatrix, from_core
from .._partition.basis import sizes
from .._partition.partition import Partition, same_blocks
from .._statistics.block_averages import square_sums
from .triangle import triangle


@pytree
class Truth:
    """What estimates are compared with, in the wide float."""

    matrix: UBMatrix
    precision: UBMatrix | None  # None if no losses are wanted
    theta: Array
    partition: Partition = static()
    z: float = static()  # of the Wald intervals
    rounding: float = static()  # the relative error that the estimates' dtype allows


def _masked(ok: Array, x: Array, fill: float) -> Array:
    """`x` where `ok` and `fill` elsewhere, with no work in the usual case that all is well."""
    return namespace(x).where(ok, x, fill) if is_traced(ok) or fails(ok) else x


def widened(m: UBMatrix) -> UBMatrix:
    """`m` with a dense core, in the wide float."""
    m._require_symmetric("simulate")
    core = m._core.densified("A simulation", "Use fewer communities.").matrix
    if m.dtype == (dtype := wide_float(core)) and isinstance(m._core, DenseCore):
        return m  # with the factorisations that it has cached
    return from_core(cast(m.a, dtype), DenseCore(cast(core, dtype)), m.partition)


def from_dense(S: ArrayLike) -> UBMatrix:
    """A (..., p, p) array as a matrix of p singletons."""
    core = as_float(S, "The matrix")
    a = namespace(core).zeros_like(core[..., 0])
    return from_core(a, DenseCore(core), Partition.from_sizes([], singletons=a.shape[-1]))


def block_averages(m: UBMatrix, partition: Partition, name: str) -> Array:
    """The θ of `partition` that describes `m` best: its own, if it has those blocks."""
    # A dense matrix is averaged even over its own singletons, which checks that it is symmetric.
    if not same_blocks(m.partition, partition) or m.a.shape[-1] == m.shape[-1]:
        a, core = square_sums(m.to_dense(), partition, name, skip_nan=False)
        m = from_core(a, DenseCore(core), partition)
    return namespace(m.a).concat([m.a, triangle(m.a.shape[-1]).of_b(m)], axis=-1)


def inverse_or_nan(m: UBMatrix) -> UBMatrix:
    """The inverse, with NaN in a for each batch member that is singular."""
    xp, part = namespace(m.a), m.partition
    with quiet():
        core, ok = stacks.inverses(m._core.entries())
        ok &= xp.all(usable_a(m.a, m._core, part), axis=-1)
        a = xp.where(ok[..., None], where_grouped(part, 1 / m.a, 0.0), xp.nan)
    return from_core(a, DenseCore(core), part)


def outcome(
    estimate: UBMatrix, theta: Array, stderr: Array | None, truth: Truth, invertible: bool
) -> Array:
    """What is tallied of an estimate with this θ (..., q), as `columns` names it.

    NaN marks whatever it lacks.
    """
    xp = namespace(theta)
    with quiet():
        total = xp.sum(theta, axis=-1) + (0 if stderr is None else xp.sum(stderr, axis=-1))
        if stderr is None:
            parts = [theta, xp.nan * theta, xp.nan * theta]
        else:
            parts = [theta, stderr, _covered(theta, stderr, truth)]
        if truth.precision is not None:
            pairs = [(estimate, truth.matrix)]
            pairs += [(inverse_or_nan(estimate), truth.precision)] if invertible else []
            losses = _distances(pairs)
            parts += [losses[0, ...], losses[1, ...] if invertible else xp.nan * losses[0, ...]]
    return _masked(xp.isfinite(total)[..., None], xp.concat(parts, axis=-1), xp.nan)


def _covered(theta: Array, stderr: Array, truth: Truth) -> Array:
    """1 where the interval holds the truth, and else 0."""
    xp = namespace(theta)
    # A parameter that is fixed, such as a singleton's correlation with itself, is covered.
    error = xp.abs(theta - truth.theta)
    error -= truth.rounding * xp.abs(truth.theta)
    return cast(error <= truth.z * stderr, theta.dtype)


def missing(truth: Truth) -> Array:
    """The outcome of a failed replicate."""
    xp, theta = namespace(truth.theta), truth.theta
    shape = (*theta.shape[:-1], 3 * theta.shape[-1] + 4 * (truth.precision is not None))
    return xp.full(shape, xp.nan, dtype=theta.dtype, device=device(theta))


def columns(outcomes: Array, q: int) -> Record:
    """The parts of outcomes, or of a figure of them. A loss is a Frobenius and a spectral norm."""
    names = "theta", "stderr", "covered", "covariance_loss", "precision_loss"
    edges = itertools.pairwise(itertools.accumulate((0, q, q, q, 2, 2)))
    parts = zip(names, edges, strict=True)
    return {name: outcomes[..., i:j] for name, (i, j) in parts if i < outcomes.shape[-1]}


def _distances(pairs: list[tuple[UBMatrix, UBMatrix]]) -> Array:
    """The Frobenius and spectral norms of each pair's difference, shape (pairs, ..., 2)."""
    if not same_blocks(pairs[0][0].partition, pairs[0][1].partition):
        pairs = [(from_dense(x.to_dense()), from_dense(y.to_dense())) for x, y in pairs]
    xp, partition = namespace(pairs[0][0].a), pairs[0][0].partition
    a = xp.abs(xp.stack([x.a - y.a for x, y in pairs]))
    core = xp.stack([x._core.entries() - y._core.entries() for x, y in pairs])
    largest_a = xp.max(a, axis=-1)
    size = largest_a + xp.max(xp.abs(core), axis=(-2, -1))
    # In the unit of the largest entry no square overflows. One NaN could stop a whole `eigvalsh`.
    ok, unit = xp.isfinite(size)[..., None], xp.where(size > 0, size, 1.0)
    a, core = a / unit[..., None], _masked(ok[..., None], core * (1 / unit)[..., None, None], 0.0)
    squares = xp.sum((sizes(partition, a) - 1) * a * a, axis=-1)
    frobenius = unit * xp.sqrt(squares + xp.sum(core * core, axis=(-2, -1)))
    spectral = xp.maximum(unit * stacks.spectral_norms(core), largest_a)
    return _masked(ok, xp.stack([frobenius, spectral], axis=-1), xp.nan)
