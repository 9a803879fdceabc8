"""The risk of each threshold by Bickel and Levina's resampling rule, from the block means.

Each split thresholds the estimate from most rows, and compares it with the plain estimate from the
rest in the Frobenius norm of the p×p matrices. There the error in b_kl counts p_k p_l times. A
pair adds to the risk of just those levels that keep it, so one histogram scores all levels.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, constant, is_on_gpu, is_traced, namespace, quiet, take
from .._backend.linalg import upper_tiles
from .._backend.row_tiles import add_up, slices
from .._backend.sharing import shared_map
from .._backend.sparse import bin_sums
from .._inputs.design import degrees_of_freedom
from .thresholding import Rule, thresholded

SPLITS = 30
LEVELS = 128
SAMPLED_COMMUNITIES = 2048
_SIDE = 256  # a tile's temporaries stay in the cache
_GPU_SIDE = 3584  # on a GPU each operation is a launch, so a tile holds three whole splits


class _Communities(NamedTuple):
    """Means (..., n, m), then a, the sizes, and how many communities each stands for, (..., m)."""

    means: Array
    a: Array
    counts: Array
    weights: Array


def splits(n: int, seed: int) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """The training rows and the ⌊n / log n⌋ test rows of each split."""
    rng, held_out = np.random.default_rng(seed), int(n / math.log(n))
    for _ in range(SPLITS):
        rows = rng.permutation(n)
        yield rows[held_out:], rows[:held_out]


def risk_curve(
    means: Array, a: Array, counts: Array, center: bool, rule: Rule, keep_a: bool, seed: int
) -> tuple[Array, Array, Array]:
    """Ascending levels and their mean loss over the splits, (..., LEVELS), and the best's index.

    Both halves use the `a` of all rows: the means do not hold it, and one pass must suffice.
    """
    xp, n = namespace(means), means.shape[-2]
    variances = counts * xp.sum(means * means, axis=-2) / degrees_of_freedom(n, center)
    # The loss is a fourth power of the data, so in their own units it could underflow.
    unit = xp.max(variances + a, axis=-1, keepdims=True)
    unit = xp.where(unit > 0, unit, 1.0)
    means, a, variances = means / xp.sqrt(unit)[..., None], a / unit, variances / unit
    levels = _levels(variances, a, counts, n, keep_a)
    vectors = a, xp.broadcast_to(counts, a.shape), xp.ones_like(a)
    # From here on, the last batch axis runs over as many splits as fill a tile together.
    everything = _Communities(means[..., None, :, :], *(x[..., None, :] for x in vectors))
    m, side = min(a.shape[-1], SAMPLED_COMMUNITIES), _GPU_SIDE if is_on_gpu(a) else _SIDE
    together = max(1, side**2 // (math.prod(a.shape[:-1]) * m * max(m, n, LEVELS)))
    halves, groups = list(splits(n, seed)), slices(SPLITS, together)
    each = levels[..., None, :]

    def loss(group: slice) -> Array:
        # Each split takes its own K draws of one stream, in whatever order the groups are run.
        stream = np.random.PCG64([seed, 1]).advance(group.start * a.shape[-1])
        rng = np.random.Generator(stream)
        some = _sampled(everything, variances[..., None, :], rng, len(halves[group]))
        train, test = (
            _unit_rows(some.means, np.stack(x), center) for x in zip(*halves[group], strict=True)
        )
        own = _own_blocks(train, test, some, each, rule, keep_a)
        sums = _between_blocks(train, test, some.counts * some.weights, each, rule, side)
        return xp.sum(own + _risk(sums, each, rule), axis=-2) / SPLITS

    risk = add_up(shared_map(loss, groups, "Choosing the threshold", means))
    return levels * unit, risk * unit * unit, xp.argmin(risk, axis=-1, keepdims=True)


def _levels(variances: Array, a: Array, counts: Array, n: int, keep_a: bool) -> Array:
    """0, then equal ratios from a tenth of a typical standard error to a level that keeps none."""
    xp = namespace(a)
    top = xp.max(xp.maximum(variances / counts, a / counts if keep_a else a), axis=-1)
    top = xp.where(top > 0, top, 1.0)[..., None]
    low = xp.sum(variances, axis=-1, keepdims=True) / (xp.sum(counts) * 10 * math.sqrt(n))
    steps = constant(np.linspace(1, 0, LEVELS - 1), a)
    levels = top * xp.maximum(low / top, constant(1e-12, a)) ** steps
    return xp.concat([0 * top, levels], axis=-1)


def _unit_rows(means: Array, chosen: NDArray[np.intp], center: bool) -> Array:
    """Each split's `chosen` rows, scaled so that their Gram matrix is their sample covariance."""
    xp, (*batch, tables, n, m) = namespace(means), means.shape  # the splits may share one table
    chosen = chosen + n * np.arange(tables)[:, None]
    rows = take(xp.reshape(means, (*batch, tables * n, m)), chosen.ravel(), -2)
    rows = xp.reshape(rows, (*batch, *chosen.shape, m))
    if center:
        rows = rows - xp.mean(rows, axis=-2, keepdims=True)
    return rows / math.sqrt(degrees_of_freedom(rows.shape[-2], center))


