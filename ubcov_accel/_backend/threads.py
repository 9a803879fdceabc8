"""Run tasks on ordinary threads, which end soon after their last task and survive no fork."""

import _thread
import contextlib
import functools
import os
import queue
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from .row_tiles import slices

T = TypeVar("T")
Job = Callable[[], None]

# Starting a thread takes about as long as reading this many elements.
ELEMENTS_PER_THREAD = 1 << 18
# A thread sleeps this long in case another job follows, which halves the cost of sharing one.
IDLE_SECONDS = 0.02

_IDLE: deque[queue.SimpleQueue[Job]] = deque()  # the inboxes of the sleeping threads
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_IDLE.clear)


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


def run_tasks(steps: Callable[[T], Iterator[None]], tasks: Iterable[T], elements: int) -> None:
    """Exhaust `steps(task)` for each task. Ctrl-C or an error stops all threads after one step."""
    waiting = deque(map(steps, tasks))
    errors: list[BaseException] = []
    helpers: list[_thread.LockType] = []

    def work(busy: contextlib.AbstractContextManager[object]) -> None:
        # A helper that starts late finds no task, so nobody needs to wait for it.
        with busy, np.errstate(all="ignore"):
            try:
                while not errors and (task := _pop(waiting)) is not None:
                    for _ in task:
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
                _start(functools.partial(work, helpers[-1]))
        work(contextlib.nullcontext())
        wait()
    except BaseException as error:
        errors.append(error)
    if errors:
        wait()
        raise errors[0]


def _start(job: Job) -> None:
    """Give the job to a thread that has just finished another, or else to a new one."""
    if (inbox := _pop(_IDLE)) is None:
        inbox = queue.SimpleQueue()
        _thread.start_new_thread(_serve, (inbox,))  # `threading` would wait for it to start
    inbox.put(job)


def _serve(inbox: queue.SimpleQueue[Job]) -> None:
    while True:
        inbox.get()()
        _IDLE.append(inbox)
        try:
            inbox.put(inbox.get(timeout=IDLE_SECONDS))
        except queue.Empty:
            with contextlib.suppress(ValueError):  # `_start` has just taken this inbox for a job
                return _IDLE.remove(inbox)


def _pop(waiting: deque[T]) -> T | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def in_slices(function: Callable[[slice], object], length: int, elements: int) -> None:
    """Call `function` on slices of range(length), on threads if the work of `elements` is large."""

    def steps(part: slice) -> Iterator[None]:
        function(part)
        yield

    if elements <= ELEMENTS_PER_THREAD:
        function(slice(0, length))
    else:
        run_tasks(steps, slices(length, length * ELEMENTS_PER_THREAD // elements), elements)
