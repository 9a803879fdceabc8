"""The report's check of the model, at a cost that is bounded whatever the fit."""

import math

import numpy as np
from numpy.typing import NDArray

from ..._backend.arrays import take, to_host
from ..._backend.errors import InputError
from ..._estimators.result import Fitted
from ..._estimators.uniform import Missing, fit
from ..._estimators.uniform_from_matrix import fit_correlation, fit_covariance
from ..._inference.diagnostics import Diagnostics, diagnose
from ..._inputs.opening import Data, open_data
from ..._inputs.source import Source
from ..._inputs.square import open_square
from ..._inputs.validation import in_feature_order
from ..._partition.partition import Partition

_COMMUNITIES = 200
_ENTRIES = 1 << 23  # of the copy of the data that is checked
_PRODUCTS = 2e10  # about a second's work


def open_rows(given: Fitted, X: Data) -> Source:
    """The rows of X, with their columns in the order of the fit's."""
    return open_data(in_feature_order(X, given.partition), given.partition, "report")[0]


def check_model(given: Fitted, data: Data, standardize: bool, missing: Missing) -> Diagnostics:
    """`diagnose` for a plain fit of the assigned features, or of some of them if they are many.

    A singleton's blocks fit exactly, so counting the unassigned features would flatter the model.
    """
    part, features = given.partition, _features(given)
    labels = [part.names[k] for k in part.codes[features]]
    chosen = Partition.from_labels(labels, signs=part.signs[features])
    if given.mean is None:
        whole = open_square(in_feature_order(data, part), part, "The matrix")[0]
        S = to_host(take(take(whole, features, 0), features)).astype(float)
        from_matrix = fit_correlation if standardize else fit_covariance
        return diagnose(from_matrix(S, chosen, given.n, center=given.center, missing=missing), S)
    chunks = open_rows(given, data).chunks()
    X = np.concatenate([to_host(take(rows, features)) for rows in chunks], dtype=float)
    covariates = None if given._design is None else to_host(given._design)
    plain = fit(
        X,
        chosen,
        center=given.center,
        standardize=standardize,
        missing=missing,
        covariates=covariates,
    )
    return diagnose(plain, X)


def _features(given: Fitted) -> NDArray[np.intp]:
    """The features of the largest communities: all, or as many as can be afforded, at random."""
    part, n = given.partition, given.n
    largest = np.argsort(-part.sizes, kind="stable")[:_COMMUNITIES]
    features = np.flatnonzero(np.isin(part.codes, largest[part.sizes[largest] > 1]))
    if not len(features):
        raise InputError("No community has two features.")
    # The check of m features takes n m min(n, m) products.
    room = min(_ENTRIES / n, max(_PRODUCTS / n**2, math.sqrt(_PRODUCTS / n)))
    room = math.sqrt(_ENTRIES) if given.mean is None else max(room, 30)
    size = min(int(room), len(features))
    return np.sort(np.random.default_rng(0).choice(features, size, replace=False))
