"""The compiled loops behind `sparse`. Each runs on one thread, without the GIL."""

# The arguments' types are declared to numba, at the end of the file.
# mypy: allow-untyped-defs

import numpy as np
from numba import types

from .compiler import compile_loop


def _column_sums(columns, values, origin, sums):
    for e in range(len(columns)):
        j = np.uint32(columns[e])  # unsigned, to spare the check for a negative index
        y = values[e] - origin[j]
        sums[j, 0] += 1
        sums[j, 1] += y
        sums[j, 2] += y * y


def _row_sums(starts, columns, values, codes, slots, heavy, table, blocks, scores, within, scratch):
    """Write the scores and squares of the rows that begin at `starts`.

    `table` holds each column's origin, offset, weight and excess. A zero in a light column becomes
    its block's level plus that excess. `blocks` holds each block's size, its level, the number, the
    sum and the squares of its light columns' excesses, and its norm. `slots` is a column's place in
    `heavy`, or one past the end for a light column.
    """
    n, K, H = len(starts) - 1, len(blocks), len(heavy)
    visited, their_blocks, last_seen, sums = scratch
    for i in range(n):
        count = 0
        for e in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j = np.uint32(columns[e])
            k, slot, excess = np.uint32(codes[j]), np.uint32(slots[j]), table[j, 3]
            y = (values[e] - table[j, 0] - table[j, 1]) * table[j, 2]
            visited[count], their_blocks[count] = y, k
            count += 1
            last_seen[slot] = i
            sums[k, 0] += y
            sums[k, 1] += slot == H
            sums[k, 2] += excess
            sums[k, 3] += excess * excess
        for h in range(H):
            if last_seen[h] != i:
                j = np.uint32(heavy[h])
                k, y = np.uint32(codes[j]), -(table[j, 0] + table[j, 1]) * table[j, 2]
                visited[count], their_blocks[count] = y, k
                count += 1
                sums[k, 0] += y
        for b in range(K):
            total, squares, zeros = sums[b, 0], 0.0, blocks[b, 2] - sums[b, 1]
            if zeros:
                first, second = blocks[b, 3] - sums[b, 2], blocks[b, 4] - sums[b, 3]
                total += zeros * blocks[b, 1] + first
                gap = blocks[b, 1] - total / blocks[b, 0]
                squares = second + gap * (2 * first + zeros * gap)
            scores[i, b], within[i, b] = total / blocks[b, 5], abs(squares)
            sums[b, 0] = total / blocks[b, 0]
        for t in range(count):
            k = their_blocks[t]
            y = visited[t] - sums[k, 0]
            within[i, k] += y * y
        for b in range(K):
            sums[b, 0] = sums[b, 1] = sums[b, 2] = sums[b, 3] = 0.0


_LONGS, _INTS, _FLOATS = (
    types.Array(dtype, 1, "C", readonly=True) for dtype in (types.int64, types.int32, types.float64)
)
_TABLE = types.Array(types.float64, 2, "C")
_SCRATCH = types.Tuple((types.float64[::1], types.uint32[::1], types.int64[::1], _TABLE))
column_sums = compile_loop(_column_sums, types.none(_INTS, _FLOATS, _FLOATS, _TABLE))
row_sums = compile_loop(
    _row_sums, types.none(_LONGS, _INTS, _FLOATS, *[_INTS] * 3, *[_TABLE] * 4, _SCRATCH)
)
