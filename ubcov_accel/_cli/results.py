"""The files that `ubcov fit` writes."""

import csv
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

from matplotlib.figure import Figure
from numpy.typing import NDArray

import ubcov_accel as ub

from .tables.labels import UNASSIGNED
from .tables.names import as_text

AnyFit: TypeAlias = ub.Fit | ub.ShrunkFit | ub.ThresholdedFit | ub.BorderedFit
FILES = ("parameters.csv", "communities.csv", "fit.npz", "figure.png")
_NUMBERS = ("estimate", "stderr", "lower", "upper", "p_value")


def write_results(folder: Path, fit: AnyFit, values: NDArray[Any], summary: ub.Summary) -> None:
    """Write `FILES` for a fit of `values`."""
    parameters, communities, saved, figure = (folder / name for name in FILES)
    _write_parameters(parameters, summary)
    part = fit.partition
    labels = [*part.names[: part.n_communities - part.n_singletons], UNASSIGNED]
    community = (labels[k] for k in part.codes.clip(max=len(labels) - 1).tolist())
    names = {"feature": map(as_text, part.features), "community": map(as_text, community)}
    _write_csv(communities, names)
    ub.save(saved, fit)
    _write_figure(figure, fit, values)


def _write_parameters(path: Path, summary: ub.Summary) -> None:
    columns = summary.columns
    table: dict[str, Iterable[object]] = {"parameter": columns["parameter"].tolist()}
    for name in ("community_1", "community_2"):
        table[name] = map(as_text, columns[name])
    for name in _NUMBERS + ("q_value",) * ("q_value" in columns):
        table[name] = columns[name].tolist() if name in columns else [""] * len(columns["estimate"])
    _write_csv(path, table)


def _write_csv(path: Path, columns: dict[str, Iterable[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))


def _write_figure(path: Path, fit: AnyFit, values: NDArray[Any]) -> None:
    # Without pyplot, no window system is involved.
    figure = Figure(figsize=(10, 5), layout="compressed")
    ub.plot_heatmaps(fit, values, axes=figure.subplots(1, 2))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(path, dpi=150)