def _sampled(
    everything: _Communities, variances: Array, rng: np.random.Generator, count: int
) -> _Communities:
    """`count` samples of the communities, weighted so that sums over them and pairs are unbiased.

    This is priority sampling: large variances, which dominate the loss, are the more likely.
    """
    xp, m, K = namespace(variances), SAMPLED_COMMUNITIES, variances.shape[-1]
    if m >= K:
        return everything
    size = variances + xp.mean(variances, axis=-1, keepdims=True)
    size = xp.where(size > 0, size, 1.0)
    priority = size / constant(1 - rng.random((count, K)), size)
    ranked = xp.argsort(-priority, axis=-1, stable=False)
    cutoff, chosen = xp.take_along_axis(priority, ranked[..., m : m + 1], axis=-1), ranked[..., :m]
    vectors = everything.a, everything.counts, xp.maximum(cutoff / size, 1.0)
    return _Communities(
        xp.take_along_axis(everything.means, chosen[..., None, :], axis=-1),
        *(xp.take_along_axis(x, chosen, axis=-1) for x in vectors),
    )


def _between_blocks(
    train: Array, test: Array, weights: Array, levels: Array, rule: Rule, side: int
) -> Array:
    """The terms of `_risk` over all k ≠ l, summed by the number of levels that keep the pair."""
    xp, K, total = namespace(train), train.shape[-1], constant(0, train)
    low = levels[..., 1:2, None]
    step = xp.log(levels[..., -1:, None] / low) / (LEVELS - 2)
    for rows, columns in upper_tiles(K, K if is_traced(train) else side):
        b, target = (
            linalg.matmul(linalg.transpose(x[..., rows]), x[..., columns]) for x in (train, test)
        )
        weight = linalg.outer(weights[..., rows] * (1 + (rows != columns)), weights[..., columns])
        if rows == columns:
            weight = linalg.with_diagonal(weight, 0 * weights[..., rows])
        size, weighted = xp.abs(b), weight * target
        with quiet():  # `clip` would make CuPy wait for the device
            bins = xp.minimum(xp.maximum(xp.ceil(xp.log(size / low) / step), 0.0), LEVELS - 1.0)
        terms = [weighted * target, b * (weight * b - 2 * weighted)]
        if rule == "soft":
            terms += [xp.sign(b) * weighted - weight * size, xp.broadcast_to(weight, b.shape)]
        bins, *terms = (xp.reshape(x, (*b.shape[:-2], -1)) for x in (bins, *terms))
        total = total + bin_sums(bins, terms, LEVELS)
    return total


def _risk(sums: Array, levels: Array, rule: Rule) -> Array:
    """Σ w (T(b) - t)² = Σ w t² + Σ_kept w [b (b - 2t) + 2λ (t sign b - |b|) + λ²].

    The last two terms are the soft rule's.
    """
    xp = namespace(sums)
    kept = xp.flip(xp.cumulative_sum(xp.flip(sums, axis=-1), axis=-1), axis=-1)
    risk = kept[0, ..., :1] + kept[1, ...]
    return risk if rule == "hard" else risk + levels * (2 * kept[2, ...] + levels * kept[3, ...])


def _own_blocks(
    train: Array, test: Array, some: _Communities, levels: Array, rule: Rule, keep_a: bool
) -> Array:
    """The loss in the blocks on the diagonal, at each level."""
    xp = namespace(train)
    a, counts, weights = (x[..., None, :] for x in some[1:])
    b, target = (xp.sum(x * x, axis=-2, keepdims=True) - a / counts for x in (train, test))
    new_a, new_b = thresholded_diagonal(a, b, counts, levels[..., None], rule, keep_a)
    change = new_a - a
    loss = (counts - 1) * change**2 + (change + counts * (new_b - target)) ** 2
    return xp.sum(weights * loss, axis=-1)


def thresholded_diagonal(
    a: Array, b: Array, counts: Array, level: Array, rule: Rule, keep_a: bool
) -> tuple[Array, Array]:
    """Each a_k and b_kk after thresholding. A community of one has its variance in b_kk."""
    if not keep_a:
        return thresholded(a, level, rule), thresholded(b, level, rule)
    return a, namespace(b).where(counts > 1, thresholded(b, level, rule), b)
