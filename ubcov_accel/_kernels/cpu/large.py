"""The `Kernel` for large NumPy arrays, on compiled loops and threads."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backend.row_tiles import slices
from ..._backend.threads import in_slices, run_tasks
from ..._backend.types import HostFloats
from ..._partition.basis import norms
from ..._partition.partition import Partition, derived, is_contiguous, is_signed, order, starts
from . import block_loops, matrix_loops, moment_loops
from .compiler import Loop, compiled_for_dtype
from .tasks import (
    PANEL,
    PIECE,
    ROWS,
    TASKS,
    ArrayLayout,
    PieceReader,
    Task,
    add_strips,
    cache_aligned,
    per_strip,
    plan_tasks,
)

# One pass takes squares about the first row and corrects them for the mean. If that row is so far
# out that the correction cancels more than this factor (which is at most n), a second pass is made.
MAX_CANCELLATION = 4096
COLUMN_HEIGHT = 1024  # rows whose running means and squares fit in the first-level cache
SHORT_RUN = 24  # in shorter blocks, finishing each block costs more than transposing the data
LONG_ROW = 1 << 22  # but from this many columns, the transposing loop's tables cost more still
_ROUNDING = float(np.finfo(np.float64).eps) ** 2 / 4  # of a product, squared


def column_moments(X: NDArray[Any]) -> tuple[HostFloats, ...]:
    """See `Kernel.column_moments`."""
    data = PieceReader(X)
    origin = data.first_row()
    offset, squares, accurate = _moments_about(data, origin)
    if not accurate:
        origin += offset
        offset, squares, _ = _moments_about(data, origin)
    return tuple(map(data.unbatched, (origin, offset, squares)))


def block_sums(
    X: NDArray[Any],
    partition: Partition,
    shift: HostFloats | None,
    weight: HostFloats | None,
    by_row: bool,
) -> tuple[HostFloats, HostFloats]:
    """See `Kernel.block_sums`."""
    data = PieceReader(X)
    shifts = data.vector(np.zeros(data.p) if shift is None else shift)
    scores, within, _ = _block_pass(data, partition, shifts, weight, by_row)
    within = within if by_row else add_strips(within)
    if weight is not None:
        # Equal columns must give exactly zero, but a fused product leaves its rounding behind.
        size = scores * scores if by_row else np.einsum("...i,...i", scores, scores)
        within[within < _ROUNDING * size] = 0
    return data.unbatched(scores.mT), data.unbatched(within.mT if by_row else within)


def centered_sums(X: NDArray[Any], partition: Partition) -> tuple[HostFloats, ...]:
    """See `Kernel.centered_sums`."""
    data = PieceReader(X)
    origin = data.first_row()
    offset, scores, within, accurate = _centered_about(data, partition, origin)
    if not accurate:
        origin += offset
        del scores
        offset, scores, within, _ = _centered_about(data, partition, origin)
    return tuple(map(data.unbatched, (origin, offset, scores.mT, within)))


def _moments_about(data: PieceReader, origin: HostFloats) -> tuple[HostFloats, HostFloats, bool]:
    """The offsets, the squares about the mean, and whether the squares kept enough digits."""
    layout, n = data.layout, data.n
    loop = (
        moment_loops.column_major_moments if layout.column_major else moment_loops.row_major_moments
    )
    kernel, edges = (
        compiled_for_dtype(loop, data.dtype),
        np.append(np.arange(0, data.p, ROWS), data.p),
    )
    strips, tasks = plan_tasks(layout, edges, layout.panel_width)
    sums, powers = (per_strip(strips, data.members, data.p) for _ in range(2))

    def steps(task: Task) -> Iterator[None]:
        at = task.members, task.columns
        for rows in task.pieces:
            piece = data.piece(task.members, rows, task.columns)
            yield kernel(piece, origin[at], sums[task.strip][at], powers[task.strip][at])

    run_tasks(steps, tasks, data.size)
    offset, squares = add_strips(sums, n), add_strips(powers)
    cancelled = []

    def correct(columns: slice) -> None:
        of_offset = np.square(offset[:, columns])
        of_offset *= n
        squares[:, columns] -= of_offset
        if n > MAX_CANCELLATION:
            cancelled.append((of_offset > MAX_CANCELLATION * squares[:, columns]).any())

    in_slices(correct, data.p, 4 * offset.size)
    return offset, squares, not any(cancelled)


def _centered_about(
    data: PieceReader, partition: Partition, origin: HostFloats
) -> tuple[HostFloats, HostFloats, HostFloats, bool]:
    """The offsets, the centred scores and squares, and whether the squares kept enough digits."""
    scores, raw, totals = _block_pass(data, partition, origin, None, False)
    offset, raw, center = (
        add_strips(totals, data.n),
        add_strips(raw),
        compiled_for_dtype(block_loops.center),
    )
    index = np.empty(0, np.int32) if is_contiguous(partition) else order(partition)
    signs = partition.signs if is_signed(partition) else np.empty(0, np.int8)
    given = starts(partition), index, norms(partition), signs, offset, raw
    within = np.empty(raw.shape)
    work = scores.size + 2 * offset.size
    in_slices(lambda k: center(scores, k.start, k.stop, *given, within), raw.shape[1], work)
    accurate = data.n <= MAX_CANCELLATION or not (raw > MAX_CANCELLATION * within).any()
    return offset, scores, within, accurate


def _signs(partition: Partition) -> HostFloats:
    return derived(partition, "float signs", lambda: partition.signs.astype(np.float64))


class _LoopPlan(NamedTuple):
    """The loop and the tasks that reduce arrays of one layout over one partition."""

    loop: Loop
    tables: tuple[NDArray[Any], ...]  # what the loop must know of the partition
    strips: int
    tasks: list[Task]


def _plan_loop(layout: ArrayLayout, partition: Partition) -> _LoopPlan:
    K, width, edges = partition.n_communities, layout.panel_width, starts(partition)
    loop: Loop
    tables: tuple[NDArray[Any], ...]
    if layout.column_major:
        loop, tables = block_loops.column_major_sums, (order(partition),)
    elif layout.p >= (SHORT_RUN if layout.p < LONG_ROW else ROWS) * K and (
        runs := derived(partition, "runs", lambda: _runs(partition))
    ):
        loop, edges, tables = block_loops.row_runs, runs[0], runs[1:]
    else:
        loop, width = block_loops.row_scatter, width if is_contiguous(partition) else layout.p
        tables = derived(partition, "scatter", lambda: (ROWS * partition.codes, _shares(partition)))
    cuts = plan_tasks(layout, edges, width, room=layout.members * K * layout.n)
    return _LoopPlan(loop, (edges, *tables, norms(partition)), *cuts)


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


def _shares(partition: Partition) -> HostFloats:
    """One over each column's place in its block, counting from one."""
    shares = np.empty(partition.n_features)
    places = np.arange(1, len(shares) + 1) - starts(partition)[:-1].repeat(partition.sizes)
    shares[order(partition)] = 1 / places
    return shares


