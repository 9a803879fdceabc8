"""`links` on real tables: what it finds, and its false findings among many pairs, beside rivals.

The error rates of `bench.error_rates` have 66 pairs. Here there are 44,850, so a finding needs a
p-value near 10⁻⁶, where an approximation that is good at 0.05 may fail.
"""

import time

import numpy as np
from scipy import stats

import ubcov_accel as ub
from bench.harness import print_table
from bench.real import tables

FEATURES, ROWS, REPLICATES = 300, 128, 200
PAIRS = np.triu_indices(FEATURES, 1)


def any_found(z, df=np.inf):
    """Whether Benjamini and Hochberg's procedure finds any of these statistics at 0.05."""
    z = np.sort(abs(z[PAIRS]))[::-1]
    strong = z[z > 1.9]  # the others cannot be found, and their p-values take long
    return (2 * stats.t.sf(strong, df) <= 0.05 * np.arange(1, len(strong) + 1) / len(z)).any()


def moments(X):
    """The covariances, their textbook sandwich variances, and the correlations."""
    n, X = len(X), X - X.mean(axis=0)
    b = X.T @ X / (n - 1)
    variances = ((X * X).T @ (X * X) - n * (b * (n - 1) / n) ** 2) / (n - 1) ** 2
    return b, variances, np.corrcoef(X.T).clip(-0.999999, 0.999999)


def unlinked(X, rng):
    """Random signs make every link 0, and leave an extreme row extreme in every feature."""
    X = (X - X.mean(axis=0)) * rng.choice([-1, 1], X.shape)
    (b, variances, r), df = moments(X), len(X) - 2
    rivals = any_found(r * np.sqrt(df / (1 - r * r)), df), any_found(b / np.sqrt(variances))
    return ub.links(X, np.arange(FEATURES), top=1).total > 0, *rivals


def alike(X, share):
    """The rows are in random order, so the two groups do not differ."""
    groups = np.arange(len(X)) < share * len(X)
    (b, v, r), (c, w, s) = moments(X[groups]), moments(X[~groups])
    error = np.sqrt(np.sum(1 / (np.bincount(groups) - 3)))
    rivals = any_found((np.arctanh(r) - np.arctanh(s)) / error), any_found((b - c) / np.sqrt(v + w))
    return ub.links(X, np.arange(FEATURES), groups=groups, top=1).total > 0, *rivals


def false_findings():
    rng = np.random.default_rng(0)
    for name in "leukaemia", "liver_female", "stocks":
        X, found = tables.load(name, FEATURES).X, []
        for _ in range(REPLICATES):
            rows = X[rng.permutation(len(X))[:ROWS]]
            found.append([unlinked(rows, rng), alike(rows, 1 / 2), alike(rows, 1 / 8)])
        yield name, *(" / ".join(f"{x:.0%}" for x in rates) for rates in np.mean(found, axis=0))


def findings():
    """Each feature is a community of one, which gives the largest K that a table has."""
    leukaemia = tables.load("leukaemia", None).X
    lineage = tables.samples("leukaemia")["lineage"].to_numpy()
    livers = [tables.load(f"liver_{sex}", None).X for sex in ("female", "male")]
    sex = np.repeat(["female", "male"], [len(X) for X in livers])
    for name, X, groups in [
        ("leukaemia", leukaemia, None),
        ("leukaemia, B against T", leukaemia, lineage),
        ("liver, females", livers[0], None),
        ("liver, females against males", np.vstack(livers), sex),
    ]:
        K, start = X.shape[1], time.perf_counter()
        found = ub.links(X, np.arange(K), top=1000, groups=groups)
        seconds, share = time.perf_counter() - start, found.total / (K * (K - 1) / 2)
        yield name, f"{K:,}", f"{found.total:,}", f"{share:.1%}", f"{seconds:.1f}"


def main():
    print_table(("table", "K", "found", "of all pairs", "seconds, with top=1000"), findings())
    print(
        "Tables with a false finding: links / Pearson's or Fisher's test / the textbook sandwich\n"
    )
    print_table(("table", "no links", "equal groups", "groups of 1 : 7"), false_findings())
