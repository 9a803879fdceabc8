"""The steps of the refined fit, from rows in memory to its matrix.

1. Fit uniform blocks in standard units, and merge repeated rows (`scaling`, `repeats`).
2. Predict each row from the others. The errors give each feature's noise (`noise`, `pairs`).
3. With that noise made white, regress each feature on its community's factor (`loadings`).
4. Mix that target with the sample covariance, as rows that were left out prefer (`shrinkage`).

Arrays of n × p stay on their device. Vectors of length n or p visit the host.
"""

import numpy as np

from ..._backend.arrays import Array, cast, constant, indices, namespace
from ..._kernels.dispatch import kernel_for
from ..._matrix.refined import RefinedMatrix, paired_power
from ..._partition.basis import expand
from ..._partition.partition import Partition, unsigned
from .loadings import Target, fit_targets, weighted_sums
from .noise import doubt_of_blocks, estimate_noise, pooled_noise
from .pairs import Pairs
from .reading import Sample, require_distinct
from .repeats import merged, repeat_groups
from .scaling import Scaling, choose_scaling
from .shrinkage import RATIOS, Floats, Gram, LeaveOneOut, Rows, likeliest, on_host

_FOLDS = 2


def estimate(sample: Sample, partition: Partition, seed: int) -> tuple[RefinedMatrix, Array]:
    """The covariance, and each feature's covariance with its standardised factor."""
    scaling = choose_scaling(sample.X, sample.centre, sample.variance, sample.df, partition)
    Y, unit, pairs, rows, doubt = _in_units_of_noise(sample, scaling, partition)
    xp, part = namespace(Y), unsigned(partition)
    partner, correlation = indices(pairs.partner, Y), constant(pairs.correlation, Y)
    equal = np.sqrt(scaling.variance) / np.abs(unit)
    white, equal_white = (
        paired_power(x, partner, correlation, -0.5) for x in (Y, constant(equal, Y))
    )
    target, level, ratio = _shrink(white, on_host(equal_white), rows, part, seed)
    del white
    level *= scaling.optimism * (1 + doubt * _gain_by_choice(partition, rows))
    basis = paired_power(constant(target.basis, Y), partner, correlation, 0.5)
    if Y.shape[0] > Y.shape[1]:
        _, Y = xp.linalg.qr(Y)  # which has the same YᵀY
    scale, weight = constant(unit * level**0.5, Y), constant(ratio / rows.df, Y)
    matrix = RefinedMatrix(partition, scale, partner, correlation, basis, target.core, Y, weight)
    return matrix, basis * constant(unit, Y) * expand(xp.sqrt(target.core.diagonal()), part)


def _in_units_of_noise(
    sample: Sample, scaling: Scaling, partition: Partition
) -> tuple[Array, Floats, Pairs, Rows, float]:
    """The centred, distinct rows over a signed unit in which each feature's noise is 1."""
    X, part, codes = sample.X, unsigned(partition), partition.codes
    unit = partition.signs * np.sqrt(scaling.variance)
    weight = constant(1 / unit, sample.centre)
    scores, within = kernel_for(X).block_sums(X, part, sample.centre, weight, False)
    core = on_host(namespace(X).sum(scores**2, axis=0)) / sample.df
    a = np.where(part.sizes > 1, on_host(within) / sample.df / np.maximum(part.sizes - 1, 1), core)
    a = np.maximum(a, np.bincount(codes, scaling.floor) / part.sizes)
    unit, shares = unit * np.sqrt(a)[codes], 1 - a / np.maximum(core, a)
    Y, scores = cast(X, weight.dtype) - sample.centre, scores * constant(a**-0.5, scores)
    Y *= constant(1 / unit, Y)

    def whitened_gram() -> Gram:
        return Gram.of(Y).plus(scores * constant(-shares, Y), scores)

    gram, design = whitened_gram(), sample.design
    counts = np.bincount(groups := repeat_groups(Y, gram))
    if len(counts) < len(groups):
        Y, scores, design = (
            merged(Y, groups),
            merged(scores, groups),
            on_host(merged(design, groups)),
        )
        gram = whitened_gram()
    rows = Rows(counts * 1.0, design, sample.df)
    require_distinct(rows)
    seen, (partner, correlation) = estimate_noise(Y, scores, shares, gram, rows, part)
    doubt = doubt_of_blocks(gram.plus(scores * constant(shares - 1, Y), scores), rows, part)
    seen = pooled_noise(seen * a[codes], part, rows.distinct_df, doubt) / a[codes]
    noise = seen + scaling.floor / a[codes]
    correlation = correlation * np.sqrt(seen / noise * (seen / noise)[partner])
    Y *= constant(noise**-0.5, Y)
    return Y, unit * np.sqrt(noise), Pairs(partner, correlation), rows, doubt


def _shrink(
    Y: Array, equal: Floats, rows: Rows, partition: Partition, seed: int
) -> tuple[Target, float, float]:
    """The target T of all rows, and the level and the ratio in level × (T + ratio × S).

    Loadings that had seen a row would let the other rows predict it. So each row is judged with
    the target of the other fold, and with the sample covariance of all the other rows.
    """
    folds = np.random.default_rng(seed).permutation(Y.shape[0]) % _FOLDS
    subsets = 1.0 * (folds != np.arange(_FOLDS + 1)[:, None])
    *partial, whole = fit_targets(Y, equal, subsets, rows, partition)
    gram, trials = Gram.of(Y), []
    for fold, (basis, core) in enumerate(partial):
        scores = weighted_sums(Y, basis, partition)
        trial = LeaveOneOut(gram.plus(core.solve(scores) - scores, scores), rows)
        trials.append((trial, rows.weights * (folds == fold)))
    level, choice = likeliest(trials, Y.shape[1])
    return whole, level, RATIOS[choice]


def _gain_by_choice(partition: Partition, rows: Rows) -> float:
    """The share of a feature's noise that the best of K factors explains by chance.

    New rows lack this gain if the communities were found from these rows. No fold can show that,
    because the partition has seen them all.
    """
    return float(2 * np.log(max(1, np.count_nonzero(partition.sizes > 1))) / rows.distinct_df)
