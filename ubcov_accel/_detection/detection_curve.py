"""The curve behind detection's choice of K."""

import numpy as np

from .._backend.types import ArrayLike
from .._inputs.dataset import Missing
from .._inputs.opening import Data
from .._partition.partition import Partition
from .._results.table import Table
from .cross_validation import SelectionCurve
from .detect import detect_rows, detection_options

_LEGEND = (
    "gain: held-out log-likelihood per feature, over that of independent features. stability: the "
    "adjusted Rand index of two halves of the rows. score: the gain, less 0.5% of its best for "
    "each community that the other half does not find again."
)


class DetectionCurve(Table):
    """A `Table` with the columns communities, gain, stability and score.

    It has no rows if there are no communities, or too few rows of data to halve.

    Attributes
    ----------
    partition : Partition
        What `detect` returns for the same arguments.
    chosen : int
        Its number of communities, not counting singletons.

    Examples
    --------
    >>> ub.detection_curve(np.random.default_rng(0).normal(size=(50, 20))).chosen
    0
    """

    partition: Partition
    chosen: int

    def __init__(self, partition: Partition, curve: SelectionCurve | None) -> None:
        self.partition, self.chosen = partition, partition.n_communities - partition.n_singletons
        columns = (
            curve._asdict() if curve else {name: np.empty(0) for name in SelectionCurve._fields}
        )
        super().__init__(f"communities chosen: {self.chosen:,}", columns, [_LEGEND])


def detection_curve(
    X: Data,
    *,
    allow_singletons: bool | None = None,
    missing: Missing = "raise",
    seed: int = 0,
    signed: bool = False,
    covariates: ArrayLike | None = None,
) -> DetectionCurve:
    """Run `detect`, and keep the curve by which it chose the number of communities.

    The arguments and the cost are those of `detect`. `plot_detection` draws the result.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 30)) + np.repeat(rng.normal(size=(200, 3)), 10, axis=1)
    >>> curve = ub.detection_curve(X)
    >>> curve.chosen, curve.columns["communities"].tolist(), curve.partition == ub.detect(X)
    (3, [1, 2, 3], True)
    """
    chosen = detection_options(None, allow_singletons, seed, signed)
    return DetectionCurve(*detect_rows(X, missing, covariates, chosen))
