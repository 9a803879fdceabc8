"""Sampling variances and exact tests for normal data.

df Ĉ is Wishart and each ν_k â_k / a_k is χ², all independent. The formulas use β = Ĉ / √(p_k p_l),
the covariance of the block means, which is B but for a_k / p_k on the diagonal.
"""

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, constant, namespace, quiet, take
from .._backend.special import special, special_of_arrays
from .._matrix.blocks import where_grouped
from .._matrix.packing import pairs
from .._matrix.uniform import UBMatrix
from .._partition.basis import norms_beside, sizes
from .._partition.partition import Partition
from .entries import ALL, Entries


def pair_products(matrix: Array, rows: Array, columns: Array) -> Array:
    """M_ik M_jl + M_il M_jk for every two of the index pairs (i, j) and (k, l)."""
    top, bottom = take(matrix, rows, -2), take(matrix, columns, -2)
    return take(top, rows) * take(bottom, columns) + take(top, columns) * take(bottom, rows)


class NormalTheory:
    """The variances of the estimate `m`, with the estimate in place of the truth."""

    def __init__(self, m: UBMatrix, df: int, at: Entries = ALL) -> None:
        self.a, self.df, self.at, self.sizes = m.a, df, at, sizes(m.partition, m.a)
        norms = norms_beside(m.partition, m.a)
        self.beta, self.own = at.of_core(m._core) / at.outer(norms), m._core.diagonal() / norms**2
        # √var(â) / a. Variances are kept as multiples of the estimates' squares where they can be,
        # so that gradients stay finite at the a = 0 of a community of one.
        nu = df * (m.partition.sizes - 1)
        self.relative = constant(np.sqrt(2 * (nu > 0) / np.maximum(nu, 1)), m.a)
        self.var_a = (self.relative * m.a) ** 2

    def stderr(self, correlation: bool) -> tuple[Array, Array]:
        """Standard errors of a (..., K) and of the entries of B."""
        xp, beta, own, df, at = namespace(self.a), self.beta, self.own, self.df, self.at
        between = (beta * beta + at.outer(own)) / df
        if not correlation:
            inside = 2 * own * own / df + self.var_a / self.sizes**2
            error_a = self.relative * xp.abs(self.a)
            return error_a, xp.sqrt(at.with_own(between, inside))
        # The delta method through b_kl / √(v_k v_l) at v = 1, where v = β_kk + a (p_k - 1) / p_k.
        var_v = 2 * own * own / df + self.var_a * (1 - 1 / self.sizes) ** 2
        left, right = at.sides(var_v / 4 - 2 * own / df)
        between += beta * beta * (left + right + beta * beta / df)
        error_a = xp.abs(self.a * own) * xp.sqrt(self.relative**2 + 2 / df)
        between = at.with_own(xp.abs(between), xp.ones_like(own))
        return error_a, at.with_own(xp.sqrt(between), error_a)

    def vcov(self) -> Array:
        """The (..., q, q) covariance of θ on the covariance scale."""
        xp, K = namespace(self.a), self.a.shape[-1]
        rows, columns = pairs(K)
        # b_kk = β_kk - a_k / p_k ties B's diagonal to a.
        tie = constant((np.arange(K)[:, None] == rows) & (rows == columns), self.a)
        tie = xp.concat([linalg.identity(K, tie), -tie / self.sizes[:, None]], axis=-1)
        from_a = linalg.matmul(linalg.transpose(tie), tie * self.var_a[..., :, None])
        rows, columns = np.append(np.arange(K), rows), np.append(np.arange(K), columns)
        is_b = constant(np.arange(len(rows)) >= K, self.a)
        return from_a + pair_products(self.beta, rows, columns) * linalg.outer(is_b / self.df, is_b)

    def contrast_variance(self, on_a: Array, on_b: Array) -> Array:
        """var(Σ on_a â + Σ on_b B̂) for weights (..., m, K) and symmetric (..., m, K, K)."""
        xp = namespace(self.a)
        on_a = on_a - linalg.diagonal(on_b) / self.sizes
        product = linalg.matmul(on_b, self.beta[..., None, :, :])
        wishart = xp.sum(product * linalg.transpose(product), axis=(-2, -1))
        return xp.sum(on_a * on_a * self.var_a[..., None, :], axis=-1) + 2 * wishart / self.df


def exact_p_values(m: UBMatrix, df: int, at: Entries) -> Array:
    """Two-sided p-values for b = 0, in the order of θ.

    b_kl has the t test of the correlation of two score columns, and b_kk has `own_p_values`.
    """
    xp, own = namespace(m.a), m._core.diagonal()
    scale = xp.sqrt(xp.where(own > 0, own, 1.0))
    r2 = xp.clip((at.of_core(m._core) / at.outer(scale)) ** 2, 0.0, 1.0)
    with quiet():
        between = 2 * special("stdtr", df - 1, at=-xp.sqrt((df - 1) * r2 / (1 - r2)))
    return at.flat(at.with_own(between, own_p_values(m, xp.full_like(own, df))))


def own_p_values(m: UBMatrix, df: Array) -> Array:
    """The two-sided F test of Ĉ_kk / â_k for each b_kk = 0, with df and result of shape (..., K).

    A variance that is truly 0 has an estimate of exactly 0, so its p-value is 0 or 1.
    """
    xp, own, part = namespace(m.a), m._core.diagonal(), m.partition
    ratio = xp.where(m.a > 0, own / xp.where(m.a > 0, m.a, 1.0), xp.inf)
    nu = df * constant(np.maximum(part.sizes - 1, 1), df)
    tails = (special_of_arrays(x, df, nu, xp.clip(ratio, 0.0, None)) for x in ("fdtr", "fdtrc"))
    tail = xp.minimum(*tails)
    return xp.where((own > 0) | (m.a > 0), where_grouped(part, 2 * tail, 0.0), xp.ones_like(own))


def exact_limits(a: Array, partition: Partition, df: int, level: float) -> tuple[Array, Array]:
    """The χ² interval for each a."""
    from scipy.special import chdtri

    nu = df * np.maximum(partition.sizes - 1, 1)
    lower, upper = (nu / chdtri(nu, tail) for tail in ((1 - level) / 2, (1 + level) / 2))
    return a * constant(lower, a), a * constant(upper, a)
