"""Independent tasks that each call BLAS, shared among threads or the workers of a Dask cluster."""

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from .arrays import Array, library
from .blas import one_thread
from .checks import import_extra
from .progress import progress
from .row_tiles import slices
from .threads import ELEMENTS_PER_THREAD, run_tasks, thread_limit

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

# BLAS's limit holds for the whole process, so it is given back after this many tasks a thread.
_ROUND = 64


def share(
    job: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    collect: Callable[[int, Outcome], object],
    description: str,
    like: Array,
    cluster: Any = None,
) -> None:
    """Call `collect(i, job(tasks[i]))` for each task, in any order but one at a time.

    The work is on arrays like `like`. NumPy's gets one BLAS thread for each task, so that the steps
    between the products run in parallel too. `job` must therefore not call `linalg.gram`, which
    sets that limit itself. `cluster` is a Dask client, or None.
    """
    ticks, lock = progress(range(len(tasks) + 1), description, len(tasks)), threading.Lock()
    next(ticks)

    def finish(i: int, outcome: Outcome) -> None:
        with lock:
            collect(i, outcome)
            next(ticks)

    def steps(i: int) -> Iterator[None]:
        finish(i, job(tasks[i]))
        yield

    if cluster is not None and len(tasks) > 1:
        _on_cluster(job, tasks, finish, cluster)
    elif library(like) == "numpy" and len(tasks) >= (threads := thread_limit()) > 1:
        for span in slices(len(tasks), _ROUND * threads):
            with one_thread():
                run_tasks(steps, range(span.start, span.stop), threads * ELEMENTS_PER_THREAD)
    else:
        for i, task in enumerate(tasks):
            finish(i, job(task))
    next(ticks, None)


def shared_map(
    job: Callable[[Task], Outcome], tasks: Sequence[Task], description: str, like: Array
) -> list[Outcome]:
    """The outcomes of `share` on this machine, in the order of the tasks."""
    outcomes: dict[int, Outcome] = {}
    share(job, tasks, outcomes.__setitem__, description, like)
    return [outcomes[i] for i in range(len(tasks))]


def _on_cluster(
    job: Callable[[Any], Any], tasks: Sequence[Any], finish: Callable[[int, Any], None], client: Any
) -> None:
    """The job's tables go to the workers once, and only a few outcomes wait there at a time."""
    (sent,) = client.scatter([job], broadcast=True, hash=False)
    futures = (client.submit(_numbered, sent, *x, pure=False) for x in enumerate(tasks))
    ahead = 4 * max(1, sum(client.nthreads().values()))
    running = import_extra("distributed", "dask").as_completed(itertools.islice(futures, ahead))
    for future in running:
        running.update(itertools.islice(futures, 1))
        finish(*future.result())


def _numbered(job: Callable[[Any], Any], i: int, task: Any) -> tuple[int, Any]:
    return i, job(task)
