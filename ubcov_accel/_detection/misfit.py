"""Guards for data that depart from the model, where the likelihood alone would find too much."""

import numpy as np

from .correlations import Correlations, Flags, Floats, Ints, members, normalize
from .likelihood import chance, cohesion
from .search import Evidence, only, prune

_FEATURES_TO_JUDGE_ROWS = 50
_PAIRS = 512
_WITNESSES = 128


def tame_rows(values: Floats, gaps: Flags | None) -> None:
    """Scale down, in place, the samples that are extreme across the features as a whole.

    One of them would otherwise pass for two communities: the features that it raises, and those
    that it lowers. Weighting the samples treats all features alike, so blocks stay uniform.
    """
    for _ in range(20 if len(values) >= _FEATURES_TO_JUDGE_ROWS else 0):
        squares = np.einsum("ji,ji->i", values, values)
        if squares.max() <= 4 * squares.mean():
            break
        values *= np.sqrt(3 * squares.mean() / np.maximum(squares, 3 * squares.mean()))
        if gaps is not None:
            means = values.sum(axis=1) / np.maximum((~gaps).sum(axis=1), 1)
            np.copyto(values, means[:, None], where=gaps)
        normalize(values)


def coarsen(R: Correlations, labels: Ints, df: float, rng: np.random.Generator) -> Ints:
    """Give up the distinctions that are no larger than the model's own misfit.

    Real communities are never exactly uniform, so enough rows would divide them without end.
    """
    current = df
    while True:
        effective, blur = misfit(R, labels, df, rng)
        if effective > 0.9 * current:
            return labels
        # Each test is scaled by the features that stand for its null hypothesis.
        in_pool, _ = misfit(R, np.where(labels < 0, 0, -1), df, rng)
        labels = prune(R, labels, Evidence(max(in_pool, effective), effective, blur))
        current = effective


def misfit(
    R: Correlations, labels: Ints, df: float, rng: np.random.Generator
) -> tuple[float, float]:
    """The effective degrees of freedom, and the typical departure from uniform blocks.

    Under the model, differences of disjoint pairs within communities are independent, so their
    squared correlation averages 1 / df. Uneven blocks, and dependent or uneven rows, raise it.
    """
    squares: list[Floats] = []
    excess, m = [], 0
    while sum(map(len, squares)) < 4096 and len(squares) < 32:
        order = rng.permutation(len(R))
        order = order[np.argsort(labels[order], kind="stable")]
        pairs = np.column_stack([order[:-1:2], order[1::2]])
        same = (labels[pairs[:, 0]] == labels[pairs[:, 1]]) & (labels[pairs[:, 0]] >= 0)
        pairs = rng.permutation(pairs[same])[:_PAIRS]
        if (m := len(pairs)) < 3:
            return df, 0
        block = R.take(pairs.ravel())
        half = block.against(block.values[::2] - block.values[1::2])
        covariance, upper = (half[::2] - half[1::2]) / 2, np.triu_indices(m, 1)
        variance = np.maximum(np.diagonal(covariance), 1e-5)
        products = np.outer(variance, variance)[upper]
        squares.append(covariance[upper] ** 2 / products)
        excess.append(covariance[upper] ** 2 - products / df)
    # Three standard errors are allowed for, so that data which fit the model keep their df.
    level = np.concatenate(squares).mean() / (1 + 3 * np.sqrt(4 / (m * (m - 1))))
    return 1 / max(level, 1 / df), min(np.sqrt(max(np.concatenate(excess).mean(), 0)), 0.5)


def confirm(values: Floats, gaps: Flags | None, labels: Ints, rng: np.random.Generator) -> Ints:
    """Dissolve the communities that vanish when each feature is replaced by normal scores.

    Independent skewed features correlate strongly if their outliers share a row. Their scores, with
    ties broken at random, are as good as normal, which `chance` assumes. Gaps are left out.
    """
    from scipy.special import ndtri

    def is_real(group: Ints) -> bool:
        size, group = len(group), rng.permutation(group)[:_WITNESSES]
        rows = values[group]
        present = np.ones(rows.shape, bool) if gaps is None else ~gaps[group]
        ranks = np.lexsort((rng.random(rows.shape), rows, ~present)).argsort(axis=1)
        counts = present.sum(axis=1, keepdims=True)
        scores = normalize(ndtri(np.where(present, (ranks + 0.5) / counts, 0.5))) * np.sqrt(counts)
        seen = present.sum(axis=0)
        pairs = max(seen @ (seen - 1), 1)
        rho = (np.square(scores.sum(axis=0)).sum() - seen.sum()) / pairs
        df = max(pairs / (len(group) * (len(group) - 1)) - 1, 0)
        return bool(df * cohesion(size, size * (1 + (size - 1) * rho)) > chance(size, len(values)))

    return only(labels, np.array([is_real(group) for group in members(labels)], bool))
