"""Measure every test and interval on every kind of rows, under the null and with an effect."""

import argparse
import itertools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

from bench.error_rates.measure import CELLS, MOST_ERRORS, RECOMMENDED, errors, measure
from bench.error_rates.rows import KINDS
from bench.harness import print_hardware, print_table

REPLICATES, MOST_REPLICATES = 250, 4000
# The summary's columns: the start of their cells' names, and whether they are a fit's links.
COLUMNS = {
    "links": (("fit", "links"), True),
    "a, own b": ("fit", False),
    "`compare`": ("compare", False),
    "`links(groups=)`": ("links", False),
    "`associate`": ("associate", False),
    "`mean_tests`": ("mean_tests", False),
}


def text(rate, coverage=False):
    """A percentage. Beyond the limit it is marked † if it came with a caution, and else with !."""
    mark = "!" if rate.silent > MOST_ERRORS else "†" * int(rate.value > MOST_ERRORS)
    return f"{100 * (1 - rate.value if coverage else rate.value):.1f}{mark}"


def print_cell(cell, by_kind):
    names = list(next(iter(by_kind.values())))
    rows = (
        [kind, *(text(x) if k in errors(rates) else f"{x.value:.0%}" for k, x in rates.items())]
        for kind, rates in by_kind.items()
    )
    print_table([cell, *names], rows)


def worst(results, kind, start, links):
    """The recommended cells' worst false alarms, tables with a false finding, and coverage."""
    found = [
        (name, rate)
        for cell in RECOMMENDED
        if cell.startswith(start)
        for name, rate in errors(results[cell].get(kind, {})).items()
        if ("link" in name) == links
    ]
    parts = []
    for figure in "false", "any", "misses":
        if rates := [rate for name, rate in found if name.startswith(figure)]:
            rate = max(rates, key=lambda x: (x.silent > MOST_ERRORS, x.value))
            parts.append(text(rate, coverage=figure == "misses"))
    return " / ".join(parts)


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.error_rates", description=__doc__)
    parser.add_argument("start", nargs="?", default="", help="only the cells whose names start so")
    cells = [cell for cell in CELLS if cell.startswith(parser.parse_args().start)]
    print_hardware("scikit-learn")
    results = {}
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, of which each core has one
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        jobs = {}
        for cell, kind in itertools.product(cells, KINDS):
            most = MOST_REPLICATES * (cell in RECOMMENDED or "weighted, corrected" in cell)
            jobs[cell, kind] = pool.submit(measure, kind, cell, REPLICATES, most)
        for cell in cells:
            results[cell] = {kind: x for kind in KINDS if (x := jobs[cell, kind].result())}
            print_cell(cell, results[cell])
    if results.keys() == CELLS.keys():
        rows = ([kind, *(worst(results, kind, *x) for x in COLUMNS.values())] for kind in KINDS)
        print_table(["rows", *COLUMNS], rows)


if __name__ == "__main__":
    main()
