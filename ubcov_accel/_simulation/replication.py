"""The loop of every study: choose how to draw, and run the replicates in batches."""

import math
from typing import Literal, TypeAlias

from .._backend.checks import check_choice
from .._backend.errors import InputError
from .._backend.loops import compiled, fold
from .._backend.memory import require_memory
from .._backend.random import Random, Seed
from .._estimators.uniform import fit
from .._inputs.design import degrees_of_freedom
from .._matrix.operator import Operator
from .from_data import DataGenerator, FromData
from .from_statistics import FromStatistics, why_data_are_needed
from .running_moments import NamedMoments, add
from .scorer import Scorer, unwrapped
from .values import SUCCEEDED, Values, concatenated

Draw: TypeAlias = Literal["statistics", "data"]
Draws: TypeAlias = FromStatistics | FromData


def choose_draws(
    m: Operator, n: int, generator: DataGenerator | None, scorers: list[Scorer], draw: Draw | None
) -> Draws:
    """The route that `draw` names, or else the fastest that is exact for all the estimators."""
    check_choice(draw, "draw", (None, "statistics", "data"))
    truth = scorers[0].truth
    reasons = (why_data_are_needed(truth, generator, x.estimator) for x in scorers)
    if (reason := next(filter(None, reasons), None)) and draw == "statistics":
        raise InputError(f'draw="statistics" would not be exact: {reason}.', 'Use draw="data".')
    if reason or draw == "data":
        normal = truth.matrix if truth.matrix_free else m
        return FromData(truth, n, normal if generator is None else generator, scorers)
    function, options = unwrapped(scorers[0].estimator)
    lone_fit = draw is None and len(scorers) == 1 and function is fit and not truth.matrix_free
    df = degrees_of_freedom(n, bool(options.get("center", True)))
    return FromStatistics(truth, n, df if lone_fit else None)


def replicate(
    draws: Draws,
    scorers: list[Scorer],
    replicates: int,
    seed: Seed,
    keep: bool = False,
    description: str | None = "Batches of replicates",
) -> tuple[list[NamedMoments], Values | None]:
    """The moments of each estimator's values, then of each later one's differences from the first.

    With `keep`, the first estimator's values in every replicate come back too.
    """
    like, theta = draws.truth.like, draws.truth.theta
    added, random = compiled(add, like), Random(seed, like)

    def step(
        moments: list[NamedMoments], seed: Seed, count: int = draws.batch_size
    ) -> tuple[list[NamedMoments], Values | None]:
        first, *others = batches = draws(scorers, count, seed)
        # A standard deviation is not a mean, so estimators are compared by their squared errors.
        for batch in (x for x in batches if others and "estimate" in x):
            batch["mse"] = (batch["estimate"] - theta) ** 2
        batches += [_differences(x, first) for x in others]
        return list(map(added, moments, batches)), first if keep else None

    # The one shorter batch goes first, so that all the others have the same shape.
    full = (replicates - 1) // draws.batch_size
    start: list[NamedMoments] = [{} for _ in range(2 * len(scorers) - 1)]
    moments, first = step(start, random.fork(), replicates - full * draws.batch_size)
    if first is not None:
        n_bytes = 16 * replicates * sum(math.prod(x.shape[1:]) for x in first.values())
        remedy = "The figures do not need them: leave keep_replicates off."
        require_memory(n_bytes, f"Keeping {replicates:,} replicates", remedy, like)
    moments, rest = fold(step, moments, full, random.fork(), like, description)
    return moments, None if first is None else concatenated([first, *rest])


def _differences(values: Values, reference: Values) -> Values:
    shared = (name for name in values if name in reference and name != SUCCEEDED)
    return {x: values[x] - reference[x] for x in shared if values[x].shape == reference[x].shape}
