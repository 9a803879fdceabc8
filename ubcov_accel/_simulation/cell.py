"""One cell of a grid: its estimators on the same draws, as rows of a table."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import quiet
from .._backend.random import Seed
from .._matrix.operator import Operator
from .figures import batch_note, figures_of, warning_notes, with_precision
from .from_statistics import FromStatistics
from .replication import Draw, Draws, choose_draws, replicate
from .running_moments import NamedMoments
from .scorer import Estimator, Scorer
from .statistic import Statistic
from .study import tidy_columns
from .truth import Truth
from .values import SUCCEEDED

GridGenerator: TypeAlias = Callable[[Any, int, Seed], object]


class CellRows(NamedTuple):
    """A cell's results. The column "estimator" holds positions, and no column holds objects."""

    columns: dict[str, NDArray[Any]]
    notes: list[str]
    failures: list[str]


@dataclasses.dataclass(frozen=True, eq=False)
class GridCell:
    """All that a cell's numbers depend on. Calling it runs it."""

    names: tuple[Hashable, int, Hashable]  # of the truth, n, and of the generator
    m: Operator
    truth: Truth
    generator: GridGenerator | None
    estimators: dict[Hashable, Estimator]
    statistic: Statistic | None
    draw: Draw | None
    replicates: int
    seed: int

    def __str__(self) -> str:
        return "truth {!r}, n = {:,}, generator {!r}".format(*self.names)

    def __reduce__(self) -> tuple[Any, ...]:
        # The pickle of a process pool refuses lambdas, and most statistics are lambdas.
        import cloudpickle

        return _unpickled, (cloudpickle.dumps(vars(self)),)

    def plan(self) -> tuple[Draws, list[Scorer]]:
        """The route and the estimators. It refuses a cell that cannot run, and draws nothing."""
        scorers = [Scorer(self.truth, x, self.statistic) for x in self.estimators.values()]
        generator = self.generator and functools.partial(self.generator, self.m)
        return choose_draws(self.m, self.names[1], generator, scorers, self.draw), scorers

    def __call__(self, description: str | None = None) -> CellRows:
        draws, scorers = self.plan()
        digest = hashlib.sha256(repr((self.seed, *self.names)).encode()).digest()
        seed = int.from_bytes(digest[:8]) >> 1
        moments, _ = replicate(draws, scorers, self.replicates, seed, description=description)
        paired = [{}, *moments[len(scorers) :]]
        parts, notes, failures = [], [], []
        for i, (name, scorer) in enumerate(zip(self.estimators, scorers, strict=True)):
            columns = self._columns(moments[i], scorer, paired[i] if len(scorers) > 1 else None)
            parts.append({"estimator": np.full(len(columns["figure"]), i), **columns})
            where = f"In {self}, estimator {name!r}: "
            failures += [where + x for x in warning_notes(moments[i], scorer, self.replicates)]
            notes += batch_note(scorer)
            inverted, succeeded = with_precision(moments[i], scorer), moments[i][SUCCEEDED].found
            if inverted is not None and (count := int(succeeded - inverted)):
                notes.append(f"{where}{count:,} replicates are singular, with no precision loss.")
        columns = {name: np.concatenate([x[name] for x in parts]) for name in parts[0]}
        route = "statistics" if isinstance(draws, FromStatistics) else "data"
        return CellRows(columns | {"draw": np.full(len(columns["figure"]), route)}, notes, failures)

    def _columns(
        self, moments: NamedMoments, scorer: Scorer, paired: NamedMoments | None
    ) -> dict[str, NDArray[Any]]:
        """One estimator's rows, from the moments of its values and of their differences."""
        succeeded, total = int(moments[SUCCEEDED].found), self.replicates
        found = figures_of(moments, scorer, total, self.m.dtype) if succeeded > 1 else {}
        share: Any = np.float64(total - succeeded) / total
        found["failures"] = share, (share * (1 - share) / total) ** 0.5
        if paired is None:
            return tidy_columns(found, self.truth.partition)
        with quiet():
            differences = {"bias" if x == "estimate" else x: paired[x].mean() for x in paired}
        return tidy_columns(found, self.truth.partition, differences)


def _unpickled(fields: bytes) -> GridCell:
    import cloudpickle

    return GridCell(**cloudpickle.loads(fields))
