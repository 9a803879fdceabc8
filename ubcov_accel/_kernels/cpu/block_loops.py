"""The compiled loops for block sums. Each reduces one piece on one thread, without the GIL.

`row_runs`, `row_scatter` and `column_major_sums` take the same arguments, except for the tables
that describe the partition. `X` is a piece of the data, (members, rows, columns), where a member is
one data set of a batch. The vectors over the features are whole, (members, p). For the blocks
`first` to `last` of Y = (X - shift) * weight, the loops write `scores` (members, K, rows), and add
the column sums of X - shift to `totals`. `within` is like `scores` if `by_row`; otherwise it is
(members, K, 1) and is added to. Every array has unit stride along its last axis. Weights that are
all 1 may come as just `LINE` ones, which `_weight_mask` makes every column read.

They work in tiles that fit the target's registers. As plain loops they were up to 1.6 times slower,
because LLVM vectorises neither a transpose nor a loop that prefetches, and short loops badly. Where
row-major data do not fill a tile, the last row is read again in place of the missing ones.
"""

# The arguments' types are declared to numba, in `compiler`.
# mypy: allow-untyped-defs, allow-untyped-calls

from math import inf

from numba import njit

from .simd import (
    LANES,
    accumulate,
    add_rows,
    keep_first,
    load_indices,
    load_tile,
    pointer,
    prefetch,
    row,
    row_pointers,
    row_sums,
    store_first,
    store_tile,
    transpose_tile,
    with_row,
    zeros,
)

# Each row of a run holds three registers, so four rows fit in the sixteen of AVX2.
RUN_ROWS = 4
LINE = 8  # float64 values in a cache line, and so the rows whose means are updated together
# Squares about a pivot lose at most this factor of accuracy, even if the pivot is an outlier.
SPAN = 2048
CACHED_BLOCKS = 2048  # whose means take 128 KB
AHEAD = 64  # elements between a prefetch and its use


@njit(inline="always")
def _weight_mask(weight, shift):
    """The bits of a column's index that count in `weight`: all of them, or none."""
    return -1 if weight.shape[1] == shift.shape[1] else 0


@njit(inline="always")
def _record(within, b, k, i, n, by_row, squares):
    """Write or add one block's squares for the rows from i."""
    if by_row:
        store_first(pointer(within, (b, k, i)), n - i, squares)
    else:
        add_rows(pointer(within, (b, k)), 0, row_sums(keep_first(n - i, squares)))


@njit(inline="always")
def _remove_repeats(totals, last_row, shift, start, stop, repeats):
    """Subtract from the totals the extra copies of the last row, which padded the last tile."""
    if repeats:
        for j in range(start, stop):
            totals[j] -= repeats * (last_row[j] - shift[j])


