"""Files compressed by gzip, bzip2 or xz, and the members of zip archives."""

import bz2
import gzip
import lzma
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ...._backend.errors import InputError

_OPENERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_CHUNK = 1 << 24


def _opener(start: bytes) -> Callable[..., Any] | None:
    return next((how for magic, how in _OPENERS.items() if re.match(magic, start)), None)


def is_compressed(start: bytes) -> bool:
    """Whether a file that begins with these bytes is compressed."""
    return _opener(start) is not None


def open_bytes(path: Path) -> IO[bytes]:
    """The file's content, decompressed as it is read."""
    with path.open("rb") as file:
        start = file.read(16)
    content: IO[bytes] = (_opener(start) or open)(path, "rb")
    return content


def scratch_folder(stack: ExitStack) -> Path:
    """A folder that is deleted when `stack` closes."""
    return Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))


def decompress_to(source: IO[bytes], target: Path) -> Path:
    """Copy a compressed stream to `target`, for the libraries that need a plain file."""
    with source, target.open("wb") as file:
        while chunk := source.read(_CHUNK):
            if shutil.disk_usage(target.parent).free < 4 * _CHUNK:
                raise InputError(
                    "There is no room to unpack it. Unpack it yourself, or set TMPDIR to a folder "
                    "on a larger disk."
                )
            file.write(chunk)
    return target


def members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """The files in an archive, without the hidden ones that macOS adds."""
    files = (member for member in archive.infolist() if not member.is_dir())
    return {m.filename: m for m in files if not PurePosixPath(m.filename).name.startswith(".")}


def extract(archive: zipfile.ZipFile, member: zipfile.ZipInfo, folder: Path) -> Path:
    """Unpack one member straight into `folder`, whatever path it has in the archive."""
    if member.flag_bits & 1:
        raise InputError("It is a zip file with a password. Unpack it first.")
    return decompress_to(archive.open(member), folder / re.split(r"[/\\:]", member.filename)[-1])
