"""The one screen that `ubcov fit` prints: what was read, the findings and the warnings."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

import ubcov_accel as ub

from .analysis import Analysis
from .communities import assigned
from .results import hub_order

HEIGHT, WIDTH = 24, 100
_BESIDE_TESTS = 3  # communities, at most, when there are tests to show
_WHOLE_TABLE = 14  # the parameters of up to four communities are always printed


def screen(
    analysis: Analysis,
    check: ub.Diagnostics | None,
    level: float,
    head: Sequence[str],
    foot: Sequence[str],
    printed: Iterable[str],
) -> str:
    """The text. Its tables are cut to the lines that are left, counting those already `printed`."""
    said, parameters = analysis.said, analysis.estimates.parameters
    cautions = parameters.cautions.values()
    notes = [note for note in parameters.notes if note not in cautions]
    notes += [*said.remarks, *said.methods]
    if check is not None:
        notes.append(
            f"The blocks explain {float(check.explained):.0%} of the variation among pairs of "
            f"features ({float(check.explained_if_uniform):.0%} if they were uniform)."
        )
    foot = [*(f"Warning: {warning}" for warning in said.warnings), *foot]
    tests = [x.summary() if isinstance(x, ub.Links) else x.summary(level) for x in analysis.tests]
    for rows in range(HEIGHT, 0, -1):
        short = rows if tests else max(rows, _WHOLE_TABLE)
        if len(parameters.columns["estimate"]) <= short:
            estimates = _lines(parameters, slice(None), list(parameters.columns))
        else:
            count = min(rows, _BESIDE_TESTS) if tests else rows
            estimates = [parameters.title, *_largest(analysis, count)]
        lines = [*head, *estimates, " ".join(notes)]
        lines += [line for table in tests for line in _strongest(table, rows)] + foot
        if sum(1 + len(line) // WIDTH for line in [*printed, *lines]) <= HEIGHT:
            break
    return "\n".join(lines)


def _lines(table: ub.Table, rows: slice | NDArray[np.intp], names: Iterable[str]) -> list[str]:
    """The title, and these rows and columns as the library prints them."""
    columns = {name: table.columns[name][rows] for name in names}
    # The tests of a are left blank, because a variance of 0 is not a useful hypothesis.
    if "sign" in columns:
        for name in columns.keys() & {"p_value", "q_value"}:
            columns[name] = np.where(columns["parameter"] == "a", np.nan, columns[name])
        columns["sign"] = np.where(columns["parameter"] == "a", "", columns["sign"])
    return str(ub.Table(table.title, columns)).splitlines()


def _strongest(table: ub.Table, count: int) -> list[str]:
    """The tests with the smallest p-values."""
    *_, adjusted = table.columns
    rows = np.lexsort((table.columns["p_value"], table.columns[adjusted]))[:count]
    if not len(rows):
        return [table.title]
    hidden = {"stderr", "p_value", "reference_estimate", "reference_correlation"}
    if "slope" in table.columns:
        hidden |= {"slope", "lower", "upper"}
    elif len(set(table.columns.get("group", ()))) == 1:
        hidden |= {"group", "reference"}
        pair = (table.columns[name][0] for name in ("group", "reference"))
        table = ub.Table(
            "{}. Differences are {} less {}.".format(table.title, *pair), table.columns
        )
    return _lines(table, rows, [name for name in table.columns if name not in hidden])


def _largest(analysis: Analysis, count: int) -> list[str]:
    """The largest communities, with their hubs."""
    part, given = analysis.estimates.fit.partition, analysis.estimates.parameters.columns
    if not (names := assigned(part)):
        return []
    largest = np.argsort(-part.sizes[: len(names)], kind="stable")[:count]
    columns = {"community": np.array(names, object)[largest], "features": part.sizes[largest]}
    is_own = (given["parameter"] == "b") & (given["community_1"] == given["community_2"])
    if is_own.any():
        for name in filter(given.__contains__, ("estimate", "lower", "upper")):
            columns["b_within" if name == "estimate" else name] = given[name][is_own][largest]
    if analysis.membership is not None and part.features:
        order = hub_order(part, analysis.membership)
        hubs = (order[part.codes[order] == k][:3] for k in largest)
        columns["hubs"] = np.array([", ".join(str(part.features[j]) for j in x) for x in hubs])
    _, header, *lines = str(ub.Table("communities", columns)).splitlines()
    return [header + f"  (the {count} largest of {len(names):,})" * (count < len(names)), *lines]
