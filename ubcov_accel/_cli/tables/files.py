"""Open a file by what it contains, whatever its extension, and choose its sheet or variable."""

import re
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from ..._backend.checks import import_extra
from ..._backend.errors import InputError
from .flags import ReadingOptions
from .formats import compression, excel, matlab, npy
from .formats.matrix_market import MATRIX_NAME, read_matrix_market
from .formats.text import open_text
from .formats.variables import FileContent, StoredVariable
from .table import Sheet

T = TypeVar("T")

_FORMATS = {
    rb"PK\x03\x04|PK\x05\x06": "zip",
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"PAR1\x15": "Parquet",  # PAR1 alone could be the gene
    rb"ARROW1\0|FEA1\0": "Feather",
    rb"\x93NUMPY": "npy",
    rb"MATLAB 5.0 MAT-file": "MATLAB",
    rb"MATLAB 7.3 MAT-file": "MATLAB 7.3",
    rb"\x89HDF": "h5ad",
    rb"RD[XAB][23]\n": "RData",
    rb"[XB]\n[\0\x02\x03]\0\0[\0\x02\x03]|A\n[23]\n\d{6}\n\d{6}\n": "rds",
    rb"%%MatrixMarket": "Matrix Market",
}
_UNSUPPORTED = {
    rb".{257}ustar": "a tar archive. Unpack it, and name the table in it",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive. Unpack it, and name the table in it",
    rb"\x28\xb5\x2f\xfd": "compressed by Zstandard. Unpack it with unzstd",
    rb"\x80[\x02-\x05].*\n|\x80[\x04\x05]\x95": "a pickle, unsafe to load. Save it as CSV",
    rb"\$FL[23]": "an SPSS file. Export it as CSV",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": "a Stata file. Export it as CSV",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*": "a SAS file. Export it as CSV",
    rb"SQLite format 3": "an SQLite database. Export its table as CSV",
    rb"FCS\d\.\d    ": "a flow cytometry (FCS) file. Export its events as CSV",
    rb".{344}n[+i]1\0": "a NIfTI image. Save the regions' time series as CSV or .npy",
    rb"%PDF-": "a PDF document. Save its table as CSV",
    rb"\x89PNG|\xff\xd8\xff": "a picture. Name the file that holds the table",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|!(?i:doctype)|(?i:html|table))": (
        "a web page or XML. If it is a failed download, fetch it again; or save its table as CSV"
    ),
    rb'(\xef\xbb\xbf)?\s*(\[\s*[\[{]|(\[\s*)?\{\s*")': "JSON. Save its table as CSV",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with git lfs pull",
    rb"\^(DATABASE|SERIES) =": "a GEO SOFT file. Download the series matrix file instead",
}
_UNSUPPORTED_IN_ZIP = {
    "content.xml": "an OpenDocument file. Save it as .xlsx or CSV",
    "xl/workbook.bin": "a binary workbook (xlsb). Save it as .xlsx or CSV",
    "word/document.xml": "a Word document. Save its table as CSV",
    "Index/Document.iwa": "a Numbers document. Export it as .xlsx or CSV",
}
_READ_AS_STREAMS = ("text", "Matrix Market", "rds", "RData")
_SIDE_FILE = re.compile(r"(.*/)?(readme|licen[cs]e)[^/]*|.*(barcodes|features|genes)\.tsv.*", re.I)


def locate(argument: str) -> tuple[Path, str | None]:
    """The file and the sheet or variable in FILE or FILE:NAME."""
    file, _, part = argument.rpartition(":")
    if not Path(argument).exists() and Path(file).is_file():
        return Path(file), part
    return Path(argument), None


@contextmanager
def naming_file(argument: str, options: ReadingOptions) -> Iterator[ReadingOptions]:
    """Put the file's name before every note and error."""
    try:
        yield replace(options, note=lambda message: options.note(f"{argument}: {message}"))
    except (ValueError, MemoryError) as error:
        kind = MemoryError if isinstance(error, MemoryError) else ValueError
        raise kind(f"{argument}: {str(error).strip() or 'It does not fit in memory.'}") from error


@contextmanager
def opened(
    argument: str,
    role: str,
    options: ReadingOptions,
    known: Collection[str],
    suits: Callable[[Sheet | StoredVariable], bool],
) -> Iterator[tuple[FileContent, str]]:
    """The content of the file for "data", "labels" or "samples", and the name of its format.

    Without a name, the one sheet or variable that `suits` is chosen. `known` are names that the
    file may contain, which help to tell its code page.
    """
    path, part = locate(argument)
    if path.is_dir():  # as Cell Ranger writes it
        matrices = [file for file in path.iterdir() if MATRIX_NAME.fullmatch(file.name)]
        path = matrices[0] if len(matrices) == 1 else path
    if not path.is_file():
        raise InputError(
            "It is a folder or a pipe. Name a file." if path.exists() else "There is no such file."
        )
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from error
    with ExitStack() as stack:
        reader = _FileReader(path, part, role, options, known, suits, stack)
        try:
            content = reader.read(path)
            if reader.part is not None:
                raise InputError(f"Its format, {reader.kind}, has no sheets or variables to name.")
            yield content, reader.kind
        except (InputError, ImportError, MemoryError):
            raise
        except Exception as error:  # each library has its own errors for a damaged file
            raise InputError(
                f"It cannot be read as {reader.kind} ({type(error).__name__}: {error}). If it is "
                "damaged or cut short, copy it again; if it is in another format, save it as CSV."
            ) from error


