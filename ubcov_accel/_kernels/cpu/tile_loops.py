"""The block sums of row-major data, in tiles that are sized to fit the target's registers.

These and `plain_loops.columns` take the same arguments. `X` is a piece of the data, (members, rows,
columns), and the vectors over the features are whole, (members, p). For the blocks `first` to
`last` of Y = (X - shift) * weight they write `scores` (members, K, rows), and they add the column
sums of X - shift to `totals`. `within` is like `scores` if `by_row`; otherwise it is
(members, K, 1) and is added to. Every array has unit stride along its last axis.

Where the rows do not fill a tile, the last one is read again in their place.
"""

# The arguments' types are declared to numba, in `compiler`.
# mypy: allow-untyped-defs, allow-untyped-calls

from numba import njit

from .simd import (
    LANES,
    add_rows,
    keep_first,
    load,
    pointer,
    prefetch,
    row,
    row_pointers,
    row_sums,
    store,
    store_first,
    take,
    transpose,
    with_row,
    zeros,
)

# Each row of a run holds three registers, so four rows fit in the sixteen of AVX2.
RUN_ROWS = 4
SCATTER_ROWS = 8  # whose means for one block fill a cache line
# Squares about a pivot lose at most this factor of accuracy, even if the pivot is an outlier.
SPAN = 2048
CACHED_BLOCKS = 2048  # whose means take 128 KB
AHEAD = 64  # elements between a prefetch and its use


@njit(inline="always")
def _record(within, b, k, i, n, by_row, squares):
    """Write or add one block's squares for the rows from i."""
    if by_row:
        store_first(pointer(within, (b, k, i)), n - i, squares)
    else:
        add_rows(pointer(within, (b, k)), 0, row_sums(keep_first(n - i, squares)))


@njit(inline="always")
def _remove_repeats(totals, last_row, shift, start, stop, repeats):
    """Take from the totals what the last row added by standing in for missing ones."""
    if repeats:
        for j in range(start, stop):
            totals[j] -= repeats * (last_row[j] - shift[j])


def row_runs(
    X, first, last, edges, index, norms, shift, weight, totals, scores, within, by_row, state
):
    """Data in which run r, from column `edges[r]`, is the whole block `index[r]`."""
    n, left, right = X.shape[1], edges[first], edges[last]
    bounds, blocks, roots = pointer(edges, (0,)), pointer(index, (0,)), pointer(norms, (0,))
    for b in range(X.shape[0]):
        origin, factor, total = pointer(shift, (b,)), pointer(weight, (b,)), pointer(totals, (b,))
        for i in range(0, n, RUN_ROWS):
            rows = row_pointers(X, (b, i, -left), RUN_ROWS)
            for run in range(first, last):
                start, stop, k = bounds[run], bounds[run + 1], blocks[run]
                prefetch(pointer(scores, (b, k, i)), 8)
                mean = squares = zeros(1, RUN_ROWS)
                j = start
                while j < stop:
                    begin, end = j, min(j + SPAN, stop)
                    # The pivot is each row's first entry, negated so that it can be added.
                    pivot = (load(rows, j, 1) - origin[j]) * -factor[j]
                    sums = powers = zeros(RUN_ROWS, LANES)
                    while j + LANES <= end:
                        prefetch(rows, j + AHEAD)
                        y = load(rows, j, LANES) - load(origin, j, LANES)
                        add_rows(total, j, y)
                        y = y * load(factor, j, LANES) + pivot
                        sums, powers = sums + y, powers + y * y
                        j += LANES
                    # From here on, the rows lie side by side in one vector.
                    base, excess, own = transpose(pivot), row_sums(sums), row_sums(powers)
                    while j < end:
                        z = transpose(load(rows, j, 1)) - origin[j]
                        add_rows(total, j, row_sums(z))
                        z = z * factor[j] + base
                        excess, own = excess + z, own + z * z
                        j += 1
                    step = excess * (1.0 / (end - begin))
                    center, own = step - base, own - excess * step
                    if begin == start:
                        mean, squares = center, own
                    else:  # Chan's rule merges this span into the block so far
                        gap, share = center - mean, (end - begin) / (end - start)
                        squares = squares + own + gap * gap * (share * (begin - start))
                        mean = mean + gap * share
                store_first(pointer(scores, (b, k, i)), n - i, mean * roots[k])
                _record(within, b, k, i, n, by_row, squares)
        _remove_repeats(total, pointer(X, (b, n - 1, -left)), origin, left, right, -n % RUN_ROWS)


