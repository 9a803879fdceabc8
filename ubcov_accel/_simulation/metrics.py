"""The metrics of a replicate, as one vector: θ, its standard errors, coverage and losses."""

import itertools

from .._backend import stacks
from .._backend.arrays import cast, device, fails, is_traced, namespace, quiet
from .._backend.types import Array
from .._matrix.operator import Operator
from .._matrix.uniform import UBMatrix
from .._partition.basis import sizes
from .._partition.partition import same_blocks
from .truth import Truth, as_uniform, from_dense, inverse_or_nan


def _masked(ok: Array, x: Array, fill: float) -> Array:
    """`x` where `ok` and `fill` elsewhere, with no work in the usual case that all is well."""
    return namespace(x).where(ok, x, fill) if is_traced(ok) or fails(ok) else x


def measure(
    estimate: Operator | None, theta: Array, stderr: Array | None, truth: Truth, invertible: bool
) -> Array:
    """The metrics of an estimate with this θ (..., q), in the order that `columns` names.

    NaN marks a metric that does not exist. The estimate itself is needed only for the losses.
    """
    xp = namespace(theta)
    with quiet():
        total = xp.sum(theta, axis=-1) + (0 if stderr is None else xp.sum(stderr, axis=-1))
        if stderr is None:
            parts = [theta, xp.nan * theta, xp.nan * theta]
        else:
            parts = [theta, stderr, _covered(theta, stderr, truth)]
        if estimate is not None and truth.precision is not None:
            estimate = as_uniform(estimate)
            pairs = [(estimate, as_uniform(truth.matrix))]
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


def failed(truth: Truth) -> Array:
    """The metrics of a failed replicate."""
    xp, theta = namespace(truth.theta), truth.theta
    shape = (*theta.shape[:-1], 3 * theta.shape[-1] + 4 * (truth.precision is not None))
    return xp.full(shape, xp.nan, dtype=theta.dtype, device=device(theta))


def columns(metrics: Array, q: int) -> dict[str, Array]:
    """Metrics, or their averages, by name. A loss is a Frobenius and a spectral norm."""
    names = "theta", "stderr", "covered", "covariance_loss", "precision_loss"
    edges = itertools.pairwise(itertools.accumulate((0, q, q, q, 2, 2)))
    parts = zip(names, edges, strict=True)
    return {name: metrics[..., i:j] for name, (i, j) in parts if i < metrics.shape[-1]}


def _distances(pairs: list[tuple[UBMatrix, UBMatrix]]) -> Array:
    """The Frobenius and spectral norms of each pair's difference, shape (pairs, ..., 2)."""
    if not same_blocks(pairs[0][0].partition, pairs[0][1].partition):
        pairs = [(from_dense(x.to_dense()), from_dense(y.to_dense())) for x, y in pairs]
    xp, partition = namespace(pairs[0][0].a), pairs[0][0].partition
    a = xp.abs(xp.stack([x.a - y.a for x, y in pairs]))
    core = xp.stack([x._core.entries() - y._core.entries() for x, y in pairs])
    largest_a = xp.max(a, axis=-1)
    size = largest_a + xp.max(xp.abs(core), axis=(-2, -1))
    # Dividing by the largest entry keeps squares from overflowing. Matrices with NaN become 0,
    # because one of them would make `eigvalsh` fail for the whole stack.
    ok, unit = xp.isfinite(size)[..., None], xp.where(size > 0, size, 1.0)
    a, core = a / unit[..., None], _masked(ok[..., None], core * (1 / unit)[..., None, None], 0.0)
    squares = xp.sum((sizes(partition, a) - 1) * a * a, axis=-1)
    frobenius = unit * xp.sqrt(squares + xp.sum(core * core, axis=(-2, -1)))
    spectral = xp.maximum(unit * stacks.spectral_norms(core), largest_a)
    return _masked(ok, xp.stack([frobenius, spectral], axis=-1), xp.nan)
