"""The four functions of `portable` for large NumPy arrays, on compiled kernels and threads."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._partition.partition import Partition, derived, is_contiguous, is_signed, order, starts
from . import kernels
from .compiler import compiled
from .pieces import LANES, PIECE, TASKS, Data, Task, add_strips, aligned, per_strip, plan
from .small import Floats
from .threads import in_slices, run, slices

# One pass takes squares about the first row and corrects them for the mean. If that row is so far
# out that the correction cancels more than this factor (which is at most n), a second pass is made.
MAX_CANCELLATION = 4096
COLUMN_HEIGHT = 1024  # rows whose running means and squares fit in the first-level cache


def column_moments(X: NDArray[Any]) -> tuple[Floats, ...]:
    """As `portable.column_moments`, in one read of X."""
    data = Data(X)
    origin = data.first_row()
    offset, squares, accurate = _moments_about(data, origin)
    if not accurate:
        origin += offset
        offset, squares, _ = _moments_about(data, origin)
    return tuple(map(data.unbatched, (origin, offset, squares)))


def block_sums(
    X: NDArray[Any], partition: Partition, shift: Any, weight: Any, by_row: bool
) -> tuple[Floats, Floats]:
    """As `portable.block_sums`, in one read of X."""
    data = Data(X)
    scores, within, _ = _block_pass(data, partition, shift, weight, by_row=by_row)
    return data.unbatched(scores.mT), data.unbatched(within.mT if by_row else within)


def centered_sums(X: NDArray[Any], partition: Partition) -> tuple[Floats, ...]:
    """As `portable.centered_sums`, in one read of X."""
    data = Data(X)
    origin = data.first_row()
    offset, scores, within, accurate = _centered_about(data, partition, origin)
    if not accurate:
        origin += offset
        del scores
        offset, scores, within, _ = _centered_about(data, partition, origin)
    return tuple(map(data.unbatched, (origin, offset, scores.mT, within)))


def _correct(squares: Floats, of_offset: Floats, n: int) -> bool:
    """Move squares from the origin to the mean, in place. Whether they kept enough digits."""
    of_offset *= n
    squares -= of_offset
    return n <= MAX_CANCELLATION or not (of_offset > MAX_CANCELLATION * squares).any()


def _moments_about(data: Data, origin: Floats) -> tuple[Floats, Floats, bool]:
    loop = kernels.column_moments if data.column_major else kernels.row_moments
    kernel = compiled(loop, data.dtype)
    edges = np.append(np.arange(0, data.p, data.panel_width), data.p)
    strips, tasks = plan(data, edges, data.panel_width)
    sums, powers = (per_strip(strips, data.members, data.p) for _ in range(2))

    def steps(task: Task) -> Iterator[None]:
        at = task.members, slice(edges[task.first], edges[task.last])
        for rows in task.pieces(data):
            piece = data.piece(at[0], rows, at[1])
            yield kernel(piece, origin[at], sums[task.strip][at], powers[task.strip][at])

    run(steps, tasks, data.size)
    offset, squares = add_strips(sums, data.n), add_strips(powers)
    verdicts = []

    def correct(columns: slice) -> None:
        verdicts.append(_correct(squares[:, columns], np.square(offset[:, columns]), data.n))

    in_slices(correct, data.p, 4 * offset.size)
    return offset, squares, all(verdicts)


def _centered_about(
    data: Data, partition: Partition, origin: Floats
) -> tuple[Floats, Floats, Floats, bool]:
    scores, within, offset = _block_pass(data, partition, data.unbatched(origin), with_means=True)
    offset = offset * partition.signs if is_signed(partition) else offset
    step, correction, _ = _block_pass(Data(offset[:, None, :]), partition)

    def center(blocks: slice) -> None:
        scores[:, blocks] -= step[:, blocks]

    in_slices(center, partition.n_communities, scores.size)
    return offset, scores, within, _correct(within, correction, data.n)


def _runs(partition: Partition) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """If each block is one run of columns, in any order: the runs' edges, and their blocks."""
    K = partition.n_communities
    if is_contiguous(partition):
        return starts(partition), np.arange(K, dtype=np.int32)
    changes = partition.codes[1:] != partition.codes[:-1]
    if np.count_nonzero(changes) >= K:
        return None
    edges = np.concatenate([[0], np.flatnonzero(changes) + 1, [partition.n_features]])
    return edges, partition.codes[edges[:-1]]


def _scatter_plan(partition: Partition) -> tuple[NDArray[Any], Floats]:
    """Each column's block, and one over its place in that block, padded with a spare block."""
    p, padding = partition.n_features, -partition.n_features % LANES
    shares = np.zeros(p + padding)
    places = np.arange(1, p + 1) - starts(partition)[:-1].repeat(partition.sizes)
    shares[order(partition)] = 1 / places
    return np.pad(partition.codes, (0, padding), constant_values=partition.n_communities), shares


