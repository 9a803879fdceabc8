"""The report's check of the model, at a cost that is bounded whatever the fit."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backend.arrays import to_host
from ..._backend.errors import InputError
from ..._estimators.fitted import Fitted
from ..._estimators.uniform import fit
from ..._estimators.uniform_from_matrix import fit_correlation, fit_covariance
from ..._inference.diagnostics import Diagnostics, diagnose
from ..._inference.sample_covariance import GivenCovariance
from ..._inputs.opening import Data
from ..._partition.partition import Partition

_COMMUNITIES = 200
_ENTRIES = 1 << 23  # of the copy of the data that is checked
_PRODUCTS = 2e10  # about a second's work


def check_model(given: Fitted, data: Data) -> Diagnostics:
    """`diagnose` for a plain fit of the assigned features, or of some of them if they are many.

    A singleton's blocks fit exactly, so counting the unassigned features would flatter the model.
    """
    part, features = given.partition, _features(given)
    labels, signs = [part.names[k] for k in part.codes[features]], part.signs[features]
    chosen = Partition.from_labels(labels, signs=signs)
    options: dict[str, Any] = {"center": given.center, "missing": given._missing}
    if given.mean is None:
        S = GivenCovariance(given, data).entries(features) * np.outer(signs, signs)
        from_matrix = fit_correlation if given.standardize else fit_covariance
        return diagnose(from_matrix(S, chosen, given.n, **options), S)
    X = to_host(given._prepare(data).raw.columns(features)).astype(np.float64)
    covariates = None if given._design is None else to_host(given._design)
    plain = fit(X, chosen, standardize=given._in_standard_units, covariates=covariates, **options)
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
