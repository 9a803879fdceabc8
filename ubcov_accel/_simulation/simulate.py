"""One study: the public function, which checks the design."""

import functools
from collections.abc import Iterable

from .._backend.checks import check_count, check_flag
from .._backend.errors import InputError
from .._backend.memory import free_memory
from .._backend.random import Seed
from .._backend.types import ArrayLike
from .._estimators.uniform import fit
from .._matrix.operator import Operator
from .._matrix.uniform import UBMatrix
from .._partition.partition import Labels
from .figures import make_study
from .from_data import DataGenerator
from .metrics import chosen_losses
from .replication import Draw, choose_draws, replicate
from .scorer import Estimator, Scorer, check_function
from .statistic import Statistic
from .study import Study
from .truth import checked_truth, is_large_and_structured, parameter_bytes, prepare_truth


def simulate(
    m: Operator | ArrayLike,
    n: int,
    replicates: int = 1000,
    *,
    seed: Seed = 0,
    level: float = 0.95,
    center: bool = True,
    generator: DataGenerator | None = None,
    estimator: Estimator | None = None,
    partition: Labels | None = None,
    losses: bool | str | Iterable[str] = True,
    keep_replicates: bool = False,
    statistic: Statistic | None = None,
    draw: Draw | None = None,
    corrected: bool = False,
    parameters: bool | None = None,
) -> Study:
    """Measure an estimator's bias, spread, coverage and losses, or any statistic, by Monte Carlo.

    By default it draws the plain fit of normal data from its exact distribution, so a replicate
    costs O(K³) whatever n and p are. With a `generator`, an `estimator`, a `partition`, or an `m`
    that is no UBMatrix, each replicate draws its n×p data and fits them, unless `draw` says
    otherwise. Memory does not grow with `replicates` unless they are kept.

    Parameters
    ----------
    m : UBMatrix, BorderedMatrix, RefinedMatrix, or array of shape (..., p, p)
        The true covariance matrix. Each member of a batch gets its own study.
    n : int
        Samples in each replicate.
    replicates : int
    seed : integer, the array library's own Generator, or a JAX key
    level : float
        Of the intervals.
    center : bool
        False if the mean is known to be zero. It is an option of the default estimator.
    generator : function (n, seed) -> array of shape (..., n, p), optional
        Draws one data set with covariance `m`; by default normal rows, as `m.sample` does. Its
        `seed` is a Generator, or in JAX a fresh key. For your own estimator with a `statistic`,
        it may return a tuple instead, such as the data and their groups.
    estimator : function (X, partition) -> a fit, a matrix or an array (..., p, p), optional
        By default `fit`. With a `statistic` it may return anything. A ValueError, ArithmeticError
        or RuntimeError from either, or NaN in the estimate, makes that replicate a failure. An
        error of the device stops the study.
    partition : Partition, or one label for each feature, optional
        The communities to fit; by default those of `m`. The true θ is the block averages of `m`.
    losses : bool, or some of "frobenius", "spectral", "precision_frobenius", "precision_spectral"
        The first takes O(K²), and the others O(K³). Unless the truth and the estimate are uniform
        on the same communities, K is p.
    keep_replicates : bool
    statistic : function (the estimator's result) -> dict of numbers or arrays, optional
        `fit`, `fit_shrunk`, `fit_thresholded` and their `partial`s give it a batch of fits, so
        index from the end, as in `fit.theta[..., 0]`. If it cannot take one, it gets single fits.
    draw : {"statistics", "data"}, optional
        "statistics" draws only the n×K scores and K sums of squares, in a time that is free of p.
        That is exact for those three estimators on normal rows of a UBMatrix, and is refused
        elsewhere. The fits have no `mean`. With either value, a seed gives all estimators the same
        draws.
    corrected : bool
        Measure the coverage of `conf_int(level, corrected=True)`, and not of Wald intervals.
    parameters : bool, optional
        False leaves out the bias, spread and coverage of the O(K²) parameters. A sparse or
        low-rank `m` with K > 512 then needs no K×K array. For such an `m` that is the default, once
        you pass `statistic`, `draw` or names of `losses`, or if those figures would not fit in
        memory.

    Warns
    -----
    UserWarning
        If some replicates failed, or a statistic was not finite. Under jit there is only the
        count in `failures`.

    Examples
    --------
    >>> m = ub.UBMatrix([1.0], [[2.0]], ub.Partition.from_sizes([1_000_000]))
    >>> ub.simulate(m, n=100, replicates=20_000).coverage.round(2)
    array([0.95, 0.94])
    >>> study = ub.simulate(m, 5, statistic=lambda fit: {"low": fit.covariance.b[..., 0, 0] < 2})
    >>> print(study.statistics["low"].round(1))
    0.6
    """
    center, replicates = check_flag(center, "center"), check_count(replicates, "replicates", 2)
    n = check_count(n, "n", 1 + center)
    check_function(generator, "generator")
    check_function(estimator, "estimator")
    check_function(statistic, "statistic")
    if estimator is not None and not center:
        raise InputError(
            "center is an option of the default estimator.",
            "Give it to yours instead, as in estimator=functools.partial(ub.fit_shrunk, "
            "center=False).",
        )
    direct = isinstance(m, UBMatrix) and all(x is None for x in (generator, estimator, partition))
    m, partition = prepare_truth(m, partition)
    if parameters is None and is_large_and_structured(m):
        # A call that an earlier release could run keeps all its figures.
        chosen = bool(statistic or draw) or isinstance(losses, Iterable)
        parameters = not chosen and parameter_bytes(m, m.partition.n_communities) <= free_memory(
            m._like
        )
    parameters = True if parameters is None else parameters
    truth = checked_truth(m, partition, parameters, chosen_losses(losses), level, corrected)
    scorer = Scorer(truth, estimator or functools.partial(fit, center=center), statistic)
    draws = choose_draws(m, n, generator, [scorer], "data" if draw is None and not direct else draw)
    (moments,), kept = replicate(draws, [scorer], replicates, seed, keep_replicates)
    return make_study(moments, kept, scorer, m.dtype, n, replicates)
