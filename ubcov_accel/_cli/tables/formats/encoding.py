"""Find a text file's encoding."""

import codecs
import re
from collections.abc import Collection
from typing import IO

from charset_normalizer import from_bytes

from ...._backend.errors import InputError
from ..flags import ReadingOptions
from ..names import tidy

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark begins this one
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gb18030", "cp932", "cp949", "cp950", "mac_roman")
_CHUNK = 1 << 20
_ENOUGH_CELLS = 2000


def find_encoding(
    file: IO[bytes], options: ReadingOptions, known: Collection[str]
) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. `known` are names that the file may contain."""
    start = file.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding, False
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[high::2].count(0) > len(start) / 4 > 10 * start[low::2].count(0):
            return encoding, False
    if len(re.findall(rb"[\x00-\x08\x0e-\x1a]", start)) > 4 + len(start) / 20:
        raise InputError(
            "It is not a table in a known format: CSV or TSV, Excel, Parquet, Feather, h5ad, "
            "Matrix Market, rds, RData, npy, npz or MATLAB. Save it as one of these."
        )
    file.seek(0)
    line = _first_line_not_utf8(file)
    if line is None:
        return "utf-8-sig", False
    if options.encoding:
        return options.encoding, False
    file.seek(0)
    cells = _foreign_cells(file)
    page = _guess(cells, known)
    if page is None or start.startswith(codecs.BOM_UTF8):
        raise InputError(
            f"Line {line} is not UTF-8, and no one code page fits the whole file. Retype the "
            "accented letters there and save it as UTF-8, or name its code page with --encoding."
        )
    options.note(
        f"It is not UTF-8, and was read as {page}, which gives {cells[0].decode(page)!r}. "
        "If that is misspelt, name the code page with --encoding."
    )
    return page, True


def _first_line_not_utf8(file: IO[bytes]) -> int | None:
    decoder, line = codecs.getincrementaldecoder("utf-8")(), 1
    try:
        while chunk := file.read(_CHUNK):
            line += decoder.decode(chunk).count("\n")
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        return line + error.object[: error.start].count(b"\n")
    return None


def _foreign_cells(file: IO[bytes]) -> list[bytes]:
    """Cells that are not ASCII. In no code page are the separators part of a character."""
    cells: dict[bytes, None] = {}
    while len(cells) < _ENOUGH_CELLS and (chunk := file.read(_CHUNK) + file.readline(_CHUNK)):
        if not chunk.isascii():
            cells.update((c, None) for c in re.split(rb'[,;\t"\r\n]', chunk) if not c.isascii())
    return list(cells)[:_ENOUGH_CELLS]


def _guess(cells: list[bytes], known: Collection[str]) -> str | None:
    sample = b"\n".join(cells)
    readings = {}
    for page in _CODE_PAGES:
        try:
            readings[page] = sample.decode(page).split("\n")
        except UnicodeDecodeError:
            continue
    hits = {page: sum(tidy(cell) in known for cell in text) for page, text in readings.items()}
    as_utf8 = sample.decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f]", as_utf8)) >= 2 * as_utf8.count("\ufffd"):
        return None  # UTF-8 with stray bytes
    if any(hits.values()):
        return max(hits, key=hits.__getitem__)
    # Statistics of letters mislead on a few Western names, whose accents stand alone or in pairs.
    if "cp1252" in readings and not re.search(rb"[\x80-\xff]{3}", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=list(readings)).best() if readings else None
    return best.encoding if best else None
