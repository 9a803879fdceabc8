"""The normal equations of columns with gaps. Each column has its own, over the rows that it has."""

import math

from .._backend import linalg
from .._backend.arrays import Array, cast, device, is_traced, namespace
from .._backend.autodiff import stop_gradient
from .._backend.linalg import matmul, transpose
from .._backend.loops import map_panels
from .._backend.memory import require_memory
from .._backend.row_tiles import TILE_ELEMENTS
from .tiles import stack_rows

_SMALLEST_EIGENVALUE = 1e-5  # below which a column's rows do not determine its effects
FEW_PRODUCTS = 256  # of the design's columns, which are always cheap to sum


class NormalEquations:
    """The Gram matrices of an orthonormal `design` (n, r), for data of this `shape` (..., n, p).

    With few covariates they are summed as the rows pass, in O(pr²) memory. Where that would
    outgrow the data, the places of the gaps are kept, and a few matrices are made at a time.
    """

    def __init__(self, design: Array, shape: tuple[int, ...]) -> None:
        (n, r), width = design.shape, math.prod(shape[:-2]) * shape[-1]
        self._design = design
        self._are_summed = r * r <= max(FEW_PRODUCTS, min(n // 8, width))
        self._parts: list[Array] = []  # the one sum (..., p, r²), or the masks of all tiles
        n_bytes = width * (40 * r * r if self._are_summed else 3 * n)
        remedy = "Adjust for fewer covariates."
        require_memory(
            n_bytes, f"Adjusting {width:,} features with gaps", remedy, design, "covariates"
        )

    def add(self, rows: slice, present: Array) -> None:
        """Take in the next rows, given where (..., m, p) they have values."""
        if not self._are_summed:
            self._parts.append(present)
            return
        design = self._design[rows, :]
        products = namespace(design).reshape(linalg.outer(design, design), (design.shape[0], -1))
        self._parts = [sum(self._parts, matmul(transpose(cast(present, design.dtype)), products))]

    def solve(self, sums: Array) -> tuple[Array, Array]:
        """The effects for these `sums` (..., r, p), and whether each column determines them."""
        xp, sums = namespace(sums), transpose(sums)
        if self._are_summed:
            grams = xp.reshape(self._parts[0], (*sums.shape, sums.shape[-1]))
            effects, ok = _solve(grams, sums[..., None])
            return transpose(effects[..., 0]), ok
        self._parts = [stack_rows(self._parts)]
        n, r = self._design.shape
        present = xp.reshape(transpose(self._parts[0]), (-1, n))
        most = n if is_traced(present) else n - int(xp.min(xp.count_nonzero(present, axis=-1)))
        most = max(most, 1)
        effects, ok = map_panels(
            lambda mask, right: _solve_downdated(self._design, mask, right, most),
            (present, xp.reshape(sums, (-1, r))),
            max(1, TILE_ELEMENTS // max(n, most * r)),
        )
        return transpose(xp.reshape(effects, sums.shape)), xp.reshape(ok, sums.shape[:-1])


def _solve_downdated(design: Array, present: Array, sums: Array, most: int) -> tuple[Array, Array]:
    """Solve (I - MᵀM) x = sums, where M holds the design's rows at a column's gaps.

    No column has more than `most` gaps. If those are fewer than the covariates, Woodbury's identity
    gives a smaller system, which has the same least eigenvalue.
    """
    xp, r, right = namespace(design), design.shape[1], sums[..., None]
    rows = xp.argsort(cast(present, xp.int8), axis=-1, stable=True)[..., :most]
    n_gaps = xp.count_nonzero(~present, axis=-1, keepdims=True)
    is_gap = cast(xp.arange(most, device=device(design)) < n_gaps, design.dtype)
    M = xp.reshape(xp.take(design, xp.reshape(rows, (-1,)), axis=0), (*rows.shape, r))
    M = M * is_gap[..., None]
    if r <= most:
        effects, ok = _solve(linalg.identity(r, M) - matmul(transpose(M), M), right)
        return effects[..., 0], ok
    inner, ok = _solve(linalg.identity(most, M) - matmul(M, transpose(M)), matmul(M, right))
    return sums + matmul(transpose(M), inner)[..., 0], ok


def _solve(grams: Array, right: Array) -> tuple[Array, Array]:
    """The solutions, and which of the matrices are far enough from singular to have one."""
    xp, identity = namespace(grams), linalg.identity(grams.shape[-1], grams)
    root = linalg.cholesky(stop_gradient(grams) - _SMALLEST_EIGENVALUE * identity)
    ok = xp.isfinite(root[..., -1, -1])
    return xp.linalg.solve(xp.where(ok[..., None, None], grams, identity), right), ok
