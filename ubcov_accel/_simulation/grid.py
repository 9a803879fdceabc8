"""A factorial design: the public function, which runs the cells and joins their rows."""

import inspect
import itertools
import os
from collections.abc import Hashable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, as_completed
from typing import Any

import numpy as np

from .._backend.checks import check_count, check_type
from .._backend.errors import InputError, InputTypeError, warn
from .._backend.progress import progress
from .._backend.types import ArrayLike
from .._estimators.uniform import fit
from .._matrix.operator import Operator
from .._partition.partition import Labels
from .._results.table import Table, name_column
from .cell import CellRows, GridCell, GridGenerator
from .checkpoints import cell_paths, read_cell, write_cell
from .metrics import chosen_losses
from .replication import Draw
from .scorer import Estimator, check_function
from .statistic import Statistic
from .study import coverage_note, with_plain_names
from .truth import checked_truth, is_large_and_structured, prepare_truth

FACTORS = ("truth", "n", "generator", "estimator")


def simulate_grid(
    truths: Mapping[Any, Operator | ArrayLike] | Operator,
    n: int | Iterable[int],
    replicates: int = 1000,
    *,
    estimators: Mapping[Any, Estimator] | None = None,
    generators: Mapping[Any, GridGenerator | None] | None = None,
    statistic: Statistic | None = None,
    seed: int = 0,
    level: float = 0.95,
    partition: Labels | None = None,
    losses: bool | str | Iterable[str] = True,
    draw: Draw | None = None,
    corrected: bool = False,
    parameters: bool | None = None,
    executor: Executor | None = None,
    folder: str | os.PathLike[str] | None = None,
) -> Table:
    """Run `simulate` on every combination of truths, sample sizes, generators and estimators.

    A cell is a truth, an n and a generator. Its estimators see the same draws, by default by the
    fastest route that is exact for all of them. Those draws follow from `seed` and the cell's
    names, and not from the other cells, their order or the workers. A cell costs what its studies
    do, with one set of draws.

    Parameters
    ----------
    truths : dict of matrices, or one matrix
        Names, here and below, are text, numbers or tuples of those.
    n : int, or several
    estimators : dict of functions (X, partition), optional
        By default `fit`. The first is the reference of the paired differences.
    generators : dict of functions (m, n, seed), optional
        Each draws one data set from the truth m. None, and the default, stand for normal rows.
    replicates, statistic, level, partition, losses, draw, corrected
        As in `simulate`.
    seed : int
    parameters : bool, optional
        As in `simulate`. By default it is False for a sparse or low-rank truth with K > 512.
    executor : concurrent.futures.Executor, optional
        Runs the cells, as a process pool or Dask's `client.get_executor()` does.
    folder : path, optional
        Keeps each finished cell, which a later call reads and does not run. A cell is known by its
        matrix, options, code, and the variables that its functions read. No file is replaced.

    Returns
    -------
    Table
        A row for each number, in the columns truth, n, generator, estimator, figure, entry, value,
        mc_error and draw. With several estimators, difference and difference_mc_error compare each
        with the first, and the mean squared error "mse" joins the figures. A statistic with
        the name of another figure gets "statistic " before it.

    Warns
    -----
    UserWarning
        If replicates failed. The figure "failures" is their share, and the other cells go on.

    Examples
    --------
    >>> m = ub.UBMatrix([1.0, 1.0], [[1.0, 0.0], [0.0, 1.0]], [0, 0, 1, 1])
    >>> estimators = {"plain": ub.fit, "shrunk": ub.fit_shrunk}
    >>> table = ub.simulate_grid(m, [10, 40], estimators=estimators).to_frame()
    >>> table.query("figure == 'frobenius' and estimator == 'shrunk'").difference.lt(0).tolist()
    [True, True]
    """
    single = hasattr(truths, "shape") or hasattr(truths, "covariance")
    truths = _named({"truth": truths} if single else truths, "truths")
    estimators = _named({"fit": fit} if estimators is None else estimators, "estimators")
    generators = _named({"normal": None} if generators is None else generators, "generators")
    sizes = dict.fromkeys(check_count(x, "n", 2) for x in (n if isinstance(n, Iterable) else [n]))
    if not sizes:
        raise InputError("n is empty.", "Give at least one sample size.")
    _check_functions(estimators, generators, statistic)
    if executor is not None:
        wanted = "a concurrent.futures.Executor, such as Dask's client.get_executor()"
        check_type(executor, "executor", Executor, wanted)
    counts = check_count(replicates, "replicates", 2), check_count(seed, "seed", 0)
    losses, cells = chosen_losses(losses), []
    for name, given in truths.items():
        m, blocks = prepare_truth(given, partition)
        if len(m.shape) > 2:
            raise InputError(f"The truth {name!r} is a batch.", "Give each member its own name.")
        wanted_parameters = not is_large_and_structured(m) if parameters is None else parameters
        truth = checked_truth(m, blocks, wanted_parameters, losses, level, corrected)
        for size, (kind, generator) in itertools.product(sizes, generators.items()):
            design = m, truth, generator, estimators, statistic, draw
            cells.append(GridCell((name, size, kind), *design, *counts))
            cells[-1].plan()
    paths = None if folder is None else cell_paths(folder, cells)
    found = {i: rows for i, path in enumerate(paths or ()) if (rows := read_cell(path))}
    waiting = {i: cell for i, cell in enumerate(cells) if i not in found}
    for i, rows in progress(_finished(waiting, executor), "Cells", len(waiting)):
        found[i] = rows
        if paths:
            write_cell(paths[i], rows)
    return _table(cells, [found[i] for i in range(len(cells))])


