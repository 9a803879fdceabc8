"""Solves, determinants and draws for Σ★ = [[Σ, D₁], [D₁ᵀ, D₂]], by Schur complements.

The features in communities come first, and the d singletons last. A concrete sparse border is
factorised by SciPy. In a batch and under jit, the complement D₂ - D₁ᵀ Σ⁻¹ D₁ is a dense array.

The sparse determinant and draws use G, the covariance of the singletons and the K scores given the
deviations from the block means. G is dense, but it is the Schur complement of the last K rows of
the sparse matrix that solves use.
"""

from typing import Any, NamedTuple

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, cast, constant, guard, namespace, to_host
from .._backend.autodiff import stop_gradient
from .._backend.errors import MatrixError
from .._backend.memory import require_memory
from .._backend.pytree import cached, pytree
from .._backend.sparse import DenseEntries, Sparse, is_concrete
from .._partition.basis import expand, feature_weights, to_features
from .._partition.partition import Partition, derived, naming, new_partition
from .arguments import n_bytes
from .blocks import split, where_grouped
from .core import Core, DenseCore
from .elimination import SparseLDL
from .sparse import SparseCore, sparse_product
from .uniform import UBMatrix

# Up to this many entries in the singletons' rows, all eigenvalues cost less than an iteration.
_DIRECT_ENTRIES = 1 << 18


class Sides(NamedTuple):
    """The partition of the features in communities, their positions, and the singletons'."""

    communities: Partition
    grouped: Any
    alone: Any


def sides(partition: Partition) -> Sides:
    """Split a partition that has both communities and singletons."""

    def build() -> Sides:
        K = partition.n_communities - partition.n_singletons
        grouped, alone = np.flatnonzero(partition.codes < K), np.flatnonzero(partition.codes >= K)
        features = partition.features and tuple(partition.features[j] for j in grouped)
        names = naming(partition, n_singletons=0, features=features)
        inner = new_partition(
            partition.sizes[:K], partition.codes[grouped], signs=partition.signs[grouped], **names
        )
        return Sides(inner, grouped, alone)

    return derived(partition, "sides", build)


def _indefinite_error() -> Exception:
    return MatrixError(
        "The bordered matrix is not positive definite: some combination of the features has zero "
        "or negative variance.",
        "Use make_positive_definite(), or fit with a higher threshold.",
    )


