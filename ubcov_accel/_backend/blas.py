"""Keep BLAS's threads asleep.

After a product, OpenBLAS's threads spin for about a tenth of a second, and take the cores from a
fit that follows at once.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

# The limit holds for the whole process, so callers take turns to set it and to put it back.
_LOCK = threading.Lock()


@functools.cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """A context in which each BLAS call stays on the thread that makes it."""
    with _LOCK:
        counts = [(blas, blas.get_num_threads() or 1) for blas in _libraries()]
        threaded = [(blas, count) for blas, count in counts if count > 1]
        try:
            for blas, _ in threaded:
                blas.set_num_threads(1)
            yield
        finally:
            for blas, count in threaded:
                blas.set_num_threads(count)


if hasattr(os, "register_at_fork"):
    # A child forked inside the context would inherit the limit, and a lock that nobody releases.
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )
