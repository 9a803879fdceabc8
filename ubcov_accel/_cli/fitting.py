"""`ubcov fit`: read, find the communities, fit, write."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

import ubcov_accel as ub

from .._backend.memory import require_memory
from .errors import worded
from .folder import staged
from .results import FILES, AnyFit, write_results
from .tables.data import Data, read_data
from .tables.files import locate
from .tables.flags import Options
from .tables.labels import UNASSIGNED

MAX_ROWS = 1_000_000  # of the table of parameters, so that a spreadsheet can hold it
_OPTIMISTIC = (
    "The communities were detected from the same samples, so intervals and p-values are optimistic."
)


def run_fit(args: Namespace, note: Callable[[str], None]) -> str:
    """Write the results, and return the text to print."""
    args.missing = args.missing or "raise"
    options = Options.from_arguments(args, note)
    inputs = [locate(argument)[0] for argument in (args.data, args.labels) if argument]
    with staged(args.out, FILES, inputs, args.force) as folder:
        data = read_data(args.data, args.labels, options)
        with worded(args, data.features):
            result, values, summary = _analyse(data, args)
        write_results(folder, result, values, summary)
    return f"{summary}\nWrote {', '.join(FILES)} to {args.out}"


def _analyse(data: Data, args: Namespace) -> tuple[AnyFit, NDArray[Any], ub.Summary]:
    """The fit, the values that it is of, and its table."""
    values, correlation = data.values, args.standardize
    notes: list[str] = []
    if args.n is not None:
        values, correlation = _matrix(data, args, notes)
    if data.communities is None:
        partition, values = _detect(values, data.features, args, notes)
    else:
        labels = dict(zip(data.features, data.communities, strict=True))
        alone = UNASSIGNED if UNASSIGNED in labels.values() else None
        partition = ub.Partition.from_labels(labels, singleton=alone)
    result = _estimate(values, partition, args, correlation)
    if isinstance(result, ub.Fit):
        summary = result.summary(args.level or 0.95, fdr=args.fdr, max_rows=MAX_ROWS)
    else:
        summary = result.summary(max_rows=MAX_ROWS)
    if result.partition.detected and isinstance(result, ub.Fit):
        del summary.notes[-1]
    summary.notes += notes
    return result, values, summary


def _matrix(data: Data, args: Namespace, notes: list[str]) -> tuple[NDArray[Any], bool]:
    """The matrix to fit, and whether it holds correlations."""
    S, variances = data.values, np.diagonal(data.values).astype(float)
    if not (variances > 0).all():
        j = int(np.argmin(variances > 0))
        raise ValueError(
            f"The diagonal entry of {data.features[j]!r} is {variances[j]:g}. It must "
            "be the feature's variance, or 1 in a correlation matrix."
        )
    if (abs(variances - 1) <= 1e-4).all():
        notes.append("The data were taken as a correlation matrix, because the diagonal is 1.")
        return S, True
    if not args.standardize:
        notes.append("The data were taken as a covariance matrix, because the diagonal is not 1.")
        return S, False
    notes.append("The data were taken as a covariance matrix, and converted to correlations.")
    require_memory(8 * S.size, "The correlation matrix", "Fit without --standardize.")
    R = S / np.sqrt(variances)
    R /= np.sqrt(variances)[:, None]
    return R, True


def _detect(
    values: NDArray[Any], features: list[str], args: Namespace, notes: list[str]
) -> tuple[ub.Partition, NDArray[Any]]:
    """The communities, and the values that are left to fit."""
    if args.n is not None:
        found = ub.detect_from_matrix(values, args.n, args.communities, seed=args.seed)
        advice = _OPTIMISTIC
    else:
        rows, advice = values, f"{_OPTIMISTIC} --split avoids that."
        if args.split:
            rows, values = ub.split_rows(values, args.split, seed=args.seed)
            advice = (
                f"The communities were detected from {len(rows):,} of the samples, and fitted to "
                f"the other {len(values):,}."
            )
        found = ub.detect(rows, args.communities, missing=args.missing, seed=args.seed)
    named = found.n_communities - found.n_singletons
    notes.append(advice if named else "No communities were found: every feature is unassigned.")
    return found.rename(range(1, named + 1), features), values


def _estimate(
    values: NDArray[Any], partition: ub.Partition, args: Namespace, correlation: bool
) -> AnyFit:
    level = {} if args.threshold is None else {"threshold": args.threshold}
    if args.estimator == "bordered":
        if not 0 < partition.n_singletons < partition.n_communities:
            raise ValueError(
                "--estimator bordered needs both communities and unassigned features. Name the "
                "label of the unassigned ones with --singleton, or choose another estimator."
            )
        if args.n is None:
            return ub.fit_bordered(values, partition, standardize=correlation, **level)
        bordered = ub.fit_bordered_from_matrix(values, partition, args.n, **level)
        return replace(bordered, standardize=correlation)
    if args.n is not None:
        from_matrix = ub.fit_correlation if correlation else ub.fit_covariance
        return from_matrix(values, partition, args.n, missing=args.missing)
    if args.estimator == "thresholded":
        return ub.fit_thresholded(
            values, partition, standardize=correlation, seed=args.seed, **level
        )
    if args.estimator == "shrunk":
        return ub.fit_shrunk(values, partition, standardize=correlation)
    return ub.fit(
        values, partition, standardize=correlation, robust=args.robust, missing=args.missing
    )
