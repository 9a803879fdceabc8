"""Put a set of files into a folder: all of them or none, and touching nothing else."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def staged(out: Path, names: Sequence[str], inputs: Sequence[Path], force: bool) -> Iterator[Path]:
    """A folder in which to write `names`. They move to `out` if the block ends without an error.

    Whatever would stop that is refused on entry, before the work is done.
    """
    _check(out, names, inputs, force)
    target = Path(os.path.realpath(out))
    # On the same file system as the target, so that moving there is atomic.
    nearest = next(folder for folder in (target, *target.parents) if folder.exists())
    try:
        stage = Path(tempfile.mkdtemp(prefix=".ubcov-", dir=nearest))
    except OSError as error:
        raise OSError(f"Cannot write to {out}: {error.strerror}. Choose another --out.") from error
    new, old = stage / "new", stage / "old"
    try:
        new.mkdir()
        yield new
        _check(out, names, inputs, force)  # another run may have finished meanwhile
        if target.exists():
            old.mkdir()
            _exchange(names, new, old, target)
        else:
            target.parent.mkdir(parents=True, exist_ok=True)
            new.rename(target)
    finally:
        # Earlier results that could not be moved back are worth more than a tidy folder.
        if not (old.exists() and any(old.iterdir()) and any(new.iterdir())):
            shutil.rmtree(stage, ignore_errors=True)


def _check(out: Path, names: Sequence[str], inputs: Sequence[Path], force: bool) -> None:
    if os.path.lexists(out) and not out.is_dir():
        raise ValueError(f"{out} is not a folder. Choose another --out.")
    present = [out / name for name in names if os.path.lexists(out / name)]
    for path in present:
        if path.is_dir():
            raise ValueError(f"{path} is a folder, and would be replaced. Choose another --out.")
        if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
            raise ValueError(f"{path} is an input, and would be replaced. Choose another --out.")
    if present and not force:
        raise ValueError(
            f"{out} already holds {', '.join(path.name for path in present)}. Choose another "
            "--out, or pass --force to replace them."
        )


def _exchange(names: Sequence[str], new: Path, old: Path, target: Path) -> None:
    """All old files leave before a new one arrives, so two runs' results never stand together."""
    moves = [(target / name, old / name) for name in names if os.path.lexists(target / name)]
    moves += [(new / name, target / name) for name in names]
    try:
        for source, destination in moves:
            source.rename(destination)
    except BaseException:  # Ctrl-C, or on Windows a file that is open in Excel
        for source, destination in reversed(moves):
            if os.path.lexists(destination) and not os.path.lexists(source):
                destination.rename(source)
        raise
