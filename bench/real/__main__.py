"""Measure the package on real tables, on held-out rows and beside its rivals."""

import argparse
import importlib
import pkgutil
import time

from bench.harness import print_hardware

from . import __path__ as package_path
from . import tables

HELPERS = {"__main__", "tables", "rivals"}
# Every other module of this package is a section, and has a `main()`.
SECTIONS = [
    module.name for module in pkgutil.iter_modules(package_path) if module.name not in HELPERS
]


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.real", description=__doc__)
    choices = f"any of {', '.join(SECTIONS)}; by default all"
    parser.add_argument("sections", nargs="*", default=SECTIONS, help=choices)
    chosen = parser.parse_args().sections
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section is called {unknown.pop()!r}. Choose {choices}.")
    if not tables.folder().is_dir():
        parser.error(
            f"{tables.folder()} is missing. Set UBCOV_DATA to the folder that holds real/."
        )
    print_hardware("scikit-learn")
    for name in chosen:
        print(f"## {name}\n", flush=True)
        start = time.process_time()
        importlib.import_module(f"bench.real.{name}").main()
        print(f"{name} took {time.process_time() - start:.0f} s of CPU time.\n")


if __name__ == "__main__":
    main()
