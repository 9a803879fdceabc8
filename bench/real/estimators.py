"""The held-out gain of our estimators beside their rivals', and the time that each takes."""

import time
import warnings
from collections import defaultdict

import numpy as np
from threadpoolctl import threadpool_limits

import ubcov_accel as ub
from bench.harness import print_table

from . import tables
from .rivals import RIVALS

SPLITS = 5
BEST = "`fit_refined(X)`"


def _densities(fit, test):
    return fit.covariance.logpdf(test, fit.mean)


def _timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def measure(train, test, stored):
    """Each method's name, gain and CPU time, on one split. The time includes any detection."""
    for name, rival in RIVALS.items():
        densities, seconds = _timed(rival, train, test)
        yield name, tables.gain(densities, test), seconds
    found, detecting = _timed(ub.detect, train, signed=True)
    for name, estimator, partition, before in [
        ("`fit`, stored labels", ub.fit, stored, 0),
        ("`fit_shrunk` after `detect`", ub.fit_shrunk, found, detecting),
        ("`fit_refined`, stored labels", ub.fit_refined, stored, 0),
        (BEST, ub.fit_refined, found, detecting),  # which is what it does without a partition
    ]:
        densities, seconds = _timed(lambda f=estimator, x=partition: _densities(f(train, x), test))
        yield name, tables.gain(densities, test), before + seconds


def _stored(table):
    return ub.Partition.from_labels(table.labels, signs=table.signs)


def designs():
    """Each column's name, its splits, and its stored partition."""
    for name in tables.NAMES:
        table = tables.load(name)
        yield name, (tables.split(table.X, seed) for seed in range(SPLITS)), _stored(table)
    # The sexes differ in their means, which no covariance of the females could predict.
    females, males = tables.load("liver_female"), tables.load("liver_male", None)
    X = males.X[:, np.isin(males.features, females.features)]
    X = X - X.mean(axis=0) + females.X.mean(axis=0)
    yield "females → males", [tables.in_training_units(females.X, X)], _stored(females)


def main():
    gains, times = (defaultdict(lambda: defaultdict(list)) for _ in range(2))
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=UserWarning):
        for column, splits, stored in designs():
            for train, test in splits:
                for method, gain, seconds in measure(train, test, stored):
                    gains[method][column].append(gain)
                    times[method][column].append(seconds)
    columns = list(gains[BEST])
    rows = [[method, *map(tables.with_error, found.values())] for method, found in gains.items()]
    best = {x: max((gains[name][x] for name in RIVALS), key=np.mean) for x in columns}
    leads = (tables.with_error(np.subtract(gains[BEST][x], best[x])) for x in columns)
    ratios = (f"{np.mean(gains[BEST][x]) / np.mean(best[x]):.2f}" for x in columns)
    print_table(
        [f"gain over {SPLITS} splits", *columns],
        [*rows, ["its lead over the best rival", *leads], ["its ratio to that rival", *ratios]],
    )
    medians = ([name, *(f"{np.median(x):.2f}" for x in by.values())] for name, by in times.items())
    print_table(["CPU seconds to fit and score", *columns], medians)
