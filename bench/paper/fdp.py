"""The supplement's study of multiple testing: R(t), S(t) and FDP(t) under three matrices."""

import numpy as np
from scipy import optimize, special

import ubcov_accel as ub
from bench.harness import print_table

from . import designs, published
from .rival_covariances import poet

N, P, SIGNALS = 50, 500, 10
SHIFT = 0.3 * (np.arange(P) < SIGNALS)
LEVELS = np.linspace(1e-4, 0.1, 20)
REPLICATES = {"true": 400, "POET": 100, "proposed": 400}
PUBLISHED_REPLICATES = 100


def dense_tests(X, S):
    """Principal factor approximation from a p×p matrix: R(t), the adjusted p-values and FDP(t)."""
    scale = np.sqrt(np.diag(S))
    z = np.sqrt(len(X)) * X.mean(axis=0) / scale
    values, vectors = (x[..., ::-1] for x in np.linalg.eigh(S / np.outer(scale, scale)))
    left = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
    k = max(1, (left >= 0.05 * values.sum()).sum())
    loadings = vectors[:, :k] * np.sqrt(values[:k])
    dual = optimize.linprog(-z, A_eq=loadings.T, b_eq=np.zeros(k), bounds=(-1, 1))
    common = loadings @ -dual.eqlin.marginals  # least absolute deviations
    # POET need not be positive definite, and its factors can then claim more than all the variance.
    spread = np.sqrt(np.maximum(1 - (loadings**2).sum(axis=1), 1e-300))
    cut = special.ndtri(LEVELS / 2)[:, None]
    false = sum(special.ndtr((cut + sign * common) / spread).sum(axis=1) for sign in (1, -1))
    found = (np.abs(z) >= -cut).sum(axis=1)
    adjusted = 2 * special.ndtr(-np.abs(z - common) / spread)
    return found, adjusted, np.minimum(false, found) / np.maximum(found, 1)


def block_tests(X, covariance):
    tests = ub.mean_tests(X, covariance=covariance)
    return tests.rejections(LEVELS), tests.adjusted_p_values, tests.fdp(LEVELS)


def counts(method, replicates):
    """R, S and FDP, shape (replicates, 20, 3). As published, S counts adjusted p-values."""
    m = designs.scenario_1(P)
    tests = {
        "true": lambda X, part: block_tests(X + SHIFT, m),
        "POET": lambda X, part: dense_tests(X + SHIFT, poet(X, factors=1)),
        "proposed": lambda X, part: block_tests(X + SHIFT, ub.fit(X, part).covariance),
    }
    options = {"estimator": tests[method], "statistic": _counted, "keep_replicates": True}
    return ub.simulate(m, N, replicates, **options).statistics_replicates["counts"]


def _counted(tests):
    found, adjusted, fdp = tests
    return {"counts": np.column_stack([found, (adjusted[:SIGNALS, None] <= LEVELS).sum(0), fdp])}


def figures(rows):
    """The published columns: the median and the SD of each of R, S and FDP. Shape (20, 6)."""
    return np.stack([np.median(rows, axis=0), rows.std(axis=0, ddof=1)], axis=-1).reshape(-1, 6)


def plausible(rows, theirs):
    """Whether each published figure is in the central 99% of studies resampled from ours.

    Each resampled study is drawn from a resampled copy of ours, to allow for both studies' errors.
    """
    rng = np.random.default_rng(0)
    copies = (rng.choice(rows, len(rows)) for _ in range(1000))
    studies = [figures(rng.choice(copy, PUBLISHED_REPLICATES)) for copy in copies]
    lower, upper = np.quantile(studies, [0.005, 0.995], axis=0)
    return (lower - 0.005 <= theirs) & (theirs <= upper + 0.005)


def fdp(folder):
    columns = np.hsplit(published.table(folder, "Tab:FDP")[:, 1:], 3)
    header = [f"{kind} {name}" for name in ("R", "S", "FDP") for kind in ("median", "SD")]
    for (method, replicates), theirs in zip(REPLICATES.items(), columns, strict=True):
        rows = counts(method, replicates)
        ours, ok = figures(rows), plausible(rows, theirs)
        print(f"### {method}: {replicates} replicates; {ok.sum()} of {ok.size} figures agree\n")
        print("The published figure is in brackets, and * marks one beyond Monte Carlo error.\n")
        cells = np.vectorize("{:.3g} ({:.3g}){}".format)(ours, theirs, np.where(ok, "", " *"))
        print_table(["t", *header], [[f"{t:.4f}", *x] for t, x in zip(LEVELS, cells, strict=True)])
