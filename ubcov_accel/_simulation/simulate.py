"""The public function: it checks the design, and runs the replicates in batches."""

import functools
import math
from collections.abc import Callable

from .._backend.arrays import namespace
from .._backend.checks import check_count, check_flag
from .._backend.errors import InputError, InputTypeError
from .._backend.loops import compiled, fold
from .._backend.memory import require_memory
from .._backend.random import Random, Seed
from .._backend.types import Array, ArrayLike
from .._estimators.fitted import Fitted
from .._estimators.uncertainty import wald_quantile
from .._estimators.uniform import fit
from .._inputs.design import degrees_of_freedom
from .._matrix.operator import Operator
from .._matrix.uniform import UBMatrix
from .._partition.partition import Labels
from .figures import make_study
from .from_data import FromData
from .from_statistics import FromStatistics
from .running_moments import RunningMoments, add
from .study import Study
from .truth import checked_truth, prepare_truth


def simulate(
    m: Operator | ArrayLike,
    n: int,
    replicates: int = 1000,
    *,
    seed: Seed = 0,
    level: float = 0.95,
    center: bool = True,
    generator: Callable[[int, Seed], ArrayLike] | None = None,
    estimator: Callable[..., Fitted | Operator | ArrayLike] | None = None,
    partition: Labels | None = None,
    losses: bool = True,
    keep_replicates: bool = False,
) -> Study:
    """Measure an estimator's bias, spread, coverage and losses by Monte Carlo.

    By default it draws the plain fit of normal data from its exact distribution, so a replicate
    costs O(K³) whatever n and p are. With a `generator`, an `estimator`, a `partition`, or an `m`
    that is no UBMatrix, each replicate draws its n×p data and fits them. Memory does not grow with
    `replicates` unless they are kept.

    Parameters
    ----------
    m : UBMatrix, BorderedMatrix, RefinedMatrix, or array of shape (..., p, p)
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
    estimator : function (X, partition) -> a fit, a matrix or an array (..., p, p), optional
        By default `fit`. A ValueError, ArithmeticError or RuntimeError that it raises, or a NaN
        that it returns, makes that replicate a failure. An error of the device stops the study.
    partition : Partition, or one label for each feature, optional
        The communities to fit; by default those of `m`. The true θ is the block averages of `m`.
    losses : bool
        False skips the losses. They take half of the time. Unless the truth and the estimate are
        uniform on the same communities, they take O(p³) time and O(p²) memory.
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
            raise InputTypeError(
                f"{name} must be a function, got {function!r}.",
                "Pass the function without calling it.",
            )
    if estimator is not None and not center:
        raise InputError(
            "center is an option of the default estimator.",
            "Give it to yours instead, as in estimator=functools.partial(ub.fit_shrunk, "
            "center=False).",
        )
    direct = isinstance(m, UBMatrix) and all(x is None for x in (generator, estimator, partition))
    m, partition = prepare_truth(m, partition)
    truth = checked_truth(m, partition, z, losses)
    df = degrees_of_freedom(n, center)
    estimator = estimator or functools.partial(fit, center=center)
    draws = FromStatistics(truth, df) if direct else FromData(truth, n, generator or m, estimator)
    moments, kept = _run(draws, replicates, seed, keep_replicates)
    return make_study(draws, moments, kept, m.dtype, (n, replicates, float(level)))


def _run(
    draws: FromStatistics | FromData, replicates: int, seed: Seed, keep: bool
) -> tuple[RunningMoments, Array | None]:
    like = draws.truth.theta
    if keep:
        n_bytes = 48 * replicates * math.prod(like.shape[:-1]) * (like.shape[-1] + 2)
        remedy = "The figures do not need them: leave keep_replicates off."
        require_memory(n_bytes, f"Keeping {replicates:,} replicates", remedy, like)
    added, random = compiled(add, like, static=(2,)), Random(seed, like)

    def step(
        moments: RunningMoments | None, seed: Seed, count: int = draws.batch_size
    ) -> tuple[RunningMoments, Array | None]:
        batch = draws(count, seed)
        kept = namespace(batch).asarray(batch, copy=True) if keep else None
        return added(moments, batch, like.shape[-1]), kept

    # The one shorter batch goes first, so that all the others have the same shape.
    full = (replicates - 1) // draws.batch_size
    moments, first = step(None, random.fork(), replicates - full * draws.batch_size)
    moments, rest = fold(step, moments, full, random.fork(), like, "Batches of replicates")
    return moments, None if first is None else namespace(first).concat([first, *rest])
