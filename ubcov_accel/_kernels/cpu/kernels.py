"""The compiled loops. Each reduces one piece of the data on one thread, without the GIL.

Every array has one leading batch axis and unit stride along its last axis. `X` is a piece,
(members, rows, columns); `XT` is a piece of column-major data, (members, columns, rows). Vectors
over the features are whole, and an empty one stands for None.

The three block kernels take the same arguments. For the blocks `first` to `last` of
Y = (X - shift) * weight they write `scores` (members, K, rows), and add the column sums to
`totals`. `within` is like `scores` if `by_row`; otherwise it is (members, K, 1) and is added to.

The loops call no helper that takes an array: numba would count references on every pass.
"""

# The arguments' types are declared to numba, in `compiler`.
# mypy: allow-untyped-defs

import math

from numba import types

from .simd import (
    LANES,
    column_sums,
    eight,
    fill,
    first_column,
    keep,
    load,
    muladd,
    prefetch,
    row,
    row_sums,
    spread,
    store,
    take,
    total,
    transpose,
)

# Squares about a pivot lose at most this factor of accuracy, even if the pivot is an outlier.
SPAN = 2048
AHEAD = 64  # elements between a prefetch and its use

unsigned = types.uint64  # an index of this type needs no test for being negative


def row_runs(X, edges, index, first, last, shift, weight, totals, scores, within, by_row, state):
    """Row-major data in which run r, from column `edges[r]`, is the whole block `index[r]`."""
    n, left = X.shape[1], edges[first]
    for b in range(X.shape[0]):
        for i in range(0, n, LANES):
            rows, live = eight(i, n), keep(fill(1.0), n - i)
            for run in range(first, last):
                start, stop = edges[unsigned(run)], edges[unsigned(run + 1)]
                k = unsigned(index[unsigned(run)])
                prefetch(scores, (b, k, i + LANES))
                mean = squares = fill(0.0)
                j = start
                while j < stop:
                    begin, end = j, min(j + SPAN, stop)
                    pivot = sums = powers = spread(fill(0.0))
                    while j < end:
                        count = end - j
                        prefetch(X, (b, rows, j - left + AHEAD))
                        y = load(X, (b, rows, j - left), count)
                        if shift.shape[1]:
                            y = y - load(shift, (b, j), count)
                        if weight.shape[1]:
                            y = y * load(weight, (b, j), count)
                        if totals.shape[1]:
                            updated = load(totals, (b, j), count) + column_sums(y, n - i)
                            store(totals, (b, j), count, updated)
                        if j == begin:
                            pivot = spread(first_column(y))
                        y = keep(y - pivot, count)
                        sums, powers = sums + y, muladd(y, y, powers)
                        j += LANES
                    excess = row_sums(sums)
                    step = excess * (1.0 / (end - begin))
                    center, own = first_column(pivot) + step, row_sums(powers) - excess * step
                    if begin == start:
                        mean, squares = center, own
                    else:  # Chan's rule merges this span into the block so far
                        gap, share = center - mean, (end - begin) / (end - start)
                        squares = muladd(gap * (share * (begin - start)), gap, squares + own)
                        mean = muladd(gap, share, mean)
                store(scores, (b, k, i), n - i, mean * math.sqrt(stop - start))
                if by_row:
                    store(within, (b, k, i), n - i, squares)
                else:
                    within[b, k, 0] += total(squares * live)


def row_scatter(
    X, edges, index, first, last, shift, weight, totals, scores, within, by_row, state, shares
):
    """Whole rows of row-major data, in which column j belongs to block `index[j]`.

    Tiles are transposed, so that one Welford update serves eight rows. Column j is number
    1 / `shares[j]` of its block; both vectors are padded to whole tiles with a spare block.
    `state` has eight means and eight squares for each block.
    """
    n, p = X.shape[1], X.shape[2]
    for b in range(X.shape[0]):
        for i in range(0, n, LANES):
            rows, live = eight(i, n), keep(fill(1.0), n - i)
            for j in range(0, p, LANES):
                count = p - j
                prefetch(X, (b, rows, j + AHEAD))
                y = load(X, (b, rows, j), count)
                if shift.shape[1]:
                    y = y - load(shift, (b, j), count)
                if weight.shape[1]:
                    y = y * load(weight, (b, j), count)
                # Read before any store: some machines hold loads back until the addresses of
                # all earlier stores are known.
                blocks = take(index, eight(j, j + LANES))
                if totals.shape[1]:
                    updated = load(totals, (b, j), count) + column_sums(y, n - i)
                    store(totals, (b, j), count, updated)
                y = transpose(y)
                for c in range(LANES):
                    at = 2 * LANES * blocks[c]
                    mean, squares = load(state, (0, at), LANES), load(state, (0, at + LANES), LANES)
                    gap = row(y, c) - mean
                    mean = muladd(gap, shares[unsigned(j + c)], mean)
                    store(state, (0, at), LANES, mean)
                    store(state, (0, at + LANES), LANES, muladd(gap, row(y, c) - mean, squares))
            for k in range(last):
                at = 2 * LANES * k
                mean, squares = load(state, (0, at), LANES), load(state, (0, at + LANES), LANES)
                store(scores, (b, k, i), n - i, mean * math.sqrt(edges[k + 1] - edges[k]))
                if by_row:
                    store(within, (b, k, i), n - i, squares)
                else:
                    within[b, k, 0] += total(squares * live)
                store(state, (0, at), LANES, fill(0.0))
                store(state, (0, at + LANES), LANES, fill(0.0))


