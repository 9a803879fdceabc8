"""The loops that LLVM vectorises by itself, for whatever registers the target has.

Every array has one leading batch axis and unit stride along its last axis. `X` is a piece of the
data, (members, rows, columns); `XT` is a piece of column-major data, (members, columns, rows).
Only the sums that go through `accumulate` may be reordered, so NaN and every subtraction survive.
"""

# The arguments' types are declared to numba, in `compiler`.
# mypy: allow-untyped-defs, allow-untyped-calls

from math import inf

from .simd import accumulate, pointer, prefetch, row_pointers

ROWS = 8  # rows that are read together, which keeps as many streams from memory in flight


def columns(
    XT, first, last, edges, index, norms, shift, weight, totals, scores, within, by_row, state
):
    """As `tile_loops.row_runs`, where block k has the features `index[edges[k]:edges[k + 1]]`.

    `XT` has all features, or else just those of these blocks, in that order. The two rows of
    `state` hold Welford's means and squares for as many rows as are taken at a time.
    """
    n, height, packed = XT.shape[2], state.shape[1], XT.shape[1] < index.shape[0]
    means, squares, line = pointer(state, (0,)), pointer(state, (1,)), 64 // XT.itemsize
    for b in range(XT.shape[0]):
        for k in range(first, last):
            start, stop = edges[k], edges[k + 1]
            for top in range(0, n, height):
                m = min(height, n - top)
                for t in range(start, stop):
                    j = index[t]
                    column = t - edges[first] if packed else j
                    later = column + 2 if packed else index[min(t + 2, index.shape[0] - 1)]
                    for i in range(0, min(m, 32 * line), line):
                        prefetch(pointer(XT, (b, later, top)), i)
                    x, center, scale = pointer(XT, (b, column, top)), shift[b, j], weight[b, j]
                    share, total = 1.0 / (t - start + 1), 0.0
                    for i in range(m):
                        y = x[i] - center
                        total = accumulate(total, y)
                        gap = y * scale - means[i]
                        step = gap * share
                        means[i] += step
                        squares[i] += gap * (gap - step)
                    totals[b, j] += total
                score, total = pointer(scores, (b, k, top)), 0.0
                for i in range(m):
                    score[i], total = means[i] * norms[k], accumulate(total, squares[i])
                    if by_row:
                        pointer(within, (b, k, top))[i] = squares[i]
                    means[i] = squares[i] = 0.0
                if not by_row:
                    within[b, k, 0] += total


def center(scores, first, last, edges, index, norms, signs, offset, raw, within):
    """Move some blocks' scores, in place, and their `raw` squares from the origin to the mean."""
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
                gap = means[features[u]] * flips[features[u]] - level
                squares = accumulate(squares, gap * gap)
            left = raw[b, k] - n * squares
            within[b, k] = 0.0 if -inf < left < 0 else left  # only rounding makes it negative


def row_moments(X, origin, sums, squares):
    """Add each column's sum and squares about `origin`. The vectors are cut like the piece."""
    n, p = X.shape[1], X.shape[2]
    for b in range(X.shape[0]):
        center, firsts, seconds = pointer(origin, (b,)), pointer(sums, (b,)), pointer(squares, (b,))
        for i in range(0, n - ROWS + 1, ROWS):
            rows = row_pointers(X, (b, i, 0), ROWS)
            for j in range(p):
                first, second = firsts[j], seconds[j]
                for r in range(ROWS):
                    y = rows[r][j] - center[j]
                    first, second = first + y, second + y * y
                firsts[j], seconds[j] = first, second
        for i in range(n - n % ROWS, n):
            x = pointer(X, (b, i))
            for j in range(p):
                y = x[j] - center[j]
                firsts[j] += y
                seconds[j] += y * y


def column_moments(XT, origin, sums, squares):
    """`row_moments` for column-major data."""
    for b in range(XT.shape[0]):
        for j in range(XT.shape[1]):
            x, center, first, second = pointer(XT, (b, j)), origin[b, j], 0.0, 0.0
            for i in range(XT.shape[2]):
                y = x[i] - center
                first, second = accumulate(first, y), accumulate(second, y * y)
            sums[b, j] += first
            squares[b, j] += second


def matrix_rows(
    S, first, last, edges, index, targets, probe, norms, signs, core, forward, backward, state
):
    """The rows `index[first:last]` of S; `S` has all rows, or else just these, in that order.

    Adds the signed block sums of the t-th of them, over the `norms` of both sides, to
    `core[targets[t]]`. Writes S @ probe to `forward`, and adds probe @ S to `backward`. `state`
    holds the column sums of the rows that one block has had so far.
    """
    p, packed, running = S.shape[2], S.shape[1] < index.shape[0], pointer(state, (0,))
    features, flips = pointer(index, (0,)), pointer(signs, (0,))
    for b in range(S.shape[0]):
        v, back = pointer(probe, (b,)), pointer(backward, (b,))

        def source(b, v, t, stop):
            """Row t, its sign and its entry of the probe. From `stop` on, both factors are 0."""
            u, live = min(t, stop - 1), t < stop
            i = index[u]
            return pointer(S, (b, u - first if packed else i)), live * flips[i], live * v[i]

        t = first
        while t < last:
            k, stop = targets[t], t + 1
            while stop < min(t + 4, last) and targets[stop] == k:
                stop += 1
            (x0, s0, v0), (x1, s1, v1) = source(b, v, t, stop), source(b, v, t + 1, stop)
            (x2, s2, v2), (x3, s3, v3) = source(b, v, t + 2, stop), source(b, v, t + 3, stop)
            f0 = f1 = f2 = f3 = 0.0
            for j in range(p):
                y0, y1, y2, y3, w = x0[j], x1[j], x2[j], x3[j], v[j]
                f0, f1 = accumulate(f0, y0 * w), accumulate(f1, y1 * w)
                f2, f3 = accumulate(f2, y2 * w), accumulate(f3, y3 * w)
                back[j] += y0 * v0 + y1 * v1 + y2 * v2 + y3 * v3
                running[j] += y0 * s0 + y1 * s1 + y2 * s2 + y3 * s3
            for r in range(stop - t):
                forward[b, index[t + r]] = (f0, f1, f2, f3)[r]
            t = stop
            if t == last or targets[t] != k:
                for l in range(edges.shape[0] - 1):
                    block = 0.0
                    for u in range(edges[l], edges[l + 1]):
                        block += running[features[u]] * flips[features[u]]
                    core[b, k, l] += block / (norms[k] * norms[l])
                for j in range(p):
                    running[j] = 0.0
