"""A progress bar that appears only once a loop has proved to be long."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

DELAY_SECONDS = 2.0


def progress(steps: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Yield `steps`, with a bar after two seconds if someone watches. TQDM_DISABLE=1 hides it."""
    start, remaining = time.monotonic(), iter(steps)
    for done, step in enumerate(remaining, start=1):
        yield step
        del step  # it may be a large chunk, and the next one is about to be read
        if time.monotonic() - start > DELAY_SECONDS and is_watched():
            from tqdm import tqdm

            yield from tqdm(
                remaining, desc=description, total=total, initial=done, leave=False, mininterval=0.5
            )


def is_watched() -> bool:
    """Whether stderr goes to a terminal or a notebook, and not to a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
