"""Recognise a long table, which has one row for each pair of a sample and a feature."""

import re
from collections.abc import Collection

import numpy as np

from ..._backend.errors import InputError
from .columns import column_with, is_titled_id
from .table import NumericTable

_FEATURES = re.compile(
    r"(?i)(\w+\.)?(assay|olink|analyte|marker|compound|molecule|feature|gene|protein|peptide|probe"
    r"|metabolite|transcript|variable|symbol|ticker|item|target)s?[ _.]?(ids?|names?|groups?)?"
)
_SAMPLES = re.compile(r"(?i)(\w+\.)?(sample|subject|run|file|(bio)?replicate)[ _.]?(id|name)?")
_VALUES = re.compile(r"(?i)(.*\W)?(npx|value|intensity|abundance|expression|quantity|maxlfq)")


def refuse_long(table: NumericTable, known: Collection[str]) -> None:
    """Refuse a long table, and say how to pivot it. `known` are the labelled features."""
    header, height = table.header or [], table.values.shape[0]
    if table.is_matrix or table.layout.name or any(t.lower() in known for t in header):
        return
    keys = [
        j for j in table.text if header and (j == 0 or j in table.faults or is_titled_id(table, j))
    ]
    levels = {j: len(set(table.text[j])) for j in keys}
    if any(levels[j] == height and j in table.faults and header[j] for j in keys):
        return  # each row has a name of its own
    numeric = [j for j in range(len(header)) if j not in table.faults and j not in keys]
    repeating = [j for j in keys if 2 <= levels[j] <= height / 2]
    labelled = column_with(table, set(known))[0]

    def evidence(pair: tuple[int, int]) -> tuple[bool, bool, int]:
        feature, sample = pair
        is_feature = feature == labelled or bool(_FEATURES.fullmatch(header[feature]))
        return is_feature, bool(_SAMPLES.fullmatch(header[sample])), levels[sample]

    pairs = [(f, s) for f in repeating for s in repeating if f != s and levels[s] > 2]
    for feature, sample in sorted(pairs, key=evidence, reverse=True)[:12]:
        is_feature, is_sample, _ = evidence((feature, sample))
        crossings = len(set(zip(table.text[feature], table.text[sample], strict=True)))
        crossed = crossings > max(
            levels[feature], levels[sample], levels[feature] * levels[sample] / 3
        )
        if not crossed:
            continue
        # Repeated measurements of many features are crossed too, by subject and visit.
        varying = [j for j in numeric[:50] if _varies_within(table, j, (feature, sample))]
        values = [j for j in varying if _VALUES.fullmatch(header[j])]
        is_narrow = crossings == height and len(varying) <= (3 if is_feature else 1)
        is_titled = is_feature and (values or (is_sample and len(varying) == 1))
        if varying and (feature == labelled or is_narrow or is_titled):
            values = values or varying
            s, f, v = header[sample], header[feature], header[values[-1]]
            raise InputError(
                f"It is a long table, with a row for each {s} and {f}. Pivot it to one row for "
                f"each sample: in pandas with pivot_table(index={s!r}, columns={f!r}, "
                f"values={v!r}), or in R with tidyr::pivot_wider. If it is wide already, pass "
                "--features-in."
            )


def _varies_within(table: NumericTable, j: int, keys: tuple[int, int]) -> bool:
    """Whether column `j` varies within the levels of each key, unlike a limit of detection."""
    values = np.nan_to_num(table.values[:, j]).tolist()
    keyed = (table.text[key] for key in keys)
    return all(len(set(zip(cells, values, strict=True))) > len(set(cells)) for cells in keyed)
