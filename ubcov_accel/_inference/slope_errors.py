"""Jackknife errors of least-squares slopes, and their degrees of freedom. It works on the host.

Leaving out one row at a time gives the HC3 errors, and one cluster at a time gives CR3. The
degrees of freedom are those of the errors if the rows were independent and normal (Satterthwaite's
approximation), so they depend on the design alone.
"""

import numpy as np
from numpy.typing import NDArray

from .._backend.types import HostFloats

# An estimate with this skewness takes the false alarms of a t test at 5% to about 6.5%.
SKEWED = 0.25
_NO_RESIDUAL = 1e-8  # the share of its variance that a row keeps, below which it is fitted exactly


class SlopeJackknife:
    """The jackknife of the slopes `weights @ y`, for weights (t, n).

    `design` (n, r) is an orthonormal basis of all the regressors. `clusters` numbers the rows'
    clusters from 0 without gaps, and None gives each row its own. It costs O(nr²).
    """

    def __init__(
        self, weights: HostFloats, design: HostFloats, clusters: NDArray[np.intp] | None
    ) -> None:
        from scipy.sparse import csr_array

        n = len(design)
        codes = np.arange(n) if clusters is None else clusters
        self._sums, self._design = csr_array((np.ones(n), (codes, np.arange(n)))), design
        self.sizes, self.weights = np.bincount(codes), weights
        # Leaving a cluster out changes a slope by its residuals times (I - H)⁻¹ times its weights,
        # where H is its block of the hat matrix. The part of the weights on which I - H vanishes
        # has no residuals to measure it, and is kept apart.
        self._stretched, self._alone = np.empty_like(weights), np.empty_like(weights)
        order = np.argsort(codes, kind="stable")
        for size in np.unique(self.sizes):
            rows = order[self.sizes[codes[order]] == size].reshape(-1, size)
            if size == 1:
                U, roots = np.ones((len(rows), 1, 1)), np.linalg.norm(design[rows], axis=-1)
            else:
                U, roots, _ = np.linalg.svd(design[rows], full_matrices=False)
            own, free = weights.T[rows], 1 - roots[..., None] ** 2
            along, exact = U.mT @ own, free <= _NO_RESIDUAL
            stretch = np.where(exact, 0, 1 / free.clip(_NO_RESIDUAL)) - 1
            self._stretched.T[rows] = own + U @ (stretch * along)
            self._alone.T[rows] = U @ (exact * along)
        if clusters is not None:  # CR3 has the jackknife's factor, which HC3 leaves out.
            self._stretched *= (1 - 1 / len(self.sizes)) ** 0.5

    def variances(self, residuals: HostFloats, unmeasured: HostFloats) -> HostFloats:
        """The variances (K, t) of the slopes of responses with these residuals (n, K).

        `unmeasured` (n, K) is the variance to assume for a row that is fitted exactly.
        """
        squares = [np.sum(self._changes(w, residuals) ** 2, axis=0) for w in self._stretched]
        # Such rows may agree wholly within a cluster, so their standard deviations add up.
        squares += [np.sum(self._changes(abs(w), unmeasured**0.5) ** 2, 0) for w in self._alone]
        return np.asarray(np.reshape(squares, (2, len(self.weights), -1)).sum(axis=0).T)

    def joint(
        self, fitted: HostFloats, R: HostFloats, residuals: HostFloats, unmeasured: HostFloats
    ) -> HostFloats:
        """Two F statistics (2, K) for all slopes, from `fitted` = R @ slopes of shape (t, K).

        R makes the weights orthonormal. The first is Wald's, and the second pools the variances of
        all the directions, as an analysis of variance does.
        """
        stretched, alone, found = (R @ self._stretched).T, (R @ self._alone).T, []
        sizes = self._sums.T @ self.sizes  # of each row's cluster
        for effect, residual, variance in zip(fitted.T, residuals.T, unmeasured.T, strict=True):
            changes = self._changes(residual, stretched)
            middle = changes.T @ changes + (alone.T * (variance * sizes)) @ alone
            wald = effect @ np.linalg.pinv(middle, hermitian=True) @ effect / len(effect)
            found.append((wald, effect @ effect / (np.trace(middle) or np.inf)))
        return np.transpose(found)

    def _changes(self, factors: HostFloats, values: HostFloats) -> HostFloats:
        return np.asarray(self._sums @ (factors[:, None] * values))

    def reliability(self) -> tuple[HostFloats, HostFloats]:
        """Each variance's degrees of freedom (t,), and its expectation over the true variance."""
        found = []
        for w, plain, alone in zip(self._stretched, self.weights, self._alone, strict=True):
            # The clusters' changes have the covariance diag(own) - shared @ sharedᵀ.
            own = self._sums @ w**2
            felt = own > 1e-6 * own.mean()
            rows = self._sums[felt].multiply(w).tocsr()
            own, shared = own[felt], rows @ self._design
            diagonal = own - np.sum(shared**2, axis=1)
            gram = shared @ shared.T if len(own) < shared.shape[1] else shared.T @ shared
            squares = np.sum(own * (2 * diagonal - own)) + np.sum(gram**2)
            total = diagonal.sum() + alone @ alone
            found.append((total**2 / (squares + (alone @ alone) ** 2), total / (plain @ plain)))
        df, excess = np.transpose(found)
        return df.clip(1), excess

    def joint_df(self, Q: HostFloats) -> float:
        """The degrees of freedom of a Wishart matrix that varies as the sandwich of Q (n, t) does.

        Wald's statistic is then close to Hotelling's T² with so many degrees of freedom.
        """
        t, spread = Q.shape[1], np.sum((self._sums @ np.sum(Q**2, axis=1)) ** 2)
        if (self.sizes == 1).all():
            spread *= 2
        else:
            spread += sum(np.sum(self._changes(column, Q) ** 2) for column in Q.T)
        return float(t * (t + 1) / spread * (1 - 1 / len(self.sizes)))

    def skewness(self, residuals: HostFloats) -> HostFloats:
        """That of each slope (K, t), if the clusters' mean residuals have one distribution."""
        means = (self._sums @ residuals) / self.sizes[:, None]
        totals, squares = self._sums @ self.weights.T, self.sizes @ (self._sums @ self.weights.T**2)
        return np.outer(skewness(means), np.sum(totals**3, axis=0) / squares**1.5)


def skewness(values: HostFloats) -> HostFloats:
    """That of each centred column, and 0 for a column of zeros."""
    values = values / np.abs(values).max(axis=0).clip(np.finfo(float).tiny)
    squares = values * values
    return np.asarray(np.mean(squares * values, axis=0) / squares.mean(axis=0).clip(1e-99) ** 1.5)
