"""The rates of one method on one kind of rows, with and without a caution."""

import warnings
import zlib
from typing import NamedTuple

import numpy as np

import ubcov_accel as ub
from bench.error_rates import fits, links, questions
from bench.error_rates.rows import KINDS, population

CELLS = fits.CELLS | links.CELLS | questions.CELLS
RECOMMENDED = [
    x for x in CELLS if x in fits.RECOMMENDED | links.CELLS.keys() | questions.RECOMMENDED
]
MOST_ERRORS = 0.07  # of false alarms, and of intervals that miss


class Rate(NamedTuple):
    """A mean over the replicates."""

    value: float
    error: float  # its Monte Carlo standard error
    silent: float  # the part of it that came without a caution


def measure(kind, cell, replicates, most=0):
    """Each figure's `Rate`, or nothing if the design does not apply. Coverage is kept as misses.

    While an error rate is too near the limit to call, the replicates are doubled, up to `most`.
    """
    rows, rng = KINDS[kind], np.random.default_rng(zlib.crc32(f"{kind} {cell}".encode()))
    m, kept = ub.fit(*population(rows.population)).covariance, []
    # A cell draws its tables and tests them in turn, so it is the study's generator.
    options = {"generator": lambda n, rng: CELLS[cell](rows, rng), "estimator": _with_silent}
    options |= {"statistic": dict, "seed": rng, "keep_replicates": True}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        rates, unclear = {}, CELLS[cell](rows, np.random.default_rng(0)) is not None
        while unclear:
            kept.append(ub.simulate(m, rows.n, replicates, **options).statistics_replicates)
            for name in kept[0]:
                x, silent = np.concatenate([study[name] for study in kept]).T
                rates[name] = Rate(x.mean(), x.std() / len(x) ** 0.5, silent.mean())
            near = (abs(x.silent - MOST_ERRORS) < 2 * x.error for x in errors(rates).values())
            replicates, unclear = len(x), 2 * len(x) <= most and any(near)
    return rates


def _with_silent(shares, partition):
    """Each share of one replicate, and the same if it came without a caution."""
    for name, x in shares.items():
        x = 1 - x if name.startswith("coverage") else x
        yield name.replace("coverage", "misses"), [x, x * (1 - shares["cautioned"])]


def errors(rates):
    """The rates that should be at most `MOST_ERRORS`."""
    return {k: x for k, x in rates.items() if k.startswith(("false", "any false", "misses"))}
