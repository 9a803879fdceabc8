"""The samples to analyse, with their covariates, groups, traits and clusters."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pandas import DataFrame, Series, concat

from .tables.data import MatchedData
from .tables.names import caseless
from .tables.reading_log import LeftOut


@dataclass(frozen=True)
class AnalysedRows:
    """The values, dense or sparse, and what is known of each row. With --n they are a matrix."""

    values: NDArray[Any]
    names: list[str]
    covariates: DataFrame | None = None
    groups: Series | None = None
    traits: DataFrame | None = None
    clusters: Series | None = None

    def take(self, rows: NDArray[np.intp]) -> "AnalysedRows":
        """A copy of these rows."""
        variables = self.covariates, self.groups, self.traits, self.clusters
        taken = (None if table is None else table.iloc[rows] for table in variables)
        return AnalysedRows(self.values[rows], [self.names[i] for i in rows], *taken)


def select_rows(data: MatchedData, args: Namespace) -> tuple[AnalysedRows, list[LeftOut]]:
    """The samples that have every covariate and a cluster, and which are left out for gaps."""
    clusters = _runs(args.clusters, len(data.samples))
    named = args.clusters if clusters is None else None
    if all(x is None for x in (args.adjust, args.compare, args.traits, named)):
        return AnalysedRows(data.values, data.samples, clusters=clusters), []
    if (table := data.sample_table) is None:
        raise ValueError(
            f"{args.data} says nothing of its samples, so --adjust, --compare, --traits and "
            "--clusters need --samples FILE: a table with a row for each sample."
        )
    clusters = clusters if named is None else table.groups(named)
    adjust, traits = (_columns(names, table.columns) for names in (args.adjust, args.traits))
    tested = {caseless(name) for name in (args.compare, *traits) if name}
    if both := [name for name in adjust if caseless(name) in tested]:
        raise ValueError(
            f"Adjusting for {both[0]!r} would remove what it is to be tested for. Leave it out of "
            "--adjust."
        )
    covariates = table.frame(adjust) if adjust else None
    groups = None if args.compare is None else table.groups(args.compare)
    chosen = None
    if args.traits is not None:
        chosen = table.frame(traits or None)
        if covariates is not None:
            chosen = chosen.drop(columns=covariates.columns, errors="ignore")
        if clusters is not None and not traits:
            chosen = chosen.drop(columns=[clusters.name], errors="ignore")
        if chosen.columns.empty:
            raise ValueError(f"{table.source} has no column that varies, for --traits. Add one.")
    # The rows are matched already, and names beside the bare values would draw a warning.
    variables = covariates, groups, chosen, clusters
    matched = (x if x is None else x.reset_index(drop=True) for x in variables)
    rows, left_out = AnalysedRows(data.values, data.samples, *matched), []

    needed = [x for x in (rows.covariates, rows.clusters) if x is not None]
    if needed and (gaps := concat(needed, axis=1).isna()).any(axis=None):
        holed = " or ".join(dict.fromkeys(gaps.columns[gaps.any()]))
        if (incomplete := gaps.any(axis=1)).all():
            raise ValueError(f"Every sample has a gap in {holed}. Adjust for fewer columns.")
        names = [rows.names[i] for i in np.flatnonzero(incomplete)]
        left_out.append(LeftOut(names, "sample", f"for a gap in {holed}"))
        rows = rows.take(np.flatnonzero(~incomplete))
    if rows.groups is not None and len(alone := np.flatnonzero(rows.groups.isna())):
        reason = f"of the comparison alone, for a gap in {args.compare}"
        left_out.append(LeftOut([rows.names[i] for i in alone], "sample", reason))
    return rows, left_out


def _runs(word: str | None, n: int) -> Series | None:
    """The run of each row, if --clusters gives a length and not a column."""
    if word is None or not word.isdecimal():
        return None
    if not int(word):
        raise ValueError("--clusters needs a column, or a run length of at least 1.")
    return Series(1 + np.arange(n) // min(int(word), n), name="run")


def _columns(words: list[str] | None, known: list[str]) -> list[str]:
    """The names after a flag, which may also be joined by commas."""
    lists = ([word] if word in known else word.split(",") for word in words or ())
    return list(dict.fromkeys(name.strip() for names in lists for name in names if name.strip()))
