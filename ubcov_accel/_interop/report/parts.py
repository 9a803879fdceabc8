"""What a section of the page is made of: paragraphs, tables and pictures. page.html draws them."""

import base64
import io
import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._backend.checks import import_extra

_LONGEST_CELL = 300
_DPI, _PNG_BYTES = 160, 200_000


class _Part:
    @property
    def kind(self) -> str:
        return type(self).__name__


@dataclass
class SortableTable(_Part):
    """Rows of text that the reader can sort and filter, shown a page at a time."""

    titles: list[str]
    is_number: list[bool]
    rows: list[list[str]]
    notes: list[str]
    hint: str
    page_rows: int


@dataclass
class Picture(_Part):
    """An image as a data URL, and the size at which to show it."""

    title: str
    caption: str
    source: str
    width: int
    height: int


@dataclass
class Folded(_Part):
    """Content that opens on a click."""

    title: str
    content: "Part"


@dataclass
class Quote(_Part):
    """A paragraph to copy."""

    text: str


class Code(Quote):
    """A command."""


Part: TypeAlias = str | SortableTable | Picture | Folded | Quote


def table(
    columns: Mapping[str, NDArray[Any]],
    notes: Sequence[str] = (),
    *,
    priority: NDArray[np.intp] | None = None,
    kept: str = "the first",
    example: str = "",
    page_rows: int = 15,
    most_bytes: int = 500_000,
) -> SortableTable:
    """These columns as a table. Past `most_bytes`, the rows that are last in `priority` go.

    `kept` says which rows stay, and `example` is a filter to suggest.
    """
    total = len(next(iter(columns.values())))
    rows, size = {}, 0
    for i in range(total) if priority is None else priority:
        rows[i] = [cell(column[i], name) for name, column in columns.items()]
        size += len(json.dumps(rows[i], separators=(",", ":")))
        if size > most_bytes:
            break
    cut = [f"Of {total:,} rows, this page holds {len(rows):,}: {kept}."] * (len(rows) < total)
    return SortableTable(
        titles=list(columns),
        is_number=[column.dtype.kind in "iuf" for column in columns.values()],
        rows=[rows[i] for i in sorted(rows)],
        notes=[*cut, *notes],
        hint="Filter by name" + f", or as in {example}" * bool(example),
        page_rows=page_rows,
    )


def cell(value: object, column: str) -> str:
    """A number to four significant digits or a p-value to three, a count in full, or a name."""
    if isinstance(value, float | np.floating):
        if math.isnan(number := float(value)):
            return ""
        if column.endswith("_value") or not number:
            return f"{number:.3g}"
        return f"{number:.2e}" if abs(number) < 1e-3 else f"{number:#.4g}".removesuffix(".")
    text = f"{value:,}" if isinstance(value, np.integer) else str(value)
    return text if len(text) <= _LONGEST_CELL else text[:_LONGEST_CELL] + "…"


def picture(
    title: str,
    caption: str,
    size: tuple[float, float],
    draw: Callable[..., object],
    panels: int = 1,
) -> Picture:
    """What `draw` puts on new axes, of `size` in inches. No window system is involved."""
    figure = import_extra("matplotlib.figure", "plot").Figure(figsize=size, layout="compressed")
    draw(**{"ax" if panels == 1 else "axes": figure.subplots(1, panels)})
    drawn = io.BytesIO()
    with warnings.catch_warnings():
        # A name may be in a script that the font lacks, or too long to lay out. The tables have it.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently|constrained_lay")
        figure.savefig(drawn, format="tiff", dpi=_DPI, facecolor="white")
    image = import_extra("PIL.Image", "plot").open(drawn).convert("RGB")
    image = image.crop(image.point(lambda level: 255 - level).getbbox())  # without white margins
    # PNG is sharp, but a heat map of real data would take megabytes.
    for kind, options in ("png", {}), ("jpeg", {"quality": 85, "subsampling": 0}):
        image.save(encoded := io.BytesIO(), kind, **options)
        if encoded.tell() < _PNG_BYTES:
            break
    source = f"data:image/{kind};base64,{base64.b64encode(encoded.getvalue()).decode()}"
    width, height = (pixels * 90 // _DPI for pixels in image.size)
    return Picture(title, caption, source, width, height)
