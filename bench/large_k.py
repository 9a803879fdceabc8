"""More communities than samples, and many singletons: python -m bench.large_k [SECTION ...]."""

import argparse
import csv
import importlib.util
import os
import time
from pathlib import Path

import numpy as np

import ubcov_accel as ub

from .harness import best_time, peak_memory, print_hardware, print_table, read_time

N, SIZE, LINK = 200, 20, 0.55


def linked_means(n, K, rng):
    """Unit variances, with correlation LINK inside the pairs of communities (0, 1), (2, 3), ..."""
    means = rng.standard_normal((n, K))
    means[:, 1::2] = LINK * means[:, : K - 1 : 2] + np.sqrt(1 - LINK**2) * means[:, 1::2]
    return means


def large_data(K):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((N, K, SIZE))
    X += linked_means(N, K, rng)[:, :, None]
    return X.reshape(N, -1), ub.Partition.from_sizes([SIZE] * K)


def once(function):
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def measured(function):
    """The result, seconds and peak bytes of one call. Tracing the memory adds to the time."""
    outcome = []
    peak = peak_memory(lambda: outcome.extend(once(function)))
    return *outcome, peak


def shrunk(options):
    X, part = large_data(options.communities)
    read = read_time(X)

    def whole(rows):
        fit = ub.fit_shrunk(X, part)
        return fit.covariance.solve(X[0]), fit.covariance.logpdf(rows, fit.mean)

    print(f"Shrunk: n = {N}, p = {X.shape[1]:,}, K = {part.n_communities:,}; one read {read:.3f} s")
    rows = []
    for name, function in {
        "fit": lambda: ub.fit(X, part),
        "fit_shrunk": lambda: ub.fit_shrunk(X, part),
        "fit_shrunk, solve, logpdf of one row": lambda: whole(X[0]),
        "fit_shrunk, solve, logpdf of all of X": lambda: whole(X),
    }.items():
        seconds, peak = best_time(function, repeats=2), peak_memory(function)
        rows.append([name, f"{seconds:.2f}", f"{seconds / read:.1f}", f"{peak / 1e6:.0f}"])
    print_table(["job", "seconds", "reads of X", "MB beyond X"], rows)


def bare_product(columns, side):
    """The float32 tiles on and above the diagonal, into one buffer, with nothing done to them."""
    K, buffer = len(columns), np.empty((side, side), np.float32)
    for i in range(0, K, side):
        for j in range(i, K, side):
            left, right = columns[i : i + side], columns[j : j + side]
            np.matmul(left, right.T, out=buffer[: len(left), : len(right)])


def range_search(columns, level):
    """The pairs with a product above the level, by faiss's exact search. It makes no test."""
    import faiss

    index = faiss.IndexFlatIP(columns.shape[1])
    index.add(columns)
    return index.range_search(columns, level)


def sweep(options):
    X, part = large_data(K := options.communities)
    means = ub.scores(X, part)
    means -= means.mean(axis=0)
    columns = np.array((means / np.linalg.norm(means, axis=0)).T, np.float32, order="C")
    found, fit = ub.links(X, part), ub.fit_thresholded(X, part)
    table, groups = found.summary().columns, np.arange(N) % 2
    jobs = {
        "bare product, tiles of 1,024": lambda: bare_product(columns, 1024),
        "bare product, tiles of 2,048": lambda: bare_product(columns, 2048),
        "links": lambda: ub.links(X, part),
        "links, groups=": lambda: ub.links(X, part, groups=groups),
        "fit_thresholded, level given": lambda: ub.fit_thresholded(X, part, threshold=0.4),
        "fit_thresholded, level chosen": lambda: ub.fit_thresholded(X, part),
    }
    peaks = [""] * 2 + [f"{peak_memory(job) / 1e6:.0f}" for job in list(jobs.values())[2:]]
    if importlib.util.find_spec("faiss"):
        level = float(abs(table["correlation"]).min())
        jobs["faiss, one sign"], peaks = lambda: range_search(columns, level), [*peaks, ""]
    else:
        print("faiss is left out. To add it: pip install faiss-cpu")
    turns = [[best_time(job, 1, False) for job in jobs.values()] for _ in range(options.turns)]
    seconds = np.min(turns, axis=0)
    true = np.sum((found.first % 2 == 0) & (found.second == found.first + 1))
    print(f"n = {N}, p = {X.shape[1]:,}, K = {K:,}, with {K // 2:,} true links")
    print(f"links finds {true:,} of them, and {found.total - true:,} others")
    rows = zip(jobs, seconds.round(2), (seconds / seconds[:2].min()).round(2), peaks, strict=True)
    print_table(["job", "seconds", "bare products", "MB beyond X"], rows)
    m = fit.covariance
    print(f"Chosen level {fit.threshold:.3f}, which keeps {len(m._core.links.values) // 2:,} links")
    fixed, rows = methods(m, X[0])
    rows.append(["sample(1)", f"{once(lambda: fixed.sample(1))[1]:.3f}"])
    print_table(["method", "seconds"], rows)


