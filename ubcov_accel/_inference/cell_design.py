"""What the groups' means and the covariates take from each cell, when groups are compared.

A group's mean takes away a share h of the variance of a cell's mean, where h is the cell's
leverage, but nothing of the variation within the cell. So that variation is shrunk by the same
share. Without covariates, a group's estimate is then half the mean product of the differences
between rows of different clusters, which is unbiased however a cluster's rows depend on each other.
"""

from collections.abc import Hashable

import numpy as np

from .._backend.arrays import Array, to_host
from .._backend.errors import InputError, some
from .._backend.types import HostFloats
from .._inputs.dataset import Dataset
from .._inputs.design import variance_left
from .._inputs.groups import USE_CLUSTERS
from .cells import Cells
from .slope_errors import SKEWED

_SMALL_GROUP = 20  # samples or clusters, below which the false alarms on real rows can exceed 7%
_FEWEST_CLUSTERS = 3  # in a group, because its covariance is estimated with one of them left out
_UNHARMED = 0.95  # the share of a difference that covariates must keep for it to stand as it is
_LEAST_KEPT = 0.3  # of a difference; restoring more would magnify the errors of the approximation


class CellDesign:
    """The cells of data that have groups. Making it fits the groups' means, which takes a pass.

    `mixing` is None unless the covariates blur the groups so much that it must be undone.
    """

    def __init__(self, data: Dataset, adjusted: bool) -> None:
        assert data.groups is not None
        self.cells = cells = Cells(data.groups.codes, data.clusters)
        _require_clusters(cells, data.groups.names)
        self.like, self._left_out = _group_basis(data, adjusted), data.groups.left_out
        basis: HostFloats = np.asarray(data.basis, np.float64)
        self._design = np.column_stack([np.full(len(basis), len(basis) ** -0.5), basis])
        self._cell_design = cells.sums(self._design) / cells.sizes[:, None]
        self.left = (1 - cells.sizes * np.sum(self._cell_design**2, axis=1)).clip(0)  # 1 - h
        if cells.clustered and np.bincount(cells.groups, self.left).min() < 0.5:
            raise InputError(
                "The {argument} of a group leave no degree of freedom for its errors.",
                "Adjust for fewer covariates, or split a cluster that holds most of the rows.",
                fault="bad clusters",
                argument="clusters",
            )
        self.free = to_host(variance_left(basis))
        # The multiple of a row's covariance that each cell's products are expected to add up to.
        self.weights = self.left * (cells.sums(self.free)[:, 0] + 1 - self.left)
        self.mixing: HostFloats | None = None
        self.notes: list[str] = []
        if adjusted and (kept := _share_kept(mixing := self._mixing())) < _UNHARMED:
            self.mixing = mixing
            self.notes.append(
                f"The covariates blur the groups together, which would hide up to {1 - kept:.0%} "
                "of a difference. That has been undone."
            )

    def _mixing(self) -> HostFloats:
        """How much (groups, groups) of each group's covariance is in each group's products.

        A covariate's effect is fitted to all the groups, so it carries the noise of one into the
        residuals of another.
        """
        cells, count = self.cells, len(self.cells.counts)
        groups, means = cells.groups[cells.of_row], self._cell_design[cells.of_row]
        shrunk = means + (self._design - means) * self.left[cells.of_row, None] ** 0.5
        mixed: HostFloats = np.empty((count, count))
        for g in range(count):
            root = np.asarray(np.linalg.qr(self._design[groups == g], mode="r"))
            mixed[:, g] = np.bincount(groups, np.sum((shrunk @ root.T) ** 2, axis=1))
        np.fill_diagonal(mixed, 0)
        np.fill_diagonal(mixed, np.bincount(cells.groups, self.weights) - mixed.sum(axis=1))
        return mixed

    def left_out_caution(self) -> dict[str, str]:
        """The caution, if any, for samples that have no group."""
        if not self._left_out:
            return {}
        return {"left out": f"Left out, because they have no group: {some(self._left_out)}."}

    def size_caution(self, skewness: float = 0.0) -> dict[str, str]:
        """The caution, if any, for a group that is small, or too small for the data's tails."""
        cells = self.cells
        fewest, remedy = int(cells.counts.min()), "Merge groups, or collect more"
        if fewest < _SMALL_GROUP and cells.clustered:
            return {
                "small group": f"With only {fewest} clusters in a group, intervals and p-values "
                f"are rough, and the tests may have no power. {remedy} clusters."
            }
        if fewest < _SMALL_GROUP:
            return {
                "small group": f"With only {fewest} samples in a group, the p-values can be too "
                f"small. {remedy} samples."
            }
        if skewness > SKEWED:
            return {
                "skewed": "The groups differ in size, and the data's tails are so long that the "
                "smallest may lack them. So intervals can be too narrow, and p-values too small. "
                "Compare groups of more equal size, or transform the data."
            }
        return {}


def _require_clusters(cells: Cells, names: list[Hashable]) -> None:
    if few := [names[g] for g in np.flatnonzero(cells.counts < _FEWEST_CLUSTERS)]:
        raise InputError(
            f"{{argument}} has fewer than {_FEWEST_CLUSTERS} clusters in the groups {some(few)}.",
            "Errors come from the differences between a group's clusters, so merge those groups, "
            "or make their labels gaps.",
            fault="bad clusters",
            argument="clusters",
        )


def _group_basis(data: Dataset, adjusted: bool) -> Array:
    """Fit the groups' means, and return the basis of the design on the device of the data."""
    try:
        assert data.residuals is not None
        return data.residuals.basis
    except InputError as error:
        if error.fault != "empty feature" or adjusted:
            raise
        # The error speaks of covariates, but the user gave only groups.
        cause = "{argument} has too few values in {feature} in a group."
        raise InputError(
            cause, "Drop that feature.", fault=error.fault, argument="X", feature=error.feature
        ) from None


def _share_kept(mixing: HostFloats) -> float:
    """The least share of a difference between groups that survives this mixing."""
    kept = float(np.linalg.eigvals(mixing / mixing.sum(axis=1, keepdims=True)).real.min())
    if kept < _LEAST_KEPT:
        raise InputError(
            "The {argument} fit the samples so closely that each group's residuals hold the "
            f"other groups' variation too, and only {max(kept, 0):.0%} of a difference is left.",
            f"Adjust for fewer covariates. {USE_CLUSTERS}",
            fault="too many covariates",
            argument="covariates",
        )
    return kept
