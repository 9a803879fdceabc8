"""The two ways to a batch of outcomes: from sufficient statistics, or from data."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, cast, constant, guard, is_array, is_traced, namespace, take
from .._backend.loops import Record, compiled, repeat
from .._backend.random import Random, Seed
from .._estimators.normal_theory import NormalErrors
from .._estimators.standard_errors import Errors
from .._estimators.uniform import Fit
from .._inputs.validation import in_feature_order
from .._matrix.core import DenseCore
from .._matrix.matrix import UBMatrix, from_core
from .._matrix.packing import pack
from .._partition.partition import same_blocks
from .outcome import Truth, block_averages, from_dense, missing, outcome, widened

# Entries in the largest array of a batch. A few dozen such arrays are alive at once.
_BATCH_ENTRIES = 1 << 18


class FromStatistics:
    """Plain fits of normal data, drawn from their exact distribution in O(K³) each."""

    has_intervals, first_error = True, None

    def __init__(self, truth: Truth, df: int) -> None:
        a = truth.matrix.a
        self.truth, self.df, self.invertible = truth, df, df >= a.shape[-1]
        self.batch_size = max(1, _BATCH_ENTRIES // (math.prod(a.shape) * (a.shape[-1] + 2)))

    def __call__(self, count: int, seed: Seed) -> Record:
        """The outcomes of `count` replicates."""
        draw = compiled(_normal_outcomes, self.truth.theta, static=(1, 2))
        return dict(draw(self.truth, self.df, count, seed))


def _bartlett(df: int, K: int, shape: tuple[int, ...], random: Random) -> Array:
    """R (*shape, min(df, K), K) of the QR decomposition of df×K normals, so Rᵀ R is Wishart."""
    rank = min(df, K)
    rows, columns = np.triu_indices(rank, 1, K)
    diagonal = random.chisquare(df - np.arange(rank), (*shape, rank)) ** 0.5
    xp = namespace(diagonal)
    parts = [xp.zeros_like(diagonal[..., :1]), diagonal, random.normal((*shape, len(rows)))]
    position = np.eye(rank, K, dtype=np.intp) * np.arange(1, K + 1)
    position[rows, columns] = 1 + rank + np.arange(len(rows))
    return xp.reshape(take(xp.concat(parts, axis=-1), position.ravel()), (*shape, rank, K))


def _normal_outcomes(truth: Truth, df: int, count: int, seed: Seed) -> Record:
    m, random = truth.matrix, Random(seed, truth.theta)
    K, shape = m.a.shape[-1], (count, *m.a.shape[:-1])
    nu = df * np.maximum(m.partition.sizes - 1.0, 1)
    a = random.chisquare(nu, (*shape, K)) * (m.a / constant(nu, m.a))
    scores = m._core.color(_bartlett(df, K, shape, random))
    # For a stack of small matrices, the general product is several times faster than `gram`.
    core = linalg.matmul(linalg.transpose(scores), scores / df)
    estimate = from_core(a, DenseCore(core), m.partition)
    # In float64 the variances need none of the rescaling that `Errors` does.
    if linalg.epsilon(a) < 1e-10:
        stderr = NormalErrors(estimate, df).stderr(correlation=False)
    else:
        stderr = Errors(estimate, df, center=False, correlation=False, rows=None).stderr()
    return outcome(estimate, pack(a, estimate.b), pack(*stderr), truth, df >= K)


class FromData:
    """Any estimator on any generator's data. It notes what kind of estimates it meets."""

    def __init__(
        self, truth: Truth, n: int, generator: Callable[..., Any], estimator: Callable[..., Any]
    ) -> None:
        self.truth, self.generator, self.estimator = truth, generator, estimator
        self.shape = (*truth.theta.shape[:-1], n, truth.partition.n_features)
        self.has_intervals, self.invertible = True, False
        self.first_error: Exception | None = None
        self._calls = 0
        self._first: Any = None
        # Under jit a batch's data exist together, and so may its dense estimates. Small batches
        # also keep the progress bar moving when the estimator is slow.
        entries = math.prod(self.shape) // n * max(self.shape[-2:])
        self.batch_size = min(8, max(1, 8 * _BATCH_ENTRIES // entries))

    def __call__(self, count: int, seed: Seed) -> Record:
        """The outcomes of `count` replicates."""
        return repeat(self._replicate, count, seed, self.truth.theta)

    def _replicate(self, seed: Seed) -> Record:
        X = self.generator(self.shape[-2], seed)
        if (shape := tuple(getattr(X, "shape", ()))) != self.shape:
            raise ValueError(
                f"generator(n, seed) must return one data set of shape {self.shape}, but it "
                f"returned a {type(X).__name__} of shape {shape}."
            )
        X = in_feature_order(X, self.truth.partition)
        self._require_fresh(X)
        try:
            result = self.estimator(X, self.truth.partition)
        except (ArithmeticError, RuntimeError, ValueError) as error:
            return self._failure(error, seed)
        m, stderr = self._matrix(result), None
        plain = isinstance(result, Fit)
        try:
            theta = block_averages(m, self.truth.partition, "The estimate")
            if plain and same_blocks(m.partition, self.truth.partition):
                stderr = cast(pack(*result.stderr()), theta.dtype)
        except ValueError as error:
            return self._failure(error, seed)
        if getattr(result, "standardize", False):
            theta = self._on_correlation_scale(theta)
        invertible = not plain or result.df >= m.partition.n_communities
        self.has_intervals &= stderr is not None
        self.invertible |= invertible
        return dict(compiled(outcome, theta, static=(4,))(m, theta, stderr, self.truth, invertible))

    def _require_fresh(self, X: Any) -> None:
        """Compare the first two data sets, and then let go of them."""
        self._calls += 1
        if self._calls > 2 or not is_array(X) or is_traced(X):
            return
        xp = namespace(X)
        first, self._first = self._first, xp.asarray(X, copy=True) if self._calls == 1 else None
        if first is not None and xp.any(X != 0) and xp.all(first == X):
            raise ValueError(
                "generator(n, seed) gave the same data twice. Draw with its seed, as in "
                "m.sample(n, seed)."
            )

    def _failure(self, error: Exception, seed: Seed) -> Record:
        if is_traced(seed):  # no values were seen, so every replicate would fail alike
            raise error
        self.first_error = self.first_error or error
        return missing(self.truth.theta, self.truth)

    def _matrix(self, result: Any) -> UBMatrix:
        m, expected = getattr(result, "covariance", result), self.truth.matrix.shape
        if tuple(getattr(m, "shape", ())) != expected:
            raise TypeError(
                f"estimator(X, partition) must return a fit, a UBMatrix or an array of shape "
                f"{expected}, but it returned a {type(result).__name__} of shape "
                f"{getattr(m, 'shape', ())}."
            )
        if not isinstance(m, UBMatrix):
            m = from_dense(m.to_dense() if hasattr(m, "to_dense") else m)
        namespace(m.a, self.truth.theta)
        return widened(m)

    def _on_correlation_scale(self, theta: Array) -> Array:
        xp = namespace(theta)
        unit = xp.all(xp.abs(self.truth.matrix.diagonal() - 1) < 1e-4, axis=-1)
        error = ValueError(
            "The estimator standardises, so it estimates correlations, but the truth's diagonal is "
            "not 1. Simulate from m.to_correlation()."
        )
        return guard(theta, unit, lambda: error)
