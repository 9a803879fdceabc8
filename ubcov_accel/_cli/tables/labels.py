"""The file that says which feature is in which community."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backend.errors import InputError
from .arrays import Variable
from .files import about, opened
from .forms import Options, Row, Sheet, Table, cell_text, filled_width
from .header import first_rows, fitted, lacks_corner
from .names import FEATURE_TITLE, caseless, check_names, tidy
from .numbers import is_number

UNASSIGNED = "unassigned"
_COMMUNITY_TITLE = re.compile(
    r"(communit(y|ie)|module|cluster|label|group|block|colou?r)s?([ _.]?(id|colou?rs?|labels?))?"
)
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(\.0)?", re.ASCII)
_NO_LABEL = ("", "NA", "N/A", "#N/A", "NaN", "nan", "<NA>", "NULL")


@dataclass(frozen=True)
class Labels:
    """Each feature's community. Without `features`, they are in the order of the data."""

    features: list[str] | None
    communities: list[int | str]
    guessed_encoding: bool = False


def read_labels(argument: str, options: Options, known: Collection[str] = ()) -> Labels:
    """Read FILE or FILE:NAME. `known` are the data's names, which help to tell a code page."""
    with about(argument, options) as options:
        with opened(argument, options, known, _suits, as_text=True) as content:
            assert not isinstance(content, Table)
            sheet = content if isinstance(content, Sheet) else _as_sheet(content)
            rows, feature, community = _read_rows(sheet)
        places = [f"{sheet.unit} {row.number}" for row in rows]
        features = None if feature is None else [tidy(row.cells[feature]) for row in rows]
        check_names(features or (), places.__getitem__)
        labels = _communities([tidy(row.cells[community]) for row in rows], places, options)
        return Labels(features, labels, sheet.guessed_encoding)


def _suits(part: Sheet | Variable) -> bool:
    if isinstance(part, Sheet):
        return _find_header(part, first_rows(part)) is not None
    is_vector = len(part.shape) == 2 and min(part.shape) == 1 < max(part.shape)
    return is_vector and (part.numeric or part.kind == "cell")


def _as_sheet(array: NDArray[Any]) -> Sheet:
    if array.size != max(array.shape, default=0) or array.dtype.kind not in "fiubUSO":
        raise InputError(
            f"Labels in an array must be one number or text for each feature, but this array has "
            f"shape {array.shape} and dtype {array.dtype}."
        )
    # Each entry of a MATLAB cell array is an array itself.
    cells = ["".join(map(cell_text, np.ravel(item).tolist())) for item in array.ravel()]
    return Sheet(lambda: (Row(i, [cell]) for i, cell in enumerate(["community", *cells])))


def _find_header(sheet: Sheet, head: list[Row]) -> tuple[Row, int, int | None, int] | None:
    """The header, the table's width, and the columns of the features and of the communities."""
    titles = [
        [caseless(tidy(cell)) for cell in row.cells[: filled_width(row.cells)]] for row in head
    ]
    exact = [i for i, names in enumerate(titles) if {"feature", "community"} <= set(names)]
    for i in exact[:1] or range(min(len(head), 20)):
        names, below = titles[i], head[i + 1 :]
        if below and lacks_corner(sheet, head[i], below, ()):
            names = ["", *names]
        used = {j for row in below for j, cell in enumerate(row.cells) if cell.strip()}
        features = _columns(names, "feature", FEATURE_TITLE)
        communities = _columns(names, "community", _COMMUNITY_TITLE)
        if names == ["", "x"]:  # R's write.csv of a named vector
            communities = [1]
        if len(communities) != 1 or (not features and len(used) > len(names)):
            continue
        others = features or sorted(used - set(communities))
        if len(others) <= 1:
            return head[i], len(names), others[0] if others else None, communities[0]
    return None


def _columns(names: list[str], title: str, synonyms: re.Pattern[str]) -> list[int]:
    exact = [j for j, name in enumerate(names) if name == title]
    return exact or [j for j, name in enumerate(names) if synonyms.fullmatch(name)]


def _read_rows(sheet: Sheet) -> tuple[list[Row], int | None, int]:
    head = first_rows(sheet)
    if not head:
        raise InputError("It is empty.")
    if found := _find_header(sheet, head):
        header, width, feature, community = found
    elif all(filled_width(row.cells) == 1 and is_number(row.cells[0]) for row in head):
        header, width, feature, community = Row(0, []), 1, None, 0
    else:
        raise InputError(
            "It needs a header with one column called feature and one called community, but "
            f"{sheet.unit} {head[0].number} has {', '.join(map(repr, head[0].cells[:6]))}. Add "
            "that header, or rename the columns."
        )
    rows = [fitted(sheet, row, width) for row in sheet.rows() if row.number > header.number]
    if not rows:
        raise InputError(f"It has no labels under the header in {sheet.unit} {header.number}.")
    return rows, feature, community


def _communities(cells: list[str], places: Sequence[str], options: Options) -> list[int | str]:
    """The labels, with whole numbers as such, so that 2 sorts before 10."""
    first = dict(zip(reversed(cells), reversed(places), strict=True))

    def value(cell: str) -> int | str:
        whole = _WHOLE.fullmatch(cell)
        return int(whole[1]) if whole and not (whole[2] and options.exact_labels) else cell

    singleton = None if options.singleton is None else value(tidy(options.singleton))
    labels = {cell: UNASSIGNED if value(cell) == singleton else value(cell) for cell in first}
    if singleton is not None and UNASSIGNED not in labels.values():
        options.note(f"No feature has the label {options.singleton!r} that --singleton names.")
    for cell in _NO_LABEL[:1] if options.exact_labels else _NO_LABEL:
        if labels.get(cell) == cell:
            raise InputError(
                f"The feature in {first[cell]} has no community ({cell!r}). Give it one, or pass "
                f'--singleton "{cell}" to leave such features unassigned.'
                + (" If that is a community's name, pass --exact-labels." if cell else "")
            )
    if not options.exact_labels:
        _refuse_lookalikes({label: first[cell] for cell, label in labels.items()}, singleton)
    for label in {"grey", "gray", -1}.intersection(labels.values()):
        options.note(
            f"{label!r} was fitted as a community. If it marks unassigned features, pass "
            f"--singleton={label}."
        )
    return [labels[cell] for cell in cells]


def _refuse_lookalikes(places: dict[int | str, str], singleton: int | str | None) -> None:
    """Refuse labels such as Red and red, or 01 and 1, which could be one community or two."""
    if singleton is not None:
        places = {singleton: "--singleton", **places}
    seen: dict[str, int | str] = {}
    for label in places:
        key = re.sub(r"^0+(?=\d)", "", caseless(str(label)).rstrip("."))
        if (other := seen.setdefault(key, label)) != label:
            raise InputError(
                f"The labels {str(label)!r} ({places[label]}) and {str(other)!r} ({places[other]}) "
                "look like one community spelt in two ways. Spell them alike, or pass "
                "--exact-labels if they are different."
            )