def _block_pass(
    data: Data,
    partition: Partition,
    shift: Any = None,
    weight: Any = None,
    *,
    by_row: bool = False,
    with_means: bool = False,
) -> tuple[Floats, Floats, Floats]:
    """Scores (members, K, n), squares (like them, or (members, K)) and the column means of Y."""
    K, width = partition.n_communities, data.panel_width
    edges = starts(partition)
    loop: Any
    shares: list[Any] = []
    if data.column_major:
        loop, index, state = kernels.columns, order(partition), (2, COLUMN_HEIGHT)
    elif runs := derived(partition, "runs", lambda: _runs(partition)):
        loop, (edges, index), state = kernels.row_runs, runs, (0, 0)
    else:
        loop, width, state = kernels.row_scatter, data.p, (1, 2 * LANES * (K + 1))
        index, *shares = derived(partition, "scatter", lambda: _scatter_plan(partition))
    kernel = compiled(loop, data.dtype)
    if is_signed(partition):
        weight = partition.signs * (1.0 if weight is None else weight)
    shift, weight = data.vector(shift), data.vector(weight)
    scores = aligned((data.members, K, data.n), np.empty)
    strips, tasks = plan(data, edges, width, room=scores.size)
    totals = per_strip(strips, data.members, data.p if with_means else 0)
    within = aligned(scores.shape, np.empty) if by_row else per_strip(strips, data.members, K)

    def steps(task: Task) -> Iterator[None]:
        members = task.members
        columns: Any = slice(edges[task.first], edges[task.last])
        if data.column_major and not is_contiguous(partition):
            whole = data.direct or task.width == data.p
            columns = slice(None) if whole else index[columns]
        vectors = shift[members], weight[members], totals[task.strip, members]
        blocks, scratch = (edges, index, task.first, task.last), aligned(state)
        for rows in task.pieces(data):
            squares = within[members, :, rows] if by_row else within[task.strip, members, :, None]
            results = scores[members, :, rows], squares, by_row
            yield kernel(
                data.piece(members, rows, columns), *blocks, *vectors, *results, scratch, *shares
            )

    run(steps, tasks, data.size)
    return scores, within if by_row else add_strips(within), add_strips(totals, data.n)


def matrix_sums(S: NDArray[Any], partition: Partition, probe: Any) -> tuple[Floats, Floats]:
    """As `portable.matrix_sums`, in one read of S."""
    data = Data(S)
    if data.column_major and data.p > 1:
        core, asymmetry = matrix_sums(S.mT, partition, probe)
        return core.mT, -asymmetry
    K, p, probe = partition.n_communities, data.p, data.vector(probe)
    kernel = compiled(kernels.matrix_rows, data.dtype)
    edges, index = starts(partition), order(partition)
    # Rows go in block order. A strip sums its first block, which it may share, in a spare row.
    strips = slices(0, p, max(PIECE // (2 * p), -(-p * data.members // TASKS)))
    targets = np.repeat(np.arange(K, dtype=np.int32), partition.sizes)
    shared = [targets[rows.start] for rows in strips]
    for strip, (rows, k) in enumerate(zip(strips, shared, strict=True)):
        targets[rows.start : min(rows.stop, edges[k + 1])] = K + strip
    norms = 1 / np.sqrt(np.append(partition.sizes, partition.sizes[shared]))
    signs = partition.signs.astype(np.float64)
    sums, forward = np.zeros((data.members, K + len(strips), K)), np.empty((data.members, p))
    backward, height = per_strip(len(strips), data.members, p), -(-PIECE // (p * LANES)) * LANES

    def steps(task: tuple[slice, int]) -> Iterator[None]:
        members, strip = task
        scratch = aligned((2, p + LANES))
        results = sums[members], forward[members], backward[strip, members]
        for part in slices(strips[strip].start, strips[strip].stop, height):
            whole = data.direct or part.stop - part.start == p
            rows, span = slice(None) if whole else index[part], (part.start, part.stop)
            given = edges, index, *span, targets, probe[members], norms, signs
            yield kernel(data.piece(members, rows, slice(None)), *given, *results, scratch)

    groups = slices(0, data.members, PIECE // (p * p))
    run(steps, ((members, s) for members in groups for s in range(len(strips))), data.size)
    for strip, k in enumerate(shared):
        sums[:, k] += sums[:, K + strip]
    return data.unbatched(sums[:, :K]), data.unbatched(forward - add_strips(backward))
