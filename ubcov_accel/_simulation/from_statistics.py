"""Plain fits of normal data, drawn from their exact distribution in O(K³) each."""

import math

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, constant, is_on_gpu, namespace, take
from .._backend.loops import compiled
from .._backend.random import Random, Seed
from .._estimators.normal_theory import NormalErrors
from .._estimators.standard_errors import Errors
from .._matrix.core import DenseCore
from .._matrix.matrix import from_core
from .outcome import Truth, outcome
from .triangle import replicates_innermost, triangle

# Entries in the largest array of a batch. A few dozen such arrays are alive at once.
BATCH_ENTRIES = 1 << 18
GPU_BATCH_ENTRIES = 1 << 23


class FromStatistics:
    """The outcomes of replicates that need no data."""

    has_intervals, first_error = True, None

    def __init__(self, truth: Truth, df: int) -> None:
        a = truth.matrix.a
        self.truth, self.df, self.invertible = truth, df, df >= a.shape[-1]
        entries = GPU_BATCH_ENTRIES if is_on_gpu(a) else BATCH_ENTRIES
        self.batch_size = max(1, entries // (math.prod(a.shape) * (a.shape[-1] + 2)))

    def __call__(self, count: int, seed: Seed) -> Array:
        """The outcomes of `count` replicates."""
        draw = compiled(_outcomes, self.truth.theta, static=(1, 2))
        return draw(self.truth, self.df, count, seed)


def _outcomes(truth: Truth, df: int, count: int, seed: Seed) -> Array:
    m, random = truth.matrix, Random(seed, truth.theta)
    xp, (*batch, K) = namespace(m.a), m.a.shape
    nu = df * np.maximum(m.partition.sizes - 1.0, 1)
    a = replicates_innermost(random.chisquare(nu, (count, *batch, K))) * (m.a / constant(nu, m.a))
    factors = _bartlett(df, K, (count, *batch), random)
    # The rows of all the replicates of one truth go through a single product.
    rows = xp.reshape(factors, (-1, K)) if not batch else factors
    scores = xp.reshape(m._core.color(rows), factors.shape)
    # For a stack of small matrices, the general product is several times faster than `gram`.
    core = replicates_innermost(linalg.matmul(linalg.transpose(scores), scores / df))
    estimate, at = from_core(a, DenseCore(core), m.partition), triangle(K)
    # In float64 the variances need none of the rescaling that `Errors` does.
    if linalg.epsilon(a) < 1e-10:
        errors = NormalErrors(estimate, df, at)
        stderr = errors.stderr(correlation=False)
        b = at.with_own(errors.beta, errors.own - a / errors.sizes)
    else:
        stderr = Errors(estimate, df, center=False, correlation=False, rows=None, at=at).stderr()
        b = at.of_b(estimate)
    theta = xp.concat([a, b], axis=-1)
    return outcome(estimate, theta, xp.concat(stderr, axis=-1), truth, df >= K)


def _bartlett(df: int, K: int, shape: tuple[int, ...], random: Random) -> Array:
    """R (*shape, min(df, K), K) of the QR decomposition of df×K normals, so Rᵀ R is Wishart."""
    rank = min(df, K)
    rows, columns = triangle(K).rows, triangle(K).columns
    above = (rows < columns) & (rows < rank)
    diagonal = random.chisquare(df - np.arange(rank), (*shape, rank)) ** 0.5
    xp, normals = namespace(diagonal), random.normal((*shape, int(above.sum())))
    position = np.eye(rank, K, dtype=np.intp) * np.arange(1, K + 1)
    position[rows[above], columns[above]] = 1 + rank + np.arange(normals.shape[-1])
    parts = xp.concat([xp.zeros_like(diagonal[..., :1]), diagonal, normals], axis=-1)
    return xp.reshape(take(parts, position.ravel()), (*shape, rank, K))
