"""A figure of a simulation grid, against the factors of its design."""

import math
from typing import Any

import numpy as np

from ..._backend.checks import check_choice, check_flag, check_type, import_extra
from ..._backend.errors import InputError, some
from ..._results.table import Table
from ..._simulation.grid import FACTORS
from .axes import label, new_axes

_MOST_PANELS, _COLUMNS = 36, 4


def plot_grid(
    table: Table,
    figure: str,
    x: str = "n",
    *,
    entry: str | None = None,
    difference: bool = False,
    axes: Any = None,
) -> Any:
    """One figure of `simulate_grid` against the factor `x`, with bars of two Monte Carlo errors.

    The estimators get a line each, or else the levels of the next factor that varies. Every
    combination of the other factors gets a panel. It returns a vector of the panels' Axes.

    Parameters
    ----------
    table : the result of `simulate_grid`
    figure : str
        A name in its column figure, such as "frobenius".
    x : {"n", "truth", "generator", "estimator"}
    entry : str, optional
        A name in its column entry, such as "b[0, 1]", if the figure has several.
    difference : bool
        Draw the paired differences from the first estimator.
    axes : matplotlib Axes, one for each panel, optional

    Examples
    --------
    >>> truths = {b: ub.UBMatrix([1.0], [[b]], [0, 0]) for b in (1.0, 2.0)}
    >>> axes = ub.plot_grid(ub.simulate_grid(truths, [10, 40]), "coverage", entry="b[0, 0]")
    >>> axes[0].get_ylabel()
    'coverage of b[0, 0]'
    """
    check_type(table, "table", Table, "the result of simulate_grid")
    check_choice(x, "x", FACTORS)
    rows = _rows(table, figure, entry, check_flag(difference, "difference"))
    levels = {name: list(dict.fromkeys(row[name] for row in rows)) for name in FACTORS}
    varying = [name for name in FACTORS[::-1] if name != x and len(levels[name]) > 1]
    line, panel = varying[:1], varying[:0:-1]
    panels = _grouped(rows, panel)
    if len(panels) > _MOST_PANELS:
        raise InputError(f"The plot would have {len(panels)} panels.", "Choose another x.")
    numeric = all(isinstance(level, int | float) for level in levels[x])
    if axes is None:
        axes = _new_panels(len(panels))
    axes = np.ravel(new_axes(axes, (0, 0), len(panels)))
    for ax, (key, shown) in zip(axes, panels.items(), strict=True):
        for j, name in enumerate(lines := _grouped(rows, line)):
            points = _grouped(shown, line).get(name, [])
            # Names have no order, so their points stand side by side and are not joined.
            shift = 0.4 * (j - (len(lines) - 1) / 2) / len(lines)
            at = [row[x] if numeric else levels[x].index(row[x]) + shift for row in points]
            ordered = sorted((a, row["y"], row["error"]) for a, row in zip(at, points, strict=True))
            at, y, error = np.reshape(ordered, (-1, 3)).T
            ax.errorbar(at, y, 2 * error, fmt="o-" if numeric else "o", ms=4, label=_text(name))
        if not numeric:
            label(ax.xaxis, range(len(levels[x])), levels[x])
        ax.set_title(", ".join(f"{a}: {_text([b])}" for a, b in zip(panel, key, strict=True)))
        ax.set_xlabel(x)
    what = f"{figure} of {rows[0]['entry']}" if rows[0]["entry"] else figure
    for ax in axes[::_COLUMNS]:
        ax.set_ylabel(f"difference in {what}" if difference else what, parse_math=False)
    if line:
        axes[0].legend(title=line[0], frameon=False, fontsize="small")
    return axes


def _new_panels(count: int) -> list[Any]:
    across, down = min(count, _COLUMNS), math.ceil(count / _COLUMNS)
    size = 1.4 + 3.4 * across, 0.4 + 3 * down
    page = import_extra("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    first = page.add_subplot(down, across, 1)
    return [first, *(page.add_subplot(down, across, i + 1, sharey=first) for i in range(1, count))]


def _rows(table: Table, figure: str, entry: str | None, difference: bool) -> list[dict[str, Any]]:
    """The factors, the entry, "y" and "error" of each point."""
    columns = table.columns
    if not {*FACTORS, "figure"} <= columns.keys():
        raise InputError("This table is no result of simulate_grid.", "Pass one that is.")
    check_choice(figure, "figure", list(dict.fromkeys(columns["figure"].tolist())))
    chosen = columns["figure"] == figure
    entries = list(dict.fromkeys(columns["entry"][chosen].tolist()))
    if (entry is None and len(entries) > 1) or (entry is not None and str(entry) not in entries):
        raise InputError(f"{figure} has the entries {some(entries)}.", "Name one with entry=.")
    chosen &= columns["entry"] == (entries[0] if entry is None else str(entry))
    y, error = ("difference", "difference_mc_error") if difference else ("value", "mc_error")
    if y not in columns or not (chosen := chosen & ~np.isnan(columns[y])).any():
        raise InputError(f"The table has no {y} for {figure}.", "Choose another figure.")
    names = {name: name for name in (*FACTORS, "entry")} | {"y": y, "error": error}
    values = zip(*(columns[name][chosen].tolist() for name in names.values()), strict=True)
    return [dict(zip(names, row, strict=True)) for row in values]


def _grouped(rows: list[dict[str, Any]], by: list[str]) -> dict[Any, list[dict[str, Any]]]:
    groups: dict[Any, list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in by), []).append(row)
    return groups


def _text(names: Any) -> str:
    """Names for matplotlib, which reads text between dollar signs as a formula."""
    return ", ".join(map(str, names)).replace("$", r"\$")
