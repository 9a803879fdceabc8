"""Blocks that come closest to a correlation matrix, entry by entry.

A matrix has no rows to hold out, and a fit from it is its block averages, which are least squares.
"""

import numpy as np

from .._backend.arrays import indices, namespace, take, to_host
from .._backend.linalg import gram, matmul
from .correlations import FromMatrix, best_columns, padded
from .fixed_count import improved
from .groups import Floats, Groups, sign_of
from .sweeps import Offer, by_likelihood, climb

_WARD_FEATURES = 4096
_NEAR = 0.15  # the share by which K may differ from the search's, and still count as supported


def closest(
    R: FromMatrix,
    groups: Groups,
    supported: int,
    given: bool,
    singletons: bool,
    rng: np.random.Generator,
) -> Groups:
    """Improve on the best of `groups` and Ward's clusterings.

    Least squares would give up small communities to fit the noise in large ones. So where the
    search `supported` about this many, they stay, unless K was `given` and they fit R badly.
    """

    def sweep(groups: Groups) -> Offer:
        return _by_squares(R, groups)

    def explained(groups: Groups) -> float:
        return _averages(groups, R.sums(groups))[1]

    if supported != groups.K:
        groups = climb(R, groups, lambda groups: by_likelihood(R, groups, singletons), 20)
    if abs(groups.K - supported) <= _NEAR * supported and (not given or _fits(R, groups)):
        return groups
    start = max((climb(R, x, sweep, 20) for x in (groups, *_wards(R, groups))), key=explained)
    return improved(R, start, sweep, explained, rng)


def _fits(R: FromMatrix, groups: Groups) -> bool:
    """Whether the blocks leave no more of R than sampling would if they were uniform."""
    averages, explained = _averages(groups, R.sums(groups))
    xp, active = namespace(R.values), R.beside(R.active.astype(float))
    count, shared = np.count_nonzero(R.active), np.diagonal(averages) @ groups.sizes
    squares = float(xp.sum(matmul(R.values * R.values, active) * active)) - count
    return bool(squares - explained < 1.2 * (count**2 - shared**2) / R.df)


def _wards(R: FromMatrix, groups: Groups) -> list[Groups]:
    """Ward's clusterings of the assigned features, and of their rows of R, by SciPy."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import squareform

    inside, found = np.flatnonzero(groups.labels >= 0), []
    if not 1 < groups.K < len(inside) <= _WARD_FEATURES:
        return []
    values = take(take(R.values, inside, 0), inside)
    sizes = namespace(values).abs(values) if R.signed else values
    for products in map(to_host, (sizes, gram(sizes))):
        own = np.diagonal(products)
        squares = squareform(np.maximum(own[:, None] + own - 2 * products, 0), checks=False)
        tree, ward = linkage(squares**0.5, "ward"), Groups.unassigned(R.p)
        tree[:, 2] = np.arange(len(tree))  # Ties in height would give fewer communities.
        ward.labels[inside] = codes = fcluster(tree, groups.K, "maxclust") - 1
        leaders = np.unique(codes, return_index=True)[1]
        with_leader = to_host(take(values, leaders))[np.arange(len(codes)), codes]
        ward.signs[inside] = sign_of(with_leader, R.signed)
        found.append(ward)
    return found


def _averages(groups: Groups, sums: Floats) -> tuple[Floats, float]:
    """The block averages of R off its diagonal, and the sum of squares that they explain."""
    size = groups.sizes
    sums = sums - np.diag(size)
    averages = sums / np.maximum(np.outer(size, size) - np.diag(size), 1)
    return averages, float(np.vdot(averages, sums))


def _by_squares(R: FromMatrix, groups: Groups) -> Offer:
    """Offer each feature the community whose row of averages is closest to its own row of R."""
    sums, tiles = R.profile(groups)
    averages, explained = _averages(groups, sums)
    table, own = R.beside(np.pad(averages, (0, padded(groups.K) - groups.K))), groups.labels
    xp, positions = namespace(table), indices(np.maximum(own, 0), table)
    # A feature's correlation with itself is taken out of its row.
    itself = R.beside((groups.signs * R.diagonal)[:, None])
    matches = (
        (x, matmul(tile, table) - itself[x, :] * xp.take(table, positions[x], axis=0))
        for x, tile in tiles
    )
    length = averages**2 @ groups.sizes
    rival, with_rival, with_own = best_columns(R, matches, own, np.full(groups.K, 2.0), -length)
    signs, rival_signs = sign_of(with_own, R.signed), sign_of(with_rival, R.signed)
    stay = 2 * signs * with_own - length[own] + averages[own, own] ** 2
    join = 2 * rival_signs * with_rival - length[rival] + averages[own, rival] ** 2
    leaves = (join > stay) & (rival != own)
    gains = 2 * (signs - groups.signs) * with_own + leaves * (join - stay)
    target = Groups(own, signs).moved(leaves, Groups(rival, rival_signs))
    return Offer(explained, target, gains * (own >= 0))
