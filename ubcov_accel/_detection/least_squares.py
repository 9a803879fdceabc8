"""Blocks that come closest to a correlation matrix in least squares, entry by entry.

A fit to a matrix takes its block averages, so this is the criterion that such a fit minimises.
"""

from functools import partial

import numpy as np

from .._backend.arrays import indices, namespace, take, to_host
from .._backend.linalg import gram, matmul
from .block_model import Assignment, DetectionOptions, Floats, sign_of
from .correlations import MatrixCorrelations, padded_width
from .reassignment import Moves, best_columns, hill_climb, moves_by_likelihood
from .split_merge import split_merge_search

_WARD_FEATURES = 4096
_NEAR = 0.15  # the share by which K may differ from the search's, and still count as supported


def fit_blocks(
    R: MatrixCorrelations, assignment: Assignment, supported: int, options: DetectionOptions
) -> Assignment:
    """Improve on the best of `assignment` and Ward's clusterings.

    Least squares would give up small communities to fit the noise in large ones. So if the search
    `supported` about this many communities, they stay, unless K was given and they fit R badly.
    """

    def explained(assignment: Assignment) -> float:
        return _block_averages(assignment, R.sums(assignment))[1]

    if supported != assignment.K:
        by_likelihood = partial(moves_by_likelihood, R, singletons=options.singletons)
        assignment = hill_climb(R, assignment, by_likelihood, 20)
    is_near = abs(assignment.K - supported) <= _NEAR * supported
    if is_near and (options.K is None or _is_uniform(R, assignment)):
        return assignment
    sweep, starts = partial(_moves_by_squares, R), [assignment, *_ward_clusterings(R, assignment)]
    start = max((hill_climb(R, x, sweep, 20) for x in starts), key=explained)
    return split_merge_search(R, start, sweep, explained, options.rng)


def _is_uniform(R: MatrixCorrelations, assignment: Assignment) -> bool:
    """Whether the residual sum of squares is about what sampling gives with uniform blocks."""
    averages, explained = _block_averages(assignment, R.sums(assignment))
    xp, active = namespace(R.values), R.beside(R.active.astype(float))
    count, shared = np.count_nonzero(R.active), np.diagonal(averages) @ assignment.sizes
    squares = float(xp.sum(matmul(R.values * R.values, active) * active)) - count
    return bool(squares - explained < 1.2 * (count**2 - shared**2) / R.df)


def _ward_clusterings(R: MatrixCorrelations, assignment: Assignment) -> list[Assignment]:
    """Ward's clusterings of the assigned features, and of their rows of R, by SciPy."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import squareform

    inside, found = np.flatnonzero(assignment.labels >= 0), []
    if not 1 < assignment.K < len(inside) <= _WARD_FEATURES:
        return []
    values = take(take(R.values, inside, 0), inside)
    sizes = namespace(values).abs(values) if R.signed else values
    for products in map(to_host, (sizes, gram(sizes))):
        own = np.diagonal(products)
        squares = squareform(np.maximum(own[:, None] + own - 2 * products, 0), checks=False)
        tree, ward = linkage(squares**0.5, "ward"), Assignment.unassigned(R.p)
        tree[:, 2] = np.arange(len(tree))  # Ties in height would give fewer communities.
        ward.labels[inside] = codes = fcluster(tree, assignment.K, "maxclust") - 1
        leaders = np.unique(codes, return_index=True)[1]
        with_leader = to_host(take(values, leaders))[np.arange(len(codes)), codes]
        ward.signs[inside] = sign_of(with_leader, R.signed)
        found.append(ward)
    return found


def _block_averages(assignment: Assignment, sums: Floats) -> tuple[Floats, float]:
    """The block averages of R off its diagonal, and the sum of squares that they explain."""
    size = assignment.sizes
    sums = sums - np.diag(size)
    averages = sums / np.maximum(np.outer(size, size) - np.diag(size), 1)
    return averages, float(np.vdot(averages, sums))


def _moves_by_squares(R: MatrixCorrelations, assignment: Assignment) -> Moves:
    """Each feature's move to the community whose row of averages is closest to its row of R."""
    sums, tiles = R.profile(assignment)
    averages, explained = _block_averages(assignment, sums)
    table, own = (
        R.beside(np.pad(averages, (0, padded_width(assignment.K) - assignment.K))),
        assignment.labels,
    )
    xp, positions = namespace(table), indices(np.maximum(own, 0), table)
    # A feature's correlation with itself is taken out of its row.
    itself = R.beside((assignment.signs * R.diagonal)[:, None])
    matches = (
        (x, matmul(tile, table) - itself[x, :] * xp.take(table, positions[x], axis=0))
        for x, tile in tiles
    )
    length = averages**2 @ assignment.sizes
    rival, with_rival, with_own = best_columns(R, matches, own, np.full(assignment.K, 2.0), -length)
    signs, rival_signs = sign_of(with_own, R.signed), sign_of(with_rival, R.signed)
    stay = 2 * signs * with_own - length[own] + averages[own, own] ** 2
    join = 2 * rival_signs * with_rival - length[rival] + averages[own, rival] ** 2
    leaves = (join > stay) & (rival != own)
    gains = 2 * (signs - assignment.signs) * with_own + leaves * (join - stay)
    target = Assignment(own, signs).moved(leaves, Assignment(rival, rival_signs))
    return Moves(explained, target, gains * (own >= 0))
