"""The report's sections on the data and on each result. Each is a list of parts."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._detection.detection_curve import DetectionCurve
from ..._estimators.fitted import Fitted
from ..._inference.association import Association
from ..._inference.comparison import Comparison
from ..._inference.diagnostics import Diagnostics
from ..._inference.links import Links
from ..._inputs.opening import Data
from ..._results.table import Table, name_column
from ..plots.axes import LABELLED
from ..plots.detection import plot_detection
from ..plots.findings import plot_differences, plot_traits
from ..plots.fits import plot_blocks, plot_spread
from ..plots.heatmaps import plot_heatmaps
from ..plots.network import plot_links
from . import prose
from .parts import Folded, Part, picture, table

_LISTED = 2000  # names of what was left out for one reason
_BOXES = 12  # with more communities than this, the box plots fill more than a screen


class Contribution(NamedTuple):
    """What a result adds to the page: parts under a heading, main findings, and its methods."""

    heading: str
    parts: list[Part]
    findings: Sequence[str] = ()
    methods: Sequence[str] = ()


def _remarks(summary: Table) -> list[str]:
    """A table's notes, but for its cautions, which stand at the top of the page."""
    return [note for note in summary.notes if note not in summary.cautions.values()]


def on_data(read: Sequence[str], left_out: Mapping[str, Sequence[Hashable]]) -> list[Part]:
    """What was read, and what was left out."""
    parts: list[Part] = [*read]
    for reason, names in left_out.items():
        rest = f" and {len(names) - _LISTED:,} more" * (len(names) > _LISTED)
        listed = ", ".join(map(str, names[:_LISTED])) + rest
        parts.append(f"{reason}: {listed}." if len(names) <= 30 else Folded(reason, listed))
    return parts


def on_heat_maps(fit: Fitted, data: Data) -> list[Part]:
    """The sample matrix beside the fitted one."""
    caption = "The features are in the order of their communities. Red is positive, blue negative."
    draw = functools.partial(plot_heatmaps, fit, data)
    return [picture("The sample matrix and its fit", caption, (12, 6), draw, panels=2)]


def _on_curve(curve: DetectionCurve, level: float) -> Contribution:
    """Why there are this many communities."""
    if not len(curve.columns["communities"]):
        return Contribution("Communities", [])
    caption = "It was chosen by the fit to held-out samples, and by stability."
    draw = functools.partial(plot_detection, curve)
    return Contribution(
        "Communities", [picture("The number of communities", caption, (6.4, 3.6), draw)]
    )


def on_estimates(
    fit: Fitted, summary: Table, level: float, fdr: float | None, corrected: bool
) -> list[Part]:
    """The table of estimates. If it is long, those of the assigned communities come first."""
    part, columns, parts = fit.partition, dict(summary.columns), list[Part]()
    is_a = columns["parameter"] == "a"
    if is_a.any():
        parts.append(
            f"b is the {fit._scale_name} of two features, within one community or between two. "
            f"a is the {'share of' if fit.standardize else 'part of'} a feature's variance that it "
            "does not share with its community."
        )
    if fit._has_tests and 1 < part.n_communities <= LABELLED:
        side = max(3.6, 2 + 0.2 * part.n_communities)
        draw = functools.partial(plot_blocks, fit, level=level, fdr=fdr, corrected=corrected)
        caption = "The diagonal holds the b within each community."
        parts.append(picture("The links between communities", caption, (side + 1, side), draw))
    columns.pop("sign", None)
    # The tests of a are left blank, because a variance of 0 is not a useful hypothesis.
    for name in columns.keys() & {"p_value", "q_value"}:
        columns[name] = np.where(is_a, np.nan, columns[name])
    # Each community's own parameters come first, then the links, and last those of singletons.
    position, K = (
        {name: k for k, name in enumerate(part.names)},
        part.n_communities - part.n_singletons,
    )
    first, second = (
        np.array([position[name] for name in columns[f"community_{i}"]], int) for i in (1, 2)
    )
    later = 2 * (first >= K) + 2 * (second >= K) + (first != second)
    order = np.lexsort((second, first, later))
    columns = {name: values[order] for name, values in columns.items()}
    priority = np.lexsort((-np.abs(columns["estimate"]), later[order]))
    kept = "those of the assigned communities first, and then the largest"
    example = "p_value<0.01" if "p_value" in columns else "estimate>0.1"
    return [
        *parts,
        table(columns, _remarks(summary), priority=priority, kept=kept, example=example),
    ]


