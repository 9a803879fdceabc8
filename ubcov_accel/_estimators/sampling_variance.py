"""Sampling errors of a plain fit: normal or sandwich, on the covariance or correlation scale.

Variances are fourth powers of the data, which leave the range of float32 in quite ordinary units.
So they are computed in the wide dtype and in units of each community's own standard deviation.

The correlation scale takes the delta method: with v = a + diag(B), the map is a / v and
b_kl / √(v_k v_l), and its derivative is taken at v = 1.
"""

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, cast, guard, namespace, quiet, take, wide_float
from .._backend.errors import InputError
from .._backend.pytree import with_dtype
from .._backend.sparse import Sparse
from .._inputs.design import variance_left
from .._matrix.blocks import variances
from .._matrix.packing import pack, pairs, upper
from .._matrix.uniform import UBMatrix, from_core
from .._statistics.row_table import RowTable
from .entries import ALL, Entries
from .normal_theory import NormalTheory
from .sandwich import Sandwich, safe_sqrt


class SamplingVariance:
    """The errors of the estimate `m`, in its units and dtype. With `rows` they are sandwiches."""

    def __init__(
        self,
        m: UBMatrix,
        df: int,
        center: bool,
        correlation: bool,
        rows: RowTable | None,
        at: Entries = ALL,
        design: Array | None = None,
        clusters: Sparse | None = None,
        weights: Array | None = None,
    ) -> None:
        self.dtype, self.correlation, self.at = m.dtype, correlation, at
        m = with_dtype(m, wide_float(m.a))
        self.unit_a = linalg.unit(variances(m.a, m._core, m.partition))
        sd = namespace(m.a).sqrt(self.unit_a)
        self.unit_b = at.outer(sd)
        self.m = from_core(m.a / self.unit_a, m._core.congruent(1 / sd), m.partition)
        self.model: NormalTheory | Sandwich
        if rows is None:
            self.model = NormalTheory(self.m, df, at)
        else:
            means, within = rows.means / sd[..., None, :], rows.within / self.unit_a[..., None, :]
            rank = means.shape[-2] - df
            free = None if design is None else variance_left(design)
            self.sandwich = Sandwich(
                RowTable(means, within, rows.counts), m.partition, rank, at, free, clusters, weights
            )
            self.model = self.sandwich

    def stderr(self) -> tuple[Array, Array]:
        """Standard errors of a (..., K) and of the entries of B."""
        a, b = self.model.stderr(self.correlation)
        return cast(a * self.unit_a, self.dtype), cast(b * self.unit_b, self.dtype)

    def influences(self) -> Array:
        """What each row adds to each estimate, shape (n, q), in the wide dtype. It needs rows."""
        xp = namespace(self.unit_a)
        table = xp.concat(list(self.sandwich.influences(self.correlation)), axis=-1)
        return table * xp.concat([self.unit_a, self.at.flat(self.unit_b)])

    def shapes(self) -> tuple[Array, Array]:
        """Σψ³ / (Σψ²)^1.5 and (Σψ²)² / Σψ⁴ of the influences ψ, each (..., q). It needs rows."""
        xp, third, fourth = namespace(self.unit_a), [], []
        for panel in self.sandwich.influences(self.correlation):
            panel = panel / linalg.unit(xp.sqrt(xp.sum(panel * panel, axis=-2, keepdims=True)))
            squares = panel * panel
            third.append(xp.sum(squares * panel, axis=-2))
            fourth.append(xp.sum(squares * squares, axis=-2))
        evenness = 1 / linalg.unit(xp.concat(fourth, axis=-1))
        return cast(xp.concat(third, axis=-1), self.dtype), cast(evenness, self.dtype)

    def vcov(self) -> Array:
        """The (..., q, q) covariance of θ."""
        result, units = self.model.vcov(), pack(self.unit_a, self.unit_b)
        for _ in range(2 if self.correlation else 0):
            result = linalg.transpose(_push_forward(result, self.m.a, self.m.b))
        zero = linalg.diagonal(result) <= linalg.epsilon(result)
        with quiet():
            result = cast(linalg.symmetrize(result) * linalg.outer(units, units), self.dtype)
        return representable(result, zero | (linalg.diagonal(result) > 0))

    def contrast(self, on_a: Array, on_b: Array) -> Array:
        """The standard error of Σ on_a â + Σ on_b B̂, for weights (m, K) and symmetric (m, K, K)."""
        xp, wide = namespace(on_a), self.unit_a.dtype
        on_a = cast(on_a, wide) * self.unit_a[..., None, :]
        on_b = cast(on_b, wide) * self.unit_b[..., None, :, :]
        size = linalg.unit(xp.max(xp.abs(on_a), axis=-1) + xp.max(xp.abs(on_b), axis=(-2, -1)))
        on_a, on_b = on_a / size[..., None], on_b / size[..., None, None]
        if self.correlation:
            a, b = self.m.a[..., None, :], self.m.b[..., None, :, :]
            on_v = -(on_a * a + xp.sum(on_b * b, axis=-1))
            on_a, on_b = on_a + on_v, linalg.with_diagonal(on_b, linalg.diagonal(on_b) + on_v)
        return cast(size * safe_sqrt(self.model.contrast_variance(on_a, on_b)), self.dtype)


def _push_forward(changes: Array, a: Array, b: Array) -> Array:
    """The changes in θ on the correlation scale, for changes (..., m, q) in the covariance's."""
    K = a.shape[-1]
    rows, columns = pairs(K)
    on_a, on_b = changes[..., :K], changes[..., K:]
    on_v = on_a + take(on_b, np.flatnonzero(rows == columns))
    on_b = on_b - upper(b)[..., None, :] * (take(on_v, rows) + take(on_v, columns)) / 2
    return namespace(a).concat([on_a - a[..., None, :] * on_v, on_b], axis=-1)


def representable(matrix: Array, not_lost: Array) -> Array:
    """Refuse a (..., q, q) matrix that overflowed, or whose diagonal underflowed."""
    xp = namespace(matrix)
    ok = xp.all(xp.isfinite(linalg.diagonal(matrix)), axis=-1) & xp.all(not_lost, axis=-1)
    error = InputError(
        "This matrix holds fourth powers of the data's units, which its dtype cannot.",
        "Rescale the data, or use float64; stderr() and contrast() work as they are.",
    )
    return guard(matrix, ok, lambda: error)