def methods(m, v):
    """The repaired matrix, and the times of the methods that both kinds of matrix have."""
    definite, test = once(m.is_positive_definite)
    fixed, repair = once(m.make_positive_definite)
    x, first = once(lambda: fixed.solve(v))
    times = {
        "m @ v": best_time(lambda: m @ v),
        f"is_positive_definite ({definite})": test,
        "make_positive_definite": repair,
        f"first solve (residual {np.abs(fixed @ x - v).max():.0e})": first,
        "later solves": best_time(lambda: fixed.solve(v)),
    }
    return fixed, [[name, f"{seconds:.3f}"] for name, seconds in times.items()]


def singletons(options):
    d, K, size, rng = options.singletons, 50, 200, np.random.default_rng(0)
    p, means = K * size, linked_means(N, K, rng)
    X = np.hstack(
        [rng.standard_normal((N, p)) + means.repeat(size, axis=1), linked_means(N, d, rng)]
    )
    X[:, p::20] += 0.7 * means[:, np.arange(len(range(0, d, 20))) % K]  # 5% lean on a community
    part = ub.Partition.from_sizes([size] * K, singletons=d)

    def job():
        return ub.fit_bordered(X, part, threshold=0.33, standardize=True)

    job()
    fit, seconds, peak = measured(job)
    parts = fit.covariance._parts
    kept = len(parts.cross.values) + len(parts.corner.links.values) // 2
    print(f"Bordered: n = {N}, {p:,} features in {K} communities, {d:,} singletons")
    print(f"{kept:,} entries kept in {peak / 1e6:.0f} MB; dense, {8e-6 * (p + d) ** 2:,.0f} MB")
    rows = [["fit_bordered", f"{seconds:.3f}"], *methods(fit.covariance, X[0])[1]]
    print_table(["job", "seconds"], rows)


def mean_and_error(values):
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"


