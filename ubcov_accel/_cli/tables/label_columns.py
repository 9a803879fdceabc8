"""Find the columns of features, communities and signs in a table of labels."""

import re
from collections.abc import Collection

from ..._backend.errors import InputError, some
from .flags import ReadingOptions
from .names import FEATURE_TITLE, SAMPLE_TITLE, caseless, tidy
from .numbers import is_number
from .table import Sheet, SheetRow, filled_width
from .text_columns import TextColumns, find_title, likely_header, read_columns

# The titles of a column of communities, the most telling first.
_KINDS = ("communit(?:y|ie)", "module", "cluster", "block", "group", "label", "colou?r")
_COMMUNITY_TITLE = re.compile(
    f"(?:{'|'.join(f'({kind})' for kind in _KINDS)})s?(?:[ _.]?(?:id|name|colou?rs?|labels?))?"
)


def _titled_row(head: list[SheetRow]) -> SheetRow | None:
    """The row whose cells are most like the titles of features and communities, if any is."""

    def merit(row: SheetRow) -> tuple[bool, int, bool]:
        names = [caseless(tidy(cell)).removeprefix("# ") for cell in row.cells]
        kinds = sum(any(map(kind.fullmatch, names)) for kind in (FEATURE_TITLE, _COMMUNITY_TITLE))
        return {"feature", "community"} <= set(names), kinds, filled_width(row.cells) > 1

    best = max(head, key=merit, default=None)
    if best is None or (not merit(best)[0] and best not in head[:20]):
        best = max(head[:20], key=merit, default=None)
    return best if best and merit(best)[1] else None


def has_community_title(head: list[SheetRow]) -> bool:
    """Whether a sheet has a title for communities above a few columns, as one of labels does."""
    row = _titled_row(head)
    titles = [caseless(tidy(cell)) for cell in row.cells] if row else []
    is_about_features = len(titles) < 3 or any(map(FEATURE_TITLE.fullmatch, titles))
    is_about_samples = any(map(SAMPLE_TITLE.fullmatch, titles))
    return (
        is_about_features and not is_about_samples and any(map(_COMMUNITY_TITLE.fullmatch, titles))
    )


def label_table(sheet: Sheet, head: list[SheetRow]) -> TextColumns:
    """The table of labels. It has no header if its first row looks like a feature and its label."""
    top, titled = likely_header(sheet, head), _titled_row(head)
    width = max(filled_width(row.cells) for row in head if row.number >= top.number)
    # A community that is called "Colour" is no title, and neither is a heading such as "Modules".
    if titled and not _is_label(titled, head) and filled_width(titled.cells) + 1 >= width:
        return read_columns(sheet, head, titled)
    if filled_width(top.cells) == width and _is_label(top, head):
        return read_columns(sheet, head, None, top.number)
    return read_columns(sheet, head, top)


def _is_label(row: SheetRow, head: list[SheetRow]) -> bool:
    """Whether a row ends in a number, or has a cell that recurs in its column."""
    others = [other.cells for other in head if other is not row]
    cells = row.cells[: filled_width(row.cells)]
    recurs = (
        other[j : j + 1] == [cell] for j, cell in enumerate(cells) if cell for other in others
    )
    if {"feature", "community"} <= set(map(caseless, cells)):
        return False
    return (is_number(cells[-1]) and len(cells) < 3) or any(recurs)


def choose_columns(
    table: TextColumns, known: Collection[str], options: ReadingOptions
) -> tuple[int | None, int, int | None]:
    """The columns of the features, the communities and the signs. `known` are the data's names."""
    titles = list(map(caseless, table.titles))
    sign = next((j for j, title in enumerate(titles) if title in ("sign", "signs")), None)
    used = [j for j, cells in enumerate(table.cells) if j != sign and (any(cells) or titles[j])]
    if options.label_column is not None:
        community = table.titles.index(find_title(table.titles, options.label_column, "It"))
    else:
        community = _community_column(table, titles, used, options)

    def merit(j: int) -> tuple[int, bool, bool, bool, bool]:
        names = set(table.cells[j])
        hits = sum(name in known for name in names)
        return (
            hits if 2 * hits > len(names) and 2 * len(names) > len(table.places) else 0,
            titles[j] == "feature",
            bool(FEATURE_TITLE.fullmatch(titles[j])),
            len(names) == len(table.places),
            not all(map(is_number, table.cells[j][:50])),
        )

    return max((j for j in used if j != community), key=merit, default=None), community, sign


def _community_column(
    table: TextColumns, titles: list[str], used: list[int], options: ReadingOptions
) -> int:
    if "community" in titles:
        return titles.index("community")
    offered = [j for j in used if not FEATURE_TITLE.fullmatch(titles[j])]
    ranks = {j: m.lastindex or 0 for j in offered if (m := _COMMUNITY_TITLE.fullmatch(titles[j]))}
    offered = [
        j for j in offered if j in ranks or len(used) < 3 or not _are_fractions(table.cells[j])
    ]
    # Communities repeat and names do not, so "label" may turn out to be the title of the names.
    levels = {j: len(set(table.cells[j])) for j in offered}
    if any(count < len(table.places) for count in levels.values()):
        offered = [j for j in offered if levels[j] < len(table.places)]
    elif not ranks:
        offered = offered[-1:] if len(used) < 3 else []
    titled = sorted((j for j in offered if j in ranks), key=ranks.__getitem__)
    offered = titled or [j for j in offered if levels[j] > 1] or offered
    if not offered or not (titled or all(_group_alike(table, offered[0], j) for j in offered)):
        raise InputError(
            f"It needs a header with a column called community, but has {some(table.titles)}. "
            "Name the column of communities with --label-column, or rename it. Labels need one row "
            "for each feature, not a column for each community or feature."
        )
    if len(offered) > 1 or (not titled and len(used) > 2):
        options.note(
            f"The communities were read from the column {table.titles[offered[0]]!r}. Another can "
            "be named with --label-column."
        )
    return offered[0]


def _are_fractions(cells: list[str]) -> bool:
    """Whether a column holds measurements, such as hdWGCNA's kME."""
    return any(is_number(cell) and re.search(r"[.,]\d*[1-9]", cell) for cell in cells[:200])


def _group_alike(table: TextColumns, first: int, second: int) -> bool:
    a, b = table.cells[first], table.cells[second]
    return len(set(a)) == len(set(b)) == len(set(zip(a, b, strict=True)))
