"""The differences between the groups' estimates, with Welch's errors. It works on the host."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, namespace, quiet, to_host
from .._backend.types import HostFloats
from .._inputs.validation import overflow_error
from .cells import Cells
from .permutations import GroupMeans, group_pairs


class Differences(NamedTuple):
    """Arrays (pairs, q)."""

    values: HostFloats
    errors: HostFloats
    df: HostFloats

    def t(self) -> HostFloats:
        """The size of each t statistic, or 0 where there is no error."""
        return np.asarray(abs(self.values) / np.where(self.errors > 0, self.errors, np.inf))


def welch(estimates: HostFloats, errors: HostFloats, df: NDArray[np.number]) -> Differences:
    """The differences of independent estimates (groups, q), whose errors have `df` (groups,)."""
    reference, group = group_pairs(len(df))
    stderr = np.hypot(errors[group], errors[reference])
    share = (errors[group] / np.where(stderr > 0, stderr, 1)) ** 2
    joint = 1 / (share**2 / df[group, None] + (1 - share) ** 2 / df[reference, None])
    return Differences(estimates[group] - estimates[reference], stderr, joint)


class GroupEstimates:
    """The `estimates` (groups, q), with the errors that the cells' `deviations` (cells, q) give."""

    def __init__(self, estimates: Array, deviations: Array, cells: Cells) -> None:
        xp, self._cells, count = namespace(deviations), cells, len(cells.counts)
        with quiet():
            # In the data's units the squares could leave the dtype.
            unit = linalg.unit(xp.max(xp.abs(deviations), axis=0))
            scaled = deviations / unit
            _, variances, between = GroupMeans(scaled, cells)(cells.groups[None].astype(np.int32))
            third, second = (to_host(xp.mean(scaled**x, axis=0)) for x in (3, 2))
        self._estimates, self._unit = (to_host(x).astype(np.float64) for x in (estimates, unit))
        if not np.isfinite(second + self._estimates).all():
            raise overflow_error()
        self._skewness = third[second > 0] / second[second > 0] ** 1.5
        self._effective = 1 / np.bincount(cells.groups, cells.shares**2)  # as many equal cells
        self._covariance: HostFloats = np.zeros((len(second), count, count))
        (reference, group), own = group_pairs(count), np.arange(count)
        if between is not None:
            self._covariance[:, reference, group] = to_host(between)[0].T
        self._covariance += self._covariance.mT
        self._covariance[:, own, own] = to_host(variances)[0].T.clip(0)

    def differences(self, mixing: HostFloats | None = None) -> Differences:
        """Those of the groups' estimates, or of what these were before a `mixing`."""
        cells, estimates, covariance = self._cells, self._estimates, self._covariance
        if mixing is not None:
            totals = mixing.sum(axis=1)
            if not cells.clustered:
                # The products of residuals are correlated too, as their normal theory tells.
                roots = np.sqrt(np.linalg.diagonal(covariance) / totals)
                covariance = roots[:, :, None] * roots[:, None, :] * mixing
            inverse = np.linalg.inv(mixing / totals[:, None])
            estimates, covariance = inverse @ estimates, inverse @ covariance @ inverse.T
        errors = np.sqrt(np.linalg.diagonal(covariance).T.clip(0))
        values, stderr, df = welch(estimates, errors, (self._effective - 1).clip(1))
        reference, group = group_pairs(len(estimates))
        stderr = np.sqrt((stderr**2 - 2 * covariance[:, reference, group].T).clip(0))
        if len(cells.shared):  # A cluster that holds both groups of a pair counts once.
            shares = cells.by_cluster(cells.shares)
            overlap = shares @ shares.T
            squares = overlap[group, group] + overlap[reference, reference]
            most = 4 / (squares + 2 * overlap[group, reference]) - 1
            df = np.minimum(df, most.clip(1)[:, None])
        return Differences(values, stderr * self._unit, df)

    def skewness(self) -> float:
        """The typical skewness of the differences between the smallest and the largest group."""
        few, many = 1 / self._effective.min(), 1 / self._effective.max()
        typical = np.sqrt(np.sum(self._skewness**2) / max(len(self._skewness), 1))
        return float(typical * (few**2 - many**2) / (few + many) ** 1.5)