def row_runs(
    X, first, last, edges, index, norms, shift, weight, totals, scores, within, by_row, state
):
    """Row-major data with unbroken blocks: block `index[r]` starts at column `edges[r]`."""
    n, left, right = X.shape[1], edges[first], edges[last]
    bounds, blocks, roots = pointer(edges, (0,)), pointer(index, (0,)), pointer(norms, (0,))
    mask = _weight_mask(weight, shift)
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
                    pivot = (load_tile(rows, j, 1) - origin[j]) * -factor[j & mask]
                    sums = powers = zeros(RUN_ROWS, LANES)
                    whole = end - (end - begin) % LANES
                    while j < whole:
                        prefetch(rows, j + AHEAD)
                        y = load_tile(rows, j, LANES) - load_tile(origin, j, LANES)
                        add_rows(total, j, y)
                        y = y * load_tile(factor, j & mask, LANES) + pivot
                        sums, powers = sums + y, powers + y * y
                        j += LANES
                    # From here on, the rows lie side by side in one vector.
                    base, excess, own = transpose_tile(pivot), row_sums(sums), row_sums(powers)
                    while j < end:
                        z = transpose_tile(load_tile(rows, j, 1)) - origin[j]
                        add_rows(total, j, row_sums(z))
                        z = z * factor[j & mask] + base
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
    """Add `width` columns to their blocks by Welford's update, for all the rows at once."""
    (origin, factor, total), mask, gaps, blocks, shares, means, squares, by_row = given
    # Some machines hold every load back until the addresses of all earlier stores are known, so
    # the places are read before the first store.
    places = load_indices(blocks, j, width)
    y = load_tile(rows, j, width) - load_tile(origin, j, width)
    add_rows(total, j, y)
    y = transpose_tile(y)
    for c in range(width):
        mean = load_tile(means, places[c], LINE)
        gap = row(y, c) * factor[(j & mask) + c] - mean
        store_tile(means, places[c], mean + gap * shares[j + c])
        y = with_row(y, c, gap)
    if by_row:
        for c in range(width):
            gap = row(y, c)
            add_rows(squares, places[c], gap * (gap * (1 - shares[j + c])))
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
    """Row-major data with labels in any order.

    Column j is in block `index[j]` / 8, and `shares[j]` is 1 / m if it is the block's m-th column.
    The columns are read in panels as wide as `state`. Each row of `state` but the last holds the
    means, and then the squares, of all blocks for one tile of data rows; with a single panel, all
    tiles reuse one such row. Unless `by_row`, the squares are summed by column in the last row of
    `state`, which halves the memory that is visited in random order.
    """
    n, start, stop, slots = X.shape[1], edges[first], edges[last], state.shape[0] - 1
    blocks, parts, mask = pointer(index, (0,)), pointer(shares, (0,)), _weight_mask(weight, shift)
    # Random visits to many blocks miss the cache and defeat the hardware prefetcher, so up to
    # column `far` the loop prefetches by itself.
    far = stop - AHEAD // 4 - LANES if last - first > CACHED_BLOCKS else 0
    for b in range(X.shape[0]):
        vectors = pointer(shift, (b,)), pointer(weight, (b,)), pointer(totals, (b,))
        for left in range(start, stop, state.shape[1]):
            right, gaps = min(left + state.shape[1], stop), pointer(state, (slots, -left))
            whole = right - (right - left) % LANES
            for i in range(0, n, LINE):
                rows, slot = (
                    row_pointers(X, (b, i, -start), LINE),
                    i // LINE % slots,
                )
                means = pointer(state, (slot, -LINE * first))
                squares = pointer(state, (slot, LINE * (last - 2 * first)))
                apart, j = by_row or n - i < LINE, left
                given = vectors, mask, gaps, blocks, parts, means, squares, apart
                while j < min(whole, far):
                    prefetch(rows, j + AHEAD)
                    prefetch((vectors[0], vectors[2], gaps, parts), j + AHEAD)
                    prefetch(vectors[1], (j + AHEAD) & mask)
                    prefetch(blocks, j + 2 * AHEAD)
                    for c in range(LANES):
                        prefetch(means, blocks[j + AHEAD // 4 + c])
                    _scatter(rows, j, LANES, given)
                    j += LANES
                while j < whole:
                    _scatter(rows, j, LANES, given)
                    j += LANES
                while j < right:
                    _scatter(rows, j, 1, given)
                    j += 1
                for k in range(first, last if right == stop else first):
                    at, score = LINE * k, pointer(scores, (b, k, i))
                    prefetch(pointer(scores, (b, k + 16, i)), 0)
                    store_first(score, n - i, load_tile(means, at, LINE) * norms[k])
                    store_tile(means, at, zeros(1, LINE))
                    if apart:
                        _record(within, b, k, i, n, by_row, load_tile(squares, at, LINE))
                        store_tile(squares, at, zeros(1, LINE))
            for j in range(left, left if by_row else right):
                pointer(within, (b, blocks[j] // LINE))[0] += gaps[j] * (1 - parts[j])
                gaps[j] = 0.0
        last_row = pointer(X, (b, n - 1, -start))
        _remove_repeats(vectors[2], last_row, vectors[0], start, stop, -n % LINE)


@njit(inline="always")
def _update(x, i, count, given):
    """Welford's update for `count` rows of one column. Returns them shifted, and their gaps."""
    origin, factor, share, means, squares, by_row = given
    y, mean = load_tile(x, i, count) - origin, load_tile(means, i, count)
    gap = y * factor - mean
    store_tile(means, i, mean + gap * share)
    if by_row:
        add_rows(squares, i, gap * (gap * (1 - share)))
    return y, gap


def column_major_sums(
    XT, first, last, edges, index, norms, shift, weight, totals, scores, within, by_row, state
):
    """Column-major data, transposed. Block k has the features `index[edges[k]:edges[k + 1]]`.

    `XT` has all features, or else just those of these blocks, in that order. The two rows of
    `state` hold Welford's means and squares for as many rows as are taken at a time.
    """
    n, height, packed = XT.shape[2], state.shape[1], XT.shape[1] < index.shape[0]
    means, squares, mask = pointer(state, (0,)), pointer(state, (1,)), _weight_mask(weight, shift)
    for b in range(XT.shape[0]):
        for k in range(first, last):
            start, stop = edges[k], edges[k + 1]
            for top in range(0, n, height):
                m = min(height, n - top)
                for t in range(start, stop):
                    j, share = index[t], 1.0 / (t - start + 1)
                    column = t - edges[first] if packed else j
                    later = column + 2 if packed else index[min(t + 2, index.shape[0] - 1)]
                    x, following = pointer(XT, (b, column, top)), pointer(XT, (b, later, top))
                    given = shift[b, j], weight[b, j & mask], share, means, squares, by_row
                    sums = powers = zeros(1, LINE)
                    for i in range(0, m - m % LINE, LINE):
                        prefetch(following, i)
                        y, gap = _update(x, i, LINE, given)
                        sums, powers = sums + y, powers + gap * gap
                    total, power = row_sums(sums), row_sums(powers)
                    for i in range(m - m % LINE, m):
                        z, step = _update(x, i, 1, given)
                        total, power = total + z, power + step * step
                    add_rows(pointer(totals, (b,)), j, total)
                    if not by_row:
                        add_rows(pointer(within, (b, k)), 0, power * (1 - share))
                score = pointer(scores, (b, k, top))
                for i in range(m):
                    score[i], means[i] = means[i] * norms[k], 0.0
                for i in range(m if by_row else 0):
                    within[b, k, top + i], squares[i] = squares[i], 0.0


def center(scores, first, last, edges, index, norms, signs, offset, raw, within):
    """Move some blocks' scores, in place, and their `raw` squares from the origin to the mean.

    `index` is empty if the features are in the order of their blocks, and `signs` if all are 1.
    """
    n, features, flips = scores.shape[2], pointer(index, (0,)), pointer(signs, (0,))
    for b in range(scores.shape[0]):
        means = pointer(offset, (b,))
        for k in range(first, last):
            score, step, squares = pointer(scores, (b, k)), 0.0, 0.0
            for i in range(n):
                step = accumulate(step, score[i])
            step /= n
            for i in range(n):
                score[i] -= step
            level = step / norms[k]
            for u in range(edges[k], edges[k + 1]):
                j = features[u] if len(index) else u
                gap = means[j] * (flips[j] if len(signs) else 1) - level
                squares = accumulate(squares, gap * gap)
            left = raw[b, k] - n * squares
            within[b, k] = 0.0 if -inf < left < 0 else left  # only rounding makes it negative
