"""Estimates and sandwich variances from each row's contribution. Rows may have missing entries.

Every estimate is a sum over rows of products, divided by a count of pairs. A row's influence is
its products less their share of the total, and the variance is the sum of squared influences.
With clusters, the influences are first added up in each cluster.
"""

import math
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, cast, first_failure, guard, indices, namespace, take
from .._backend.errors import InputError
from .._backend.linalg import gram, matmul, transpose
from .._backend.row_tiles import TILE_ELEMENTS, add_up, slices
from .._backend.sparse import Sparse
from .._inputs.clusters import cluster_sums
from .._inputs.weights import unbiased
from .._matrix.blocks import where_grouped
from .._partition.basis import sizes
from .._partition.partition import Partition
from .._statistics.row_table import RowTable
from .entries import ALL, Entries

Terms: TypeAlias = list[tuple[Array, Array, Array]]
"""Each row's influence on each link, as a sum of terms coefficient_kl × left_k × right_l."""


def _or_one(weights: Array) -> Array:
    return namespace(weights).where(weights > 0, weights, 1.0)


def _ratio(values: Array, weights: Array, divisor: Array) -> tuple[Array, Array]:
    """Σ values / divisor, and each row's influence on it. Values are expected to go as weights."""
    xp = namespace(values)
    total, weight = xp.sum(values, axis=-2), xp.sum(weights, axis=-2)
    share = total / _or_one(weight)
    return total / divisor, (values - weights * share[..., None, :]) / divisor[..., None, :]


def expanded_squares(terms: Terms, at: Entries) -> Array:
    """For each entry, the sum of the rows' squared influences, from products of tables."""
    return add_up(
        (1 if i == j else 2) * c1 * c2 * at.products(left1 * left2, right1 * right2)
        for i, (c1, left1, right1) in enumerate(terms)
        for j, (c2, left2, right2) in enumerate(terms[: i + 1])
    )


