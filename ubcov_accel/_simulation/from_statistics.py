"""Replicates with no data: the statistics of normal rows, drawn from their exact distribution.

The rows' scores are N(0, C). Each community's sum of squares is an independent a χ², with
df (p_k - 1) degrees of freedom. Nothing here has length p.
"""

import dataclasses
import inspect
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, constant, is_on_gpu, is_traced, namespace, take
from .._backend.errors import InputTypeError
from .._backend.loops import compiled
from .._backend.memory import require_memory
from .._backend.random import Random, Seed
from .._inputs.source import Source
from .._matrix.uniform import UBMatrix
from .._partition.partition import same_blocks
from .._statistics.statistics import Statistics
from .scorer import Estimator, Scorer, takes_batches, unwrapped
from .triangle import replicates_innermost, triangle
from .truth import Truth
from .values import Values

# Entries in the largest array of a batch. A few dozen such arrays are alive at once.
BATCH_ENTRIES = 1 << 18
GPU_BATCH_ENTRIES = 1 << 23

# The options of our estimators that need no more than the scores and the sums of squares.
_SERVED = {"center", "shrinkage", "threshold", "constant", "rule", "keep_a", "seed"}


def why_data_are_needed(truth: Truth, generator: object, estimator: Estimator) -> str | None:
    """The reason why drawn statistics would not be exact, or None if they are."""
    function, options = unwrapped(estimator)
    if generator is not None:
        return "the rows of a generator need not be normal"
    if not isinstance(m := truth.matrix, UBMatrix) or not same_blocks(m.partition, truth.partition):
        return "the truth does not have uniform blocks on the communities that are fitted"
    if not takes_batches(estimator):
        return (
            "an estimator other than fit, fit_shrunk and fit_thresholded may read any of the data"
        )
    defaults: Any = inspect.signature(function).parameters if options else {}
    for name in sorted((options.keys() - _SERVED) & defaults.keys()):
        if not (np.isscalar(x := options[name]) or x is None) or x != defaults[name].default:
            return f"the estimator's option {name} needs more of the data than their statistics"
    return None


class FromStatistics:
    """Draws the scores and sums of squares of n rows, in O(nK²) at most.

    A lone plain fit needs only the Gram matrix of the scores. Given its `df`, that is drawn
    instead, in O(K³) whatever n is.
    """

    def __init__(self, truth: Truth, n: int, df: int | None) -> None:
        self.truth, self.n, self.df = truth, n, df
        K, members = truth.partition.n_communities, math.prod(truth.batch)
        self._entries = members * K * (K + 2 if df else n if truth.matrix_free else max(n, K))
        what = f"Drawing the scores of {n:,} rows on {K:,} communities"
        require_memory(0 if df else 64 * members * n * K, what, "Use fewer rows.", truth.like)
        room = GPU_BATCH_ENTRIES if is_on_gpu(truth.like) else BATCH_ENTRIES
        self.batch_size = 1 if truth.matrix_free else max(1, room // self._entries)

    def __call__(self, scorers: list[Scorer], count: int, seed: Seed) -> list[Values]:
        """Each estimator's values for `count` replicates."""
        truth, draw = self.truth, _wishart if self.df else _scores
        # glibc gives freed memory back to the system, unless it has seen a block half as large. A
        # block that is never touched spares each batch its page faults, which double its time.
        np.empty(8 * min(count * self._entries, BATCH_ENTRIES))
        if not truth.matrix_free:  # a sparse core has its factor only outside jit
            draw = compiled(draw, truth.like, static=(1, 2))
        drawn = Drawn(truth, self.n, draw(truth.matrix, self.df or self.n, count, seed))
        return [scorer.batch(drawn, is_traced(drawn.arrays["within"])) for scorer in scorers]


class DrawnStatistics(Statistics):
    """Statistics of rows that were never drawn, and so have no mean."""

    mean: Any = None


@dataclasses.dataclass
class Drawn(Source):
    """Stands for data sets in a call of an estimator, and answers its one pass over them."""

    truth: Truth
    n: int
    arrays: Values
    dtype: Any = None

    def __post_init__(self) -> None:
        like = self.arrays["within"]
        self.shape = (*like.shape[:-1], self.n, self.truth.partition.n_features)
        self.dtype = like.dtype

    def __getitem__(self, index: Any) -> "Drawn":
        return Drawn(self.truth, self.n, {name: x[index] for name, x in self.arrays.items()})

    def chunks(self) -> Iterator[Array]:
        """There are none."""
        raise InputTypeError("This needs data, but none were drawn.", 'Pass draw="data".')

    def run(self, job: Any) -> Any:
        """The result of a `StatisticsPass`."""
        within, scores = self.arrays["within"], self.arrays.get("scores")
        if scores is not None and job.center:
            scores = scores - namespace(scores).mean(scores, axis=-2, keepdims=True)
        elif scores is not None:
            within = within + self.arrays["within_mean"]
        options = job.partition, self.n, job.center, self.dtype
        return DrawnStatistics(*options, None, None, within, scores, self.arrays.get("scatter"))


def _within(m: UBMatrix, df: int, count: int, random: Random) -> Array:
    nu = df * (m.partition.sizes - 1.0)
    squares = random.chisquare(np.maximum(nu, max(df, 1)), (count, *m.a.shape))
    return replicates_innermost(squares) * (m.a * constant(nu > 0, m.a))


def _scores(m: Any, n: int, count: int, seed: Seed) -> Values:
    """The scores, and the squares of the centred rows and of their mean, which centring removes."""
    xp, random, (*batch, K) = namespace(m.a), Random(seed, m.a), m.a.shape
    squares = {
        "within": _within(m, n - 1, count, random),
        "within_mean": _within(m, 1, count, random),
    }
    scores = m._core.color(random.normal((count, *batch, n, K)))
    # With the rows innermost in memory, NumPy's loops are long, and a fit is twice as fast.
    columns = xp.reshape(xp.reshape(linalg.transpose(scores), (-1,)), (count, *batch, K, n))
    return squares | {"scores": linalg.transpose(columns)}


def _wishart(m: Any, df: int, count: int, seed: Seed) -> Values:
    random, (*batch, K) = Random(seed, m.a), m.a.shape
    within = _within(m, df, count, random)
    xp, rows = namespace(m.a), _bartlett(df, K, (count, *batch), random)
    # The rows of all the replicates of one truth go through a single product.
    rows = xp.reshape(m._core.color(rows if batch else xp.reshape(rows, (-1, K))), rows.shape)
    # For a stack of small matrices, the general product is several times faster than `gram`.
    scatter = linalg.matmul(linalg.transpose(rows), xp.asarray(rows, copy=True))
    return {"within": within, "scatter": replicates_innermost(scatter)}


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
