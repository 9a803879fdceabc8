"""The public function: it checks the design, runs the batches and reports."""

import functools
import math
from collections.abc import Callable

from .._backend import linalg
from .._backend.arrays import guard, namespace
from .._backend.checks import check_count, check_flag
from .._backend.errors import InputError, InputTypeError
from .._backend.loops import Record, compiled, fold, join_records
from .._backend.memory import require_memory
from .._backend.random import Random, Seed
from .._backend.types import Array, ArrayLike
from .._estimators.fitted import Fitted
from .._estimators.uncertainty import wald_quantile
from .._estimators.uniform import fit
from .._inputs.design import degrees_of_freedom
from .._inputs.square_matrix import prepare_matrix
from .._matrix.matrix import UBMatrix
from .._matrix.packing import require_parameters
from .._partition.partition import Labels, Partition, as_partition
from .from_data import FromData
from .from_statistics import FromStatistics
from .outcome import Truth, block_averages, from_dense, inverse_or_nan, widened
from .report import report
from .study import Study
from .tally import Tally, add


def simulate(
    m: UBMatrix | ArrayLike,
    n: int,
    replicates: int = 1000,
    *,
    seed: Seed = 0,
    level: float = 0.95,
    center: bool = True,
    generator: Callable[[int, Seed], ArrayLike] | None = None,
    estimator: Callable[..., Fitted | UBMatrix | ArrayLike] | None = None,
    partition: Labels | None = None,
    losses: bool = True,
    keep_replicates: bool = False,
) -> Study:
    """Measure an estimator's bias, spread, coverage and losses by Monte Carlo.

    By default it draws the plain fit of normal data from its exact distribution, so a replicate
    costs O(K³) whatever n and p are. With a `generator`, an `estimator`, a `partition` or a dense
    `m`, each replicate draws its n×p data and fits them. Memory does not grow with `replicates`
    unless they are kept.

    Parameters
    ----------
    m : UBMatrix, or array of shape (..., p, p)
        The true covariance matrix. Each member of a batch gets its own study.
    n : int
        Samples in each replicate.
    replicates : int
    seed : integer, the array library's own Generator, or a JAX key
    level : float
        Of the Wald intervals.
    center : bool
        False if the mean is known to be zero. It is an option of the default estimator.
    generator : function (n, seed) -> array of shape (..., n, p), optional
        Draws one data set with covariance `m`; by default normal rows, as `m.sample` does. Its
        `seed` is a Generator, or in JAX a fresh key.
    estimator : function (X, partition) -> a fit, a UBMatrix or an array (..., p, p), optional
        By default `fit`. A ValueError, ArithmeticError or RuntimeError that it raises, or a NaN
        that it returns, makes that replicate a failure. An error of the device stops the study.
    partition : Partition, or one label for each feature, optional
        The communities to fit; by default those of `m`. The true θ is then its block averages.
    losses : bool
        False skips the losses. They take half of the time, and O(p³) where a matrix is dense.
    keep_replicates : bool

    Warns
    -----
    UserWarning
        If some replicates failed. Under jit there is only the count in `failures`.

    Examples
    --------
    >>> m = ub.UBMatrix([1.0], [[2.0]], ub.Partition.from_sizes([1_000_000]))
    >>> ub.simulate(m, n=100, replicates=20_000).coverage.round(2)
    array([0.95, 0.94])
    """
    center, replicates = check_flag(center, "center"), check_count(replicates, "replicates", 2)
    n, z = check_count(n, "n", 1 + center), wald_quantile(level)
    for name, function in {"generator": generator, "estimator": estimator}.items():
        if function is not None and not callable(function):
            raise InputTypeError(f"{name} must be a function, got {function!r}.")
    if estimator is not None and not center:
        raise InputError(
            "center is an option of the default estimator.",
            "Give it to yours instead, as in estimator=functools.partial(ub.fit_shrunk, "
            "center=False).",
        )
    direct = generator is None and estimator is None and partition is None
    m, partition = _open_truth(m, partition)
    truth = _truth(m, partition, z, losses)
    df, estimator = (
        degrees_of_freedom(n, center),
        estimator or functools.partial(fit, center=center),
    )
    draws = FromStatistics(truth, df) if direct else FromData(truth, n, generator or m, estimator)
    tally, kept = _run(draws, replicates, seed, keep_replicates)
    return report(draws, tally, kept, m.dtype, (n, replicates, float(level)))


def _open_truth(m: UBMatrix | ArrayLike, partition: Labels | None) -> tuple[UBMatrix, Partition]:
    if isinstance(m, UBMatrix) and partition is None:
        return m, m.partition
    if hasattr(m, "covariance"):
        raise InputTypeError(f"m must be a matrix, got {m!r}.", "Pass its .covariance.")
    if hasattr(m, "to_dense") and hasattr(m, "partition") and not isinstance(m, UBMatrix):
        raise InputTypeError(
            f"m is a {type(m).__name__}.", "Pass m.to_dense(), with its partition=."
        )
    if partition is None:
        raise InputTypeError("m is not a UBMatrix, so partition= must name the communities to fit.")
    if isinstance(m, UBMatrix):
        return m, as_partition(partition, m.shape[-1:], m.partition.features)
    S, partition = prepare_matrix(m, partition, "m")
    return from_dense(S), partition


def _truth(m: UBMatrix, partition: Partition, z: float, losses: bool) -> Truth:
    members, K = math.prod(m.shape[:-2]), max(m.a.shape[-1], partition.n_communities)
    require_parameters(K, 80 * members, "A simulation", m.a)
    wide = widened(m)
    theta = block_averages(wide, partition, "m")
    # Drawing a row refuses, with the cause, a matrix that is no covariance. Under jit it gives NaN.
    row = m._core.color(m._nonnegative_a()[..., None, :])
    ok = namespace(row).all(namespace(row).isfinite(row), axis=(-2, -1))
    theta = guard(theta, ok, lambda: InputError("m must be finite, but holds NaN or infinity."))
    precision = inverse_or_nan(wide) if losses else None
    return Truth(wide, precision, theta, partition, z, 16 * linalg.epsilon(m.a))


def _run(
    draws: FromStatistics | FromData, replicates: int, seed: Seed, keep: bool
) -> tuple[Tally, Array | None]:
    like = draws.truth.theta
    if keep:
        n_bytes = 48 * replicates * math.prod(like.shape[:-1]) * (like.shape[-1] + 2)
        remedy = "The figures do not need them: leave keep_replicates off."
        require_memory(n_bytes, f"Keeping {replicates:,} replicates", remedy, like)
    added, random = compiled(add, like, static=(2,)), Random(seed, like)

    def step(
        tally: Tally | None, seed: Seed, count: int = draws.batch_size
    ) -> tuple[Tally, Record]:
        batch = draws(count, seed)
        kept = {"outcomes": namespace(batch).asarray(batch, copy=True)} if keep else {}
        return added(tally, batch, like.shape[-1]), kept

    # The odd batch goes first, so that all the rest have one shape.
    full = (replicates - 1) // draws.batch_size
    tally, first = step(None, random.fork(), replicates - full * draws.batch_size)
    rest: list[Record] = []
    if full:
        tally, rest = fold(step, tally, full, random.fork(), like, "Batches of replicates")
    return tally, join_records([first, *rest])["outcomes"] if keep else None
