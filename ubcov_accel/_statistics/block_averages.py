"""From a p×p covariance or correlation matrix to its block averages."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import linalg
from .._backend.arrays import (
    Array,
    cast,
    fails,
    first_failure,
    guard,
    is_traced,
    namespace,
    quiet,
    result_float,
    wide_float,
)
from .._backend.autodiff import stop_gradient, without_rounding
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._inputs.validation import all_finite, non_finite_error
from .._kernels.dispatch import kernel_for
from .._kernels.portable import mapped_matrix_sums, tile_sums
from .._partition.basis import placed, size_products, sizes, to_totals
from .._partition.partition import Partition, feature_name, unsigned


def square_sums(S: Array, partition: Partition, name: str, skip_nan: bool) -> tuple[Array, Array]:
    """The (a, C) of the block averages of S, in the wide dtype. S is checked on the way."""
    xp, K = namespace(S), partition.n_communities
    what = f"A dense core for {K:,} communities"
    require_memory(32 * math.prod(S.shape[:-2]) * K * K, what, "Use fewer communities.", S)
    diagonal = cast(linalg.diagonal(S), wide_float(S))
    with quiet():
        # Weighted so that the test of symmetry does not depend on the features' units.
        weight = 1 / xp.sqrt(stop_gradient(xp.where(diagonal > 0, diagonal, 1.0)))
        probe = weight * placed(partition, "probe", lambda: _probe(partition.n_features), weight)
        if skip_nan:
            core, skew = mapped_matrix_sums(S, partition, probe, _filled)
        else:
            core, skew = kernel_for(S).matrix_sums(S, partition, probe)
    if not all_finite(core):
        raise non_finite_error(S, partition, name, allow_nan=skip_nan)
    eps = float(xp.finfo(result_float(S)).eps)
    tolerance = max(1e-6, 30 * eps) * math.sqrt(partition.n_features)
    for ok, fault, cause, remedy in (
        (
            xp.abs(skew * weight) <= tolerance,
            "asymmetric matrix",
            "{argument} is not symmetric in the row of {feature}.",
            "Fill in both triangles, or check that rows and columns are in the same order.",
        ),
        (
            ~(diagonal < 0),
            "negative variance",
            "{argument} has a negative variance for {feature}, so it is not a covariance matrix.",
            "Correct its diagonal.",
        ),
    ):
        error = functools.partial(InputError, cause, remedy, fault=fault, argument=name)
        core = _guard_features(core, ok, partition, error)

    core, counts = linalg.symmetrize(core, overwrite=True), sizes(partition, core)
    traces = to_totals(tile_sums(_filled(diagonal), partition)[0], partition)
    if skip_nan:
        traces, core = _complete(S, partition, name, traces, core)
    a = (traces - linalg.diagonal(core)) / xp.where(counts > 1, counts - 1, xp.inf)
    # If a community's features are identical, its a is only rounding error. If they have a constant
    # sum, its C_kk is. Both are then set to exactly 0.
    a = without_rounding(a, 4 * eps * traces / counts)
    own = without_rounding(linalg.diagonal(core), 8 * eps * a)
    if is_traced(own) or fails(own == linalg.diagonal(core)):
        core = linalg.with_diagonal(core, own)
    return a, core


def _probe(p: int) -> Any:
    """A fixed vector without pattern or small entries, so that no asymmetry cancels against it."""
    draws = np.random.default_rng(0).uniform(-1, 1, p)
    return draws + np.sign(draws)


def _filled(x: Array) -> Array:
    xp = namespace(x)
    return xp.where(xp.isnan(x), 0.0, x)


def _present(x: Array) -> Array:
    return cast(~namespace(x).isnan(x), x.dtype)


def _guard_features(
    value: Array, ok: Array, partition: Partition, error: Callable[..., Exception]
) -> Array:
    def first() -> Exception:
        return error(feature=feature_name(partition, first_failure(ok)[-1]))

    return guard(value, namespace(ok).all(ok, axis=-1), first)


def _complete(
    S: Array, partition: Partition, name: str, traces: Array, core: Array
) -> tuple[Array, Array]:
    """The block traces and the core of S with each NaN replaced by the average of its kind."""
    xp, counts = namespace(S), sizes(partition, core)
    on_diagonal = _present(cast(linalg.diagonal(S), core.dtype))
    products = size_products(partition, core)
    entries = xp.round(
        mapped_matrix_sums(S, unsigned(partition), on_diagonal, _present)[0] * products
    )
    variances = xp.round(to_totals(tile_sums(on_diagonal, partition)[0], partition))
    inside = xp.where(counts > 1, linalg.diagonal(entries) - variances, 1.0)
    ok = linalg.with_diagonal(entries, xp.minimum(inside, variances)) > 0

    def error() -> Exception:
        k, l = (partition.names[i] for i in first_failure(ok)[-2:])
        return InputError(
            f"{{argument}} has no available entry for the block of communities {k!r} and {l!r}, "
            "or for its diagonal.",
            "Merge or drop one of them.",
            fault="empty block",
            argument=name,
        )

    core = guard(core, xp.all(ok, axis=(-2, -1)), error)
    variance, b = traces / variances, (linalg.diagonal(core) * counts - traces) / inside
    between = core * (products * products / entries)
    return variance * counts, linalg.with_diagonal(between, variance + (counts - 1) * b)
