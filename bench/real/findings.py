"""What our tests find in well-known tables, and the time of `compare`."""

import time
import warnings

import numpy as np
import pandas as pd

import ubcov_accel as ub
from bench.harness import print_table
from bench.real import tables


def known_findings():
    table, known = tables.load("liver_female", None), tables.samples("liver_female")
    X, labels = table.X, table.labels
    signs = np.ones(len(labels))
    for _ in range(3):
        part = ub.Partition.from_labels(labels, singleton="grey", signs=signs)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            signs = np.where(ub.membership(X, part, standardize=True) < 0, -1, 1)
    result = ub.associate(X, part, known["weight_g"].to_numpy(), standardize=True)
    brown = result.correlation[result.communities.index("brown"), 0]
    print(f"Liver: the signed brown module correlates {abs(brown):.3f} with body weight.")
    table, known = tables.load("leukaemia", None), tables.samples("leukaemia")
    complete = known[["sex", "age"]].notna().all(axis=1)
    result = ub.compare(
        pd.DataFrame(table.X, index=table.samples),
        ub.Partition.from_labels(table.labels, singleton=0),
        known["lineage"].where(complete),
        covariates=known[["sex", "age"]],
    )
    found = result.summary().columns["adjusted_p_value"] <= 0.05
    print(
        f"Leukaemia, B against T: p = {result.p_value:.2g}, {found.sum()} of {len(found)} differ.\n"
    )


def links_kept():
    """The links at q ≤ 0.05 in the leukaemia table: the textbook sandwich's, and the corrected."""
    from sklearn.cluster import KMeans

    X, modules = (table := tables.load("leukaemia", None)).X, table.labels
    means = KMeans(300, n_init=1, random_state=0).fit_predict(((X - X.mean(0)) / X.std(0)).T)
    for name, labels in ("WGCNA", modules), ("k-means, K = 300", means):
        for standardize in False, True:
            fit = ub.fit(X, labels, robust=True, standardize=standardize)
            frames = (fit.summary(fdr=0.05, corrected=x).to_frame() for x in (False, True))
            old, new = (x.query("community_1 != community_2")["q_value"] <= 0.05 for x in frames)
            yield name, standardize, f"{old.sum():,}", f"{new[old].mean():.1%}"


def error_factors():
    for name in tables.NAMES:
        table = tables.load(name)
        yield name, f"{ub.fit(table.X, table.labels).error_factor(table.X):.1f}"


def timing():
    """The whole of `compare`, less the same call with one permutation."""
    for p in 1000, 50_000:
        X, seconds = np.random.default_rng(0).normal(size=(200, p)), []
        for permutations in 1, 1, 9999:  # The first call compiles the kernels.
            start = time.perf_counter()
            ub.compare(X, np.arange(p) % 20, np.arange(200) % 2, permutations=permutations)
            seconds.append(time.perf_counter() - start)
        yield f"{p:,}", f"{seconds[1]:.2f}", f"{seconds[2] - seconds[1]:.2f}"


def main():
    known_findings()
    print_table(("communities", "standardised", "links", "kept"), links_kept())
    print_table(("table", "error_factor"), error_factors())
    print("Seconds of compare at n = 200 and K = 20\n")
    print_table(("p", "the passes", "9,999 permutations"), timing())


if __name__ == "__main__":
    main()
