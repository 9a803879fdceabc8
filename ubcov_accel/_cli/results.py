"""The tables, the fit and the figure that `ubcov fit` writes."""

import csv
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import ubcov_accel as ub

from .analysis import Analysis
from .communities import assigned, labels_of
from .tables.names import as_text

Columns = Mapping[str, NDArray[Any]]

LARGE_BYTES = 20_000_000
_NUMBERS = ("estimate", "stderr", "lower", "upper", "p_value")
_ALWAYS_CSV = "communities", "links", "link_differences"  # for --labels, and for Cytoscape
_BAND = 10_000  # rows that are turned into text at once


def reserved_names(args: Namespace) -> list[str]:
    """The files that every run writes, always under these names."""
    return ["parameters.csv"] * (not args.parquet) + ["communities.csv", "fit.npz", "figure.png"]


def write_results(
    folder: Path, analysis: Analysis, args: Namespace, note: Callable[[str], None]
) -> None:
    """Write all but the report."""
    for name, columns in _tables(analysis, args):
        if args.parquet and name not in _ALWAYS_CSV:
            _write_parquet(folder / f"{name}.parquet", columns)
            continue
        if (size := _csv_bytes(columns)) > LARGE_BYTES:
            offer = " --parquet is smaller, and quicker to write." * (name not in _ALWAYS_CSV)
            note(f"Writing {name}.csv, of about {size / 1e6:,.0f} MB.{offer}")
        _write_csv(folder / f"{name}.csv", columns)
    ub.save(folder / "fit.npz", analysis.estimates.fit)
    _write_figure(folder / "figure.png", analysis)


def hub_order(part: ub.Partition, membership: NDArray[Any]) -> NDArray[np.intp]:
    """The assigned features by community, each community's from its strongest hub."""
    order = np.lexsort((-membership * part.signs, part.codes))
    return order[: part.n_features - part.n_singletons]


def _tables(analysis: Analysis, args: Namespace) -> Iterator[tuple[str, Columns]]:
    part, given = analysis.estimates.fit.partition, analysis.estimates.parameters.columns
    empty = np.full(len(given["estimate"]), np.nan)
    names = "parameter", "community_1", "community_2", *_NUMBERS, *given.keys() & {"q_value"}
    yield "parameters", {name: given.get(name, empty) for name in names}

    each = {"feature": np.array(part.features, object)}
    each["community"] = np.array(labels_of(part), object)
    each |= {"sign": part.signs} if args.signed else {}
    yield "communities", each
    if loadings := analysis.estimates.loadings:
        yield "loadings", each | loadings
    if analysis.membership is not None:
        order = hub_order(part, analysis.membership)
        hubs = {name: x[order] for name, x in (each | {"membership": analysis.membership}).items()}
        codes = part.codes[order]
        yield "hubs", hubs | {"rank": np.arange(1, len(codes) + 1) - np.searchsorted(codes, codes)}
    if analysis.scores is not None:
        yield "scores", _by_sample(analysis, assigned(part), analysis.scores)
    if args.impute:
        filled = np.asarray(analysis.estimates.fit.impute(analysis.rows.values))
        yield "imputed", _by_sample(analysis, part.features or (), filled)
    for name, result in ("comparison", analysis.comparison), ("traits", analysis.association):
        if result is not None:
            yield name, result.summary(args.level).columns
    # Cytoscape and NetworkX look for the two ends of an edge under these names.
    ends = {"community_1": "source", "community_2": "target"}
    for name, links in ("links", analysis.links), ("link_differences", analysis.differences):
        if links is not None:
            yield name, {ends.get(x, x): column for x, column in links.summary().columns.items()}


def _by_sample(analysis: Analysis, names: Iterable[object], values: NDArray[Any]) -> Columns:
    columns, title = dict(zip(map(str, names), values.T, strict=True)), "sample"
    while title in columns:  # a community or a feature may have that name
        title += "_"
    return {title: np.array(analysis.rows.names, object), **columns}


def _cells(column: NDArray[Any]) -> list[object]:
    """Names that a spreadsheet keeps as text, or numbers, with an empty cell for NaN."""
    if column.dtype.kind in "OU":
        return [as_text(name) for name in column]
    return [value if value == value else "" for value in column.tolist()]


def _csv_bytes(columns: Columns) -> float:
    """About the size of the file, from a hundred of its rows."""
    samples = ((len(x), _cells(x[:: 1 + len(x) // 100])) for x in columns.values() if len(x))
    return sum(rows * (1 + len("".join(map(str, cells))) / len(cells)) for rows, cells in samples)


def _write_csv(path: Path, columns: Columns) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, columns))
        for top in range(0, len(next(iter(columns.values()))), _BAND):
            band = (_cells(column[top : top + _BAND]) for column in columns.values())
            writer.writerows(zip(*band, strict=True))


def _write_parquet(path: Path, columns: Columns) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    def typed(column: NDArray[Any]) -> object:
        if column.dtype.kind in "OU":  # labels may mix numbers with text
            return pa.array(map(str, column), pa.string())
        return pa.array(column, from_pandas=True)

    table = pa.table({name: typed(column) for name, column in columns.items()})
    parquet.write_table(table, path, compression="zstd")


def _write_figure(path: Path, analysis: Analysis) -> None:
    # Without pyplot, no window system is involved.
    figure = Figure(figsize=(12, 6), layout="compressed")
    ub.plot_heatmaps(analysis.estimates.fit, analysis.rows.values, axes=figure.subplots(1, 2))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(path, dpi=150)
