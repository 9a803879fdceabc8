"""A progress bar that appears only once a loop has proved to be long."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

DELAY_SECONDS = 2.0


def progress(steps: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Yield `steps`, with a bar on stderr after two seconds. TQDM_DISABLE=1 turns it off."""
    start, remaining = time.monotonic(), iter(steps)
    for done, step in enumerate(remaining, start=1):
        yield step
        del step  # it may be a large chunk, and the next one is about to be read
        if time.monotonic() - start > DELAY_SECONDS:
            from tqdm import tqdm

            yield from tqdm(
                remaining, desc=description, total=total, initial=done, leave=False, mininterval=0.5
            )
