"""The time of `fit_refined` with a partition given, in units of the product X Xᵀ."""

import numpy as np

import ubcov_accel as ub
from bench.harness import best_in_turns, print_table

from . import tables


def cases():
    for name in tables.NAMES:
        table = tables.load(name, None)
        yield name, table.X, table.labels
    rng = np.random.default_rng(0)
    for n, p in (200, 20_000), (500, 20_000):
        labels = rng.integers(50, size=p)
        X = rng.normal(size=(n, p)) + rng.normal(size=(n, 50))[:, labels]
        yield "planted", np.ascontiguousarray(X * rng.uniform(1, 2, p)), labels


def measure(name, X, labels):
    part = ub.Partition.from_labels(labels)
    calls = [lambda: X @ X.T, lambda: ub.fit_refined(X, part)]
    product, fit = best_in_turns(calls, turns=2, repeats=2)
    shape = "{:,} × {:,}".format(*X.shape)
    return name, shape, f"{1e3 * product:.1f}", f"{1e3 * fit:.0f}", f"{fit / product:.0f}"


def main():
    header = "table", "n × p", "X Xᵀ, ms", "fit_refined, ms", "ratio"
    print_table(header, (measure(*case) for case in cases()))