@dataclass
class _FileReader:
    path: Path
    part: str | None  # None once it has been used
    role: str
    options: ReadingOptions
    known: Collection[str]
    suits: Callable[[Sheet | StoredVariable], bool]
    stack: ExitStack
    kind: str = "a compressed file"

    def read(self, path: Path, depth: int = 0) -> FileContent:
        """The content of `path`, which has come out of `depth` archives."""
        if depth > 3:
            raise InputError("It is an archive within archives. Unpack it first.")
        with path.open("rb") as raw, compression.open_bytes(path) as file:
            packed, start = compression.is_compressed(raw.read(16)), file.read(512)
        self.kind, as_text = _format(path, start), self.role != "data"
        if packed and (self.kind not in _READ_AS_STREAMS or compression.is_compressed(start)):
            target = compression.scratch_folder(self.stack) / path.stem
            return self.read(
                compression.decompress_to(compression.open_bytes(path), target), depth + 1
            )
        match self.kind:
            case "zip":
                return self.read_zip(path, depth)
            case "xls":
                return self.choose("sheet", excel.xls_sheets(path), self.suits)
            case "Parquet" | "Feather":
                from .formats.arrow import read_arrow

                return read_arrow(path, self.kind, as_text)
            case "npy":
                return npy.read_npy(path)
            case "MATLAB":
                return self.load(matlab.matlab_variables(path))
            case "MATLAB 7.3":
                return self.load(matlab.hdf5_variables(path, self.stack))
            case "h5ad":
                import_extra("h5py", "cli")
                from .formats.h5ad import read_h5ad

                part, self.part = self.part, None
                return read_h5ad(path, part, self.role, self.options)
            case "rds" | "RData":
                import_extra("rdata", "cli")
                from .formats.r import r_variables

                return self.load(r_variables(path, as_text))
            case "Matrix Market":
                return read_matrix_market(path, self.options)
        is_gmt = ".gmt" in map(str.lower, path.suffixes)
        sheet = open_text(path, self.options, self.known, "\t" if is_gmt else None)
        self.kind = (
            "GMT" if is_gmt else {",": "CSV", "\t": "TSV"}.get(sheet.separator or "", "text")
        )
        return sheet

    def read_zip(self, path: Path, depth: int) -> FileContent:
        """A workbook, an npz file, or an archive that holds a table."""
        archive = self.stack.enter_context(zipfile.ZipFile(path))
        members = compression.members(archive)
        if "xl/workbook.xml" in members:
            self.kind = "xlsx"
            return self.choose("sheet", excel.xlsx_sheets(path, archive, self.stack), self.suits)
        if members and all(name.endswith(".npy") for name in archive.namelist()):
            self.kind = "npz"
            return self.load(npy.npz_variables(path, archive))
        for name in _UNSUPPORTED_IN_ZIP.keys() & members:
            raise InputError(f"It is {_UNSUPPORTED_IN_ZIP[name]}.")
        member = self.choose("file", members, lambda m: not _SIDE_FILE.fullmatch(m.filename))
        folder, inner = compression.scratch_folder(self.stack), Path(member.filename).parent
        for name, other in members.items():
            if _SIDE_FILE.fullmatch(name) and Path(name).parent == inner:
                compression.extract(archive, other, folder)
        return self.read(compression.extract(archive, member, folder), depth + 1)

    def load(self, variables: Mapping[str, StoredVariable]) -> FileContent:
        """The content of the variable that the user named, or of the only suitable one."""
        return self.choose("variable", variables, self.suits).load()

    def choose(self, word: str, parts: Mapping[str, T], suits: Callable[[T], bool]) -> T:
        """The part that the user named, or else the only one that suits."""
        name, self.part = self.part, None
        if name is not None and name in parts:
            return parts[name]
        if not parts:
            raise InputError(f"It has no {word}s.")
        suitable = list(parts) if len(parts) == 1 else [key for key in parts if suits(parts[key])]
        if name is None and len(suitable) == 1:
            if len(parts) > 1:
                self.options.note(
                    f"Read the {word} {suitable[0]!r}, the only one with a suitable table."
                )
            return parts[suitable[0]]
        problem = f"It has several {word}s" if name is None else f"It has no {word} {name!r}"
        offered = suitable if len(parts) > 12 and suitable else list(parts)
        raise InputError(
            f"{problem}. Choose from {', '.join(map(repr, offered[:40]))} by writing the name "
            f'after a colon, as in "{self.path}:{(suitable or offered)[0]}".'
        )


def _format(path: Path, start: bytes) -> str:
    for magic, kind in _FORMATS.items():
        if re.match(magic, start):
            return kind
    if path.suffix.lower() == ".mat" and 0 in start[:4]:  # version 4 has no signature
        return "MATLAB"
    for magic, what in _UNSUPPORTED.items():
        if re.match(magic, start, re.DOTALL):
            raise InputError(f"It is {what}.")
    return "text"
