"""Replicates that draw their data and fit them, with any generator and estimator."""

import functools
import math
from collections.abc import Callable
from typing import Any

from .._backend.arrays import (
    Array,
    cast,
    guard,
    is_array,
    is_device_error,
    is_masked_array,
    is_on_gpu,
    is_traced,
    namespace,
)
from .._backend.errors import InputError, InputTypeError
from .._backend.loops import compiled, repeat
from .._backend.random import Seed
from .._backend.types import ArrayLike
from .._containers.conversion import as_real
from .._estimators.plain_fit import Fit
from .._estimators.shrunk import fit_shrunk
from .._estimators.thresholded import fit_thresholded
from .._estimators.uniform import fit
from .._inputs.validation import in_feature_order
from .._matrix.operator import Operator
from .._matrix.packing import pack
from .._matrix.uniform import UBMatrix
from .._partition.partition import same_blocks
from .from_statistics import BATCH_ENTRIES, GPU_BATCH_ENTRIES
from .metrics import failed, measure
from .truth import Truth, block_averages, comparable, from_dense

DataGenerator = Callable[[int, Seed], ArrayLike]
_FAILURES = (ArithmeticError, RuntimeError, ValueError)


class FromData:
    """The metrics of such replicates.

    `source` is a generator, or the matrix to draw normal rows from. Our own estimators fit a whole
    batch in one call, and any other gets one data set at a time. Afterwards, `has_intervals` says
    whether every estimate had standard errors, and `invertible` whether any could have an inverse.
    """

    def __init__(
        self,
        truth: Truth,
        n: int,
        source: DataGenerator | Operator,
        estimator: Callable[..., object],
    ) -> None:
        self.truth, self.source, self.estimator = truth, source, estimator
        members, p = math.prod(truth.theta.shape[:-1]), truth.partition.n_features
        self.shape = (*truth.theta.shape[:-1], n, p)
        self.has_intervals, self.invertible = True, False
        self.first_error: Exception | None = None
        self._calls, self._losses = 0, truth.precision is not None
        self._first: Array | None = None
        function = estimator.func if isinstance(estimator, functools.partial) else estimator
        self._batched = function in (fit, fit_shrunk, fit_thresholded)
        # A batch's data exist together, and so may its dense estimates. Small batches keep the
        # progress bar moving when the estimator is slow, but on a GPU each costs many launches.
        self.batch_size = min(8, max(1, 8 * BATCH_ENTRIES // (members * p * max(n, p))))
        if self._batched and is_on_gpu(truth.theta):
            same = same_blocks(truth.matrix.partition, truth.partition)
            side = truth.partition.n_communities if same else p
            self.batch_size = max(1, GPU_BATCH_ENTRIES // (members * max(n * p, side**2)))

    def __call__(self, count: int, seed: Seed) -> Array:
        """The metrics of `count` replicates."""
        like = self.truth.theta
        if self._batched and isinstance(self.source, UBMatrix):
            draw = compiled(_normal_rows, like, static=(1, 2))
            return self._batch(draw(self.source, self.shape[-2], count, seed))
        found = repeat(self._replicate, count, seed, like)
        return self._batch(found) if self._batched else found

    def _replicate(self, seed: Seed) -> Array:
        """One replicate's metrics, or only its data if the estimator takes a whole batch."""
        generator = self.source.sample if isinstance(self.source, Operator) else self.source
        X = generator(self.shape[-2], seed)
        if (shape := tuple(getattr(X, "shape", ()))) != self.shape:
            raise InputError(
                f"generator(n, seed) must return one data set of shape {self.shape}, but it "
                f"returned a {type(X).__name__} of shape {shape}.",
                "Put the samples in rows, as m.sample(n, seed) does.",
            )
        X = in_feature_order(X, self.truth.partition)
        self._require_fresh(X)
        if self._calls == 1:  # frames, sparse matrices and masked arrays do not stack
            self._batched &= is_array(X) and not is_masked_array(X)
        if self._batched:  # a generator may write each data set over the last
            rows = as_real(X, "X")
            return namespace(rows).asarray(rows, copy=True)
        return self._one(X, is_traced(seed))

    def _batch(self, X: Array) -> Array:
        """Fit the data sets along the first axis together. If that fails, find out which did."""
        try:
            result = self.estimator(X, self.truth.partition)
            return self._metrics(result, *self._estimates(result, X.shape[:1]))
        except _FAILURES as error:
            _require_failure(error, is_traced(X))
        return namespace(X).stack([self._one(X[i, ...], traced=False) for i in range(X.shape[0])])

    def _one(self, X: ArrayLike, traced: bool) -> Array:
        try:
            result = self.estimator(X, self.truth.partition)
            estimates = self._estimates(result, ())
        except _FAILURES as error:
            _require_failure(error, traced)
            self.first_error = self.first_error or error
            return failed(self.truth)
        return self._metrics(result, *estimates)

    def _estimates(
        self, result: object, lead: tuple[int, ...]
    ) -> tuple[Operator, Array, Array | None]:
        """The matrix, its θ, and the standard errors of that θ if it has any."""
        m, stderr = self._matrix(result, lead + self.truth.matrix.shape), None
        theta = block_averages(m, self.truth.partition, "The estimate")
        if isinstance(result, Fit) and same_blocks(m.partition, self.truth.partition):
            stderr = cast(pack(*result.stderr()), theta.dtype)
        return m, theta, stderr

    def _metrics(self, result: object, m: Operator, theta: Array, stderr: Array | None) -> Array:
        if getattr(result, "standardize", False):
            theta = self._on_correlation_scale(theta)
        invertible = not isinstance(result, Fit) or result.df >= m.partition.n_communities
        self.has_intervals &= stderr is not None
        self.invertible |= invertible
        # JAX would compile again for each sparse estimate, so one that is not needed is left out.
        estimate = m if self._losses else None
        return compiled(measure, theta, static=(4,))(
            estimate, theta, stderr, self.truth, invertible
        )

    def _require_fresh(self, X: object) -> None:
        """Refuse a generator whose first two data sets are equal, as it ignores its seed."""
        self._calls += 1
        if self._calls > 2 or not is_array(X) or is_traced(X):
            return
        xp = namespace(X)
        first, self._first = self._first, xp.asarray(X, copy=True) if self._calls == 1 else None
        if first is not None and xp.any(X != 0) and xp.all(first == X):
            raise InputError(
                "generator(n, seed) gave the same data twice.",
                "Draw with its seed, as in m.sample(n, seed).",
            )

    def _matrix(self, result: object, expected: tuple[int, ...]) -> Operator:
        m: Any = getattr(result, "covariance", result)
        if (shape := tuple(getattr(m, "shape", ()))) != expected:
            raise InputTypeError(
                f"estimator(X, partition) must return a fit, a matrix or an array of shape "
                f"{expected}, but it returned a {type(result).__name__} of shape {shape}.",
                "Return its estimate of the whole covariance matrix.",
            )
        if not isinstance(m, Operator):
            m = from_dense(m.to_dense() if hasattr(m, "to_dense") else m)
        namespace(m._like, self.truth.theta)
        return comparable(m, self._losses)

    def _on_correlation_scale(self, theta: Array) -> Array:
        xp = namespace(theta)
        unit = xp.all(xp.abs(self.truth.matrix.diagonal() - 1) < 1e-4, axis=-1)
        error = InputError(
            "The estimator standardises, so it estimates correlations, but the truth's diagonal is "
            "not 1.",
            "Simulate from m.to_correlation(), or from a dense correlation matrix.",
        )
        return guard(theta, xp.broadcast_to(unit, theta.shape[:-1]), lambda: error)


def _require_failure(error: Exception, traced: bool) -> None:
    """Raise `error` unless it is the fault of one replicate's data.

    An error while JAX traces cannot depend on the values, so every replicate would raise it. After
    an error of the device, no later result could be trusted.
    """
    if traced or is_device_error(error):
        raise error


def _normal_rows(m: UBMatrix, n: int, count: int, seed: Seed) -> Array:
    """The data sets that `count` calls of `m.sample` give, stacked."""
    if is_traced(seed) or m.a.ndim > 1:
        return repeat(lambda seed: m.sample(n, seed), count, seed, m.a)
    return namespace(m.a).reshape(m.sample(count * n, seed), (count, n, -1))