def columns(XT, edges, index, first, last, shift, weight, totals, scores, within, by_row, state):
    """Column-major data, in which block k has the features `index[edges[k]:edges[k + 1]]`.

    `XT` has all features, or else just those of these blocks, in that order. The two rows of
    `state` hold Welford's means and squares for as many rows as are taken at a time.
    """
    n, height, packed = XT.shape[2], state.shape[1], XT.shape[1] < index.shape[0]
    for b in range(XT.shape[0]):
        for k in range(first, last):
            start, stop = edges[k], edges[k + 1]
            for top in range(0, n, height):
                m = min(height, n - top)
                for t in range(start, stop):
                    j = index[t]
                    column = t - edges[first] if packed else j
                    following = column + 1 if packed else index[min(t + 2, index.shape[0] - 1)]
                    center = shift[b, j] if shift.shape[1] else 0.0
                    scale = weight[b, j] if weight.shape[1] else 1.0
                    share, sums = 1.0 / (t - start + 1), fill(0.0)
                    for i in range(0, m, LANES):
                        prefetch(XT, (b, following, top + i))
                        y = keep((load(XT, (b, column, top + i), m - i) - center) * scale, m - i)
                        mean = load(state, (0, i), LANES)
                        gap = y - mean
                        mean = muladd(gap, share, mean)
                        squares = muladd(gap, y - mean, load(state, (1, i), LANES))
                        store(state, (0, i), LANES, mean)
                        store(state, (1, i), LANES, squares)
                        sums = sums + y
                    if totals.shape[1]:
                        totals[b, j] += total(sums)
                sums = fill(0.0)
                for i in range(0, m, LANES):
                    mean, squares = load(state, (0, i), LANES), load(state, (1, i), LANES)
                    store(scores, (b, k, top + i), m - i, mean * math.sqrt(stop - start))
                    if by_row:
                        store(within, (b, k, top + i), m - i, squares)
                    sums = sums + squares
                    store(state, (0, i), LANES, fill(0.0))
                    store(state, (1, i), LANES, fill(0.0))
                if not by_row:
                    within[b, k, 0] += total(sums)


def row_moments(X, origin, sums, squares):
    """Add each column's sum and squares about `origin`. The vectors are cut like the piece."""
    n, p = X.shape[1], X.shape[2]
    for b in range(X.shape[0]):
        for i in range(0, n, LANES):
            rows = eight(i, n)
            for j in range(0, p, LANES):
                at, count = (b, j), p - j
                prefetch(X, (b, rows, j + AHEAD))
                y = load(X, (b, rows, j), count) - load(origin, at, count)
                store(sums, at, count, load(sums, at, count) + column_sums(y, n - i))
                store(squares, at, count, load(squares, at, count) + column_sums(y * y, n - i))


def column_moments(XT, origin, sums, squares):
    """`row_moments` for column-major data."""
    n = XT.shape[2]
    for b in range(XT.shape[0]):
        for j in range(XT.shape[1]):
            center = origin[b, j]
            first = second = fill(0.0)
            for i in range(0, n, LANES):
                prefetch(XT, (b, j, i + 8 * AHEAD))
                y = keep(load(XT, (b, j, i), n - i) - center, n - i)
                first, second = first + y, muladd(y, y, second)
            sums[b, j] += total(first)
            squares[b, j] += total(second)


def matrix_rows(
    S, edges, index, first, last, targets, probe, norms, signs, core, forward, backward, state
):
    """The rows `index[first:last]` of S; `S` has all rows, or else just these, in that order.

    Adds the block sums of the t-th of them, times the `norms` of both sides, to `core[targets[t]]`.
    Writes S @ probe to `forward`, and adds probe @ S to `backward`. `state` holds p running sums,
    and one more vector.
    """
    p, packed = S.shape[2], S.shape[1] < index.shape[0]
    for b in range(S.shape[0]):
        t = first
        while t < last:
            k, stop = targets[t], t + 1
            while stop < min(t + 2 * LANES, last) and targets[stop] == k:
                stop += 1
            if stop - t > LANES:  # in equal groups, because a few rows alone are read slowly
                stop = (t + stop + 1) // 2
            for r in range(stop - t):
                state[1, r] = probe[b, index[t + r]]
            m = stop - t
            weights, rows = spread(load(state, (1, 0), m)), eight(t - first, stop - first)
            for r in range(stop - t):
                state[1, r] = signs[index[t + r]]
            flips = spread(load(state, (1, 0), m))
            if not packed:
                rows = take(index, eight(t, stop))
            products = spread(fill(0.0))
            for j in range(0, p, LANES):
                at, count = (b, j), p - j
                prefetch(S, (b, rows, j + AHEAD))
                x = load(S, (b, rows, j), count)
                products = muladd(x, load(probe, at, count), products)
                store(backward, at, count, load(backward, at, count) + column_sums(x * weights, m))
                store(state, (0, j), LANES, load(state, (0, j), LANES) + column_sums(x * flips, m))
            store(state, (1, 0), LANES, row_sums(products))
            for r in range(stop - t):
                forward[b, index[t + r]] = state[1, r]
            t = stop
            if t == last or targets[t] != k:
                for l in range(edges.shape[0] - 1):
                    block = 0.0
                    for u in range(edges[l], edges[l + 1]):
                        column = unsigned(index[unsigned(u)])
                        block += state[0, column] * signs[column]
                    core[b, k, l] += block * (norms[k] * norms[l])
                for j in range(0, p, LANES):
                    store(state, (0, j), LANES, fill(0.0))
