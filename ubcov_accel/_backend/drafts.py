"""Write a file so that it appears whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .checks import check_type
from .errors import PathMissingError, PathTakenError


@contextmanager
def draft_of(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """A path to write to. It takes the place of `path` if the block ends without an error."""
    check_type(path, "path", (str, os.PathLike), "a path")
    path = Path(path)
    taken = PathTakenError(f"{path} exists.", "Pass overwrite=True to replace it.")
    if os.path.lexists(path) and not overwrite:
        raise taken
    if not path.parent.is_dir():
        raise PathMissingError(f"The folder {path.parent} does not exist.", "Create it first.")
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        yield draft
        if not overwrite:
            try:
                os.link(draft, path)  # unlike a rename, it fails if the file has appeared since
                return
            except OSError:  # or if the file system has no links
                if os.path.lexists(path):
                    raise taken from None
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
