"""Sparse symmetric factorisation on the host, with its cost bounded before it starts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.memory import free_memory

# Multiplications: those of a dense matrix of side 3,900. SuperLU cannot be interrupted, and beyond
# this a dense factorisation or an iteration is the better tool.
_MOST_WORK = 2e10
_BYTES_PER_ENTRY = 64  # of L: both triangles, SuperLU's room to grow, and SciPy's copies
_LOW_DEGREE = 64


def elimination_order(matrix: Any) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """An order for a symmetric CSR pattern, and a bound on each column's entries in its factor.

    Rounds of unconnected nodes with few neighbours go first, which clears trees and hubs. Reverse
    Cuthill-McKee orders the rest, which suits bands and clusters. SuperLU's own minimum-degree
    order gives no bound, and is slowest on the very patterns that must be refused.
    """
    from scipy.sparse import eye_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = (matrix.astype(bool) + eye_array(matrix.shape[0], dtype=bool)).tocsr()
    nodes, rng = np.arange(graph.shape[0]), np.random.default_rng(0)
    order, counts = [], []
    while len(nodes):
        degree = np.diff(graph.indptr)
        rank = degree + rng.random(len(nodes))
        chosen = rank == np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
        chosen &= degree <= min(_LOW_DEGREE, np.median(degree))
        if chosen.mean() < 0.01:
            break
        order.append(nodes[chosen])
        counts.append(degree[chosen])
        links = graph[chosen][:, ~chosen]
        graph, nodes = (graph[~chosen][:, ~chosen] + links.T @ links).tocsr(), nodes[~chosen]
    if len(nodes):
        rest = reverse_cuthill_mckee(graph, symmetric_mode=True)
        # Fill-in stays between each row's first entry and the diagonal.
        first = np.minimum.reduceat(np.argsort(rest)[graph.indices], graph.indptr[:-1])
        order.append(nodes[rest])
        counts.append(np.cumsum(np.bincount(first, minlength=len(rest))) - np.arange(len(rest)))
    return np.concatenate(order), np.concatenate(counts).astype(np.float64)


class Factor:
    """L D Lᵀ of a symmetric matrix, balanced and reordered. Vectors are the columns of (K, m).

    Pivots are taken from the diagonal, so that the bound holds. That is stable for a definite
    matrix; for another, solutions are refined, and `stable` says whether that suffices.
    """

    def __init__(self, matrix: Any, order: NDArray[np.intp], epsilon: float) -> None:
        from scipy.sparse.csgraph import structural_rank
        from scipy.sparse.linalg import splu

        size = np.abs(matrix.diagonal())[order, None]
        self._order, self._scale = order, np.sqrt(np.where(size > 0, size, 1.0))
        self._matrix = (matrix[order][:, order] / self._scale / self._scale.T).tocsc()
        self.stable, self.invertible, self.definite = True, False, False
        self._matrix.eliminate_zeros()
        if structural_rank(self._matrix) < len(order):  # which can crash SuperLU
            return
        try:
            options = {"SymmetricMode": True, "Equil": False}
            self._lu = splu(self._matrix, "NATURAL", diag_pivot_thresh=0, options=options)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            return
        self._pivots = self._lu.U.diagonal()
        symmetric = np.array_equal(self._lu.perm_r, self._lu.perm_c)
        self.definite = symmetric and bool((self._pivots > 0).all())
        condition, residual = self._probe()
        self.stable = residual < 1e-14 or self.definite
        self.invertible = condition * epsilon < 0.25
        self.definite &= self.invertible

    def _probe(self) -> tuple[float, float]:
        """The condition number by inverse iteration, and the backward error of a solution."""
        norm = abs(self._matrix).sum(axis=0).max()
        x, errors = np.random.default_rng(0).normal(size=self._scale.shape), []
        with np.errstate(all="ignore"):
            for _ in range(3):
                b = x / np.abs(x).max()
                x = self._solve_balanced(b)
                errors.append(np.abs(self._matrix @ x - b).max() / (norm * np.abs(x).max()))
            return float(norm * np.abs(x).max()), float(np.max(errors))

    def _solve_balanced(self, b: Any) -> Any:
        x = self._lu.solve(b)
        for _ in range(0 if self.definite else 2):
            x += self._lu.solve(b - self._matrix @ x)
        return x

    def _restored(self, x: Any) -> Any:
        result = np.empty_like(x)
        result[self._order] = x
        return result

    def solve(self, columns: Any) -> Any:
        """The inverse times each column."""
        solution = self._solve_balanced(columns[self._order] / self._scale)
        return self._restored(solution / self._scale)

    def color(self, columns: Any) -> Any:
        """A root of a definite matrix times each column."""
        product = self._lu.L @ (columns * np.sqrt(self._pivots)[:, None])
        return self._restored(product[self._lu.perm_r] * self._scale)

    def logdet(self) -> float:
        """The log-determinant of a definite matrix."""
        return float(np.log(self._pivots).sum() + 2 * np.log(self._scale).sum())


def factorize(matrix: Any, epsilon: float) -> Factor | None:
    """The factor of a CSR array known to precision `epsilon`; None if too costly or unstable."""
    order, counts = elimination_order(matrix)
    # LAPACK is so much faster that a fairly full factor is better computed as a dense one.
    most = min(_MOST_WORK, 1e8 + len(order) ** 3 / 25)
    if counts @ counts > most or _BYTES_PER_ENTRY * counts.sum() > free_memory():
        return None
    factor = Factor(matrix, order, epsilon)
    return factor if factor.stable else None
