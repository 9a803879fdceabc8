"""Candidates for new communities: seeds among the unassigned features, and halves of old ones."""

import numpy as np

from .correlations import Correlations, Floats, Ints, compact, sizes, tiles
from .likelihood import chance, chance_to_differ, cohesion, link, merge_loss, refine

QUICK_PROBES = 256
_SPECULATIVE_SEEDS = 32
_MOST_SEEDS = 2048


def _closest_pairs(R: Correlations, probes: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Random features, each with its most correlated partner: (m, 2), strongest first."""
    R = type(R)(R.values.astype(np.float32))  # twice as fast, and ample for a starting point
    chosen = rng.permutation(len(R))[:probes]
    partners, strengths = np.zeros_like(chosen), np.full(len(chosen), -np.inf)
    for batch in tiles(len(chosen), 1024):
        own, rows = chosen[batch], R.values[chosen[batch]]
        for part in tiles(len(R), len(own)):
            block = R.against(rows, part)
            inside = np.flatnonzero((own >= part.start) & (own < part.stop))
            block[own[inside] - part.start, inside] = -np.inf
            top = block.max(axis=0)
            better = np.flatnonzero(top > strengths[batch])
            partners[batch][better] = part.start + block[:, better].argmax(axis=0)
            strengths[batch][better] = top[better]
    order = np.argsort(-strengths, kind="stable")
    return np.column_stack([chosen, partners])[order], strengths[order]


def sow(R: Correlations, df: float, p: int, probes: int, rng: np.random.Generator) -> Ints:
    """Communities grown from the closest pairs of these features, which are some of p in all."""
    pairs, strengths = _closest_pairs(R, probes, rng)
    certain = int((df * cohesion(2, 2 + 2 * strengths) > chance(2, p)).sum())
    wanted = min(certain + max(_SPECULATIVE_SEEDS, min(probes, len(R)) // 32), _MOST_SEEDS)
    labels, kept = np.full(len(R), -1), 0
    for pair in pairs:
        if kept < wanted and labels[pair[0]] == labels[pair[1]] == -1:
            labels[pair], kept = kept, kept + 1

    # Two seeds in one community would tear it in half.
    blocks = R.between(labels)
    alike = blocks / 4 > 0.6 * (np.diagonal(blocks) / 2 - 1)
    spaced = np.zeros(kept + 1, bool)
    for k in range(kept):
        spaced[k] = not (alike[:k, k] & spaced[:k]).any()
    labels = compact(np.where(spaced[labels], labels, -1))
    # The prior would stop a weak community from growing out of its seed.
    labels = refine(R, labels, df, singletons=True, prior=False, sweeps=3)
    return compact(refine(R, labels, df, singletons=True, sweeps=3))


def bisect(R: Correlations, df: float, rng: np.random.Generator) -> Ints:
    """Two halves of one community, along the leading contrast between its members."""
    direction: Floats = rng.normal(size=len(R))
    for _ in range(8):
        direction -= direction.mean()
        direction /= np.linalg.norm(direction) or 1
        direction = R.against((direction @ R.values)[None])[:, 0]
    side = (direction > direction.mean()).astype(np.intp)
    side[direction.argmin()], side[np.argsort(direction, kind="stable")[-1]] = 0, 1
    return refine(R, side, df, singletons=False, keep=True, prior=False, sweeps=5)


def subdivide(R: Correlations, df: float, p: int, rng: np.random.Generator) -> Ints:
    """The parts of one community that differ by more than chance. All zero if there are none."""
    parts = _distinct(R, bisect(R, df, rng), df, p)
    if parts.any() or len(R) < 6:
        return parts
    # Small communities inside a large one move no eigenvector, but their pairs stand out.
    return _distinct(R, compact(sow(R.residuals(), df, p, QUICK_PROBES, rng) + 1), df, p)


def _distinct(R: Correlations, parts: Ints, df: float, p: int) -> Ints:
    """Return to part 0 every other part that is like the rest of the community."""
    size, blocks = sizes(parts), R.between(parts)
    own, row = np.diagonal(blocks), blocks.sum(axis=1)
    rest, rest_total = len(R) - size, blocks.sum() - 2 * row + own
    if len(size) == 1:
        return parts
    loss = merge_loss(size, own, rest, rest_total, row - own)
    loss += link(size, own, rest, rest_total, row - own)
    differs = df * loss > chance_to_differ(size, rest, p)
    return compact(np.where(differs[parts], parts, 0))