def _named(levels: Any, argument: str) -> dict[Hashable, Any]:
    """The levels of a factor, under names whose `repr` is the same in every process."""

    def plain(name: object) -> Hashable:
        if isinstance(name, tuple):
            return tuple(map(plain, name))
        name = name.item() if isinstance(name, np.generic) else name
        check_type(name, f"A name in {argument}", (str, int, float), "text, a number or a tuple")
        return name

    check_type(levels, argument, Mapping, 'a dict that names them, as in {"first": ...}')
    if not levels:
        raise InputError(f"{argument} is empty.", "Give at least one.")
    return {plain(name): x for name, x in levels.items()}


def _check_functions(
    estimators: dict[Hashable, Any], generators: dict[Hashable, Any], statistic: object
) -> None:
    check_function(statistic, "statistic")
    for name, function in estimators.items():
        check_function("None" if function is None else function, f"The estimator {name!r}")
    for name, function in generators.items():
        check_function(function, f"The generator {name!r}")
        try:
            if function is not None:
                inspect.signature(function).bind(None, None, None)
        except TypeError:
            raise InputTypeError(
                f"The generator {name!r} must take (m, n, seed).",
                "In a grid it gets the cell's truth first, as in m.sample(n, seed).",
            ) from None


def _finished(
    cells: dict[int, GridCell], executor: Executor | None
) -> Iterator[tuple[int, CellRows]]:
    """Each cell as it ends. After an error, those that are running still end, so as to be kept."""
    if executor is None:
        yield from ((i, cell("Batches of replicates")) for i, cell in cells.items())
        return
    futures = {executor.submit(cell): i for i, cell in cells.items()}
    try:
        for future in as_completed(futures):
            if future.exception() is not None:
                break
            yield futures.pop(future), future.result()
    finally:
        begun = [future for future in futures if not future.cancel()]
    for future in sorted(begun, key=lambda x: x.exception() is not None):
        yield futures[future], future.result()


def _table(cells: list[GridCell], results: list[CellRows]) -> Table:
    first, lengths = cells[0], [len(x.columns["figure"]) for x in results]
    columns: dict[str, Any] = {}
    for i, factor in enumerate(FACTORS[:3]):
        columns[factor] = name_column(cell.names[i] for cell in cells).repeat(lengths)
    for name in results[0].columns:
        columns[name] = np.concatenate([rows.columns[name] for rows in results])
    columns["n"] = columns["n"].astype(int)
    columns["estimator"] = name_column(first.estimators)[columns["estimator"]]
    notes = []
    if "coverage" in columns["figure"]:
        notes.append(coverage_note(first.truth.level, first.truth.corrected))
    if len(first.estimators) > 1:
        reference = next(iter(first.estimators))
        notes.append(f"Differences are from {reference!r}, in the replicates where both succeeded.")
    notes += dict.fromkeys(note for rows in results for note in rows.notes)
    if failures := [note for rows in results for note in rows.failures]:
        warn(failures[0] + f" The table has {len(failures):,} such notes." * (len(failures) > 1))
    title = f"simulation grid, {first.replicates:,} replicates in each cell"
    return Table(title, with_plain_names(columns), notes + failures)
