"""The one way in: X, its partition and all that is said about its rows, as one checked value."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, cast, constant, namespace, take, wide_float
from .._backend.checks import check_choice, check_flag
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._backend.types import ArrayLike
from .._partition.labels import in_order, must_match
from .._partition.partition import Labels, Partition
from .annotations import NO_PARTITION, NoPartition, partition_for
from .clusters import cluster_codes
from .design import covariate_basis
from .groups import SampleGroups, within_groups
from .opening import Data, is_read_in_pieces, open_source
from .residuals import Residuals
from .row_variables import Variables, row_variables
from .source import InMemory, Source
from .streams import refuse_one_shot
from .tiles import concatenate, stack_rows, tile_error
from .validation import (
    all_finite,
    non_finite_error,
    overflow_error,
    require_concrete,
    warn_if_symmetric,
)
from .views import Reordered
from .weights import refuse_weights, row_weights

Missing = Literal["raise", "pairwise"]


@dataclasses.dataclass(eq=False)
class Dataset:
    """What `prepare` returns. Estimators, inference, detection and the report start from it."""

    raw: Source  # the rows as they were given
    partition: Partition  # in the order of the columns
    center: bool = True
    standardize: bool = False
    pairwise: bool = False
    basis: Array | None = None  # (n, c) orthonormal columns for the covariates and the groups
    groups: SampleGroups | None = None
    traits: Variables | None = None
    clusters: NDArray[np.intp] | None = None  # each row's cluster, from 0
    weights: Array | None = None  # (..., n) each row's share of the total weight
    _residuals: Residuals | None = dataclasses.field(default=None, init=False)

    @property
    def residuals(self) -> Residuals | None:
        """What the regression on `basis` leaves, if there is one. The first use takes a pass."""
        if self._residuals is None and self.basis is not None:
            self._residuals = Residuals(self.raw, self.basis, self.pairwise)
            cause = "groups and any covariates" if self.groups else "covariates"
            self._residuals.report_explained(self.partition, cause, refuse=self.standardize)
        return self._residuals

    @property
    def source(self) -> Source:
        """The rows to estimate from: the residuals if there are covariates, and else the data."""
        return self.residuals or self.raw

    @property
    def n_covariates(self) -> int:
        """The columns of the design, without the intercept."""
        return 0 if self.basis is None else self.basis.shape[-1]

    def rounding_size(self, mean: Array) -> Array:
        """The size (..., p) of the values whose rounding errors are left in the centred `source`.

        A column whose spread is no more than those errors is constant.
        """
        return self.residuals.magnitude() if self.residuals else namespace(mean).abs(mean)

    def columns(self, features: NDArray[np.intp], mean: Array, scale: Array | None) -> Array:
        """Some columns (..., n, m) as a fit with this mean and scale saw them, in the wide float.

        They are adjusted for the covariates. Gaps stay NaN, and signs are not applied.
        """
        size = 32 * math.prod(self.raw.shape[:-2]) * (self.raw.shape[-2] or 0) * len(features)
        require_memory(size, f"A copy of {len(features):,} columns", "Use fewer rows.", mean)
        Y = self.raw.columns(features)
        if self.basis is None:
            Y = cast(Y, wide_float(Y))
            Y = Y - constant(take(mean, features), Y)[..., None, :]
        else:
            has_gaps = self.pairwise or not all_finite(Y)
            Y = stack_rows(Residuals(InMemory(Y), self.basis, has_gaps).chunks())
        return Y if scale is None else Y / constant(take(scale, features), Y)[..., None, :]

    def non_finite_error(self) -> Exception:
        """The error for estimates that are not finite, after a pass that left that unchecked."""
        if isinstance(self.source, InMemory):
            return tile_error(self.source.array, self.partition)
        return overflow_error()


def prepare(
    X: Data,
    partition: Labels | NoPartition = NO_PARTITION,
    *,
    center: bool = True,
    standardize: bool = False,
    missing: Missing = "raise",
    covariates: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    traits: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    task: str = "This",
    rereads: bool = False,
    batches: bool = True,
    reorder: bool = False,
    traced: bool = True,
) -> Dataset:
    """Check users' arguments, and match features and samples by name. No entry of X is checked yet.

    The arguments up to `weights` are the users' own; detection leaves out the partition. The rest
    describe the caller, which messages call `task`: whether it reads X more than once, whether it
    takes batch axes, and whether JAX may trace it. With `reorder` the columns are put in the
    partition's order, as a fit or a matrix needs them. Otherwise the partition is put in the
    columns' order.
    """
    center, standardize = check_flag(center, "center"), check_flag(standardize, "standardize")
    pairwise = is_pairwise(missing)
    if covariates is not None and not center:
        raise InputError(
            "covariates come with an intercept, so the mean is not known to be zero.",
            "Leave out center=False.",
        )
    if weights is not None and (pairwise or covariates is not None):
        other = 'missing="pairwise"' if pairwise else "covariates"
        step = "Impute the gaps" if pairwise else "Take the residuals of a weighted regression"
        refuse_weights(weights, other, f"{step} first.")
    # Opening an iterator takes its first chunk, so these refusals come before that.
    if rereads or weights is not None:
        refuse_one_shot(X, task if weights is None else "weights=")
    # Beside traits, the covariates join a regression on the scores, which needs no further pass.
    if covariates is not None and traits is None:
        refuse_one_shot(X, "covariates=")
    if pairwise or standardize:
        refuse_one_shot(X, 'missing="pairwise"' if pairwise else "standardize=True")

    known = partition.features if reorder and isinstance(partition, Partition) else None
    source = open_source(in_order(X, known))
    if known and must_match(known, source.features):
        source = Reordered(source, known)
    if not traced:
        array = source.array if isinstance(source, InMemory) else None
        require_concrete(task, array, covariates, groups, traits, clusters)
    if not batches and len(source.shape) > 2:
        raise InputError(
            f"{task} takes one table and no batches, but {{argument}} has the batch axes "
            f"{source.shape[:-2]}.",
            "Pass each member of the batch in turn.",
            argument="X",
        )
    if source.shape[-2] == source.shape[-1] and isinstance(source, InMemory) and not reorder:
        warn_if_symmetric(source.array)
    partition = partition_for(partition, source.container, source.shape, source.features)

    data = Dataset(source, partition, center, standardize, pairwise)
    if traits is not None:
        data.traits = row_variables(traits, "traits", source)
    if groups is not None:
        data.raw, data.groups, data.basis = within_groups(source, groups, covariates)
    elif covariates is not None:
        data.basis = covariate_basis(covariates, source)
    if clusters is not None:
        data.clusters = cluster_codes(clusters, source, data.groups.kept if data.groups else None)
    if weights is not None:
        data.weights = row_weights(weights, source, center)
    return data


def is_pairwise(missing: Missing) -> bool:
    """Whether the argument `missing`, which is checked, asks for gaps to be skipped."""
    check_choice(missing, "missing", ("raise", "pairwise"))
    return missing == "pairwise"


def map_rows(
    X: Any, partition: Partition, function: Callable[[Any], Array], axis: int = -1
) -> Array:
    """`function(X)`, where `function` gives results for each row, which run along `axis`.

    Data that are sparse or on disk are handed over a few dense rows at a time.
    """
    if not is_read_in_pieces(X):
        return function(X.array if type(X) is InMemory else X)
    parts = []
    for first_row, rows in prepare(X, partition, reorder=True).raw.numbered_chunks():
        try:
            parts.append(function(rows))
        # The error counts its row from the top of the chunk, so it is made again for the whole.
        except InputError as error:
            if error.argument != "X" or error.feature is None:
                raise
            raise non_finite_error(rows, partition, "X", first_row, error.remedy) from None
    return concatenate(parts, axis)
