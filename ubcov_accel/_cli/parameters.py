"""The table of parameters: whole if a spreadsheet can hold it, and otherwise its useful part."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.progress import progress
from .._estimators.bordered import BorderedFit
from .._estimators.summary import Summary, positions
from .._estimators.thresholded import ThresholdedFit
from .._estimators.uniform import Fit
from .._matrix.blocks import variances
from .._matrix.packing import n_parameters
from .._partition.partition import Partition, order, starts

MAX_ROWS = 1_000_000
_GROUP = 100  # communities refitted together

Refit = Callable[[Any, Partition], Any]
# Rows of the table, with their `positions` as "first" and "second".
Columns = dict[str, NDArray[Any]]


def check_size(partition: Partition, fdr: float | None) -> None:
    """Refuse q-values for a table that will not hold every pair."""
    if fdr is not None and (q := n_parameters(partition.n_communities)) > MAX_ROWS:
        raise ValueError(
            f"--fdr needs the whole table, but {partition.n_communities:,} communities (unassigned "
            f"features included) have {q:,} parameters, and at most {MAX_ROWS:,} are written. "
            "Leave it out, or fit fewer features."
        )


def parameter_table(
    fit: Any, values: Any, refit: Refit, level: float, fdr: float | None
) -> Summary:
    """The summary of `fit`, which `refit` made from `values`."""
    if not isinstance(fit, BorderedFit):
        return _table(fit, values, refit, level, fdr)
    summary = _table(fit._of_blocks(), values, refit, level, fdr)
    summary.notes += [*fit._remarks(), "The border is in fit.npz alone."]
    return summary


def _table(fit: Any, values: Any, refit: Refit, level: float, fdr: float | None) -> Summary:
    K = fit.partition.n_communities
    if n_parameters(K) <= MAX_ROWS:
        whole: Summary = fit.summary(level, fdr=fdr) if isinstance(fit, Fit) else fit.summary()
        return whole
    if isinstance(fit, Fit):
        parts, notes, links = _plain_rows(fit, values, refit, level)
    else:
        parts, notes, links = _regularised_rows(fit)
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    rows = np.lexsort((columns["second"], columns["first"], columns["second"] >= 0))
    columns = {name: column[rows] for name, column in columns.items()}
    shown = columns.pop("first"), columns.pop("second")
    notes.append(
        f"Of {n_parameters(K):,} parameters, the table holds each community's a and its own b"
        f"{links}. fit.npz holds the whole fit."
    )
    return Summary(fit.partition, fit._title(), columns, notes, shown)


def _plain_rows(
    fit: Fit, values: Any, refit: Refit, level: float
) -> tuple[list[Columns], list[str], str]:
    """A parameter's estimate and error depend on its own communities alone: fit a few at a time."""
    part = fit.partition
    K, named = part.n_communities, part.n_communities - part.n_singletons
    linked = named if n_parameters(named) + 2 * part.n_singletons <= MAX_ROWS else 0
    edges = sorted({0, *range(linked, K, _GROUP), K})
    parts = []
    for low, high in progress(pairwise(edges), "intervals", len(edges) - 1):
        features = order(part)[starts(part)[low] : starts(part)[high]]
        chosen = values[np.ix_(features, features)] if fit.mean is None else values[:, features]
        summary = refit(chosen, Partition.from_sizes(part.sizes[low:high])).summary(level)
        first, second = (np.where(k < 0, k, low + k) for k in positions(high - low))
        keep = (second < 0) | (first == second) | (high <= linked)
        numbers = dict(list(summary.columns.items())[3:], first=first, second=second)
        parts.append({name: column[keep] for name, column in numbers.items()})
    return parts, summary.notes, ", and the links among the assigned features" if linked else ""


def _regularised_rows(fit: Any) -> tuple[list[Columns], list[str], str]:
    m, each = fit.covariance, np.arange(fit.partition.n_communities)
    parts = [
        {"first": each, "second": np.full_like(each, -1), "estimate": m.a},
        {"first": each, "second": each, "estimate": variances(m.a, m._core, m.partition) - m.a},
    ]
    notes = fit._remarks()
    if not isinstance(fit, ThresholdedFit):
        return parts, notes, ""
    from scipy.sparse import triu

    links = triu(m._core.to_scipy(), k=1, format="coo")
    b = links.data / np.sqrt(m.partition.sizes[links.row] * m.partition.sizes[links.col])
    kept = np.argsort(-abs(b), kind="stable")[: max(0, MAX_ROWS - 2 * len(each))]
    parts.append({"first": links.row[kept], "second": links.col[kept], "estimate": b[kept]})
    share = "" if len(kept) == len(b) else f"{len(kept):,} largest of the "
    return parts, notes, f", and the {share}{len(b):,} links that are not zero"
