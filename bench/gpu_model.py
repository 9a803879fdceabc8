"""A model of the CUDA reduction of a plain fit, for three GPUs. It needs none, and times nothing.

python -m bench.gpu_model

Traffic comes from the launch plan, in whole sectors of 32 bytes. A block fetches a sector once for
each tile that needs it, and nothing is found in a cache from another tile or block. Instructions
come from the machine code, times the trips that the plan gives each loop; a warp pays for its
slowest thread. The ceiling is the time of one read of X, as a share of the launches' time if each
ran at the peak rate of its busiest unit. Latency, barriers and launch overhead are left out.
"""

import collections
import functools
import math
from typing import NamedTuple

import numpy as np

from bench import gpu_code
from bench.gpu import labels
from bench.harness import print_table
from ubcov_accel._kernels.cuda import plan as cuda_plan
from ubcov_accel._kernels.cuda.plan import THREADS, TILE
from ubcov_accel._partition.partition import is_contiguous

N, P = 200, 1_000_000
SECTOR, WARP = 32, 32
WARPS = THREADS // WARP


class Card(NamedTuple):
    """From NVIDIA's data sheets, and the CUDA programming guide's tables for each architecture."""

    architecture: int
    bytes_a_second: float
    cycles_a_second: float  # at the boost clock, over all multiprocessors
    threads: int  # on a multiprocessor, as are its bytes of shared memory and results a cycle
    shared: int
    rates: dict[str, int]

    def occupancy(self, used):
        registers = -(-used.registers // 8) * 8 * THREADS
        blocks = min(65536 // registers, self.shared // used.shared, self.threads // THREADS)
        return blocks * THREADS / self.threads


def _rates(float32, float64, conversion):
    return {"issue": 128, "float32": float32, "float64": float64, "conversion": conversion}


CARDS = {
    "A100": Card(80, 1555e9, 108 * 1.41e9, 2048, 164 << 10, _rates(64, 32, 16)),
    "RTX 4090": Card(89, 1008e9, 128 * 2.52e9, 1536, 100 << 10, _rates(128, 2, 2)),
    "T4": Card(75, 320e9, 40 * 1.59e9, 1024, 64 << 10, _rates(64, 2, 2)),
}


class Launch(NamedTuple):
    kernel: str | None  # None for one of CuPy's own, which is taken to be bound by memory
    dtype: str
    traffic: float
    executions: dict | None = None  # as in `gpu_code.tally`


def distinct(blocks, values):
    """The values, with those that a block repeats left out."""
    keys = np.sort(np.asarray(blocks, np.int64) << 32 | values)
    return keys[np.diff(keys, prepend=-1) > 0] & 0xFFFFFFFF


def fetched(blocks, addresses):
    """The bytes that move if each of these blocks touches the byte at that address."""
    return SECTOR * len(distinct(blocks, addresses // SECTOR))


def patches(blocks, columns, n, height, size, pitch=None):
    """The bytes that move if each block touches these columns of n rows, `height` rows at a time.

    Rows are contiguous, or else columns are, and lie `pitch` entries apart.
    """
    if pitch is None:
        return n * fetched(blocks, columns.astype(np.int64) * size)
    starts = distinct(blocks, columns) * pitch * size % SECTOR
    tops = np.arange(0, n, height) * size
    ends = np.minimum(tops + height * size, n * size)
    shifts, counts = np.arange(SECTOR)[:, None], np.bincount(starts, minlength=SECTOR)[:, None]
    return SECTOR * (counts * ((shifts + ends - 1) // SECTOR - (shifts + tops) // SECTOR + 1)).sum()


def slowest(values, blocks, threads):
    """The sum over warps of their largest value, where these threads of these blocks have one."""
    warps = np.zeros((blocks.max() + 1, WARPS))
    np.maximum.at(warps, (blocks, threads // WARP), values)
    return warps.sum()


def sum_pieces(plan, route, n, groups, dtype, pitch, pivots, sums_pitch, centred):
    size, height, windows = np.dtype(dtype).itemsize, route.height, len(plan.edges) - 1
    p, filled, tiles = plan.edges[-1], np.diff(plan.edges), -(-n // height)
    at = np.repeat(np.arange(windows), filled)
    of_run = np.repeat(np.arange(windows), np.diff(plan.run_starts))
    columns = np.arange(p) if plan.columns is None else plan.columns
    _, length, joined, piece, owner = plan.runs.T
    vectors = fetched(at, columns * 8) + fetched(at, columns * size)  # the totals and the shift
    vectors += fetched(of_run, plan.firsts[owner] * size)
    fixed = (2 + 4 * (plan.columns is not None)) * p + 2 * plan.runs.nbytes + 8 * len(plan.owned)
    fixed += fetched(of_run, owner * 4) + fetched(of_run, owner) + centred * vectors
    traffic = groups * fixed + patches(at, columns, n, height, size, pitch)
    traffic += patches(of_run, pivots[0][owner], n, height, size, pivots[1])
    traffic += patches(of_run, piece, n, height, 8, sums_pitch)

    def trips(values, rows=height):
        threads = (np.arange(len(length)) - plan.run_starts[of_run]) * rows
        return slowest(values, of_run, threads) * max(1, rows // WARP)

    ending = centred * groups * np.ceil(filled / WARP).sum()
    executions = {
        None: (groups * windows * WARPS, 0),
        "for (int i = 0; i < tiles": (tiles * windows * WARPS, 0),
        "if (i < sum_tiles) {": (tiles * trips(1), 0),
        "for (int place": (tiles * trips(length), 1),
        "if (i < sum_tiles && joined) {": (tiles * trips(joined > 0), 0),
        "for (int other": (tiles * trips(np.maximum(joined - 1, 0)), 1),
        "for (int u": (groups * trips(joined * height, rows=1), 1),
        "if (length) of_run": (groups * trips(1), 0),
        "for (int slot": (ending, 0),
        "for (int r = 0": (ending * height, 1),
    }
    return Launch("sum_pieces", dtype, traffic, executions)


def merge_pieces(plan, n, shares, dtype, pivots, sums_pitch):
    K, size, counts = len(plan.firsts), np.dtype(dtype).itemsize, np.diff(plan.owned_starts)
    across, bands = cuda_plan.merge_shape(1, n, K)
    lanes, k = THREADS // across, np.arange(K)
    blocks, of_piece = k // across, np.repeat(k // across, counts)
    traffic = shares * fetched(of_piece, plan.owned * 8) + patches(blocks, k, n, lanes, 8)
    traffic += patches(of_piece, plan.owned, n, lanes, 8, sums_pitch)
    traffic += patches(blocks, pivots[0], n, lanes, size, pivots[1])
    traffic += bands * (plan.owned.nbytes + 57 * K + fetched(blocks, plan.firsts * 8))

    def trips(values, rows):  # a warp holds several rows where a block has few communities
        return slowest(values, blocks, k % across) * np.ceil(rows / max(1, WARP // across))

    warps = (blocks[-1] + 1) * bands * WARPS
    executions = {
        None: (warps, 0),
        "for (int64 row": (trips(1, n), 0),
        "for (int i = first": (trips(counts, n), 2),
        "for (int64 j": (trips(np.ceil(counts * shares / lanes), lanes), 0),
        "for (int half": (warps * math.log2(lanes), 0),
    }
    return Launch("merge_pieces", dtype, traffic, executions)


def sweep(partition, n, dtype, row_major, centred):
    """The launches of `DeviceSweep`, for a contiguous X."""
    p, K, size = partition.n_features, partition.n_communities, np.dtype(dtype).itemsize
    route = cuda_plan.route((n, p), row_major, size, partition)
    plan, slab, every = route.plan(partition), route.slab or n, np.arange(K)
    pitch = route.slab or (None if row_major else n)
    scattered = route.row_major and not is_contiguous(partition)
    pivots = (every, n) if route.slab else (every, None) if scattered else (plan.firsts, pitch)
    groups = cuda_plan.row_groups(min(slab, n), route.height, len(plan.edges) - 1)
    sums_pitch = None if route.height < 4 else n
    if scattered:
        gathered = patches(every // WARP, plan.firsts, n, 1, size)
        yield Launch(None, dtype, gathered + n * K * (size + 4))
    for rows in np.diff([*range(0, n, slab), n]):
        if route.slab:
            bands, spans = -(-rows // 32), -(-p // (TILE // 32))
            traffic = rows * p * size + 4 * p * bands + patches(0, every, rows, 32, size, n)
            traffic += patches(0, np.arange(p), rows, 32, size, slab)
            yield Launch("transpose_rows", dtype, traffic, {None: (bands * spans * WARPS, 0)})
        yield sum_pieces(plan, route, rows, groups, dtype, pitch, pivots, sums_pitch, centred)
    shares = groups * -(-n // slab)
    if centred and shares > 1:
        yield Launch(None, dtype, 8 * p * (shares + 1))
    yield merge_pieces(plan, n, shares, dtype, pivots, sums_pitch)


def launches(partition, n, dtype, row_major):
    """Those of `centered_sums`: the first row, the read of X, and the read of its mean."""
    size, p = np.dtype(dtype).itemsize, partition.n_features
    if not row_major:
        yield Launch(None, dtype, p * (SECTOR + size))
    yield Launch(None, dtype, p * (size + 8))
    yield from sweep(partition, n, dtype, row_major, centred=True)
    yield from sweep(partition, 1, "float64", True, centred=False)


@functools.cache
def machine_code(dtype, architecture):
    cubin, resources = gpu_code.compile_kernels(dtype, "Centred", architecture)
    return gpu_code.instructions(cubin), resources


def operations(launch, card):
    """The thread slots that a launch takes up in each unit."""
    total = collections.Counter()
    if launch.kernel:
        code = machine_code(launch.dtype, card.architecture)[0][launch.kernel]
        for opcode, count in gpu_code.tally(code, launch.executions).items():
            total.update(dict.fromkeys(["issue", *gpu_code.pipes(opcode)], count * WARP))
    return total


def seconds(launch, card):
    cycles = [count / card.rates[unit] for unit, count in operations(launch, card).items()]
    return max(launch.traffic / card.bytes_a_second, max(cycles, default=0) / card.cycles_a_second)


def case(partition, dtype, row_major):
    """Traffic over X, float64 operations an element on the worst card, and each card's ceiling."""
    steps, size = list(launches(partition, N, dtype, row_major)), N * P * np.dtype(dtype).itemsize
    wide = max(sum(operations(x, card)["float64"] for x in steps) for card in CARDS.values())
    times = [card.bytes_a_second * sum(seconds(x, card) for x in steps) for card in CARDS.values()]
    return sum(x.traffic for x in steps) / size, wide / (N * P), *(size / x for x in times)


def rows():
    for kind in "sorted", "shuffled":
        for K in 1_000, 10_000, 50_000:
            partition = labels(P, K, kind)
            for order in "CF":
                pairs = zip(
                    *(case(partition, x, order == "C") for x in ("float32", "float64")), strict=True
                )
                traffic, wide, *ceilings = pairs
                shares = ("{:.0%} / {:.0%}".format(*pair) for pair in ceilings)
                yield (
                    f"{kind}, {K:,}",
                    order,
                    "{:.2f} / {:.2f}".format(*traffic),
                    f"{wide[0]:.2f}",
                    *shares,
                )


def main():
    print(f"Modelled, not timed: {N} × {P:,}. Pairs are float32 / float64.\n")
    print_table(
        ["labels, K", "order", "traffic / X", "float64 operations a float32", *CARDS], rows()
    )
    table = []
    for name, card in CARDS.items():
        for dtype in "float32", "float64":
            used = machine_code(dtype, card.architecture)[1]
            occupancy = min(map(card.occupancy, used.values()))
            table.append([name, dtype, *used["sum_pieces"], f"{occupancy:.0%}"])
    print_table(["", "", "spilled bytes", "registers", "shared bytes", "least occupancy"], table)


if __name__ == "__main__":
    main()
