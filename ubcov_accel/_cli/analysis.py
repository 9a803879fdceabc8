"""All that `ubcov fit` computes, and what the reader should know about it."""

from argparse import Namespace
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

import ubcov_accel as ub

from .._backend.errors import some
from . import communities
from .estimates import AnyFit, as_matrix, estimate, parameter_table
from .samples import Rows
from .tables.data import MatchedData

_MOST_SCORES = 1_000_000  # beyond this, they are written only for someone who asks about samples
_OPTIMISTIC = "from the same samples, so intervals and p-values are optimistic."


@dataclass
class Sentences:
    """How the data were taken, what a methods section should add, and what limits the results."""

    remarks: list[str] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass
class Analysis:
    """The results. Those that were not asked for, or that a matrix cannot give, are None."""

    rows: Rows  # those that were fitted
    fit: AnyFit
    parameters: ub.Table
    said: Sentences
    curve: ub.DetectionCurve | None = None
    membership: NDArray[Any] | None = None
    scores: NDArray[Any] | None = None
    comparison: ub.Comparison | None = None
    association: ub.Association | None = None


def analyse(data: MatchedData, rows: Rows, args: Namespace) -> Analysis:
    """Find the communities, fit them, and answer the questions about the samples."""
    said, correlation, curve = Sentences(), args.standardize, None
    if args.n is not None:
        matrix, correlation, remark = as_matrix(rows.values, data.features, args.standardize)
        rows = replace(rows, values=matrix)
        said.remarks.append(remark)
    if rows.covariates is not None:
        said.methods.append(f"The analysis was adjusted for {_listed(rows.covariates.columns)}.")
    if data.communities is None:
        detect_on, rows = _split(rows, args, said)
        partition, curve = communities.detect(detect_on, data.features, args)
        if not communities.assigned(partition):
            said.warnings.append("No communities were found: every feature is unassigned.")
        elif not args.split:
            remedy = " --split avoids that." * (args.n is None)
            said.warnings.append(f"The communities were detected {_OPTIMISTIC}{remedy}")
    else:
        partition = _given(data, rows, args, said)
    fit = estimate(rows, partition, args, correlation)
    analysis = Analysis(rows, fit, parameter_table(fit, args), said, curve)
    said.warnings += _on_fit(analysis)
    if args.n is None:
        _ask_of_samples(analysis, args)
    return analysis


def _listed(names: list[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _split(rows: Rows, args: Namespace, said: Sentences) -> tuple[Rows, Rows]:
    """The rows to detect on, and those to fit."""
    if not args.split:
        return rows, rows
    numbers = np.arange(len(rows.names))[:, None]
    halves = ub.split_rows(numbers, args.split, seed=args.seed)
    first, second = (rows.take(np.asarray(half, np.intp)[:, 0]) for half in halves)
    said.methods.append(
        f"The communities were detected from {len(first.names):,} of the samples, and fitted to "
        f"the other {len(second.names):,}."
    )
    return first, second


def _given(data: MatchedData, rows: Rows, args: Namespace, said: Sentences) -> ub.Partition:
    """The partition of the labels, with signs if they are asked for."""
    labels = data.communities or []
    partition = communities.labelled(data.features, labels, data.signs if args.signed else None)
    if args.signed and data.signs is None:
        said.methods.append("Each feature's sign in its community was estimated from the data.")
        said.warnings.append(f"The labels have no signs. They were found {_OPTIMISTIC}")
        signs = communities.find_signs(rows, partition, args)
        return communities.labelled(data.features, labels, signs)
    if not args.signed and data.signs is not None and min(data.signs) < 0:
        said.warnings.append("The signs in the labels file were not used. Pass --signed for that.")
    return partition


def _on_fit(analysis: Analysis) -> list[str]:
    """The library's cautions about the fit, with flags for their remedies."""
    fit, rows = analysis.fit, analysis.rows
    if isinstance(fit, ub.ThresholdedFit | ub.BorderedFit):
        if not fit.covariance.is_positive_definite():
            return [
                "The matrix is not positive definite. Raise --threshold, or use --estimator shrunk."
            ]
    elif isinstance(fit, ub.Fit) and fit.mean is not None:
        if factor := fit.error_factor(rows.values):
            return [
                "The intervals are too narrow for these data: where they differ, sandwich errors "
                f"are about {factor:.1f} times as large. Pass --robust --corrected."
            ]
        if fit.robust and len(found := fit.dominant_samples().columns["sample"]):
            names = [rows.names[i] for i in dict.fromkeys(found)]
            return [
                f"A single sample dominates {len(found):,} of the estimates. Check {some(names)}; "
                "--ignore leaves one out."
            ]
    return []


def _ask_of_samples(analysis: Analysis, args: Namespace) -> None:
    """Add the hubs, the scores, the comparison and the traits."""
    rows, part, said = analysis.rows, analysis.fit.partition, analysis.said
    # A refined fit answers in the data's units, but finds its structure in standard ones.
    standardize = args.standardize or args.estimator == "refined"
    options = {"standardize": standardize, "missing": args.missing, "covariates": rows.covariates}
    if K := len(communities.assigned(part)):
        analysis.membership, many_oppose = communities.membership(rows, part, args, standardize)
        if many_oppose:
            remedy = "Check the labels' signs." if args.signed else "--signed turns them round."
            said.warnings.append(
                f"{np.sum(analysis.membership * part.signs < 0):,} features oppose their "
                f"community, so their covariances cancel in its averages. {remedy}"
            )
        if K * len(rows.names) <= _MOST_SCORES or args.samples or args.parquet:
            analysis.scores = np.asarray(ub.scores(rows.values, part, **options))[:, :K]
        else:
            said.remarks.append("The scores are many, so only --parquet or --samples writes them.")
    if rows.groups is not None:
        analysis.comparison = ub.compare(rows.values, part, rows.groups, seed=args.seed, **options)
        if caution := analysis.comparison.summary().cautions.get("small group"):
            said.warnings.append(caution)
    if rows.traits is not None:
        analysis.association = ub.associate(
            rows.values, part, rows.traits, robust=args.robust, **options
        )
