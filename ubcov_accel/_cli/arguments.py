"""The command line, and the options that exclude each other."""

import argparse
import math
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from .tables.flags import add_reading_flags, checked, count, reading_conflict

_QUESTIONS = "adjust", "compare", "traits", "clusters", "links"
_LINKS = 1_000_000  # as many rows as a spreadsheet holds
# The options that only some estimators take.
_TAKEN_BY = {
    "n": ("plain", "bordered"),
    "robust": ("plain",),
    "clusters": ("plain",),
    "level": ("plain",),
    "fdr": ("plain",),
    "corrected": ("plain",),
    "standardize": ("plain", "thresholded", "shrunk", "bordered"),
    "threshold": ("thresholded", "bordered"),
}
_CONFLICTS = {
    ("n", "robust"): "sandwich errors need the samples themselves",
    ("n", "split"): "a matrix has no rows to split",
    **{("n", name): "a matrix has no samples" for name in ("samples", *_QUESTIONS)},
    ("labels", "communities"): "the labels give the communities",
    ("labels", "split"): "with labels, no rows are needed to detect communities",
}
_FRACTION = checked(float, lambda value: 0 < value < 1, "a fraction between 0 and 1")
_LEVEL = checked(float, lambda value: 0 <= value < math.inf, "a number of at least 0")


def _add_fit_options(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument
    add(
        "data",
        metavar="DATA",
        help="samples in rows, under a header of feature names: CSV, Excel, Parquet, h5ad, rds, "
        "Matrix Market and others. FILE:NAME picks a sheet or a variable",
    )
    add("--labels", help="a table with the columns feature and community (default: detect them)")
    add("--out", metavar="DIR", type=Path, required=True, help="the folder for the results")
    add("--force", action="store_true", help="replace the results that are in DIR")
    add("--parquet", action="store_true", help="write the tables of numbers as Parquet, not CSV")

    add = fit.add_argument_group("the fit").add_argument
    add("--n", type=count(2), help="DATA is a covariance or correlation matrix of N samples")
    add("--standardize", action="store_true", help="fit correlations instead of covariances")
    add("--robust", action="store_true", help="standard errors that do not assume normal data")
    add("--corrected", action="store_true", help="intervals and tests that hold in small samples")
    add(
        "--signed",
        action="store_true",
        help="let a feature count with the opposite sign: by the labels' column sign, or as found",
    )
    add(
        "--missing",
        choices=["raise", "pairwise", "impute"],
        help="refuse missing values (default), skip them, or with --estimator refined fill them in",
    )
    add(
        "--estimator",
        choices=["plain", "thresholded", "shrunk", "bordered", "refined"],
        default="plain",
        help="plain (default) has intervals; thresholded and shrunk suit more communities than "
        "samples; bordered thresholds the covariances of unassigned features; refined predicts "
        "real data best",
    )
    add("--threshold", type=_LEVEL, help="for bordered, and thresholded (default: resample)")
    add("--level", type=_FRACTION, help="of the intervals (default: 0.95)")
    add("--fdr", type=_FRACTION, help="add q-values, and sign the links at this rate")
    add(
        "--links",
        metavar="N",
        type=count(1),
        nargs="?",
        const=_LINKS,
        help="test every pair of communities, and write the N strongest links (a million if not "
        "given) as an edge table. --compare then lists the links that differ between two groups",
    )
    add("--seed", type=count(0), default=0, help="for detection and resampling (default: 0)")

    add = fit.add_argument_group("the samples").add_argument
    add("--samples", metavar="FILE", help="a table with a row for each sample, matched by name")
    add("--adjust", metavar="COLUMN", nargs="+", action="extend", help="covariates, such as age")
    add("--compare", metavar="COLUMN", help="test whether these groups differ in their parameters")
    add(
        "--traits",
        metavar="COLUMN",
        nargs="*",
        action="extend",
        help="relate each community's score to these columns (to all, if none is named)",
    )
    add(
        "--clusters",
        metavar="COLUMN",
        help="errors and tests allow for dependence among the samples that share this value, such "
        "as a donor. A number instead cuts a time series into runs of that length",
    )

    add = fit.add_argument_group("without --labels").add_argument
    add("--communities", metavar="K", type=count(1), help="how many to detect (default: choose)")
    add(
        "--split",
        metavar="FRACTION",
        type=_FRACTION,
        nargs="?",
        const=0.5,
        help="detect on this share of the samples (0.5 if not given) and fit on the others, so "
        "that the intervals are not optimistic",
    )
    add_reading_flags(fit)


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """The options. A mistake in them ends the program with status 2."""
    parser = argparse.ArgumentParser(
        prog="ubcov", description="Estimate covariance matrices with uniform blocks."
    )
    parser.add_argument("--version", action="version", version=f"ubcov {version('ubcov-accel')}")
    commands = parser.add_subparsers(dest="command", required=True)
    about = "fit real measurements, then time a fit of a million features"
    commands.add_parser("demo", help=about, description=about.capitalize() + ".")
    fit = commands.add_parser(
        "fit",
        help="fit a table, and write the estimates, the communities and a report",
        usage="%(prog)s DATA [--labels LABELS] --out DIR [options]",
        description="DIR gets report.html, the tables as CSV, fit.npz and figure.png.",
        allow_abbrev=False,
    )
    _add_fit_options(fit)
    args = parser.parse_args(arguments)
    if args.command == "fit" and (problem := _conflict(args)):
        fit.error(problem)
    return args


def _conflict(args: argparse.Namespace) -> str | None:
    given = {name for name, value in vars(args).items() if value is not None and value is not False}
    needed = {"pairwise": "plain", "impute": "refined"}.get(args.missing, args.estimator)
    if args.estimator != needed:
        return f"--missing {args.missing} works only with --estimator {needed}"
    if given & {"compare", "traits"}:  # these have intervals, whatever the estimator
        given -= {"level", "clusters"}
    if "links" in given:
        given -= {"level", "clusters", "fdr"}

    def flag(name: str) -> str:
        return "--" + name.replace("_", "-")

    for name, estimators in _TAKEN_BY.items():
        if name in given and args.estimator not in estimators:
            if args.estimator == "refined" and name == "standardize":
                return "--estimator refined scales each feature itself, so leave out --standardize"
            return f"{flag(name)} works only with --estimator {' or '.join(estimators)}"
    if args.estimator == "bordered" and args.threshold is None:
        return "--estimator bordered needs --threshold, in the units of the covariances"
    for (first, second), reason in _CONFLICTS.items():
        if {first, second} <= given:
            return f"{flag(second)} does not go with {flag(first)}: {reason}"
    return reading_conflict(args)