def _findings_table(summary: Table, column: str) -> Part:
    """The tests in the order of their p-values."""
    order = np.lexsort((summary.columns["p_value"], summary.columns[column]))
    columns = {name: values[order] for name, values in summary.columns.items()}
    kept, notes = "those with the smallest p-values", _remarks(summary)
    if len(set(columns.get("group", ()))) == 1:
        pair = columns.pop("group")[0], columns.pop("reference")[0]
        notes.insert(0, "Each difference is {} less {}.".format(*pair))
    return table(columns, notes, kept=kept, example=f"{column}<0.05")


def _on_comparison(comparison: Comparison, level: float) -> Contribution:
    """The differences between groups."""
    summary = comparison.summary(level)
    side = max(3.8, 2 + 0.22 * min(40, len(set(summary.columns["community_1"]))))
    draw = functools.partial(plot_differences, comparison, level=level)
    caption = "The first column is a, and the square is b. A star marks a significant difference."
    caption += " This is the pair of groups that differs most clearly." * (
        len(comparison.groups) > 2
    )
    parts: list[Part] = [
        finding := prose.on_comparison(comparison, level),
        picture("The differences between the groups", caption, (side + 1.4, side), draw),
        _findings_table(summary, "adjusted_p_value"),
    ]
    return Contribution("Comparison", parts, [finding], [prose.comparison_method(comparison)])


def _on_association(association: Association, level: float) -> Contribution:
    """The communities against the traits."""
    rows, columns = (min(40, size) for size in association.p_values.shape)
    size = max(5.6, 2.4 + 0.33 * columns), 2.2 + 0.24 * rows
    caption = "The correlation of each community's score with each trait."
    draw = functools.partial(plot_traits, association)
    parts: list[Part] = [
        finding := prose.on_association(association),
        picture("Communities and traits", caption, size, draw),
        _findings_table(association.summary(level), "q_value"),
    ]
    return Contribution("Traits", parts, [finding], [prose.association_method(association)])


def _on_links(links: Links, level: float) -> Contribution:
    """The strongest links, or those that differ between groups."""
    summary = links.summary()
    parts: list[Part] = [finding := f"{summary.title}."]
    if len(links):
        caption = "Each arc joins two communities."
        draw = functools.partial(plot_links, links)
        parts.append(picture("The strongest links", caption, (7.4, 6.4), draw))
        kept = "those with the smallest p-values"
        parts.append(
            table(summary.columns, _remarks(summary), kept=kept, example="correlation>0.5")
        )
    return Contribution("Links", parts, [finding], [prose.links_method(links)])


CONTRIBUTIONS: dict[type, Callable[[Any, float], Contribution]] = {
    Comparison: _on_comparison,
    Association: _on_association,
    DetectionCurve: _on_curve,
    Links: _on_links,
}
"""For each kind of result that the report takes, what it adds at a given level."""


def on_check(fit: Fitted, check: Diagnostics, samples: Sequence[Hashable]) -> list[Part]:
    """How uniform the blocks are, and which samples decide an estimate."""
    part, checked = fit.partition, check.partition
    text = f"{prose.on_check(check)} The share is of the sum of squares off the diagonal."
    if checked.n_features < part.n_features - part.n_singletons:
        text += f" It rests on {checked.n_features:,} features of the largest communities."
    if not fit._has_tests:
        text += " This checks the plain block averages, from which the estimator starts."
    parts: list[Part] = [text]
    spread = check.summary().columns
    if checked.n_communities <= _BOXES:
        caption = "Each box spans the quartiles of a block's entries, and its whiskers their range."
        size = 6.4, 1.2 + 0.17 * len(spread["sd"])
        draw = functools.partial(plot_spread, check)
        parts.append(picture("The spread within the blocks", caption, size, draw))
    own_first = np.argsort(spread["community_1"] != spread["community_2"], kind="stable")
    note = "The entries of the sample matrix in each block, to which the model gives one value."
    spread = {name: values[own_first] for name, values in spread.items()}
    parts.append(table(spread, [note], page_rows=10, most_bytes=150_000))
    if check.dominant is not None and len(rows := check.dominant.columns["sample"]):
        columns = {**check.dominant.columns, "sample": name_column(samples[i] for i in rows)}
        parts += [f"{check.dominant.title}:", table(columns, check.dominant.notes, page_rows=10)]
    return parts
