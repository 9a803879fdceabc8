"""The rates of one method on one kind of rows, with and without a caution."""

import warnings
import zlib
from typing import NamedTuple

import numpy as np

from bench.error_rates import fits, links, questions
from bench.error_rates.rows import KINDS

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
    rng, results = np.random.default_rng(zlib.crc32(f"{kind} {cell}".encode())), []
    while True:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            while len(results) < replicates:
                if (result := CELLS[cell](KINDS[kind], rng)) is None:
                    return {}
                results.append(result)
        rates = _rates(results)
        unclear = (abs(x.silent - MOST_ERRORS) < 2 * x.error for x in errors(rates).values())
        if (replicates := 2 * replicates) > most or not any(unclear):
            return rates


def _rates(results):
    columns = {name: np.array([x[name] for x in results], float) for name in results[0]}
    rates = {}
    for name, values in columns.items():
        if name.startswith("coverage"):
            name, values = name.replace("coverage", "misses"), 1 - values
        silent = np.mean(values * (1 - columns["cautioned"]))
        rates[name] = Rate(values.mean(), values.std() / len(values) ** 0.5, silent)
    return rates


def errors(rates):
    """The rates that should be at most `MOST_ERRORS`."""
    return {k: x for k, x in rates.items() if k.startswith(("false", "any false", "misses"))}
