"""The compiled loop for the block sums of a square matrix."""

# The arguments' types are declared to numba, in `compiler`.
# mypy: allow-untyped-defs, allow-untyped-calls

from numba import njit

from .simd import (
    LANES,
    add_rows,
    load_tile,
    pointer,
    prefetch,
    row,
    row_sums,
    store_tile,
    with_row,
    zeros,
)

ROWS = 4  # each holds three registers, so four fit in the sixteen of AVX2
AHEAD = 64  # elements between a prefetch and its use


@njit(inline="always")
def _row(S, b, t, first, index):
    return pointer(S, (b, t - first if S.shape[1] < index.shape[0] else index[t]))


@njit(inline="always")
def _visit(rows, j, width, given):
    """Add `width` columns to the two running vectors, and return their products with the probe."""
    probe, probes, backward, signs, running = given
    x = load_tile(rows, j, width)
    add_rows(backward, j, x * probes)
    add_rows(running, j, x * signs)
    return x * load_tile(probe, j, width)


def matrix_rows(
    S, first, last, edges, index, targets, probe, norms, signs, core, forward, backward, state
):
    """The rows `index[first:last]` of S; `S` has all rows, or else just these, in that order.

    Adds the signed block sums of row `index[t]`, divided by the `norms` of both blocks, to
    `core[targets[t]]`. Writes S @ probe to `forward`, and adds probe @ S to `backward`. `state`
    holds the running column sums of the current block's rows.
    """
    p, running = S.shape[2], pointer(state, (0,))
    features, flips = pointer(index, (0,)), pointer(signs, (0,))
    for b in range(S.shape[0]):
        v, back = pointer(probe, (b,)), pointer(backward, (b,))
        t = first
        while t < last:
            k, stop = targets[t], t + 1
            while stop < min(t + ROWS, last) and targets[stop] == k:
                stop += 1
            # Where a block runs out of rows, its last is read again with factors of zero.
            rows = (
                _row(S, b, t, first, index),
                _row(S, b, min(t + 1, stop - 1), first, index),
                _row(S, b, min(t + 2, stop - 1), first, index),
                _row(S, b, stop - 1, first, index),
            )
            probes = row_signs = zeros(ROWS, 1)
            for r in range(stop - t):
                probes = with_row(probes, r, v[features[t + r]])
                row_signs = with_row(row_signs, r, flips[features[t + r]])
            given, products = (v, probes, back, row_signs, running), zeros(ROWS, LANES)
            for j in range(0, p - p % LANES, LANES):
                prefetch(rows, j + AHEAD)
                products = products + _visit(rows, j, LANES, given)
            rest = zeros(ROWS, 1)
            for j in range(p - p % LANES, p):
                rest = rest + _visit(rows, j, 1, given)
            for r in range(stop - t):
                store_tile(
                    pointer(forward, (b,)),
                    features[t + r],
                    row(rest, r) + row_sums(row(products, r)),
                )
            t = stop
            if t == last or targets[t] != k:
                for l in range(edges.shape[0] - 1):
                    block = 0.0
                    for u in range(edges[l], edges[l + 1]):
                        block += running[features[u]] * flips[features[u]]
                    core[b, k, l] += block / (norms[k] * norms[l])
                for j in range(p):
                    running[j] = 0.0
