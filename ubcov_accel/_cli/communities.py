"""The communities and their signs: given by the labels, or detected."""

import warnings
from argparse import Namespace
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pandas import DataFrame
from scipy.sparse.linalg import svds

import ubcov_accel as ub

from .._backend.types import ArrayLike
from .samples import AnalysedRows
from .tables.labels import UNASSIGNED


def labelled(
    features: Sequence[str], labels: Sequence[Hashable], signs: ArrayLike | None = None
) -> ub.Partition:
    """The partition with these labels, of which `UNASSIGNED` marks the singletons."""
    alone = UNASSIGNED if UNASSIGNED in labels else None
    return ub.Partition.from_labels(dict(zip(features, labels, strict=True)), alone, signs)


def assigned(partition: ub.Partition) -> tuple[Hashable, ...]:
    """The names of the communities, without the singletons."""
    return partition.names[: partition.n_communities - partition.n_singletons]


def labels_of(partition: ub.Partition) -> list[Hashable]:
    """Each feature's label, as `labelled` takes it."""
    names = [*assigned(partition), UNASSIGNED]
    return [names[k] for k in partition.codes.clip(max=len(names) - 1).tolist()]


def detect(
    rows: AnalysedRows, features: Sequence[str], args: Namespace
) -> tuple[ub.Partition, ub.DetectionCurve | None]:
    """Communities numbered from 1, and the curve behind their number if that was chosen."""
    options, curve = {"signed": args.signed, "seed": args.seed}, None
    if args.n is not None:
        named = DataFrame(rows.values, features, features, copy=False)  # for its errors
        found = ub.detect_from_matrix(named, args.n, args.communities, **options)
    else:
        options |= {"missing": args.missing, "covariates": rows.covariates}
        with warnings.catch_warnings():
            # Detection knows the features only by position, and the fit will name them.
            warnings.filterwarnings("ignore", "The covariates explain these features")
            if args.communities is None:
                found = (curve := ub.detection_curve(rows.values, **options)).partition
            else:
                found = ub.detect(rows.values, args.communities, **options)
    found = found.rename(range(1, len(assigned(found)) + 1), features)
    # After a split the fitted rows played no part in detection, so the communities count as given.
    return labelled(features, labels_of(found), found.signs) if args.split else found, curve


def find_signs(rows: AnalysedRows, partition: ub.Partition, args: Namespace) -> NDArray[np.int8]:
    """The signs of each community's first principal component, turned so that most are +1."""
    signs = np.ones(partition.n_features, np.int8)
    for k in np.flatnonzero(partition.sizes > 1):
        members = np.flatnonzero(partition.codes == k)
        if args.n is None:
            # The score of a feature on its own is its centred and adjusted column, without gaps.
            alone = ub.Partition.from_sizes([], singletons=len(members))
            options = {"missing": args.missing, "covariates": rows.covariates}
            block = np.asarray(ub.scores(rows.values[:, members], alone, **options), float)
            scale = np.linalg.norm(block, axis=0)
        else:
            block = np.nan_to_num(rows.values[np.ix_(members, members)])
            scale = np.sqrt(np.outer(block.diagonal(), block.diagonal()))
        if block.any():
            (loadings,) = svds(block / np.where(scale > 0, scale, 1), 1, rng=0)[2]
            found = np.sign(loadings.round(9))  # 0 for a constant feature
            majority = np.sign(found.sum()) or found[np.argmax(found != 0)]
            signs[members[found == -majority]] = -1
    return signs


def membership(
    rows: AnalysedRows, partition: ub.Partition, args: Namespace, standardize: bool
) -> tuple[NDArray[Any], bool]:
    """Each feature's correlation with its community's score, and whether many oppose theirs."""
    options = {"missing": args.missing, "covariates": rows.covariates}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        values = ub.membership(rows.values, partition, standardize=standardize, **options)
    return np.asarray(values), any("oppose" in str(warning.message) for warning in caught)