@njit(inline="always")
def _scatter(rows, j, width, given):
    """Give `width` columns to their blocks by Welford's update, for all the rows at once."""
    (origin, factor, total), gaps, blocks, shares, means, squares, by_row = given
    # Some machines hold every load back until the addresses of all earlier stores are known, so
    # the places are read before the first store.
    places = take(blocks, j, width)
    y = load(rows, j, width) - load(origin, j, width)
    add_rows(total, j, y)
    y = transpose(y)
    for c in range(width):
        mean = load(means, places[c], SCATTER_ROWS)
        gap = row(y, c) * factor[j + c] - mean
        store(means, places[c], mean + gap * shares[j + c])
        y = with_row(y, c, gap)
    if by_row:
        for c in range(width):
            gap = row(y, c)
            add_rows(squares, places[c], gap * gap * (1 - shares[j + c]))
    else:
        add_rows(gaps, j, row_sums(y * y))


def row_scatter(
    X,
    first,
    last,
    edges,
    index,
    shares,
    norms,
    shift,
    weight,
    totals,
    scores,
    within,
    by_row,
    state,
):
    """Data in which column j belongs to block `index[j]` / 8, and is number 1 / `shares[j]` of it.

    It goes through panels as long as a row of `state`. Each row but the last holds the means, and
    then the squares, of all blocks for one tile of rows; with a single panel, one row serves all.
    Squares that are not wanted by row are summed by column instead, in the last row, which halves
    the memory that is visited in random order.
    """
    n, start, stop, slots = X.shape[1], edges[first], edges[last], state.shape[0] - 1
    blocks, parts = pointer(index, (0,)), pointer(shares, (0,))
    # Random visits to many blocks miss the cache, and they blind the processor's own prefetching.
    far = stop - AHEAD // 4 if last - first > CACHED_BLOCKS else 0
    for b in range(X.shape[0]):
        vectors = pointer(shift, (b,)), pointer(weight, (b,)), pointer(totals, (b,))
        for left in range(start, stop, state.shape[1]):
            right, gaps = min(left + state.shape[1], stop), pointer(state, (slots, -left))
            for i in range(0, n, SCATTER_ROWS):
                rows, slot = (
                    row_pointers(X, (b, i, -start), SCATTER_ROWS),
                    i // SCATTER_ROWS % slots,
                )
                means = pointer(state, (slot, -SCATTER_ROWS * first))
                squares = pointer(state, (slot, SCATTER_ROWS * (last - 2 * first)))
                apart, j = by_row or n - i < SCATTER_ROWS, left
                given = vectors, gaps, blocks, parts, means, squares, apart
                while j + LANES <= min(right, far):
                    prefetch(rows, j + AHEAD)
                    prefetch((*vectors, gaps, parts), j + AHEAD)
                    prefetch(blocks, j + 2 * AHEAD)
                    for c in range(LANES):
                        prefetch(means, blocks[j + AHEAD // 4 + c])
                    _scatter(rows, j, LANES, given)
                    j += LANES
                while j + LANES <= right:
                    _scatter(rows, j, LANES, given)
                    j += LANES
                while j < right:
                    _scatter(rows, j, 1, given)
                    j += 1
                for k in range(first, last if right == stop else first):
                    at, score = SCATTER_ROWS * k, pointer(scores, (b, k, i))
                    prefetch(pointer(scores, (b, k + 16, i)), 0)
                    store_first(score, n - i, load(means, at, SCATTER_ROWS) * norms[k])
                    store(means, at, zeros(1, SCATTER_ROWS))
                    if apart:
                        _record(within, b, k, i, n, by_row, load(squares, at, SCATTER_ROWS))
                        store(squares, at, zeros(1, SCATTER_ROWS))
            for j in range(left, left if by_row else right):
                pointer(within, (b, blocks[j] // SCATTER_ROWS))[0] += gaps[j] * (1 - parts[j])
                gaps[j] = 0.0
        last_row = pointer(X, (b, n - 1, -start))
        _remove_repeats(vectors[2], last_row, vectors[0], start, stop, -n % SCATTER_ROWS)
