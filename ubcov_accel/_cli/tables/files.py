"""Open a file by what it contains, whatever its extension, and choose its sheet or variable."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from numpy.typing import NDArray

from ..._backend.errors import InputError
from . import arrays
from .excel import open_sheets
from .forms import Options, Sheet, Table
from .text import open_text

Part = TypeVar("Part", bound=Sheet | arrays.Variable)

_FORMATS = {
    b"PK\x03\x04": "xlsx",
    b"PAR1\x15": "Parquet",  # PAR1 alone could be the gene
    b"\x93NUMPY": "npy",
    b"MATLAB 5.0 MAT-file": "MATLAB",
    b"MATLAB 7.3 MAT-file": "MATLAB 7.3",
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as plain .xlsx",
    b"\x89HDF": "an HDF5 file. Fit its array from Python, or save that as .npy",
    b"ARROW1": "a Feather file. Save it as Parquet",
}


def locate(argument: str) -> tuple[Path, str | None]:
    """The file and the sheet or variable in FILE or FILE:NAME."""
    file, _, part = argument.rpartition(":")
    if not Path(argument).exists() and Path(file).is_file():
        return Path(file), part
    return Path(argument), None


@contextmanager
def about(argument: str, options: Options, reword: Callable[[str], str] = str) -> Iterator[Options]:
    """Put the file's name before every note and error. `reword` is for the library's errors."""
    try:
        yield replace(options, note=lambda message: options.note(f"{argument}: {message}"))
    except (ValueError, MemoryError) as error:
        kind = MemoryError if isinstance(error, MemoryError) else ValueError
        message = reword(str(error).strip()) or "It does not fit in memory."
        raise kind(f"{argument}: {message}") from error


@contextmanager
def opened(
    argument: str,
    options: Options,
    known: Collection[str],
    suits: Callable[[Sheet | arrays.Variable], bool],
    as_text: bool = False,
) -> Iterator[Sheet | Table | NDArray[Any]]:
    """The file's content. Without a name, the one sheet or variable that `suits` is chosen."""
    path, part = locate(argument)
    if not path.is_file():
        raise InputError(
            "It is a folder or a pipe. Name a file." if path.exists() else "There is no such file."
        )

    kind, start = _format(path)
    if part is not None and kind not in ("xlsx", "MATLAB", "MATLAB 7.3"):
        raise InputError(f"It is a {kind} file, which has no sheets or variables to name.")

    def choose(word: str, parts: Mapping[str, Part]) -> Part:
        return _choose(word, parts, path, part, suits, options)

    with ExitStack() as stack:
        try:
            if kind == "xlsx":
                yield choose("sheet", open_sheets(path, stack))
            elif kind == "Parquet":
                from .parquet import parquet_sheet, parquet_table

                yield parquet_sheet(path) if as_text else parquet_table(path)
            elif kind == "npy":
                yield arrays.read_npy(path)
            elif kind == "MATLAB":
                yield choose("variable", arrays.matlab_variables(path)).load()
            elif kind == "MATLAB 7.3":
                yield choose("variable", arrays.hdf5_variables(path, stack)).load()
            else:
                yield open_text(path, start, options, known)
        except (InputError, ImportError, MemoryError):
            raise
        except Exception as error:  # each library has its own errors for a damaged file
            raise InputError(
                f"It cannot be read as {kind} ({type(error).__name__}: {error}). If it is damaged "
                "or cut short, copy it again; if it is in another format, save it as CSV."
            ) from error


def _format(path: Path) -> tuple[str, bytes]:
    try:
        with path.open("rb") as file:
            start = file.read(128)
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from error
    for magic, what in _UNSUPPORTED.items():
        if start.startswith(magic):
            raise InputError(f"It is {what}.")
    if path.suffix.lower() == ".mat" and 0 in start[:4]:  # version 4 has no signature
        return "MATLAB", start
    kinds = (kind for magic, kind in _FORMATS.items() if start.startswith(magic))
    return next(kinds, "text"), start


def _choose(
    word: str,
    parts: Mapping[str, Part],
    path: Path,
    name: str | None,
    suits: Callable[[Part], bool],
    options: Options,
) -> Part:
    if name is not None and name in parts:
        return parts[name]
    if not parts:
        raise InputError(f"It has no {word}s.")
    suitable = list(parts) if len(parts) == 1 else [key for key in parts if suits(parts[key])]
    if name is None and len(suitable) == 1:
        if len(parts) > 1:
            options.note(f"Read the {word} {suitable[0]!r}, the only one with a suitable table.")
        return parts[suitable[0]]
    problem = f"It has several {word}s" if name is None else f"It has no {word} {name!r}"
    raise InputError(
        f"{problem}. Choose from {', '.join(map(repr, parts))} by writing the name after a colon, "
        f'as in "{path}:{(suitable or list(parts))[0]}".'
    )
