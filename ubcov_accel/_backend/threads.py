"""Run tasks on ordinary threads that last for one call, so that no pool has to survive a fork."""

import _thread
import contextlib
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

T = TypeVar("T")

# Starting a thread takes about as long as reading this many elements.
ELEMENTS_PER_THREAD = 1 << 18


def thread_limit() -> int:
    """The cores that this process may use, or fewer if the user has asked numba or OpenMP for that.

    NUMBA_NUM_THREADS overrides OMP_NUM_THREADS, and `numba.set_num_threads` can lower either.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = cores or 1
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(name, "").partition(",")[0].strip()
        if value.isdecimal() and int(value):
            limit = min(limit, int(value))
            break
    # Asking numba for its count would start its own threads. `set_num_threads` has started them
    # already, and `threading_layer` raises an error if nothing has.
    with contextlib.suppress(KeyError, AttributeError, ValueError):
        sys.modules["numba"].threading_layer()
        limit = min(limit, sys.modules["numba"].get_num_threads())
    return limit


def run(steps: Callable[[T], Iterator[None]], tasks: Iterable[T], elements: int) -> None:
    """Exhaust `steps(task)` for each task. Ctrl-C or an error stops all threads after one step."""
    waiting = deque(tasks)
    errors: list[BaseException] = []
    helpers: list[_thread.LockType] = []

    def work(busy: contextlib.AbstractContextManager[object]) -> None:
        # A helper that starts late finds no task, so nobody needs to wait for it.
        with busy, np.errstate(all="ignore"):
            try:
                while not errors and (task := _pop(waiting)) is not None:
                    for _ in steps(task):
                        if errors:
                            return
            except BaseException as error:
                errors.append(error)

    def wait() -> None:
        for busy in helpers:
            with busy:
                pass

    wanted = min(len(waiting), elements // ELEMENTS_PER_THREAD)
    try:
        # If the system has no more threads, fewer give the same answer.
        with contextlib.suppress(RuntimeError):
            for _ in range(min(wanted, thread_limit()) - 1 if wanted > 1 else 0):
                helpers.append(_thread.allocate_lock())
                # `threading` would wait for the thread to start, which takes twice as long.
                _thread.start_new_thread(work, (helpers[-1],))
        work(contextlib.nullcontext())
        wait()
    except BaseException as error:
        errors.append(error)
    if errors:
        wait()
        raise errors[0]


def _pop(waiting: deque[T]) -> T | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def slices(start: int, stop: int, step: int) -> list[slice]:
    """Consecutive slices of `step` items, or of one if `step` is zero."""
    step = max(step, 1)
    return [slice(i, min(i + step, stop)) for i in range(start, stop, step)]


def in_slices(function: Callable[[slice], object], length: int, elements: int) -> None:
    """Call `function` on slices of `length` items that have `elements` between them all."""

    def steps(part: slice) -> Iterator[None]:
        function(part)
        yield

    if elements <= ELEMENTS_PER_THREAD:
        function(slice(0, length))
    else:
        run(steps, slices(0, length, length * ELEMENTS_PER_THREAD // elements), elements)