@pytree
class Border:
    """Σ as `blocks`, D₁ as `cross` and D₂ as `corner`.

    A vector comes in two parts: the rows `grouped` for the communities' features, and the rows
    `alone` for the singletons.
    """

    blocks: UBMatrix
    cross: Sparse | DenseEntries
    corner: Core

    def apply(self, grouped: Array, alone: Array) -> tuple[Array, Array]:
        """Σ★ times each row."""
        top = self.blocks._product(grouped, "v") + self.cross.apply(alone)
        return top, self.cross.transposed().apply(grouped) + self.corner.apply(alone)

    def _readable(self, *others: Array) -> bool:
        """Whether SciPy can do the work: the border is sparse, and nothing is traced."""
        values = self.cross.values
        return values.ndim == 1 and is_concrete(values, self.blocks.a, *others)

    def solve(self, grouped: Array, alone: Array) -> tuple[Array, Array]:
        """Σ★⁻¹ times each row, through the Schur complement D₂ - D₁ᵀ Σ⁻¹ D₁."""
        xp = namespace(alone)
        rest = alone - self.cross.transposed().apply(self.blocks._solve(grouped, "v"))
        if self._readable(rest):
            d, extra = rest.shape[-1], 2 * self.blocks.partition.n_communities
            zeros = constant(np.zeros((*rest.shape[:-1], extra)), rest)
            alone = self._sparse_schur().solve(xp.concat([rest, zeros], axis=-1))[..., :d]
        else:
            alone = self._dense_schur().solve(rest)
        return self.blocks._solve(grouped - self.cross.apply(alone), "v"), alone

    def logdet(self) -> Array:
        """The log-determinant of Σ★, which must be positive definite."""
        one, m = self.one_if_definite(), self.blocks
        if not self._readable():
            return one * (m.logdet() + self._dense_schur().logdet())
        if not (factor := self._conditional_factor()):
            return m._deviations_logdet() + self._dense_conditional().logdet()
        log_a = namespace(m.a).log(m._checked_a(positive=True))
        return m._deviations_logdet() + factor.logdet() + namespace(m.a).sum(log_a)

    def color(self, grouped: Array, alone: Array) -> tuple[Array, Array]:
        """A root of Σ★ times each row of white noise.

        Part of the communities' features is drawn first. The rest is its regression on that part,
        plus a draw from the conditional covariance.
        """
        one, m, back = self.one_if_definite()[..., None, None], self.blocks, self.cross.transposed()
        if not self._readable(grouped):
            grouped = m._color(grouped) * one
            return grouped, back.apply(m._solve(grouped, "X")) + self._dense_schur().color(alone)
        part, d = m.partition, alone.shape[-1]
        scores, _ = split(grouped, "X", part, m.a)
        deviations = grouped - to_features(scores, part)
        root = expand(m._checked_a(positive=True) ** 0.5, part)
        noise = namespace(alone).concat([alone, scores], axis=-1)
        if factor := self._conditional_factor():
            rest = self._sparse_schur().through_host(factor.color_complement, noise)
        else:
            rest = self._dense_conditional().color(noise)
        grouped = deviations * root + to_features(rest[..., d:], part)
        return grouped, back.apply(deviations / root) + rest[..., :d]

    def _conditional_factor(self) -> SparseLDL | None:
        """The sparse factor that gives G's determinant and root, unless it is full or inexact."""
        factor = self._sparse_schur().factor_for()
        return factor if factor and factor.n_negative == self.blocks.a.shape[-1] else None

    @cached
    def _dense_conditional(self) -> Core:
        """G as an array, which unlike `_dense_schur` needs no p×d array on the way."""
        a, sparse = self.blocks._checked_a(positive=True), self._sparse_schur()
        remedy = "A sparse factor would fill in too much, or be inexact. Raise the threshold."
        sparse.require_dense("This bordered matrix", remedy)
        whole, size = sparse.entries(), sparse.shape[-1] - a.shape[-1]
        return DenseCore(whole[:size, :size] + linalg.gram(whole[size:, :size] * a[:, None] ** 0.5))

    @cached
    def _explained(self) -> Array:
        """D₁ᵀ Σ⁻¹ D₁ as a dense array."""
        *batch, d, _ = self.corner.shape
        require_memory(
            5 * n_bytes((*batch, d, self.blocks.shape[-1] + 4 * d), self.blocks.a),
            f"A dense border of {d:,} singletons",
            "A single matrix stays sparse outside jax.jit, vmap and grad.",
            self.blocks.a,
        )
        cross = self.cross.entries()
        solved = self.blocks._solve(linalg.transpose(cross), "v")
        return linalg.symmetrize(linalg.matmul(solved, cross))

    @cached
    def _dense_schur(self) -> Core:
        explained = self._explained()
        return DenseCore(self.corner.entries() - explained)

    @cached
    def _sparse_schur(self) -> SparseCore:
        """A sparse matrix of side d + 2K, whose inverse's leading block inverts the complement.

        Σ⁻¹ = A⁻¹ + U (C⁻¹ - 1/a) Uᵀ. The terms in C⁻¹ and 1/a would link all the singletons that
        touch one community, so each of the two terms gets K extra rows and columns instead.
        """
        from scipy.sparse import block_array, csr_array, diags_array

        assert isinstance(self.cross, Sparse)
        assert isinstance(self.corner, SparseCore)
        m, part, cross = self.blocks, self.blocks.partition, self.cross.to_scipy()
        a = to_host(where_grouped(part, m.a, 1.0)).astype(np.float64)
        weight = (part.sizes > 1) / a
        unit = csr_array((feature_weights(part), (part.codes, np.arange(part.n_features))))
        scores, weighted = unit @ cross, diags_array(weight[part.codes]) @ cross
        direct = sparse_product(cross.T.tocsr(), weighted, "Eliminating the communities")
        core = m._core.densified("This solve", "Use scipy.sparse.linalg.gmres(m, v).").matrix
        parts = [
            [self.corner.to_scipy() - (direct + direct.T) / 2, scores.T, scores.T * weight],
            [scores, csr_array(to_host(core)), None],
            [scores * weight[:, None], None, diags_array(-1 / a)],
        ]
        return SparseCore.from_scipy(block_array(parts), m.a)

    def shrunk(self, kept: Array) -> "Border":
        """Every covariance of a singleton times `kept`, with the variances as they are."""
        corner = self.corner.shifted(-self.corner.diagonal()).scaled(kept)
        return Border(self.blocks, self.cross.scaled(kept), corner.shifted(self.corner.diagonal()))

    @cached
    def is_positive_definite(self) -> Array:
        """Whether Σ★ is, to working precision. Shape (...,)."""
        xp, m = namespace(self.blocks.a), self.blocks
        ok: Array = m.is_positive_definite() & xp.all(self.corner.diagonal() > 0, axis=-1)
        rounding = linalg.epsilon(m.a) ** 0.75
        if self._readable():
            ok = self.lowest() > rounding if ok else ok
            return ok
        # Members of a batch that have already failed become the identity, which raises nothing.
        kept = cast(ok, m.dtype)
        lift = 1 - kept[..., None]
        blocks = m._with(m.a * kept[..., None] + lift, m._core.scaled(kept).shifted(lift + 0 * m.a))
        safe = Border(blocks, self.cross, self.corner.scaled(kept).shifted(lift))
        # This tests `safe.lowest() > rounding`, and costs far less than the eigenvalues.
        margin = safe.corner.shifted(-rounding * safe.corner.diagonal()).entries()
        root = linalg.cholesky(stop_gradient(margin - safe._explained() / (1 - rounding)))
        return xp.logical_and(ok, xp.all(xp.isfinite(linalg.diagonal(root)), axis=-1))

    def one_if_definite(self) -> Array:
        """Ones of shape (...,). An indefinite matrix is refused, or under jit gets NaN."""
        ok = self.is_positive_definite()
        return guard(namespace(ok).ones_like(ok, dtype=self.blocks.dtype), ok, _indefinite_error)

    @cached
    def lowest(self) -> Array:
        """The smallest eigenvalue of Σ★ relative to diag(Σ, variances). Σ must be definite."""
        xp, d = namespace(self.blocks.a), self.corner.shape[-1]
        if self._readable() and d * (d + self.blocks.shape[-1]) > _DIRECT_ENTRIES:
            return constant(self._iterated_lowest(), self.blocks.a)
        # After whitening, D₁ matters only through its Gram matrix, whose d×d root can replace it.
        weights = 1 / xp.sqrt(self.corner.diagonal())
        root, _ = linalg.symmetric_power(self._explained() * linalg.outer(weights, weights), 0.5)
        identity = xp.broadcast_to(linalg.identity(d, root), root.shape)
        rows = [identity, root], [root, self.corner.congruent(weights).entries()]
        small = xp.concat([xp.concat(row, axis=-1) for row in rows], axis=-2)
        return DenseCore(small).eigvalsh()[..., 0]

    def _iterated_lowest(self) -> float:
        from scipy.sparse.linalg import LinearOperator, eigsh

        like, p, variances = self.blocks.a, self.blocks.shape[-1], self.corner.diagonal()
        links, size = self.corner.shifted(-variances), p + variances.shape[-1]

        def operator(function: Any) -> Any:
            def product(vector: Any) -> Any:
                row = constant(vector.reshape(1, -1), like)
                return np.hstack([to_host(x)[0] for x in function(row[:, :p], row[:, p:])])

            return LinearOperator((size, size), product, dtype=np.float64)

        back = self.cross.transposed()
        border = operator(lambda x, y: (self.cross.apply(y), back.apply(x) + links.apply(y)))
        start = np.random.default_rng(0).normal(size=size)
        if not (border @ start).any():  # the iteration cannot start on a zero matrix
            return 1.0
        base = operator(lambda x, y: (self.blocks._product(x, "v"), y * variances))
        inverse = operator(lambda x, y: (self.blocks._solve(x, "v"), y / variances))
        tolerance = linalg.epsilon(like) ** 0.75
        values, _ = eigsh(border, 1, base, Minv=inverse, which="SA", v0=start, tol=tolerance)
        return float(1 + values[0])
