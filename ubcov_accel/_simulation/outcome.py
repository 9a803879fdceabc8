"""How far an estimate is from the truth.

A dense matrix is held as a UBMatrix whose features are all singletons, so that one algebra serves.
"""

from .._backend import linalg
from .._backend.arrays import as_float, cast, device, fails, is_traced, namespace, quiet, wide_float
from .._backend.loops import Record
from .._backend.pytree import pytree, static
from .._backend.types import Array, ArrayLike
from .._matrix.blocks import usable_a, where_grouped
from .._matrix.core import DenseCore
from .._matrix.matrix import UBMatrix, from_core
from .._matrix.packing import pack
from .._partition.partition import Partition, same_blocks
from .._statistics.square import square_sums


@pytree
class Truth:
    """What estimates are compared with, in the wide float."""

    matrix: UBMatrix
    precision: UBMatrix | None  # None if no losses are wanted
    theta: Array
    partition: Partition = static()
    z: float = static()  # of the Wald intervals
    rounding: float = static()  # the relative error that the estimates' dtype allows


def masked(ok: Array, x: Array, fill: float) -> Array:
    """`x` where `ok` and `fill` elsewhere, with no work in the usual case that all is well."""
    return namespace(x).where(ok, x, fill) if is_traced(ok) or fails(ok) else x


def widened(m: UBMatrix) -> UBMatrix:
    """`m` with a dense core, in the wide float."""
    m._require_symmetric("simulate")
    core = m._core.densified("A simulation", "Use fewer communities.").matrix
    dtype = wide_float(core)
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
    return pack(m.a, m.b)


def inverse_or_nan(m: UBMatrix) -> UBMatrix:
    """The inverse, with NaN in a for each batch member that is singular."""
    xp, part = namespace(m.a), m.partition
    with quiet():
        core, ok = linalg.inverse(m._core.entries())
        ok &= xp.all(usable_a(m.a, m._core, part), axis=-1)
        a = xp.where(ok[..., None], where_grouped(part, 1 / m.a, 0.0), xp.nan)
    return from_core(a, DenseCore(core), part)


def outcome(
    estimate: UBMatrix, theta: Array, stderr: Array | None, truth: Truth, invertible: bool
) -> Record:
    """What is tallied of an estimate with this θ (..., q). NaN marks whatever it lacks."""
    xp, record = namespace(theta), missing(theta, truth)
    with quiet():
        ok = xp.isfinite(xp.sum(theta if stderr is None else theta + stderr, axis=-1))[..., None]
        found = {"theta": theta}
        if stderr is not None:
            # A parameter that is fixed, such as a singleton's correlation with itself, is covered.
            margin = truth.z * stderr + truth.rounding * xp.abs(truth.theta)
            covered = cast(xp.abs(theta - truth.theta) <= margin, theta.dtype)
            found |= {"stderr": stderr, "covered": covered}
        if truth.precision is not None:
            found["covariance_loss"] = _distances(estimate, truth.matrix)
            if invertible:
                found["precision_loss"] = _distances(inverse_or_nan(estimate), truth.precision)
    return record | {name: masked(ok, x, xp.nan) for name, x in found.items()}


def missing(theta: Array, truth: Truth) -> Record:
    """The outcome of a failed replicate, whose θ would have had the shape of `theta`."""
    widths = dict.fromkeys(("theta", "stderr", "covered"), theta.shape[-1])
    if truth.precision is not None:
        widths |= {"covariance_loss": 2, "precision_loss": 2}
    xp = namespace(theta)
    nan = xp.full((), xp.nan, dtype=theta.dtype, device=device(theta))
    return {name: xp.broadcast_to(nan, (*theta.shape[:-1], size)) for name, size in widths.items()}


def _distances(first: UBMatrix, second: UBMatrix) -> Array:
    """The Frobenius and spectral norms of the difference, shape (..., 2)."""
    if not same_blocks(first.partition, second.partition):
        first, second = from_dense(first.to_dense()), from_dense(second.to_dense())
    xp, part = namespace(first.a), second.partition
    a, core = first.a - second.a, first._core.entries() - second._core.entries()
    frobenius = from_core(a, DenseCore(core), part).norm()
    ok = xp.isfinite(frobenius)[..., None]
    # An eigenvalue routine may stop the whole batch at one NaN.
    spectral = from_core(a, DenseCore(masked(ok[..., None], core, 0.0)), part).norm("spectral")
    return masked(ok, xp.stack([frobenius, spectral], axis=-1), xp.nan)
