"""Decide which way a table lies."""

import re

import numpy as np

from ..._backend.errors import InputError
from .columns import column_with, is_titled_id
from .exports import UNCOUNTED, is_export
from .flags import ReadingOptions
from .labels import LabelsFile
from .long_tables import refuse_long
from .names import FEATURE_TITLE, SAMPLE_TITLE, sample_key
from .table import NumericTable, TableValues, dense

_SAY_WHICH = "Pass --features-in rows or --features-in columns."
# Identifiers of Ensembl, Affymetrix, Illumina, Agilent, RefSeq and UniProt.
_FEATURE_NAME = re.compile(
    r"ENS[A-Z]*[GTP]\d{11}.*|.+_at|ILMN_\d+|cg\d{8}|A_\d\d_P\d+|[NX][MRP]_\d{6,}.*"
    r"|[OPQ]\d[A-Z\d]{3}\d([-;].*)?"
)


def features_are_rows(
    table: NumericTable, labels: LabelsFile | None, listed: set[str], options: ReadingOptions
) -> bool:
    """Whether the table has to be transposed. `listed` are the keys of the samples' names."""
    if options.n is not None or options.features_in:
        return options.n is None and options.features_in == "rows"
    known = set(map(str.lower, labels.features or ())) if labels else set()
    refuse_long(table, known)
    in_rows = _told_by_labels(table, known)
    if in_rows is None:
        in_rows = _told_by_samples(table, listed)
    if in_rows is None and table.layout.features_in and table.text:
        return table.layout.features_in == "rows"
    # Labels with names that match nothing are refused later, with those names.
    if in_rows is None and labels and not (known and table.header):
        in_rows = _labels_count_rows(table, len(labels.communities), options)
    if in_rows is not None:
        if in_rows and not table.layout.features_in:
            options.note("Its features are in rows, and its samples in columns.")
        return in_rows
    if _looks_transposed(table, labels):
        options.note("Its features were taken to be in rows. If not, pass --features-in columns.")
        return True
    height, width = table.values.shape
    first = table.text.get(-1 if table.is_matrix else 0, [""])[0]
    corner = table.header[0] if table.header and not table.is_matrix else ""
    is_named = re.search(r"[^\W\d]", first) and not SAMPLE_TITLE.fullmatch(corner)
    if labels is None and is_named and height > max(2000, 10 * width):
        options.note(
            f"Its {height:,} rows were taken as samples. If they are the features, pass "
            "--features-in rows."
        )
    return False


def _told_by_labels(table: NumericTable, known: set[str]) -> bool | None:
    across = len(known.intersection(map(str.lower, table.header or ())))
    down = column_with(table, known)[1]
    if across != down or not down:
        return down > across if across or down else None
    corner = table.header[0] if table.header else ""
    if SAMPLE_TITLE.fullmatch(corner) or FEATURE_TITLE.fullmatch(corner):
        return not SAMPLE_TITLE.fullmatch(corner)
    # Both sides are numbered: prefer the one with no names left over.
    (height, width), index = table.values.shape, int(not table.is_matrix)
    across, down = abs(width - index - across), abs(height - down)
    if across == down and not table.layout.features_in:
        refuse_symmetric(table.values[:, index:])
        raise InputError(f"Both its rows and its columns match the labels. {_SAY_WHICH}")
    return None if across == down else down < across


def _told_by_samples(table: NumericTable, listed: set[str]) -> bool | None:
    across = len(listed.intersection(map(sample_key, table.header or ()))) if listed else 0
    down = column_with(table, listed, sample_key)[1]
    return across > down if max(across, down) > 1 + 2 * min(across, down) else None


def _looks_transposed(table: NumericTable, labels: LabelsFile | None) -> bool:
    """Whether the format, the titles or the rows' names are those of features in rows."""
    header = table.header or [""]
    if table.layout.features_in or SAMPLE_TITLE.fullmatch(header[0]):
        return table.layout.features_in == "rows"
    if not table.is_matrix and FEATURE_TITLE.fullmatch(header[0]):
        if 0 not in table.faults and labels is None and not is_export(header):
            raise InputError(
                f"Its first column is called {header[0]!r}, which suggests features in rows, and "
                f"there are no labels to tell by. {_SAY_WHICH}"
            )
        return True
    names = table.text.get(-1 if table.is_matrix else 0, [])
    if any(map(UNCOUNTED.fullmatch, [*names[:1], *names[-1:]])):
        return True
    names = names[:500]
    # P10001 could be a patient, so names that all begin alike do not count as UniProt's.
    known = [name for name in names if _FEATURE_NAME.fullmatch(name)]
    is_varied = len({name[0] for name in known}) > 1 or any(len(name) > 6 for name in known)
    return is_export(header) or (is_varied and len(known) > 0.8 * len(names))


def _labels_count_rows(table: NumericTable, count: int, options: ReadingOptions) -> bool:
    """Whether there are as many labels as rows, once those of --ignore are left out."""
    ignored, header = options.ignored, table.header or []
    names = table.text.get(-1 if table.is_matrix else 0, ())
    if count != table.values.shape[0] - sum(name in ignored for name in names):
        return False
    others = {j for j, title in enumerate(header) if title in ignored}
    others.update(range(table.layout.index))
    if 0 in table.faults or (
        0 in table.text and header and (not header[0] or is_titled_id(table, 0))
    ):
        others.add(0)
    width = table.values.shape[1] - len(others)
    if count == width:
        refuse_symmetric(table.values[:, -count:])
        raise InputError(f"It is square, so the labels fit both ways. {_SAY_WHICH}")
    if options.labelled_only and count < width:
        raise InputError(f"The labels fit its rows, or some of its columns. {_SAY_WHICH}")
    return True


def refuse_symmetric(values: TableValues) -> None:
    """Refuse as samples what looks like a covariance matrix, or one triangle of one."""
    if not 1 < values.shape[0] == values.shape[1]:
        return
    corner = dense(values[:300, :300])
    same = np.isclose(corner, corner.T, rtol=1e-4, atol=1e-6 * np.nan_to_num(abs(corner[0, 0])))
    if (same | np.isnan(corner + corner.T)).all() and corner.any():
        raise InputError(
            "It is square and symmetric, like a covariance or correlation matrix. Give the number "
            "of samples that it was computed from with --n."
        )
