"""One read of a CuPy array for its block sums: the launches that its route asks for."""

import math
from typing import Literal

import cupy
import numpy as np
from cupy import ndarray as Array

from ..._partition.basis import signed
from ..._partition.partition import Partition, derived, is_contiguous
from .launch import launch, strides, table_arguments
from .plan import TILE, ReadRoute, WindowPlan, is_row_major, merge_shape, route, row_groups

SweepMode = Literal["Centred", "Weighted", "ByRow", "Probed"]


class DeviceSweep:
    """`sum_pieces` reads X, and `merge` then gives the results. kernel.cu describes the modes."""

    def __init__(
        self,
        mode: SweepMode,
        X: Array,
        partition: Partition,
        shift: Array | None = None,
        weight: Array | None = None,
    ) -> None:
        self.mode, self.X, self.partition = mode, X, partition
        self.by_row = mode in ("ByRow", "Probed")
        *self.batch, self.n, self.p = X.shape
        self.members, self.K = math.prod(self.batch), partition.n_communities
        self.route = route(X.shape, is_row_major(X.shape, X.strides), X.itemsize, partition)
        self.plan = _on_device(self.route, partition, X)
        self.vectors = self._dense(shift), self._dense(weight)
        # Pivots are read from X in place, or from a compact table if the reads would be scattered.
        scattered = self.route.row_major and not is_contiguous(partition)
        self.tabled = bool(self.route.slab or scattered or X.ndim > 3)
        if mode == "Probed" and not self.route.slab:  # this mode reads no pivot
            self.pivots = X[(0,) * len(self.batch)][None]
        elif self.route.slab:
            self.pivots = cupy.empty((self.members, self.K, self.n), X.dtype).swapaxes(1, 2)
        elif self.tabled:
            self.pivots = cupy.take(X, self.plan.firsts, axis=-1).reshape(-1, self.n, self.K)
        else:
            self.pivots = X if self.batch else X[None]

    def sum_pieces(self, scale: float | None = None, probe: Array | None = None) -> Array | None:
        """Read X. With a `scale`, return that multiple of its column sums, or of Xᵀ probe."""
        plan, members, (height, row_major, slab) = self.plan, self.members, self.route
        windows, pieces = len(plan.edges) - 1, len(plan.owned)
        tops = range(0, self.n, slab or self.n)
        groups = row_groups(min(tops.step, self.n), height, windows * members)
        self.shares = shares = len(tops) * groups
        self.sums = self._for_pieces()
        self.squares = self._for_pieces() if self.by_row else cupy.empty((shares, members, pieces))
        totals = None if scale is None else cupy.empty((shares, *self.batch, self.p))
        row_probe, column_probe = self._dense(probe), None
        if row_probe is not None:
            column_probe = cupy.take(signed(row_probe, self.partition), plan.stored, axis=1)
        copy = cupy.empty((members, self.p, slab), self.X.dtype) if slab else None
        for i, top in enumerate(tops):
            rows = self._transposed(top, copy) if slab else self.X
            launch(
                *("sum_pieces", rows, self.mode, windows * groups * members),
                *(
                    *table_arguments(rows),
                    *self._pivots(top),
                    *self._pieces(top, i * groups),
                    windows,
                    groups,
                ),
                *(np.int32(height), row_major, plan.edges, plan.columns, plan.places),
                *(plan.run_starts, plan.runs),
                *(None if row_probe is None else row_probe[:, top:], column_probe, scale or 0.0),
                None if totals is None else totals[i * groups :],
            )
        return None if totals is None else totals[0] if shares == 1 else totals.sum(axis=0)

    def merge(self, of_mean: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        """The scores and squares. Given `of_mean`, the mean row's own, both are centred."""
        plan, members, n, K = self.plan, self.members, self.n, self.K
        across, bands = merge_shape(members, n, K)
        scores = cupy.empty((*self.batch, n, K))
        within = cupy.empty(scores.shape if self.by_row else (bands, *self.batch, K))
        launch(
            *("merge_pieces", self.X, self.mode, -(-K // across) * bands * members),
            *(*self._pivots(0), *self._pieces(0, 0), self.shares, n, self.p, K),
            *(np.int32(across), bands),
            *(plan.owned, plan.owned_starts, plan.constants, *(of_mean or (None, None))),
            *(scores, within),
        )
        if self.by_row:
            return scores, within
        return scores, within[0] if bands == 1 else cupy.maximum(within.sum(axis=0), 0.0)

    def _transposed(self, top: int, copy: Array) -> Array:
        """The slab of rows from `top` on, as a view of `copy`, in which columns are contiguous."""
        slab = self.route.slab
        rows = self.X[..., top : top + slab, :]
        n = rows.shape[-2]
        launch(
            *("transpose_rows", rows, self.mode),
            -(-self.p // (TILE // 32)) * -(-n // 32) * self.members,
            *(
                *table_arguments(rows),
                self.plan.led,
                copy,
                slab,
                self.pivots[:, top:],
                self.K,
                self.n,
            ),
        )
        return copy.reshape(*self.batch, self.p, slab).swapaxes(-1, -2)[..., :n, :]

    def _pivots(self, top: int) -> tuple[object, ...]:
        """The arguments that kernel.cu calls PIVOTS, from row `top` on."""
        firsts = self.tabled, self.plan.firsts, self.plan.opposed_firsts
        return self.pivots[:, top:], *strides(self.pivots), *firsts, *self.vectors

    def _pieces(self, top: int, share: int) -> tuple[object, ...]:
        """The arguments that kernel.cu calls PIECES, from this row and this group of rows on."""
        squares = self.squares[:, top:] if self.by_row else self.squares[share:]
        return self.sums[:, top:], *strides(self.sums), squares, self.members, len(self.plan.owned)

    def _for_pieces(self) -> Array:
        """Room for (members, n, pieces) sums, laid out so that a tile writes whole sectors."""
        if self.route.height < 4:
            return cupy.empty((self.members, self.n, len(self.plan.owned)))
        return cupy.empty((self.members, len(self.plan.owned), self.n)).swapaxes(1, 2)

    def _dense(self, vector: Array | None) -> Array | None:
        """A vector for each batch member, as the contiguous table that a kernel assumes."""
        if vector is None:
            return None
        vectors = cupy.broadcast_to(vector, (*self.batch, self.p))
        dtype = self.X.dtype if self.mode == "Centred" else np.float64
        return cupy.ascontiguousarray(vectors, dtype).reshape(-1, self.p)


def _on_device(way: ReadRoute, partition: Partition, X: Array) -> WindowPlan:
    def send() -> WindowPlan:
        # The copies block, because a later call may use the plan from another stream.
        arrays = [x if x is None else cupy.asarray(x, blocking=True) for x in way.plan(partition)]
        return WindowPlan._make(arrays)

    return derived(partition, ("cuda plan", way.height, way.row_major, X.device.id), send)
