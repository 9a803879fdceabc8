"""Sparse symmetric factorisation on the host, with its cost bounded before it starts."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.memory import free_memory

# As many multiplications as a dense matrix of side 3,900 takes. SuperLU cannot be interrupted, and
# beyond this a dense factorisation or an iteration is the better tool.
_MOST_WORK = 2e10
_BYTES_PER_ENTRY = 64  # of L, counting both triangles, SuperLU's spare room and SciPy's copies
_LOW_DEGREE = 64
_MOST_GROWTH = 1e7  # in the entries of |L| |D| |L|ᵀ, which leaves the factor nine digits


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


class SparseLDL:
    """L D Lᵀ of a symmetric matrix, balanced and reordered. Vectors are the columns of (K, m).

    Pivots are taken from the diagonal, so that the bound on fill-in holds. That is stable for a
    definite matrix. For another, solutions are refined, and `stable` says whether that suffices.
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
        self._symmetric = np.array_equal(self._lu.perm_r, self._lu.perm_c)
        self.definite = self._symmetric and bool((self._pivots > 0).all())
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
        """L |D|^½ times each column. That is a root of the matrix, if the matrix is definite."""
        product = self._lu.L @ (columns * np.sqrt(np.abs(self._pivots))[:, None])
        return self._restored(product[self._lu.perm_r] * self._scale)

    def logdet(self) -> float:
        """The logarithm of the determinant's absolute value."""
        return float(np.log(np.abs(self._pivots)).sum() + 2 * np.log(self._scale).sum())

    @functools.cached_property
    def n_negative(self) -> int | None:
        """The number of negative eigenvalues, or None if the factor is inexact without refining."""
        if not (self.invertible and self._symmetric):
            return None
        growth = (self._lu.L.power(2) @ np.abs(self._pivots)).max()
        return int(np.count_nonzero(self._pivots < 0)) if growth < _MOST_GROWTH else None

    def color_complement(self, columns: Any) -> Any:
        """A root of the Schur complement of the last k rows, times each column of (K - k, m).

        Those rows must form a negative diagonal block, and k must be `n_negative`. Let [P, N] be
        those rows of L |D|^½, split by the sign of the pivots, and T = N⁻¹ P. The other rows of
        L |D|^½ then take [w, -T w], with w = (I - TᵀT)^-½ z, to a root of the complement times z.
        """
        size, negative = len(columns), self._pivots < 0
        last = self._lu.perm_r[np.argsort(self._order)[size:]]
        rows = (self._lu.L[last] * np.sqrt(np.abs(self._pivots))).tocsc()
        plus = rows[:, ~negative]
        # Balancing makes N Nᵀ - P Pᵀ = I, so the k×k decomposition of N gives the inverse root.
        left, values, right = np.linalg.svd(rows[:, negative].toarray())
        w = columns + plus.T @ (left / (1 + values) @ (left.T @ (plus @ columns)))
        both = np.empty((len(negative), columns.shape[1]))
        both[~negative], both[negative] = w, -right.T / values @ (left.T @ (plus @ w))
        return self.color(both)[:size]


def factorize(matrix: Any, epsilon: float) -> SparseLDL | None:
    """The factor of a CSR array known to precision `epsilon`; None if too costly or unstable."""
    order, counts = elimination_order(matrix)
    # LAPACK is so much faster that a fairly full factor is better computed as a dense one.
    most = min(_MOST_WORK, 1e8 + len(order) ** 3 / 25)
    if counts @ counts > most or _BYTES_PER_ENTRY * counts.sum() > free_memory():
        return None
    factor = SparseLDL(matrix, order, epsilon)
    return factor if factor.stable else None
