"""The samples to analyse, with their covariates, groups and traits."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pandas import DataFrame, Series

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

    def take(self, rows: NDArray[np.intp]) -> "AnalysedRows":
        """A copy of these rows."""
        variables = self.covariates, self.groups, self.traits
        taken = (None if table is None else table.iloc[rows] for table in variables)
        return AnalysedRows(self.values[rows], [self.names[i] for i in rows], *taken)


def select_rows(data: MatchedData, args: Namespace) -> tuple[AnalysedRows, list[LeftOut]]:
    """The samples that have every covariate, and which are left out for their gaps."""
    if args.adjust is None and args.compare is None and args.traits is None:
        return AnalysedRows(data.values, data.samples), []
    if (table := data.sample_table) is None:
        raise ValueError(
            f"{args.data} says nothing of its samples, so --adjust, --compare and --traits need "
            "--samples FILE: a table with a row for each sample."
        )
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
        if chosen.columns.empty:
            raise ValueError(f"{table.source} has no column that varies, for --traits. Add one.")
    # The rows are matched already, and names beside the bare values would draw a warning.
    matched = (x if x is None else x.reset_index(drop=True) for x in (covariates, groups, chosen))
    rows, left_out = AnalysedRows(data.values, data.samples, *matched), []

    if covariates is not None and (gaps := covariates.isna().to_numpy()).any():
        holed = " or ".join(covariates.columns[gaps.any(axis=0)])
        if (incomplete := gaps.any(axis=1)).all():
            raise ValueError(f"Every sample has a gap in {holed}. Adjust for fewer columns.")
        names = [rows.names[i] for i in np.flatnonzero(incomplete)]
        left_out.append(LeftOut(names, "sample", f"for a gap in {holed}"))
        rows = rows.take(np.flatnonzero(~incomplete))
    if rows.groups is not None and len(alone := np.flatnonzero(rows.groups.isna())):
        reason = f"of the comparison alone, for a gap in {args.compare}"
        left_out.append(LeftOut([rows.names[i] for i in alone], "sample", reason))
    return rows, left_out


def _columns(words: list[str] | None, known: list[str]) -> list[str]:
    """The names after a flag, which may also be joined by commas."""
    lists = ([word] if word in known else word.split(",") for word in words or ())
    return list(dict.fromkeys(name.strip() for names in lists for name in names if name.strip()))
