"""A small data set with its labels, and ways of writing them to files."""

import csv
import io
from pathlib import Path

import numpy as np

from ubcov_accel._cli.tables.data import read_data
from ubcov_accel._cli.tables.flags import ReadingOptions
from ubcov_accel._cli.tables.table import dense

FEATURES = ["TP53", "Gène 2", "NA", "HLA-A", "MYC", "EGFR", "IL6"]
COMMUNITIES = ["red", "blue", "red", "blue", "red", "green", "green"]
CODES = np.array([2, 0, 2, 0, 2, 1, 1])
SAMPLES = [f"s{i}" for i in range(1, 13)]
_rng = np.random.default_rng(0)
X = np.round(_rng.normal(size=(12, 7)) + _rng.normal(size=(12, 3))[:, CODES], 4)

PLAIN = [FEATURES, *X.tolist()]
NAMED = [["sample", *FEATURES], *([s, *row] for s, row in zip(SAMPLES, X.tolist(), strict=True))]
LABELS = [["feature", "community"], *map(list, zip(FEATURES, COMMUNITIES, strict=True))]


def text(rows, separator=",", **options):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator, lineterminator="\n", **options).writerows(rows)
    return buffer.getvalue()


def write(path, content):
    """Write rows, text or bytes, and return the path as the command would get it."""
    content = text(content) if isinstance(content, list) else content
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return str(path)


def transposed(rows):
    return [list(row) for row in zip(*rows, strict=True)]


def changed(rows, i, j, cell):
    rows = [list(row) for row in rows]
    rows[i][j] = cell
    return rows


def with_column(rows, title, cells, at=0):
    return [[*row[:at], c, *row[at:]] for row, c in zip(rows, [title, *cells], strict=True)]


class Reader:
    """Reads contents, or files that exist, as the command does, and keeps the notes."""

    def __init__(self, folder):
        self.folder, self.notes = folder, []

    def __call__(self, data, labels=LABELS, samples=None, **options):
        def argument(name, content):
            if content is None or isinstance(content, Path):
                return content and str(content)
            return write(self.folder / name, content)

        self.notes = []
        options = ReadingOptions(note=self.notes.append, **options)
        data, labels = argument("data.csv", data), argument("labels.csv", labels)
        return read_data(data, labels, options, argument("samples.csv", samples))

    def noted(self, phrase):
        return any(phrase in note for note in self.notes)


def assert_clean(data):
    np.testing.assert_array_equal(dense(data.values), X)
    assert (data.features, data.communities) == (FEATURES, COMMUNITIES)
