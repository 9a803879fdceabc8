"""How often 95% intervals cover, when rows are drawn with replacement from a real table.

The table is the population, so the truth is known. Each replicate is a whole fit, in batches.
"""

import functools

import numpy as np

import ubcov_accel as ub
from bench.harness import print_table
from bench.real import tables

FEATURES, COMMUNITIES = 1000, 6
REPLICATES, BATCH = 400, 50
SPLIT = 0.35  # daily returns beyond this are probably splits that were not adjusted
# Among the liver's 500 most variable genes, one mouse decides the a of a whole community.
NAMES = (*tables.NAMES, "stocks without splits", "liver_female at 500 genes")


@functools.cache
def population(name, features=FEATURES):
    """A table's most variable features, and their communities by k-means."""
    from sklearn.cluster import KMeans

    X = tables.load(name.split()[0], 500 if name.endswith("500 genes") else features).X
    X = np.where(abs(X) > SPLIT, 0, X) if name == "stocks without splits" else X
    columns = ((X - X.mean(axis=0)) / X.std(axis=0)).T
    labels = KMeans(COMMUNITIES, n_init=2, random_state=0).fit_predict(columns)
    return X, ub.Partition.from_labels(labels)


def coverage(name, n, standardize):
    """Percentages for (default, robust, corrected) × (a, b), and the corrected relative width."""
    X, part = population(name)
    truth = ub.fit(X, part, standardize=standardize).theta
    truth = truth if standardize else truth * (len(X) - 1) / len(X)
    rng, limits = np.random.default_rng(n), []
    for _ in range(REPLICATES // BATCH):
        rows = X[rng.integers(len(X), size=(BATCH, n))]
        plain, robust = (ub.fit(rows, part, standardize=standardize, robust=x) for x in (0, 1))
        limits.append([plain.conf_int(), robust.conf_int(), robust.conf_int(corrected=True)])
    lower, upper = np.moveaxis(np.concatenate(limits, axis=1), -1, 0)
    covered = ((lower <= truth) & (truth <= upper)).mean(axis=1)
    shares = [x.mean(axis=1) for x in np.split(100 * covered, [COMMUNITIES], axis=1)]
    return np.column_stack(shares), np.median((upper - lower)[2] / (upper - lower)[1])


def notices(draw, part, count):
    """The percentage of fits whose intervals are found to be too narrow."""
    samples = map(draw, range(count))
    return 100 * np.mean([ub.fit(X, part).error_factor(X) is not None for X in samples])


def notice_row(name):
    X, part = population(name)
    model, rng = ub.fit(X, part).covariance, np.random.default_rng(0)
    real = notices(lambda _: X[rng.integers(len(X), size=100)], part, 30)
    planted = notices(lambda seed: model.sample(100, seed=seed + len(name) * 1000), part, 100)
    factor = ub.fit(X, part).error_factor(X)
    return name, f"{factor:.1f}" if factor else "none", f"{real:.0f}%", f"{planted:.0f}%"


def main():
    for standardize, n in (False, 100), (False, 250), (True, 100):
        scale = "correlation" if standardize else "covariance"
        print(f"Coverage (%) for a / b on the {scale} scale, n = {n}, {REPLICATES} replicates\n")
        results = ((name, *coverage(name, n, standardize)) for name in NAMES)
        print_table(
            ("table", "default", "robust", "robust, corrected", "median width / robust"),
            (
                (name, *(f"{a:.1f} / {b:.1f}" for a, b in shares), f"{width:.2f}")
                for name, shares, width in results
            ),
        )
    print("The notice that intervals are too narrow, at n = 100\n")
    header = "table", "factor of the whole table", "real rows", "rows from the fitted model"
    print_table(header, map(notice_row, NAMES))


if __name__ == "__main__":
    main()
