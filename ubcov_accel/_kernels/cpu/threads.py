"""Run tasks on ordinary threads that last for one call, so that no pool has to survive a fork."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from ..._backend.arrays import quiet

T = TypeVar("T")

# Starting a thread takes about as long as reading this many elements.
ELEMENTS_PER_THREAD = 1 << 18


def thread_limit() -> int:
    """The cores that this process may use, capped by NUMBA_NUM_THREADS or else OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(name, "").partition(",")[0].strip()
        if value.isdecimal() and int(value):
            return min(int(value), cores or 1)
    return cores or 1


def run(steps: Callable[[T], Iterator[None]], tasks: Iterable[T], elements: int) -> None:
    """Exhaust `steps(task)` for each task. Ctrl-C or an error stops all threads after one step."""
    waiting = deque(tasks)
    errors: list[BaseException] = []

    def work() -> None:
        try:
            with quiet():
                while not errors and (task := _pop(waiting)) is not None:
                    for _ in steps(task):
                        if errors:
                            return
        except BaseException as error:
            errors.append(error)

    helpers = []
    try:
        for _ in range(min(thread_limit(), len(waiting), elements // ELEMENTS_PER_THREAD) - 1):
            thread = threading.Thread(target=work)
            try:
                thread.start()
            except RuntimeError:  # the system has no more threads; fewer give the same answer
                break
            helpers.append(thread)
        work()
        for thread in helpers:
            thread.join()
    except BaseException as error:
        errors.append(error)
    if errors:
        for thread in helpers:
            thread.join()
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

    run(steps, slices(0, length, length * ELEMENTS_PER_THREAD // elements), elements)
