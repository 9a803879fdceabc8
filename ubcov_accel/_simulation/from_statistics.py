"""Plain fits of normal data, drawn from their exact distribution in O(K³) each."""

import math

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, constant, is_on_gpu, namespace, take
from .._backend.loops import compiled
from .._backend.random import Random, Seed
from .._estimators.normal_theory import NormalTheory
from .._estimators.sampling_variance import SamplingVariance
from .._matrix.core import DenseCore
from .._matrix.uniform import UBMatrix, from_core
from .metrics import measure
from .triangle import replicates_innermost, triangle
from .truth import Truth, as_uniform

# Entries in the largest array of a batch. A few dozen such arrays are alive at once.
BATCH_ENTRIES = 1 << 18
GPU_BATCH_ENTRIES = 1 << 23


class FromStatistics:
    """The metrics of replicates that need no data."""

    has_intervals, first_error = True, None

    def __init__(self, truth: Truth, df: int) -> None:
        a = as_uniform(truth.matrix).a
        self.truth, self.df, self.invertible = truth, df, df >= a.shape[-1]
        entries = GPU_BATCH_ENTRIES if is_on_gpu(a) else BATCH_ENTRIES
        self.batch_size = max(1, entries // (math.prod(a.shape) * (a.shape[-1] + 2)))

    def __call__(self, count: int, seed: Seed) -> Array:
        """The metrics of `count` replicates."""
        draw = compiled(_metrics, self.truth.theta, static=(1, 2))
        return draw(self.truth, self.df, count, seed)


def _metrics(truth: Truth, df: int, count: int, seed: Seed) -> Array:
    # Each step is a function, so that its temporaries are freed while they are still in the cache.
    estimate = _estimates(as_uniform(truth.matrix), df, count, Random(seed, truth.theta))
    return measure(estimate, *_with_errors(estimate, df), truth, df >= estimate.a.shape[-1])


def _estimates(m: UBMatrix, df: int, count: int, random: Random) -> UBMatrix:
    xp, (*batch, K) = namespace(m.a), m.a.shape
    nu = df * np.maximum(m.partition.sizes - 1.0, 1)
    a = replicates_innermost(random.chisquare(nu, (count, *batch, K))) * (m.a / constant(nu, m.a))
    rows = _bartlett(df, K, (count, *batch), random)
    # The rows of all the replicates of one truth go through a single product.
    rows = xp.reshape(m._core.color(rows if batch else xp.reshape(rows, (-1, K))), rows.shape)
    # For a stack of small matrices, the general product is several times faster than `gram`.
    core = linalg.matmul(linalg.transpose(rows), rows * (1 / df))
    return from_core(a, DenseCore(replicates_innermost(core)), m.partition)


def _with_errors(m: UBMatrix, df: int) -> tuple[Array, Array]:
    """θ and its standard errors."""
    xp, at = namespace(m.a), triangle(m.a.shape[-1])
    # In float64, the variances need none of the rescaling that `SamplingVariance` does.
    if linalg.epsilon(m.a) < 1e-10:
        errors = NormalTheory(m, df, at)
        stderr = errors.stderr(correlation=False)
        b = at.with_own(errors.beta, errors.own - m.a / errors.sizes)
    else:
        stderr = SamplingVariance(m, df, center=False, correlation=False, rows=None, at=at).stderr()
        b = at.of_b(m)
    return xp.concat([m.a, b], axis=-1), xp.concat(stderr, axis=-1)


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
