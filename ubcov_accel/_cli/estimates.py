"""The estimator that the flags choose, and its table."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

import ubcov_accel as ub

from .._backend.errors import some
from .._backend.memory import require_memory
from .samples import AnalysedRows

AnyFit: TypeAlias = ub.Fit | ub.ShrunkFit | ub.ThresholdedFit | ub.BorderedFit | ub.RefinedFit
MAX_ROWS = 1_000_000  # of the table of parameters, so that a spreadsheet can hold it
_INDEFINITE = "The matrix is not positive definite. Raise --threshold, or use --estimator shrunk."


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


@dataclass
class Estimates:
    """A fit, its table, and what else its estimator has to say."""

    fit: AnyFit
    parameters: ub.Table  # whole if a spreadsheet can hold it, and else its useful part
    in_standard_units: bool  # whether the scores, hubs and tests are of standardised features
    loadings: dict[str, NDArray[Any]] = field(default_factory=dict)
    cautions: dict[str, str] = field(default_factory=dict)


def estimate(
    rows: AnalysedRows, partition: ub.Partition, args: Namespace, correlation: bool
) -> Estimates:
    """Run the estimator. This is the one place where the command tells estimators apart."""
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
    options: dict[str, Any] = {"standardize": correlation, "covariates": rows.covariates}
    options |= {} if args.threshold is None else {"threshold": args.threshold}
    fit: AnyFit
    match args.estimator:
        case "refined":
            missing: Any = "impute" if args.impute else "raise"
            fit = ub.fit_refined(X, partition, args.seed, rows.covariates, missing)
            each = {"loading": fit.loadings, "variance": fit.covariance.diagonal()}
            loadings = {name: np.asarray(values) for name, values in each.items()}
            return Estimates(fit, fit.summary(max_rows=MAX_ROWS), True, loadings)
        case "bordered" if args.n is not None:
            fit = ub.fit_bordered_from_matrix(X, partition, args.n, threshold=args.threshold)
            fit = replace(fit, standardize=correlation)
        case "bordered":
            fit = ub.fit_bordered(X, partition, **options)
        case "thresholded":
            fit = ub.fit_thresholded(X, partition, seed=args.seed, **options)
        case "shrunk":
            fit = ub.fit_shrunk(X, partition, **options)
        case _:
            if args.n is None:
                options |= {"missing": args.missing, "clusters": rows.clusters}
                fit = ub.fit(X, partition, robust=args.robust, **options)
            else:
                from_matrix = ub.fit_correlation if correlation else ub.fit_covariance
                fit = from_matrix(X, partition, args.n, missing=args.missing)
            tests = fit.summary(
                args.level, fdr=args.fdr, corrected=args.corrected, max_rows=MAX_ROWS
            )
            return Estimates(fit, tests, correlation, cautions=_on_errors(fit, tests, rows))
    table = fit.summary(max_rows=MAX_ROWS)
    cautions = {"indefinite": _INDEFINITE} if "indefinite" in table.cautions else {}
    return Estimates(fit, table, correlation, cautions=cautions)


def _on_errors(fit: ub.Fit, tests: ub.Table, rows: AnalysedRows) -> dict[str, str]:
    """What the rows say of the standard errors."""
    cautions = tests.cautions.copy()
    if "dominated" in cautions:
        cautions.pop("rare values", None)  # The samples that are named here are the cause.
        found = fit.dominant_samples().columns["sample"]
        names = [rows.names[i] for i in dict.fromkeys(found)]
        cautions["dominated"] = (
            f"A single sample dominates {len(found):,} of the estimates. Check {some(names)}; "
            "--ignore leaves one out."
        )
    if fit.mean is not None and not fit.robust and fit.df > 1:
        if factor := fit.error_factor(rows.values):
            cautions["too narrow"] = (
                "The intervals are too narrow for these data: where they differ, sandwich errors "
                f"are about {factor:.1f} times as large. Pass --robust --corrected."
            )
        # Only a robust fit keeps the rows that show whether neighbours are correlated.
        robust = ub.fit(rows.values, fit.partition, robust=True, covariates=rows.covariates)
        if dependent := robust.summary(links=[]).cautions.get("dependent"):
            cautions["dependent"] = dependent
    return cautions
