"""The steps of the refined fit, from rows in memory to its matrix.

1. Fit uniform blocks in standard units, and merge repeated rows (`scaling`, `repeats`).
2. Predict each row from the others. The errors give each feature's noise (`noise`, `pairs`).
3. In units of that noise, regress each feature on its community's factor (`loadings`).
4. Mix that target with the sample covariance, weighted by held-out likelihood (`shrinkage`).

Arrays of n × p stay on their device. Vectors of length p and tables up to n × n visit the host.
"""

from typing import NamedTuple

import numpy as np

from ..._backend.arrays import Array, cast, constant, indices, namespace, on_host
from ..._backend.types import HostFloats
from ..._kernels.dispatch import kernel_for
from ..._matrix.refined import RefinedMatrix
from ..._partition.partition import Partition, pooled_singletons, unsigned
from .loadings import RowsInNoiseUnits, ShrinkageTarget, fit_targets
from .noise import doubt_of_blocks, estimate_noise, pooled_noise
from .pairs import NoisePairs
from .reading import LoadedRows, require_distinct
from .repeats import merge_repeats, repeat_groups
from .scaling import FeatureScaling, choose_scaling
from .shrinkage import RATIOS, DistinctRows, Gram, LeaveOneOut, likeliest

_FOLDS = 2


class _RowsInBlockUnits(NamedTuple):
    """The centred, distinct rows, in signed units in which their uniform blocks have a = 1."""

    Y: Array  # (n, p)
    rows: DistinctRows
    unit: HostFloats  # (p,)
    scores: Array  # (n, K)
    shares: HostFloats  # (K,) the share of each score's variance that is not noise
    gram: Gram  # of the rows, whitened by those blocks
    doubt: float  # 0 if uniform blocks fit the data, up to 1 if they leave much correlation


class Completion(NamedTuple):
    """What is known of a sample whose gaps were filled with draws."""

    rows: Array  # (n, p) centred, with conditional means in place of the draws
    scaling: FeatureScaling  # without the draws, which would hide how rare or extreme values are


def refined_covariance(
    sample: LoadedRows, partition: Partition, seed: int, completion: Completion | None = None
) -> tuple[RefinedMatrix, Array]:
    """The covariance, and each feature's covariance with its standardised factor.

    The matrix of a `completion` holds `_weight` times the products of its rows, in their units.
    """
    scaling = choose_scaling(sample.X, sample.centre, sample.variance, sample.df, partition)
    if completion is not None:
        scaling = completion.scaling._replace(variance=scaling.variance)
    part = unsigned(partition)
    uniform = _in_block_units(sample, scaling, part, partition.signs)
    if uniform.doubt > 0.5 and part.n_singletons > 1:
        # The sample covariance will link the singletons. A factor each would fit those links twice.
        del uniform
        part = pooled_singletons(part)
        uniform = _in_block_units(sample, scaling, part, partition.signs)
    Y, rows, unit, scores, shares, gram, doubt = uniform

    seen, (partner, correlation) = estimate_noise(Y, scores, shares, gram, rows, part)
    to_standard = unit**2 / scaling.variance
    seen = pooled_noise(seen * to_standard, part, rows.distinct_df, doubt)
    noise = seen + scaling.floor
    pairs = NoisePairs(partner, correlation * np.sqrt(seen / noise * (seen / noise)[partner]))
    Y *= constant(np.sqrt(to_standard / noise), Y)
    unit = partition.signs * np.sqrt(noise * scaling.variance)

    squares = sample.df * sample.variance / unit**2
    target, level, ratio = _shrink(
        RowsInNoiseUnits(Y, rows, squares, noise**-0.5, pairs, part), seed
    )
    level *= scaling.optimism * (1 + doubt * _gain_by_choice(partition, rows))

    if completion is not None:
        Y, ratio = completion.rows / constant(unit * level**0.5, Y), ratio * level
    if Y.shape[0] > Y.shape[1]:
        _, Y = namespace(Y).linalg.qr(Y)  # the triangular factor has the same YᵀY
    matrix = RefinedMatrix(
        partition,
        _scale=constant(unit * level**0.5, Y),
        _partner=indices(pairs.partner, Y),
        _correlation=constant(pairs.correlation, Y),
        _loadings=constant(target.loadings, Y),
        _core=target.core,
        _factor=Y,
        _weight=constant(ratio / rows.df, Y),
    )
    spreads = np.sqrt(on_host(target.core.diagonal()))[part.codes]
    return matrix, constant(target.loadings * unit * spreads, Y)


def _in_block_units(
    sample: LoadedRows, scaling: FeatureScaling, part: Partition, signs: HostFloats
) -> _RowsInBlockUnits:
    X, df, unit = sample.X, sample.df, signs * np.sqrt(scaling.variance)
    weight = constant(1 / unit, sample.centre)
    scores, within = kernel_for(X).block_sums(X, part, sample.centre, weight, False)
    core = on_host(namespace(X).sum(scores**2, axis=0)) / df
    a = np.where(part.sizes > 1, on_host(within) / df / np.maximum(part.sizes - 1, 1), core)
    a = np.maximum(a, np.bincount(part.codes, scaling.floor) / part.sizes)
    unit, shares = unit * np.sqrt(a)[part.codes], 1 - a / np.maximum(core, a)
    Y, scores = cast(X, weight.dtype) - sample.centre, scores * constant(a**-0.5, scores)
    Y *= constant(1 / unit, Y)

    gram, design = Gram.of(Y).plus(scores * constant(-shares, Y), scores), sample.design
    counts = np.bincount(groups := repeat_groups(Y, gram))
    if len(counts) < len(groups):
        Y, scores = merge_repeats(Y, groups), merge_repeats(scores, groups)
        design = on_host(merge_repeats(design, groups))
        gram = Gram.of(Y).plus(scores * constant(-shares, Y), scores)
    require_distinct(rows := DistinctRows(counts * 1.0, design, df))
    doubt = doubt_of_blocks(gram.plus(scores * constant(shares - 1, Y), scores), rows, part)
    return _RowsInBlockUnits(Y, rows, unit, scores, shares, gram, doubt)


def _shrink(data: RowsInNoiseUnits, seed: int) -> tuple[ShrinkageTarget, float, float]:
    """The target T of all rows, and the level and the ratio in level × (T + ratio × S).

    Loadings fitted to a row would leak that row into its own prediction. So each row is scored
    with the target of the other fold, and with the sample covariance of all the other rows.
    """
    (n, p), rows = data.Y.shape, data.rows
    folds = np.random.default_rng(seed).permutation(n) % _FOLDS
    *partial, whole = fit_targets(data, 1.0 * (folds != np.arange(_FOLDS + 1)[:, None]))
    gram, trials = data.pairs.whitened_gram(data.Y), []
    for fold, (loadings, core) in enumerate(partial):
        scores = data.scores(loadings)
        trial = LeaveOneOut(gram.plus(core.solve(scores) - scores, scores), rows)
        trials.append((trial, rows.weights * (folds == fold)))
    level, choice = likeliest(trials, p)
    return whole, level, RATIOS[choice]


def _gain_by_choice(partition: Partition, rows: DistinctRows) -> float:
    """The share of a feature's noise that the best of K factors explains by chance.

    If the communities were detected from these rows, new rows lack this gain. Cross-validation
    cannot measure it, because the partition was chosen with the rows of every fold.
    """
    K = int(np.count_nonzero(partition.sizes > 1))
    return float(2 * np.log(K or 1) / rows.distinct_df)
