"""The estimator that the flags choose, and its table."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

import ubcov_accel as ub

from .._backend.memory import require_memory
from .samples import Rows

AnyFit: TypeAlias = ub.Fit | ub.ShrunkFit | ub.ThresholdedFit | ub.BorderedFit | ub.RefinedFit
MAX_ROWS = 1_000_000  # of the table of parameters, so that a spreadsheet can hold it


def as_matrix(
    S: NDArray[Any], features: Sequence[str], standardize: bool
) -> tuple[NDArray[Any], bool, str]:
    """The matrix to fit with --n, whether it holds correlations, and a sentence that says so."""
    variances = S.diagonal().astype(float)
    if not (variances > 0).all():
        j = int(np.argmin(variances > 0))
        raise ValueError(
            f"The diagonal entry of {features[j]!r} is {variances[j]:g}. It must be the feature's "
            "variance, or 1 in a correlation matrix."
        )
    if (abs(variances - 1) <= 1e-4).all():
        return S, True, "The data were taken as a correlation matrix, because the diagonal is 1."
    taken = "The data were taken as a covariance matrix"
    if not standardize:
        return S, False, f"{taken}, because the diagonal is not 1."
    require_memory(8 * S.size, "The correlation matrix", "Fit without --standardize.")
    R = S / np.sqrt(variances)
    R /= np.sqrt(variances)[:, None]
    return R, True, f"{taken}, and converted to correlations."


def estimate(rows: Rows, partition: ub.Partition, args: Namespace, correlation: bool) -> AnyFit:
    """The fit."""
    X = rows.values
    if args.estimator == "bordered" and not 0 < partition.n_singletons < partition.n_communities:
        remedy = (
            "Name the label of the unassigned ones with --singleton, or choose another estimator."
            if args.labels
            else "Only one of the two was detected, so choose another estimator."
        )
        raise ValueError(
            f"--estimator bordered needs both communities and unassigned features. {remedy}"
        )
    if args.n is not None and args.estimator == "bordered":
        bordered = ub.fit_bordered_from_matrix(X, partition, args.n, threshold=args.threshold)
        return replace(bordered, standardize=correlation)
    if args.n is not None:
        from_matrix = ub.fit_correlation if correlation else ub.fit_covariance
        return from_matrix(X, partition, args.n, missing=args.missing)
    options: dict[str, Any] = {"standardize": correlation, "covariates": rows.covariates}
    options |= {} if args.threshold is None else {"threshold": args.threshold}
    match args.estimator:
        case "refined":
            return ub.fit_refined(X, partition, seed=args.seed, covariates=rows.covariates)
        case "bordered":
            return ub.fit_bordered(X, partition, **options)
        case "thresholded":
            return ub.fit_thresholded(X, partition, seed=args.seed, **options)
        case "shrunk":
            return ub.fit_shrunk(X, partition, **options)
    return ub.fit(X, partition, robust=args.robust, missing=args.missing, **options)


def parameter_table(fit: AnyFit, args: Namespace) -> ub.Table:
    """The table of parameters: whole if a spreadsheet can hold it, and else its useful part."""
    if isinstance(fit, ub.Fit):
        return fit.summary(args.level, fdr=args.fdr, corrected=args.corrected, max_rows=MAX_ROWS)
    return fit.summary(max_rows=MAX_ROWS)
