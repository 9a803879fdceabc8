"""The estimator in scikit-learn's dress."""

from typing import Any, Self

import numpy as np

from .._backend.checks import import_extra
from .._detection.detect import detect
from .._estimators.shrunk import check_shrinkage, shrink
from .._estimators.uniform import fit_statistics
from .._inputs.validation import in_feature_order
from .._matrix.blocks import split
from .._partition.labels import axis_names
from .._partition.partition import as_partition
from .._statistics.reduction import Reduced
from .._statistics.statistics import compact, join, reduce_array
from .._storage.pickles import publish

base = import_extra("sklearn.base", "sklearn")
validation = import_extra("sklearn.utils.validation", "sklearn")


class UBCovariance(base.TransformerMixin, base.BaseEstimator):  # type: ignore[misc,name-defined]
    """Uniform-block covariance estimator and transformer. Needs the `sklearn` extra.

    Costs are those of `fit`. Only `covariance_` and `precision_` take O(p²), when they are read.

    Parameters
    ----------
    partition : Partition, one label for each feature, or None
        None detects the communities, in `partial_fit` from the first rows alone.
    n_communities : int, optional
        How many communities to detect. By default their number is chosen.
    shrinkage : None, "auto", or a number from 0 to 1
        None is the plain fit; the others are those of `fit_shrunk`. `score` needs it if K ≥ n.
    assume_centered : bool
        True if the mean is known to be zero.
    random_state : int, RandomState or None
        Seeds the detection.

    Attributes
    ----------
    fit_ : Fit or ShrunkFit
        With the `UBMatrix` as its `covariance`.
    location_ : array of shape (p,)
    covariance_, precision_ : arrays of shape (p, p)

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 4))
    >>> ub.UBCovariance(["x", "x", "y", "y"]).fit(X).transform(X).shape
    (30, 2)
    """

    fit_: Any
    location_: Any

    def __init__(
        self,
        partition: Any = None,
        *,
        n_communities: int | None = None,
        shrinkage: Any = None,
        assume_centered: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.partition = partition
        self.n_communities = n_communities
        self.shrinkage = shrinkage
        self.assume_centered = assume_centered
        self.random_state = random_state

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __dir__(self) -> list[str]:
        # A notebook displays an estimator by reading every attribute listed here, and the base
        # class makes the list by reading them too.
        return [name for name in object.__dir__(self) if name not in ("covariance_", "precision_")]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _checked(self, X: Any, seen: Any, rows: int = 1) -> Any:
        # scikit-learn checks only names that are text, and genes often have numbers for names.
        if seen is not None and not hasattr(self, "feature_names_in_"):
            X = in_feature_order(X, seen.partition)
        # The reduction finds NaN itself and names the feature, without a second read of X.
        return validation.validate_data(
            self, X, reset=seen is None, ensure_all_finite=False, ensure_min_samples=rows
        )

    def _partition(self, X: Any, names: Any) -> Any:
        partition = self.partition
        if partition is None:
            seed = validation.check_random_state(self.random_state).randint(2**31 - 1)
            partition = detect(X, self.n_communities, seed=seed)
        elif self.n_communities is not None:
            raise ValueError("Give partition or n_communities, not both.")
        return as_partition(partition, X.shape, axis_names(names))

    def _rows_needed(self) -> int:
        automatic = self.shrinkage is not None and check_shrinkage(self.shrinkage)
        return 1 + automatic + (not self.assume_centered)

    def _add(self, X: Any, seen: Any, rows: int) -> Self:
        if self.shrinkage == "auto" and seen is not None and seen._scores is None:
            raise ValueError('shrinkage="auto" must be set before the first rows. Call fit again.')
        names, X = getattr(X, "columns", None), self._checked(X, seen, rows)
        partition = self._partition(X, names) if seen is None else seen.partition
        stats = reduce_array(X, partition, not self.assume_centered)
        stats = stats if seen is None else join(seen, stats)
        # Choosing the shrinkage needs each row's scores.
        stats = stats if self.shrinkage == "auto" else compact(stats)
        if stats.n >= self._rows_needed():
            plain = self.shrinkage is None
            self.fit_ = fit_statistics(stats) if plain else shrink(Reduced(stats), self.shrinkage)
            self.location_ = self.fit_.mean
        self._statistics = stats
        return self

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit X of shape (n, p). `y` is ignored."""
        return self._add(X, None, self._rows_needed())

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add rows X of shape (m, p). The result is that of one `fit` of all the rows so far."""
        return self._add(X, getattr(self, "_statistics", None), rows=1)

    def _fitted(self, X: Any) -> Any:
        validation.check_is_fitted(self)
        return self._checked(X, self.fit_)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean normal log-density of the rows of X, shape (n, p)."""
        X = self._fitted(X)
        return float(self.fit_.covariance.logpdf(X, self.location_).mean())

    def mahalanobis(self, X: Any) -> Any:
        """The squared Mahalanobis distance of each row from `location_`, shape (n,)."""
        X = self._fitted(X)
        return self.fit_.covariance.mahalanobis(X, self.location_)

    def transform(self, X: Any) -> Any:
        """Community scores (n, K): the sum of each community's centred features, over √size."""
        X, m = self._fitted(X), self.fit_.covariance
        return split(X, "X", m.partition, m.a, self.location_)[0]

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """The names of the communities, as text."""
        # The mixin's version compares `input_features` with the names that were fitted.
        base.OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.array([str(name) for name in self.fit_.partition.names], dtype=object)

    @property
    def covariance_(self) -> Any:
        """The dense (p, p) covariance, built on each access."""
        validation.check_is_fitted(self)
        return self.fit_.covariance.to_dense()

    @property
    def precision_(self) -> Any:
        """The dense (p, p) precision, built on each access."""
        validation.check_is_fitted(self)
        return self.fit_.precision().to_dense()


publish([UBCovariance])
