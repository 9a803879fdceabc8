"""The file that says which feature is in which community, and with which sign."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._backend.errors import InputError
from .files import naming_file, opened
from .flags import ReadingOptions
from .formats.variables import StoredVariable
from .header import first_rows
from .label_columns import choose_columns, has_community_title, label_table
from .names import check_names, lookalikes, tidy
from .reading_log import counted
from .table import NumericTable, Sheet, SheetRow, TableValues, as_names, cell_text, dense
from .text_columns import TextColumns

UNASSIGNED = "unassigned"
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(\.0)?", re.ASCII)
_NO_LABEL = ("", "NA", "N/A", "#N/A", "NaN", "nan", "<NA>", "NULL")
_SIGN = re.compile(r"'?([-−–+]?)(1([.,]0*)?([eE][-+]?0+)?)?")
# These methods count their communities from 0, whereas WGCNA's 0 means unassigned.
_COUNTS_FROM_ZERO = re.compile(r"(?i).*(cluster|leiden|louvain|k.?means).*")


@dataclass(frozen=True)
class LabelsFile:
    """Each feature's community. Without `features`, they are in the order of the data."""

    features: list[str] | None
    communities: list[int | str]
    signs: list[int] | None
    description: str
    guessed_encoding: bool
    are_sets: bool = False  # from a GMT file, whose members need not all be in the data
    shared: Mapping[str, list[str]] = field(default_factory=dict)  # the features in several sets


def read_labels(argument: str, options: ReadingOptions, known: Collection[str] = ()) -> LabelsFile:
    """Read FILE or FILE:NAME. `known` are the data's names, which tell a code page and a column."""
    with naming_file(argument, options) as options:
        with opened(argument, "labels", options, known, _suits) as (content, kind):
            sheet = content if isinstance(content, Sheet) else _as_sheet(content)
            head = first_rows(sheet)
            if kind == "GMT" or _looks_like_sets(sheet, head):
                return _read_sets(sheet, options)
            table = label_table(sheet, head)
        feature, community, sign = choose_columns(table, known, options)
        features = None if feature is None else table.used(feature)
        check_names(features or (), table.places.__getitem__)
        title = table.titles[community]
        labels = _communities(table.used(community), table.places, title, options)
        signs = None if sign is None else _signs(table, sign, labels, options)
        description = (
            f"({kind}): {counted(len(set(labels)), 'label')} for {counted(len(labels), 'feature')}"
        )
        description += f", from the column {title!r}" * (len(table.titles) > 2)
        return LabelsFile(features, labels, signs, description, sheet.guessed_encoding)


def _suits(part: Sheet | StoredVariable) -> bool:
    if isinstance(part, Sheet):
        return has_community_title(first_rows(part))
    if part.holds == "table":
        sheet = part.load()
        return isinstance(sheet, Sheet) and _suits(sheet)
    is_vector = 1 < max(part.shape, default=0) == np.prod(part.shape)
    return is_vector and part.holds in ("numbers", "text")


def _as_sheet(content: NumericTable | TableValues) -> Sheet:
    array = content.values if isinstance(content, NumericTable) else content
    if np.prod(array.shape) != max(array.shape, default=0) or array.dtype.kind not in "fiubUSO":
        raise InputError(
            f"Labels in an array must be one number or text for each feature, but this array has "
            f"shape {array.shape} and dtype {array.dtype}."
        )
    array = array if isinstance(array, np.ndarray) else dense(array)
    # Each entry of a MATLAB cell array is an array itself.
    cells = ["".join(map(cell_text, np.ravel(item).tolist())) for item in array.ravel()]
    return Sheet(lambda: (SheetRow(i, [cell]) for i, cell in enumerate(["community", *cells])))


def _looks_like_sets(sheet: Sheet, head: list[SheetRow]) -> bool:
    """Whether a file is GMT under another name: a set, a link or nothing, and then the members."""
    second = (tidy("".join(row.cells[1:2])).lower() for row in head)
    described = all(cell in ("", "na") or cell.startswith("http") for cell in second)
    return sheet.separator == "\t" and described and any(len(row.cells) > 3 for row in head)


def _read_sets(sheet: Sheet, options: ReadingOptions) -> LabelsFile:
    if options.label_column is not None:
        raise InputError("A GMT file has no columns to name. Leave out --label-column.")
    sets: dict[str, list[str]] = {}
    places = []
    for row in sheet.rows():
        name, *members = as_names(row.cells[:1] + row.cells[2:])
        if not any(members):
            raise InputError(
                f"Line {row.number} has no members. Each line of a GMT file has a set's name, a "
                "description and the features, separated by tabs."
            )
        for member in filter(None, members):
            places += [f"line {row.number}"] * (member not in sets)
            if name not in sets.setdefault(member, []):
                sets[member].append(name)
    if not sets:
        raise InputError("It is empty.")
    labels = _communities([names[0] for names in sets.values()], places, "", options)
    shared = {member: names for member, names in sets.items() if len(names) > 1}
    description = f"(GMT): {counted(len(set(labels)), 'set')} of {counted(len(sets), 'feature')}"
    return LabelsFile(list(sets), labels, None, description, sheet.guessed_encoding, True, shared)


def _signs(
    table: TextColumns, column: int, labels: list[int | str], options: ReadingOptions
) -> list[int] | None:
    """The signs, as 1 and -1 or + and -. Faulty ones are refused only if they are to be used."""
    cells = [
        "1" if cell in _NO_LABEL and label == UNASSIGNED else cell
        for cell, label in zip(table.cells[column], labels, strict=True)
    ]
    found = [_SIGN.fullmatch(cell) if cell else None for cell in cells]
    if None not in found:
        return [1 if match[1] in "+" else -1 for match in found if match]
    if not options.signed:
        return None
    i = found.index(None)
    raise InputError(
        f"The sign in {table.places[i]} is {table.used(column)[i]!r}. Write 1 or -1, or rename the "
        f"column {table.titles[column]!r} if it does not hold the features' signs."
    )


def _communities(
    cells: list[str], places: Sequence[str], title: str, options: ReadingOptions
) -> list[int | str]:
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
        _refuse_lookalikes({str(label): first[cell] for cell, label in labels.items()}, singleton)
    marks: list[int | str] = ["grey", "gray", -1]
    if singleton is None and -1 not in labels.values() and not _COUNTS_FROM_ZERO.fullmatch(title):
        marks += [0, "M0", "ME0"]
    for label in (label for label in marks if label in labels.values()):
        options.note(
            f"{label!r} was fitted as a community. If it marks unassigned features, pass "
            f"--singleton={label}."
        )
    return [labels[cell] for cell in cells]


def _refuse_lookalikes(places: dict[str, str], singleton: int | str | None) -> None:
    if singleton is not None:
        places = {str(singleton): "--singleton", **places}
    if pair := lookalikes(places):
        raise InputError(
            f"The labels {' and '.join(f'{label!r} ({places[label]})' for label in pair)} look "
            "like one community spelt in two ways. Spell them alike, or pass --exact-labels if "
            "they are different."
        )
