"""The linear algebra of Σ★ = [[Σ, D₁], [D₁ᵀ, D₂]], with the communities' features first."""

from typing import Any, NamedTuple

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, cast, constant, namespace, to_host
from .._backend.pytree import cached, pytree
from .._backend.sparse import DenseEntries, Sparse, is_concrete
from .._partition.basis import feature_weights
from .._partition.partition import Partition, derived, naming, new_partition
from .blocks import require_rows, transform, where_grouped
from .core import Core, DenseCore
from .matrix import UBMatrix
from .sparse import SparseCore, sparse_product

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


@pytree
class Border:
    """Σ as `blocks`, D₁ as `cross` and D₂ as `corner`. Vectors are pairs of rows, one a side."""

    blocks: UBMatrix
    cross: Sparse | DenseEntries
    corner: Core

    def apply(self, grouped: Array, alone: Array) -> tuple[Array, Array]:
        """Σ★ times each row."""
        top = self._blocks_times(grouped) + self.cross.apply(alone)
        return top, self.cross.transposed().apply(grouped) + self.corner.apply(alone)

    def _blocks_times(self, rows: Array) -> Array:
        m = self.blocks
        return transform(rows, "v", m.partition, m.a, m._core.apply)

    def _blocks_solve(self, rows: Array) -> Array:
        m = self.blocks
        return transform(rows, "v", m.partition, 1 / m._checked_a(positive=False), m._core.solve)

    def _readable(self, *others: Array) -> bool:
        values = self.cross.values
        return values.ndim == 1 and is_concrete(values, self.blocks.a, *others)

    def solve(self, grouped: Array, alone: Array) -> tuple[Array, Array]:
        """Σ★⁻¹ times each row, through the Schur complement D₂ - D₁ᵀ Σ⁻¹ D₁."""
        xp = namespace(alone)
        rest = alone - self.cross.transposed().apply(self._blocks_solve(grouped))
        if self._readable(rest):
            d, extra = rest.shape[-1], 2 * self.blocks.partition.n_communities
            zeros = constant(np.zeros((*rest.shape[:-1], extra)), rest)
            alone = self._sparse_schur().solve(xp.concat([rest, zeros], axis=-1))[..., :d]
        else:
            alone = self._dense_schur().solve(rest)
        return self._blocks_solve(grouped - self.cross.apply(alone)), alone

    @cached
    def _explained(self) -> Array:
        """D₁ᵀ Σ⁻¹ D₁ as a dense array."""
        *batch, d, _ = self.corner.shape
        require_rows((*batch, d, self.blocks.shape[-1] + 4 * d), self.blocks.a, copies=5)
        cross = self.cross.entries()
        return linalg.symmetrize(linalg.matmul(self._blocks_solve(linalg.transpose(cross)), cross))

    @cached
    def _dense_schur(self) -> Core:
        explained = self._explained()
        return DenseCore(self.corner.entries() - explained)

    @cached
    def _sparse_schur(self) -> Core:
        """A sparse matrix of side d + 2K, whose inverse starts with that of the Schur complement.

        Σ⁻¹ = A⁻¹ + U (C⁻¹ - 1/a) Uᵀ. The last two terms would link all singletons that touch a
        community, so each gets K unknowns of its own instead.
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
        return xp.logical_and(ok, safe.lowest() > rounding)

    @cached
    def lowest(self) -> Array:
        """The smallest eigenvalue of Σ★ relative to diag(Σ, variances), which must be definite."""
        xp, d = namespace(self.blocks.a), self.corner.shape[-1]
        if self._readable() and d * (d + self.blocks.shape[-1]) > _DIRECT_ENTRIES:
            return constant(self._iterated_lowest(), self.blocks.a)
        # Whitened, D₁ matters only through its Gram matrix, so a d×d root of that can replace it.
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
        base = operator(lambda x, y: (self._blocks_times(x), y * variances))
        inverse = operator(lambda x, y: (self._blocks_solve(x), y / variances))
        tolerance = linalg.epsilon(like) ** 0.75
        values, _ = eigsh(border, 1, base, Minv=inverse, which="SA", v0=start, tol=tolerance)
        return float(1 + values[0])