def _state(loop: Loop, task: Task) -> HostFloats:
    """The zeros in which the loop keeps its running sums."""
    if loop is block_loops.row_runs:
        return np.zeros((1, ROWS))
    if loop is block_loops.column_major_sums:
        return cache_aligned((2, COLUMN_HEIGHT))
    # Each panel reloads the means of all blocks, so a panel must be wide enough to repay that.
    width, room = task.columns.stop - task.columns.start, 2 * ROWS * (task.last - task.first)
    if width <= 2 * max(PANEL, room):
        return cache_aligned((2, max(room, width + -width % ROWS)))
    tiles = -((task.pieces[0].start - task.pieces[0].stop) // ROWS)
    return cache_aligned((tiles + 1, max(PANEL, room)))


def _block_pass(
    data: PieceReader,
    partition: Partition,
    shifts: HostFloats,
    weight: HostFloats | None,
    by_row: bool,
) -> tuple[HostFloats, HostFloats, HostFloats]:
    """Scores (members, K, n), squares (like them, or else by strip), and column sums by strip."""
    # Planning would take a tenth of the time for an array that fits in the cache.
    plans: dict[ArrayLayout, _LoopPlan] = derived(partition, "loop plans", dict)
    if (plan := plans.get(data.layout)) is None:
        if len(plans) > 8:  # the chunks of a stream may all differ in length
            plans.clear()
        plan = plans[data.layout] = _plan_loop(data.layout, partition)
    loop, tables, strips, tasks = plan
    kernel, K = compiled_for_dtype(loop, data.dtype), partition.n_communities
    if is_signed(partition):
        weight = _signs(partition) if weight is None else weight * _signs(partition)
    weights = np.ones((data.members, block_loops.LINE)) if weight is None else data.vector(weight)
    scores = cache_aligned((data.members, K, data.n), np.empty)
    gathers = data.layout.column_major and not is_contiguous(partition)
    totals = per_strip(strips, data.members, data.p, np.zeros if gathers else np.empty)
    within = cache_aligned(scores.shape, np.empty) if by_row else per_strip(strips, data.members, K)

    def steps(task: Task) -> Iterator[None]:
        members, strip, first, last, span, pieces = task
        columns: slice | NDArray[Any] = span
        if gathers:
            whole = data.layout.direct or last - first == K
            columns = slice(None) if whole else order(partition)[span]
        given = first, last, *tables, shifts[members], weights[members], totals[strip, members]
        state = _state(loop, task)
        if not gathers:
            totals[strip, members, span] = 0  # here, in parallel and just before they are used
        for rows in pieces:
            squares = within[members, :, rows] if by_row else within[strip, members, :, None]
            results = scores[members, :, rows], squares, by_row
            yield kernel(data.piece(members, rows, columns), *given, *results, state)

    run_tasks(steps, tasks, data.size)
    return scores, within, totals


def matrix_sums(
    S: NDArray[Any], partition: Partition, probe: HostFloats
) -> tuple[HostFloats, HostFloats]:
    """See `Kernel.matrix_sums`."""
    data = PieceReader(S)
    if data.layout.column_major and data.p > 1:
        core, asymmetry = matrix_sums(S.mT, partition, probe)
        return core.mT, -asymmetry
    K, p, probe = partition.n_communities, data.p, data.vector(probe)
    kernel = compiled_for_dtype(matrix_loops.matrix_rows, data.dtype)
    edges, index = starts(partition), order(partition)
    # Rows go in block order. A strip's first block may begin in the strip before, so its sums go to
    # a spare row, and no two threads write to one place.
    strips = slices(p, max(PIECE // (2 * p), -(-p * data.members // TASKS)))
    targets = np.repeat(np.arange(K, dtype=np.int32), partition.sizes)
    shared = [targets[rows.start] for rows in strips]
    for strip, (rows, k) in enumerate(zip(strips, shared, strict=True)):
        targets[rows.start : min(rows.stop, edges[k + 1])] = K + strip
    roots = np.append(norms(partition), norms(partition)[shared])
    sums, forward = np.zeros((data.members, K + len(strips), K)), np.empty((data.members, p))
    backward, height = per_strip(len(strips), data.members, p), -(-PIECE // (p * ROWS)) * ROWS

    def steps(task: tuple[slice, int]) -> Iterator[None]:
        members, strip = task
        scratch = cache_aligned((1, p))
        results = sums[members], forward[members], backward[strip, members]
        for part in slices(strips[strip].stop, height, strips[strip].start):
            whole = data.layout.direct or part.stop - part.start == p
            rows, span = slice(None) if whole else index[part], (part.start, part.stop)
            given = *span, edges, index, targets, probe[members], roots, _signs(partition)
            yield kernel(data.piece(members, rows, slice(None)), *given, *results, scratch)

    groups = slices(data.members, PIECE // (p * p))
    run_tasks(steps, ((members, s) for members in groups for s in range(len(strips))), data.size)
    for strip, k in enumerate(shared):
        sums[:, k] += sums[:, K + strip]
    return data.unbatched(sums[:, :K]), data.unbatched(forward - add_strips(backward))
