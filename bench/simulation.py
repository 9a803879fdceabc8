"""The speed and memory of `simulate`, on the paper's tables, a shrunk fit and large K."""

import argparse
import itertools
from functools import partial

import numpy as np
from scipy import sparse

import ubcov_accel as ub
from bench.harness import best_time, peak_memory, print_hardware, print_table
from bench.paper import tables
from bench.paper.designs import alternatives, scenario_1

N, REPLICATES = 100, 1000


def plain_sums(m, n, rng):
    """Each replicate's block traces and covariance of block means, as one would first write it."""
    X = rng.standard_normal((REPLICATES, n, m.shape[0])) @ np.linalg.cholesky(m.to_dense()).T
    blocks = np.split(X - X.mean(axis=1, keepdims=True), m.partition.sizes.cumsum()[:-1], axis=-1)
    means = np.stack([block.mean(axis=-1) for block in blocks], axis=-1)
    traces = np.stack([(block**2).sum(axis=(1, 2)) for block in blocks], axis=-1)
    return traces / (n - 1), means.mT @ means / (n - 1)


def tuned_sums(m, n, rng, chunk=20):
    """The same, drawn through the blocks and in place, in chunks that fit the cache."""
    sizes, root, parts = m.partition.sizes, np.linalg.cholesky(m.b), []
    members = np.repeat(np.eye(len(sizes)), sizes, axis=0)
    for _ in range(REPLICATES // chunk):
        X = rng.standard_normal((chunk, n, m.shape[0]))
        X *= np.repeat(np.sqrt(m.a), sizes)
        X += rng.standard_normal((chunk, n, len(sizes))) @ (members @ root).T
        X -= X.mean(axis=1, keepdims=True)
        means = X @ (members / sizes)
        parts.append((np.einsum("rnp,rnp->rp", X, X) @ members, means.mT @ means))
    return [np.concatenate(part) / (n - 1) for part in zip(*parts, strict=True)]


RIVALS = plain_sums, tuned_sums


def from_data(sums, m, n, losses):
    """The same study in vectorised NumPy, from data."""
    a, b, df, size = m.a, m.b, n - 1, m.partition.sizes
    eye, upper = np.eye(len(a)), np.triu_indices(len(a))
    traces, beta = sums(m, n, np.random.default_rng(0))
    own = np.diagonal(beta, axis1=1, axis2=2)
    a_hat = (traces - size * own) / (size - 1)
    var_a = 2 * a_hat**2 / (df * (size - 1))
    var_b = (beta**2 + own[:, :, None] * own[:, None]) / df + eye * var_a[:, None] / size**2
    b_hat = beta - eye * a_hat[:, None] / size
    error = np.hstack([a_hat - a, (b_hat - b)[:, *upper]])
    stderr = np.sqrt(np.hstack([var_a, var_b[:, *upper]]))
    covered = abs(error) <= 1.959964 * stderr
    figures = [error.mean(0), error.std(0, ddof=1), stderr.mean(0), covered.mean(0)]
    if losses:
        scale, inv = np.sqrt(np.outer(size, size)), np.linalg.inv
        core, true = scale * beta, np.diag(a) + scale * b
        for on_a, on_core in (a_hat - a, core - true), (1 / a_hat - 1 / a, inv(core) - inv(true)):
            values = np.linalg.eigvalsh(on_core)
            figures.append(np.sqrt(on_a**2 @ (size - 1) + (values**2).sum(1)).mean())
            figures.append(abs(np.hstack([on_a, values])).max(1).mean())
    return figures


def speed():
    small, large, rows = scenario_1(150), scenario_1(1_500_000), []
    for m, sums in itertools.product([small, alternatives()["unbalanced"]], RIVALS):
        study, (_, _, ase, _, *losses) = ub.simulate(m, N), from_data(sums, m, N, True)
        np.testing.assert_allclose(ase, study.ase, rtol=0.03)
        np.testing.assert_allclose(losses, study.covariance_loss + study.precision_loss, rtol=0.15)
    twelve = [(m, n) for truths, sizes in tables.GRIDS for m in truths.values() for n in sizes]
    studies = {
        "the twelve tables": (partial(tables.grids, REPLICATES), twelve, False),
        "one cell of Table 1": (partial(ub.simulate, small, N, losses=False), [(small, N)], False),
        "with the four losses": (partial(ub.simulate, small, N), [(small, N)], True),
    }
    for name, (call, cells, losses) in studies.items():
        turns = []
        # The contenders take turns, a cell at a time, because a shared machine's speed drifts.
        for _, (m, n) in itertools.product(range(2), cells):
            calls = (partial(from_data, sums, m, n, losses) for sums in RIVALS)
            turns.append([best_time(call, 10), *(best_time(x, 3, warm_up=False) for x in calls)])
        best = np.reshape(turns, (2, len(cells), -1)).min(axis=0)
        ours, rivals = best[:, 0].mean(), best[:, 1:].sum(axis=0)
        slower = (f"{1e3 * t:,.0f} ms ({t / ours:.0f}×)" for t in rivals)
        rows.append([name, f"{1e3 * ours:.1f} ms", *slower])
    seconds = best_time(partial(ub.simulate, large, N), 50)
    rows.append(["the same at p = 1,500,000", f"{1e3 * seconds:.1f} ms", "", ""])
    print_table([f"{REPLICATES:,} replicates", "ours", "NumPy from data", "the same, tuned"], rows)


def statistics():
    rows, B = [], 0.5 * np.eye(6) + 0.5
    m, large = (ub.UBMatrix(np.ones(6), B, ub.Partition.from_sizes([x] * 6)) for x in (1000, 10**6))
    for estimator in ub.fit_shrunk, ub.fit_thresholded:
        data, drawn, at_large_p = (
            best_time(partial(ub.simulate, x, N, count, estimator=estimator, draw=draw), 3) / count
            for x, count, draw in [
                (m, 50, "data"),
                *((x, REPLICATES, "statistics") for x in (m, large)),
            ]
        )
        times = f"{1e3 * data:.1f} ms", f"{1e6 * drawn:.0f} µs ({data / drawn:.0f}×)"
        rows.append([estimator.__name__, *times, f"{1e6 * at_large_p:.0f} µs"])
    print(f"One replicate with the four losses, n = {N}, p = 6,000, K = 6\n")
    print_table(["", "from data", "from statistics", "at p = 6,000,000"], rows)


def large_k(K=25_000, replicates=4):
    part, ones = ub.Partition.from_sizes([4] * K), np.ones(K)
    loadings = 0.4 * np.random.default_rng(0).normal(size=(K, 5))
    band = sparse.diags_array([0.3, 1.0, 0.3], offsets=[-1, 0, 1], shape=(K, K))
    truths = {
        "rank 5": ub.UBMatrix.from_factors(ones, ones, loadings, part),
        "banded": ub.UBMatrix(ones, band, part),
    }
    options, rows = {"estimator": ub.fit_shrunk, "draw": "statistics"}, []
    for name, m in truths.items():
        rows.append([name])
        for losses in "frobenius", True:
            run = partial(ub.simulate, m, N, replicates, losses=losses, **options)
            peak = peak_memory(run)
            rows[-1].append(f"{best_time(run, 1, warm_up=False):.1f} s, {peak / 1e6:.0f} MB")
    print(f"{replicates} replicates of the shrunk fit, n = {N}, K = {K:,}\n")
    print_table(["truth", "the Frobenius loss", "all four losses"], rows)


def memory():
    peak = peak_memory(partial(ub.simulate, scenario_1(1_500_000), N, 1_000_000))
    print(f"A million replicates with losses, p = 1,500,000: {peak / 1e6:.0f} MB at the peak")


if __name__ == "__main__":
    parts = {"speed": speed, "statistics": statistics, "large_k": large_k, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts)
    chosen = parser.parse_args().part
    print_hardware()
    for name in [chosen] if chosen else parts:
        parts[name]()
