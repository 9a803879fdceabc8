"""False alarms and power of `compare` and `associate` on real rows, and the time of `compare`."""

import time
import warnings

import numpy as np
import pandas as pd

import ubcov_accel as ub
from bench.harness import print_table
from bench.real import tables
from bench.real.coverage import population

FEATURES = 200
SPLITS, PERMUTATIONS = 600, 99
POWER_SPLITS = 100
RESAMPLES = 100


def rejections(name, sizes, change=None, splits=SPLITS, **options):
    """The percentage of random splits of real rows with p ≤ 0.05, after `change` has been made."""
    X, part = population(name, FEATURES)
    rng, groups = np.random.default_rng(sizes), np.repeat(np.arange(len(sizes)), sizes)
    p_values = []
    for seed in range(splits):
        rows = X[rng.choice(len(X), len(groups), replace=False)]
        more = change(rows, groups, part, rng) if change else None
        result = ub.compare(
            rows, part, groups, seed=seed, permutations=PERMUTATIONS, **options, **(more or {})
        )
        p_values.append(result.p_value)
    return f"{100 * np.mean(np.array(p_values) <= 0.05):.1f}"


def shift_means(rows, groups, part, rng):
    rows[groups == 0] += 3 * rows.std(axis=0) * rng.normal(size=rows.shape[1])


def add_covariates(rows, groups, part, rng):
    covariates = rng.normal(size=(len(rows), 3)) + groups[:, None]
    rows += covariates @ (rows.std(axis=0) * rng.normal(size=(3, rows.shape[1])))
    return {"covariates": covariates}


def stretch(factor):
    """Multiply one community's features by `factor` in the first group."""

    def change(rows, groups, part, rng):
        rows[np.ix_(groups == 0, part.codes == rng.integers(part.n_communities))] *= factor

    return change


def unlink(rows, groups, part, rng):
    """Make one community independent of the others in the first group."""
    first, community = np.flatnonzero(groups == 0), part.codes == rng.integers(part.n_communities)
    rows[np.ix_(first, community)] = rows[np.ix_(rng.permutation(first), community)]


def false_alarms(name):
    return (
        name,
        rejections(name, (62, 62)),
        rejections(name, (31, 93), shift_means),
        rejections(name, (15, 109)),
        rejections(name, (20, 40, 64), add_covariates, standardize=True),
    )


def power(name):
    changes = stretch(1.25), stretch(1.5), unlink
    return name, *(rejections(name, (62, 62), change, POWER_SPLITS) for change in changes)


def trait_rates(name):
    """For the usual and the HC3 errors: false alarms, false tables and coverage, in percent."""
    X, part = population(name, FEATURES)
    traits = tables.samples(name).select_dtypes("number")
    traits = traits.loc[:, traits.nunique() > 10].to_numpy()
    for robust in False, True:
        truth = ub.associate(X, part, traits).summary().columns["slope"]
        rng, rates = np.random.default_rng(0), []
        for _ in range(RESAMPLES):
            null = ub.associate(X[rng.permutation(len(X))], part, traits, robust=robust)
            rows = rng.integers(len(X), size=len(X))
            drawn = ub.associate(X[rows], part, traits[rows], robust=robust).summary().columns
            covered = (drawn["lower"] <= truth) & (truth <= drawn["upper"])
            rates.append(
                [(null.p_values <= 0.05).mean(), null.q_values.min() <= 0.05, covered.mean()]
            )
        yield (
            name,
            "HC3" if robust else "usual",
            *(f"{x:.1f}" for x in 100 * np.mean(rates, axis=0)),
        )


def known_findings():
    table, known = tables.load("liver_female", None), tables.samples("liver_female")
    X, labels = table.X, table.labels
    signs = np.ones(len(labels))
    for _ in range(3):
        part = ub.Partition.from_labels(labels, singleton="grey", signs=signs)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            signs = np.where(ub.membership(X, part, standardize=True) < 0, -1, 1)
    result = ub.associate(X, part, known["weight_g"], standardize=True)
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
    print(f"False alarms (%) of compare at level 5%, in {SPLITS:,} random splits\n")
    cases = "62 : 62", "31 : 93, other means", "15 : 109", "20 : 40 : 64, adjusted, standardised"
    print_table(("table", *cases), map(false_alarms, tables.NAMES))
    print(f"Power (%) at 62 : 62 with one community changed, in {POWER_SPLITS} splits\n")
    print_table(("table", "× 1.25", "× 1.5", "unlinked"), map(power, tables.NAMES))
    print(f"associate with the mice's traits, in {RESAMPLES} shuffles and resamples\n")
    header = "table", "errors", "p ≤ 0.05 if shuffled", "any q ≤ 0.05 if shuffled", "coverage"
    print_table(header, (x for name in ("liver_female", "liver_male") for x in trait_rates(name)))
    known_findings()
    print("Seconds of compare at n = 200 and K = 20\n")
    print_table(("p", "the passes", "9,999 permutations"), timing())


if __name__ == "__main__":
    main()
