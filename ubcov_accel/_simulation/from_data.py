"""Replicates that draw their data, from a matrix or with any generator."""

import copy
import math
from collections.abc import Callable
from typing import Any, TypeAlias

from .._backend.arrays import Array, is_array, is_masked_array, is_on_gpu, is_traced, namespace
from .._backend.errors import InputError
from .._backend.loops import compiled, repeat
from .._backend.random import Seed
from .._containers.conversion import as_real
from .._inputs.validation import in_feature_order
from .._matrix.operator import Operator
from .._matrix.uniform import UBMatrix
from .._partition.partition import same_blocks
from .from_statistics import BATCH_ENTRIES, GPU_BATCH_ENTRIES
from .scorer import Scorer, takes_batches
from .truth import Truth
from .values import Values, stacked

DataGenerator: TypeAlias = Callable[[int, Seed], object]
# The values of each estimator that has had its turn, and the data for those that take a batch.
_Replicate: TypeAlias = tuple[dict[int, Values], Array | None]


class FromData:
    """Draws from `source`: a generator, or the matrix of normal rows."""

    def __init__(
        self, truth: Truth, n: int, source: DataGenerator | Operator, scorers: list[Scorer]
    ) -> None:
        self.truth, self.source = truth, source
        members, p = math.prod(truth.batch), truth.partition.n_features
        self.shape = (*truth.batch, n, p)
        self._calls, self._stacks = 0, True
        self._first: Array | None = None
        # Users' own estimators may take more than a table, such as the groups that were drawn.
        self._any_kind = all(x.statistic and not takes_batches(x.estimator) for x in scorers)
        # A batch's data exist together, and so may its dense estimates. Small batches keep the
        # progress bar moving when the estimator is slow, but on a GPU each costs many launches.
        self.batch_size = min(8, max(1, 8 * BATCH_ENTRIES // (members * p * max(n, p))))
        if all(x.batched for x in scorers) and is_on_gpu(truth.like):
            same = same_blocks(truth.matrix.partition, truth.partition)
            side = truth.partition.n_communities if same else p
            self.batch_size = max(1, GPU_BATCH_ENTRIES // (members * max(n * p, side**2)))

    def __call__(self, scorers: list[Scorer], count: int, seed: Seed) -> list[Values]:
        """Each estimator's values for `count` replicates."""
        like = self.truth.like
        if all(x.batched for x in scorers) and isinstance(self.source, UBMatrix):
            draw = compiled(_normal_rows, like, static=(1, 2))
            found: _Replicate = {}, draw(self.source, self.shape[-2], count, seed)
        else:
            found = repeat(lambda seed: self._replicate(scorers, seed), count, seed, like, _stack)
        done, X = found
        return [done.get(i) or x.batch(X, is_traced(X)) for i, x in enumerate(scorers)]

    def _replicate(self, scorers: list[Scorer], seed: Seed) -> _Replicate:
        X = self._data(seed)
        if self._calls == 1:  # frames, sparse matrices and masked arrays do not stack
            self._stacks = is_array(X) and not is_masked_array(X)
        singly = [i for i, x in enumerate(scorers) if not (x.batched and self._stacks)]
        # A generator may write each data set over the last, and an estimator may change its own.
        kept = _copied(as_real(X, "X")) if len(singly) < len(scorers) else None
        own = {i: X if i == singly[-1] else _copied(X) for i in singly}
        return {i: scorers[i].one(own[i], is_traced(seed)) for i in singly}, kept

    def _data(self, seed: Seed) -> Any:
        generator = self.source.sample if isinstance(self.source, Operator) else self.source
        X: Any = generator(self.shape[-2], seed)
        self._calls += 1
        if self._any_kind and not hasattr(X, "shape"):
            self._require_fresh(X[0] if isinstance(X, tuple) and X else X)
            return X
        if (shape := tuple(getattr(X, "shape", ()))) != self.shape:
            raise InputError(
                f"generator(n, seed) must return one data set of shape {self.shape}, but it "
                f"returned a {type(X).__name__} of shape {shape}.",
                "Put the samples in rows, as m.sample(n, seed) does.",
            )
        self._require_fresh(X := in_feature_order(X, self.truth.partition))
        return X

    def _require_fresh(self, X: object) -> None:
        """Refuse a generator whose first two data sets are equal, as it ignores its seed."""
        if self._calls > 2 or not is_array(X) or is_traced(X) or X.shape != self.shape:
            return
        xp = namespace(X)
        first, self._first = self._first, xp.asarray(X, copy=True) if self._calls == 1 else None
        if first is not None and xp.any(X != 0) and xp.all(first == X):
            raise InputError(
                "generator(n, seed) gave the same data twice.",
                "Draw with its seed, as in m.sample(n, seed).",
            )


def _copied(X: Any) -> Any:
    plain = is_array(X) and not is_masked_array(X)
    return namespace(X).asarray(X, copy=True) if plain else copy.deepcopy(X)


def _stack(replicates: list[_Replicate]) -> _Replicate:
    values, data = zip(*replicates, strict=True)
    X = None if data[0] is None else namespace(data[0]).stack(data)
    return {i: stacked([x[i] for x in values]) for i in values[0]}, X


def _normal_rows(m: UBMatrix, n: int, count: int, seed: Seed) -> Array:
    """The data sets that `count` calls of `m.sample` give, stacked."""
    xp = namespace(m.a)
    if is_traced(seed) or m.a.ndim > 1:
        return repeat(lambda seed: m.sample(n, seed), count, seed, m.a, xp.stack)
    return xp.reshape(m.sample(count * n, seed), (count, n, -1))