def scenario2(options):
    folder = Path(os.environ.get("UBCOV_DATA", "../shared/data"))
    if not (folder / "published_losses.csv").exists():
        print(f"Scenario 2 is skipped: the paper's data are not in {folder}. Set UBCOV_DATA.\n")
        return
    with open(folder / "published_losses.csv") as file:
        published = {
            int(row["K"]): float(row["loss"])
            for row in csv.DictReader(file)
            if (row["scenario"], row["method"], row["norm"]) == ("2", "prop.", "Frobenius")
        }
    rows = []
    for K, loss in published.items():
        table = np.loadtxt(folder / f"scenario2_truth_K{K}.csv", delimiter=",")
        truth = ub.UBMatrix(table[:, 0], table[:, 1:], np.arange(10 * K) // 10)
        fits = (ub.fit_thresholded(truth.sample(30, seed), truth.partition) for seed in range(300))
        losses = [(fit.covariance - truth).norm() for fit in fits]
        rows.append([K, mean_and_error(losses), loss, f"{np.mean(losses) / loss:.2f}"])
    print("Scenario 2: the mean Frobenius loss of the default, over 300 replicates")
    print_table(["K", "ours", "published", "ratio"], rows)


def designs(replicates):
    """Truths with strong sparse links, each with its n and its replicates."""

    def truth(links, sizes=10, spread=0.0):
        K = len(links)
        scale = np.exp(spread * np.random.default_rng(0).normal(size=K))
        b = (np.eye(K) + links + links.T) * np.outer(scale, scale)
        return ub.UBMatrix(scale**2, b, ub.Partition.from_sizes(np.resize(sizes, K)))

    def pairs(K, link):
        return np.diag(link * (np.arange(K - 1) % 2 == 0), 1)

    cliques = np.kron(np.eye(40), np.triu(np.full((5, 5), 0.6), 1))
    yield "pairs at 0.8", truth(pairs(50, 0.8)), 30, replicates
    yield "a chain at 0.45", truth(0.45 * np.eye(200, k=1)), 100, replicates
    yield "cliques of 5 at 0.6", truth(cliques), 100, replicates
    yield "the same, unequal sizes and scales", truth(cliques, [2, 5, 30], 0.3), 100, replicates
    yield "pairs at 0.55, sampled", truth(pairs(4000, 0.55), 5), 200, 1


def levels(options):
    print("Frobenius loss over the best fixed level's; 'ends' is the better of all kept and B = 0")
    header = ["design", "K", "n", "hard, cv", "hard, ends", "soft, cv", "soft, ends"]
    print_table(header, level_rows(options))


def level_rows(options):
    for name, truth, n, replicates in designs(options.replicates):
        part, row = truth.partition, [name, truth.partition.n_communities, n]
        true_b, weights = truth.b, np.outer(part.sizes, part.sizes)
        levels = np.linspace(0, np.diag(true_b).max(), 401)
        chosen, fixed = {"hard": [], "soft": []}, {"hard": [], "soft": []}
        for seed in range(replicates):
            X = truth.sample(n, seed)
            plain = ub.fit(X, part).covariance
            for rule in chosen:
                chosen[rule].append(
                    (ub.fit_thresholded(X, part, rule=rule).covariance - truth).norm()
                )
                fixed[rule].append(fixed_losses(plain, truth, true_b, weights, levels, rule))
        for rule in chosen:
            curve = np.mean(fixed[rule], axis=0)
            row.append(f"{np.mean(chosen[rule]) / curve.min():.3f}")
            row.append(f"{min(curve[0], curve[-1]) / curve.min():.2f}")
        yield row


def fixed_losses(plain, truth, true_b, weights, levels, rule):
    """The true loss at each level. Sorted by size, the entries kept are a tail."""
    b, sizes, off = plain.b, truth.partition.sizes, plain.a - truth.a
    # The error in a shifts the best b_kk, and adds a constant.
    target = true_b - np.diag(off / sizes)
    order = np.argsort(np.abs(b), axis=None)
    b, target, weights = (x.ravel()[order] for x in (b, target, weights))
    dropped = np.append(0, np.cumsum(weights * target**2))
    error = (b - target) * np.sign(b)
    tails = [np.append(np.cumsum((weights * error**k)[::-1])[::-1], 0) for k in range(3)]
    first, shift = np.searchsorted(np.abs(b), levels, "right"), levels * (rule == "soft")
    losses = tails[2][first] - 2 * shift * tails[1][first] + shift**2 * tails[0][first]
    return np.sqrt(dropped[first] + losses + (sizes - 1) @ off**2)


SECTIONS = {f.__name__: f for f in (shrunk, sweep, singletons, scenario2, levels)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--communities", type=int, default=50_000)
    parser.add_argument("--singletons", type=int, default=20_000)
    parser.add_argument(
        "--replicates", type=int, default=20, help="for each small design of levels"
    )
    parser.add_argument("--turns", type=int, default=3, help="of the jobs of sweep")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    print_hardware()
    for name in options.sections or SECTIONS:
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
