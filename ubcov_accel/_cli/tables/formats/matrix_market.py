"""Matrix Market files, with the lists of features and barcodes that 10x puts beside them."""

import re
from collections import Counter
from pathlib import Path

import scipy.io

from ...._backend.errors import InputError, some
from ...._backend.memory import require_memory
from ..flags import ReadingOptions
from ..table import MAX_COMPRESSION, FormatHints, NumericTable, matrix_table, require_claim
from .compression import open_bytes

MATRIX_NAME = re.compile(r"(.*?)(matrix)?\.mtx(\.\w+)?", re.I)


def read_matrix_market(path: Path, options: ReadingOptions) -> NumericTable:
    """The matrix, sparse if it is stored so."""
    # SciPy tells compression by the name, and we by the content, so it is given an open file.
    with open_bytes(path) as file:
        sizes = next((line for line in file if line.strip() and not line.startswith(b"%")), b"")
    height, width, *listed = map(int, sizes.split())
    entries = listed[0] if listed else height * width
    require_claim((height, width), entries / MAX_COMPRESSION, path.stat().st_size)
    require_memory(48 * entries, f"A matrix of {entries:,} entries", "Save fewer of the cells.")
    with open_bytes(path) as file:
        values = scipy.io.mmread(file, spmatrix=False)

    features = _beside(path, "features", options) or _beside(path, "genes", options)
    barcodes = _beside(path, "barcodes", options)
    lengths = len(features), len(barcodes)
    if not _fit(lengths, values.shape):
        if not _fit(lengths, values.shape[::-1]):
            raise InputError(
                f"It is {height:,} by {width:,}, but the files beside it list {lengths[0]:,} "
                f"features and {lengths[1]:,} barcodes. Put the files of one run together, each "
                "with one name on a line and no header."
            )
        values = values.T
    identifiers, *more = list(zip(*features, strict=False)) or [()]
    if len(more) > 1 and len(kinds := Counter(more[1])) > 1:
        options.note(f"It has features of several types, which are all read: {some(list(kinds))}.")
    names = [identifiers, *more[:1]] if features else []
    samples = [cells[0] for cells in barcodes] or None
    return matrix_table(values, names, samples, FormatHints(features_in="rows"))


def _fit(lengths: tuple[int, int], shape: tuple[int, int]) -> bool:
    return all(length in (0, size) for length, size in zip(lengths, shape, strict=True))


def _beside(path: Path, word: str, options: ReadingOptions) -> list[list[str]]:
    """The lines of the file whose name has `word` where the matrix's has "matrix"."""
    match = MATRIX_NAME.fullmatch(path.name)
    prefix = re.escape(match[1]) if match else ""
    name = re.compile(rf"{prefix}[._-]?{word}\.(tsv|txt)(\.(gz|bz2|xz))?", re.I)
    other = min((p for p in path.parent.iterdir() if name.fullmatch(p.name)), default=None)
    if other is None:
        return []
    with open_bytes(other) as file:
        lines = file.read().decode("utf-8-sig", "replace").splitlines()
    options.record.files.append(f"{other.name}: the names of the {word}")
    return [[cell.strip('"') for cell in line.split("\t")] for line in lines if line.strip()]
