"""The compiled loops for the columns' moments.

`X` is a piece of the data, (members, rows, columns), and `XT` a piece of column-major data,
(members, columns, rows). Every array has unit stride along its last axis.
"""

# The arguments' types are declared to numba, in `compiler`.
# mypy: allow-untyped-defs, allow-untyped-calls

from .simd import add_rows, load_tile, pointer, prefetch, row_pointers, row_sums, zeros

ROWS = 8  # rows that are read together, which keeps as many streams from memory in flight
AHEAD = 512  # elements between a prefetch and its use


def row_major_moments(X, origin, sums, squares):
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


def column_major_moments(XT, origin, sums, squares):
    """`row_major_moments` for column-major data, which are one stream and gain from prefetching."""
    for b in range(XT.shape[0]):
        for j in range(XT.shape[1]):
            x, center, n = pointer(XT, (b, j)), origin[b, j], XT.shape[2]
            first = second = zeros(1, ROWS)
            for i in range(0, n - n % ROWS, ROWS):
                prefetch(x, i + AHEAD)
                y = load_tile(x, i, ROWS) - center
                first, second = first + y, second + y * y
            add_rows(pointer(sums, (b,)), j, row_sums(first))
            add_rows(pointer(squares, (b,)), j, row_sums(second))
            for i in range(n - n % ROWS, n):
                sums[b, j] += x[i] - center
                squares[b, j] += (x[i] - center) ** 2