class Sandwich:
    """The estimates `a` and `b` from the available pairs, and their sandwich variances.

    `rank` is the number of degrees of freedom that the mean took: 1 if the rows were centred.
    With covariates, `free` is the rows' `variance_left`. A row of high leverage is expected to have
    small products, so that must not count as an influence. `clusters` is a `cluster_indicator`.
    `weights` (..., n) are the shares of complete rows that have no covariates.
    """

    def __init__(
        self,
        rows: RowTable,
        partition: Partition,
        rank: float,
        at: Entries = ALL,
        free: Array | None = None,
        clusters: Sparse | None = None,
        weights: Array | None = None,
    ) -> None:
        xp, counts = namespace(rows.means), rows.counts
        if weights is not None:
            # A row's products and their expected size grow with its weight, which allows for the
            # mean as well.
            free, rank = weights.shape[-1] * unbiased(weights, rank > 0)[..., None], 0
            rows = RowTable(rows.means * safe_sqrt(free), rows.within * free, counts)
        self.at, self.counts, self.clusters = at, counts, clusters
        seen = xp.astype(counts > 0, counts.dtype)
        together, inverse = at.products(seen, seen), 1 / xp.sum(seen, axis=-2)
        # The share of a sum of products that the mean leaves: df / n with nothing missing.
        left, right = at.sides(inverse)
        kept = 1 - rank * (left + right - together * left * right)
        nu = xp.sum(counts - seen, axis=-2) - rank * (sizes(partition, counts) - 1)
        nu = where_grouped(partition, nu, 1.0)
        self.sums, checked = rows.means * counts, counts
        if at is ALL:  # Entries are chosen only from a fit, which has passed this check.
            checked = _guard_pairs(counts, at.with_own(together >= 2, nu > 0), partition)

        free = xp.ones_like(counts[..., :1]) if free is None else cast(free, counts.dtype)
        free = free / xp.mean(free, axis=-2, keepdims=True)
        self.a, self.a_rows = _ratio(rows.within, (counts - seen) * free, nu)
        inside = where_grouped(partition, counts * (counts - 1), counts)
        divisor = xp.sum(inside, axis=-2) * (1 - rank * inverse)
        self.own, self.own_rows = _ratio(
            inside * rows.means**2 - rows.within, inside * free, divisor
        )
        totals, pairs = at.products(self.sums, self.sums), at.products(checked, checked)
        self.divisor, self.expected = pairs * kept, checked * safe_sqrt(free)
        self.share = totals / _or_one(at.products(self.expected, self.expected))
        self.b = at.with_own(totals / self.divisor, self.own)
        # Residuals on covariates vary less than the errors that they stand for.
        n, unevenness = counts.shape[-2], xp.mean(free * free, axis=-2, keepdims=True)
        unevenness = unevenness if weights is None else xp.ones_like(unevenness)
        inflation = xp.sqrt((n - min(rank, 1)) / (n - rank) / unevenness)
        if clusters is not None:  # the usual correction for G clusters, G / (G - 1)
            inflation = inflation * math.sqrt(clusters.shape[0] / (clusters.shape[0] - 1))
        self.a_rows, self.own_rows = inflation * self.a_rows, inflation * self.own_rows
        self.sums, self.expected = (x * xp.sqrt(inflation) for x in (self.sums, self.expected))

    def _influences(self, correlation: bool) -> tuple[Array, Terms]:
        """The rows' influences on a, and on b_kl for k ≠ l."""
        xp = namespace(self.a)
        terms = [
            (1 / self.divisor, self.sums, self.sums),
            (-self.share / self.divisor, self.expected, self.expected),
        ]
        if not correlation:
            return self.a_rows, terms
        on_variance, ones = self.a_rows + self.own_rows, xp.ones_like(self.sums)
        terms += [(-self.b / 2, on_variance, ones), (-self.b / 2, ones, on_variance)]
        return self.a_rows - self.a[..., None, :] * on_variance, terms

    def by_cluster(self, values: Array) -> Array:
        """Values (..., n, m) added up in each cluster. Without clusters, each row is its own."""
        return values if self.clusters is None else cluster_sums(values, self.clusters)

    def _panels(self, terms: Terms) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp], Array]]:
        """The entries (k, l) in the order of θ, some at a time, with the rows' influences."""
        terms = [(self.at.flat(c)[..., None, :], left, right) for c, left, right in terms]
        first, second = self.at.positions(self.a.shape[-1])
        for span in slices(len(first), TILE_ELEMENTS // math.prod(self.sums.shape[:-1])):
            k, l = first[span], second[span]
            yield k, l, add_up(c[..., span] * take(x, k) * take(y, l) for c, x, y in terms)

    def sum_of_squares(self, terms: Terms) -> Array:
        """For each entry, the sum of the squared influences of the rows or of the clusters."""
        xp = namespace(self.a)
        if self.clusters is not None:
            sums = [xp.sum(self.by_cluster(x) ** 2, axis=-2) for _, _, x in self._panels(terms)]
            return self.at.shaped(xp.concat(sums, axis=-1), self.a.shape[-1])
        total = expanded_squares(terms, self.at)
        return linalg.symmetrize(total) if self.at is ALL else total

    def stderr(self, correlation: bool) -> tuple[Array, Array]:
        """Standard errors of a (..., K) and of the entries of B, in O(n) each."""
        xp, (a_rows, terms) = namespace(self.a), self._influences(correlation)
        var_a = xp.sum(self.by_cluster(a_rows) ** 2, axis=-2)
        inside = var_a if correlation else xp.sum(self.by_cluster(self.own_rows) ** 2, axis=-2)
        return safe_sqrt(var_a), safe_sqrt(self.at.with_own(self.sum_of_squares(terms), inside))

    def influences(self, correlation: bool) -> Iterator[Array]:
        """Each row's or cluster's influence on each entry of θ, in panels (..., n or G, m)."""
        xp, (a_rows, terms) = namespace(self.a), self._influences(correlation)
        yield self.by_cluster(a_rows)
        own = -a_rows if correlation else self.own_rows
        for k, l, between in self._panels(terms):
            yield self.by_cluster(xp.where(indices(k == l, own), take(own, k), between))

    def vcov(self) -> Array:
        """The (..., q, q) covariance of θ on the covariance scale."""
        return gram(namespace(self.a).concat(list(self.influences(correlation=False)), axis=-1))

    def contrast_variance(self, on_a: Array, on_b: Array) -> Array:
        """var(Σ on_a â + Σ on_b B̂) for weights (..., m, K) and symmetric (..., m, K, K)."""
        xp = namespace(self.a)
        on_own = linalg.diagonal(on_b)
        on_b = linalg.with_diagonal(on_b, xp.zeros_like(on_own))
        total = matmul(on_a, transpose(self.a_rows)) + matmul(on_own, transpose(self.own_rows))
        for term in self._influences(correlation=False)[1]:
            coefficient, left, right = (x[..., None, :, :] for x in term)
            total = total + xp.sum(matmul(left, on_b * coefficient) * right, axis=-1)
        return xp.sum(self.by_cluster(transpose(total)) ** 2, axis=-2)


def safe_sqrt(variance: Array) -> Array:
    """The root of a variance that may have rounded below 0, with a finite gradient at 0."""
    xp = namespace(variance)
    return xp.where(variance <= 0, 0.0, xp.sqrt(xp.where(variance <= 0, 1.0, variance)))


def _guard_pairs(value: Array, ok: Array, partition: Partition) -> Array:
    def error() -> Exception:
        k, l = (partition.names[i] for i in first_failure(ok)[-2:])
        where = f"within community {k!r}" if k == l else f"between communities {k!r} and {l!r}"
        remedy = "Drop the features that are mostly missing, or merge communities."
        return InputError(f"Too few rows have a pair of values {where}.", remedy, fault="no pairs")

    return guard(value, namespace(ok).all(ok, axis=(-2, -1)), error)
