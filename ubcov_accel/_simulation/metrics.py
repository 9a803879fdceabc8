"""Our own statistics of an estimate: θ, its standard errors and coverage, and the losses."""

from collections.abc import Iterable
from typing import Any

from .._backend import linalg, stacks
from .._backend.arrays import Array, cast, fails, namespace, quiet
from .._backend.checks import check_choice
from .._backend.loops import compiled
from .._estimators.normal_theory import NormalTheory
from .._estimators.plain_fit import Fit
from .._estimators.sampling_variance import SamplingVariance
from .._estimators.uncertainty import wald_quantile
from .._matrix.operator import Operator
from .._matrix.packing import pack
from .._matrix.uniform import UBMatrix
from .._partition.basis import sizes
from .._partition.partition import same_blocks
from .matrix_free import structured_distance, structured_inverse
from .triangle import triangle
from .truth import Truth, block_averages, check_dense, from_dense, inverse_or_nan
from .values import Values, masked

NORMS = ("frobenius", "spectral")
LOSSES = (*NORMS, "precision_frobenius", "precision_spectral")


def chosen_losses(losses: bool | str | Iterable[str]) -> tuple[str, ...]:
    """The names that the argument `losses` asks for."""
    if not isinstance(losses, Iterable):
        return LOSSES if losses else ()
    names = [losses] if isinstance(losses, str) else list(losses)
    for name in names:
        check_choice(name, "Each of the losses", LOSSES)
    return tuple(name for name in LOSSES if name in names)


def parameter_values(result: object, m: Operator, truth: Truth) -> Values:
    """The θ of the estimate `m`, and its errors and coverage if `result` is a plain fit of it."""
    if truth.theta is None:
        check_dense(m, "The estimate")
        return {}
    if not (isinstance(result, Fit) and same_blocks(m.partition, truth.partition)):
        return {"estimate": block_averages(m, truth.partition, "The estimate")}
    if result.mean is None and not result.standardize:  # as a fit of drawn statistics is
        theta, stderr = compiled(_with_errors, truth.like, static=(1,))(m, result.df)
    else:
        theta = block_averages(m, truth.partition, "The estimate")
        stderr = cast(pack(*result.stderr()), theta.dtype)
    limits = result.conf_int(truth.level, corrected=True) if truth.corrected else None
    covered = compiled(_covered, truth.like)(theta, stderr, limits, truth)
    return {"estimate": theta, "ase": stderr, "coverage": covered}


def _with_errors(m: UBMatrix, df: int) -> tuple[Array, Array]:
    """θ and its normal-theory standard errors, with the replicates kept innermost."""
    xp, at = namespace(m.a), triangle(m.a.shape[-1])
    # In float64, the variances need none of the rescaling that `SamplingVariance` does.
    if linalg.epsilon(m.a) < 1e-10:
        errors = NormalTheory(m, df, at)
        stderr = errors.stderr(correlation=False)
        b = at.with_own(errors.beta, errors.own - m.a / errors.sizes)
    else:
        stderr = SamplingVariance(m, df, center=False, correlation=False, rows=None, at=at).stderr()
        b = at.of_b(m)
    return xp.concat([m.a, b], axis=-1), xp.concat(stderr, axis=-1)


def _covered(theta: Array, stderr: Array, limits: Array | None, truth: Truth) -> Array:
    """1 where the interval holds the truth, and else 0. Without `limits` it is Wald's."""
    assert truth.theta is not None
    xp = namespace(theta)
    # A parameter that is fixed, such as a singleton's correlation with itself, is covered.
    slack = truth.rounding * xp.abs(truth.theta)
    if limits is not None:
        inside = (limits[..., 0] <= truth.theta + slack) & (truth.theta - slack <= limits[..., 1])
        return cast(inside, theta.dtype)
    error = xp.abs(theta - truth.theta)
    error -= slack
    return cast(error <= wald_quantile(truth.level) * stderr, theta.dtype)


def is_finite(m: Operator, parameters: Values) -> Array:
    """Whether each estimate (...,) has no NaN or infinity, nor have its standard errors."""
    xp = namespace(m._like)
    with quiet():
        if parameters:
            parts = [parameters[name] for name in ("estimate", "ase") if name in parameters]
        elif isinstance(m, UBMatrix):
            parts = [m.a, m._core.apply(xp.ones_like(m.a[..., None, :]))[..., 0, :]]
        else:
            parts = [m.diagonal()]
        return xp.isfinite(sum(xp.sum(x, axis=-1) for x in parts))


def loss_values(m: Operator, truth: Truth, invertible: bool, ok: Array) -> Values:
    """The chosen distances of the estimate `m` from the truth, unless no estimate is `ok`."""
    names = tuple(name for name in truth.losses if invertible or name in NORMS)
    if not names or fails(namespace(ok).any(ok)):
        return {}
    measure = _losses if truth.matrix_free else compiled(_losses, truth.like, static=(2,))
    return measure(m, truth, names)


def _losses(m: Any, truth: Truth, names: tuple[str, ...]) -> Values:
    pairs: dict[str, tuple[Any, Any]] = {"": (m, truth.matrix)} if names[0] in NORMS else {}
    if truth.precision is not None and names[-1] not in NORMS:
        inverse = structured_inverse(m) if truth.matrix_free else inverse_or_nan(m)
        pairs |= {} if inverse is None else {"precision_": (inverse, truth.precision)}
    wanted = [(x, norm) for x in pairs for norm in NORMS if x + norm in names]
    if not same_blocks(m.partition, truth.matrix.partition):
        pairs = {
            x: (from_dense(y.to_dense()), from_dense(z.to_dense())) for x, (y, z) in pairs.items()
        }
    elif truth.matrix_free:
        return {x + norm: structured_distance(*pairs[x], norm) for x, norm in wanted}
    found = _distances(list(pairs.values()), {norm for _, norm in wanted}) if pairs else {}
    return {x + norm: found[norm][list(pairs).index(x), ...] for x, norm in wanted}


def _distances(pairs: list[tuple[UBMatrix, UBMatrix]], norms: set[str]) -> Values:
    """These norms of each pair's difference, shape (pairs, ...).

    The pairs go together, because two large `eigvalsh` at once can deadlock JAX on a CPU.
    """
    xp, partition, found = namespace(pairs[0][0].a), pairs[0][0].partition, {}
    with quiet():
        a = xp.abs(xp.stack([x.a - y.a for x, y in pairs]))
        core = xp.stack([x._core.entries() - y._core.entries() for x, y in pairs])
        largest_a = xp.max(a, axis=-1)
        size = largest_a + xp.max(xp.abs(core), axis=(-2, -1))
        # Dividing by the largest entry keeps squares from overflowing. Matrices with NaN become 0,
        # because one of them would make `eigvalsh` fail for the whole stack.
        ok, unit = xp.isfinite(size), xp.where(size > 0, size, 1.0)
        a, core = a / unit[..., None], masked(ok, core * (1 / unit)[..., None, None], 0.0)
        if "frobenius" in norms:
            squares = xp.sum((sizes(partition, a) - 1) * a * a, axis=-1)
            found["frobenius"] = unit * xp.sqrt(squares + xp.sum(core * core, axis=(-2, -1)))
        if "spectral" in norms:
            found["spectral"] = xp.maximum(unit * stacks.spectral_norms(core), largest_a)
    return {name: masked(ok, norm, xp.nan) for name, norm in found.items()}
