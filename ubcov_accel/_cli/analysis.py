"""All that `ubcov fit` computes, and what the reader should know about it."""

from argparse import Namespace
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import ubcov_accel as ub

from . import communities
from .errors import with_flags
from .estimates import Estimates, as_matrix, estimate
from .samples import AnalysedRows
from .tables.data import MatchedData

# More scores than this are written only with --samples or --parquet.
_MOST_SCORES = 1_000_000
_OPTIMISTIC = "from the same samples, so intervals and p-values are optimistic."
_SAID_ELSEWHERE = "detected", "unchecked", "left out"  # cautions that the command words itself


@dataclass
class Commentary:
    """How the data were taken, what a methods section should add, and what limits the results."""

    remarks: list[str] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass
class Analysis:
    """The results. Those that were not asked for, or that a matrix cannot give, are None."""

    rows: AnalysedRows  # those that were fitted
    estimates: Estimates
    said: Commentary
    curve: ub.DetectionCurve | None = None
    membership: NDArray[Any] | None = None
    scores: NDArray[Any] | None = None
    comparison: ub.Comparison | None = None
    association: ub.Association | None = None
    links: ub.Links | None = None
    differences: ub.Links | None = None

    @property
    def tests(self) -> list[ub.Links | ub.Comparison | ub.Association]:
        """The answers to the questions that were asked."""
        results = self.links, self.differences, self.comparison, self.association
        return [x for x in results if x is not None]


def analyse(data: MatchedData, rows: AnalysedRows, args: Namespace) -> Analysis:
    """Find the communities, fit them, and answer the questions about the samples."""
    said, correlation, curve = Commentary(), args.standardize, None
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
    analysis = Analysis(rows, estimate(rows, partition, args, correlation), said, curve)
    if args.n is None:
        _ask_of_samples(analysis, args)
    said.warnings += _cautions(analysis)
    return analysis


def _cautions(analysis: Analysis) -> list[str]:
    """The results' cautions, one of each kind, with flags for the remedies."""
    cautions = analysis.estimates.cautions.copy()
    for result in analysis.tests:
        for kind, text in result.summary().cautions.items():
            cautions.setdefault(kind, text)
    return [with_flags(text) for kind, text in cautions.items() if kind not in _SAID_ELSEWHERE]


def _listed(names: list[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _split(
    rows: AnalysedRows, args: Namespace, said: Commentary
) -> tuple[AnalysedRows, AnalysedRows]:
    """The rows to detect on, and those to fit."""
    if not args.split:
        return rows, rows
    # The rows of a cluster stay together, or the fitted half would not be new to the detection.
    units = np.arange(len(rows.names)) if rows.clusters is None else rows.clusters.factorize()[0]
    halves = ub.split_rows(np.arange(units.max() + 1)[:, None], args.split, seed=args.seed)
    first, second = (rows.take(np.flatnonzero(np.isin(units, np.asarray(half)))) for half in halves)
    said.methods.append(
        f"The communities were detected from {len(first.names):,} of the samples, and fitted to "
        f"the other {len(second.names):,}."
    )
    return first, second


def _given(
    data: MatchedData, rows: AnalysedRows, args: Namespace, said: Commentary
) -> ub.Partition:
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


def _ask_of_samples(analysis: Analysis, args: Namespace) -> None:
    """Add the hubs, the scores, the links, the comparison and the traits."""
    rows, part, said = analysis.rows, analysis.estimates.fit.partition, analysis.said
    standardize = analysis.estimates.in_standard_units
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
    options["clusters"] = rows.clusters
    if args.links:
        found = partial(
            ub.links, rows.values, part, args.fdr or 0.05, top=args.links, level=args.level
        )
        analysis.links = found(**options)
        if rows.groups is not None:
            analysis.differences = found(groups=rows.groups, **options)
    elif rows.groups is not None:
        analysis.comparison = ub.compare(rows.values, part, rows.groups, seed=args.seed, **options)
    if rows.traits is not None:
        analysis.association = ub.associate(
            rows.values, part, rows.traits, robust=args.robust, **options
        )
