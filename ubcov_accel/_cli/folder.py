"""Put a set of files into a folder: all of them or none, and touching nothing else.

Some names are reserved, because programs look for the results under them. Any other name may be
that of a file of the user's, so a new file steps aside to report-2.html, say. A hidden record of
each run's checksums tells which files `--force` may replace: those that nobody has changed.
"""

import hashlib
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

_RECORD = Path(".ubcov.json")
_KEY = "sha256 of the files that ubcov wrote"


@dataclass
class StagingFolder:
    """A `folder` to write in and, once its files have moved, the name that each was given."""

    folder: Path
    names: dict[str, str] = field(default_factory=dict)


@contextmanager
def staged(
    out: Path, reserved: Sequence[str], inputs: Sequence[Path], force: bool
) -> Iterator[StagingFolder]:
    """A stage whose files move to `out` if the block ends without an error.

    Whatever would stop that is refused on entry, before the work is done.
    """
    _check(out, reserved, inputs, force)
    target = Path(os.path.realpath(out))
    # On the same file system as the target, so that moving there is atomic.
    nearest = next(folder for folder in (target, *target.parents) if folder.exists())
    try:
        scratch = Path(tempfile.mkdtemp(prefix=".ubcov-", dir=nearest))
    except OSError as error:
        raise OSError(f"Cannot write to {out}: {error.strerror}. Choose another --out.") from error
    new, old = scratch / "new", scratch / "old"
    try:
        new.mkdir()
        yield (stage := StagingFolder(new))
        _check(out, reserved, inputs, force)  # another run may have finished meanwhile
        leaving = {*reserved, *(_earlier_results(target, inputs) if force else ())}
        stage.names = _name_files(new, target, leaving)
        if target.exists():
            old.mkdir()
            _exchange(leaving, new, old, target)
        else:
            target.parent.mkdir(parents=True, exist_ok=True)
            new.rename(target)
    finally:
        # Earlier results that could not be moved back are worth more than a tidy folder.
        if not (old.exists() and any(old.iterdir()) and any(new.iterdir())):
            shutil.rmtree(scratch, ignore_errors=True)


def _check(out: Path, names: Sequence[str], inputs: Sequence[Path], force: bool) -> None:
    if os.path.lexists(out) and not out.is_dir():
        raise ValueError(f"{out} is not a folder. Choose another --out.")
    present = [out / name for name in names if os.path.lexists(out / name)]
    for path in present:
        if path.is_dir():
            raise ValueError(f"{path} is a folder, and would be replaced. Choose another --out.")
        if _is_input(path, inputs):
            raise ValueError(f"{path} is an input, and would be replaced. Choose another --out.")
    if present and not force:
        raise ValueError(
            f"{out} already holds {', '.join(path.name for path in present)}. Choose another "
            "--out, or pass --force to replace them."
        )


def _is_input(path: Path, inputs: Sequence[Path]) -> bool:
    return path.exists() and any(file.exists() and path.samefile(file) for file in inputs)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _earlier_results(target: Path, inputs: Sequence[Path]) -> Iterator[str]:
    """The records of earlier runs, and their files that are unchanged and are not being read."""
    for record in target.glob(f"{_RECORD.stem}*{_RECORD.suffix}"):
        try:
            checksums = dict(json.loads(record.read_bytes())[_KEY])
            files = [path for path in target.iterdir() if path.name in checksums]
            files = [path for path in files if path.is_file() and not path.is_symlink()]
            ours = [path for path in files if _checksum(path) == checksums[path.name]]
        except (OSError, ValueError, LookupError, TypeError):
            continue  # it is not a record of ours, or its files cannot be checked
        yield record.name
        yield from (path.name for path in ours if not _is_input(path, inputs))


def _name_files(new: Path, target: Path, leaving: Collection[str]) -> dict[str, str]:
    """Give each new file a name that will be free in `target`, and add their record."""

    def free(path: Path) -> str:
        numbered = (f"{path.stem}-{i}{path.suffix}" for i in itertools.count(2))
        names = itertools.chain([path.name], numbered)
        return next(name for name in names if name in leaving or not os.path.lexists(target / name))

    names = {path.name: free(path) for path in sorted(new.iterdir())}
    checksums = {name: _checksum(new / first) for first, name in names.items()}
    for first, name in names.items():
        os.rename(new / first, new / name)
    (new / free(_RECORD)).write_text(json.dumps({_KEY: checksums}, indent=1), encoding="utf-8")
    return names


def _exchange(leaving: Collection[str], new: Path, old: Path, target: Path) -> None:
    """All old files leave before a new one arrives, so two runs' results never stand together."""
    moves = [(target / name, old / name) for name in leaving if os.path.lexists(target / name)]
    moves += [(path, target / path.name) for path in new.iterdir()]
    try:
        for source, destination in moves:
            source.rename(destination)
    except BaseException:  # Ctrl-C, or on Windows a file that is open in Excel
        for source, destination in reversed(moves):
            if os.path.lexists(destination) and not os.path.lexists(source):
                destination.rename(source)
        raise
