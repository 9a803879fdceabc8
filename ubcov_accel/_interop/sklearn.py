"""`UBCovariance`, the scikit-learn estimator and transformer."""

import contextlib
import math
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, cast, is_array, is_on_gpu, is_sparse, namespace, wide_float
from .._backend.checks import check_choice, check_flag, import_extra
from .._backend.errors import InputError
from .._backend.types import ArrayLike
from .._containers.adapters import is_container
from .._containers.conversion import refuse_masked
from .._detection.detect import detect
from .._estimators.plain_fit import Fit
from .._estimators.refined.fit import RefinedFit, fit_refined
from .._estimators.shrunk import ShrunkFit, check_shrinkage, shrink
from .._estimators.uniform import fit_statistics
from .._inputs.annotations import NO_PARTITION, partition_for
from .._inputs.dataset import Dataset, prepare
from .._inputs.opening import Data, open_source
from .._inputs.source import Source
from .._inputs.streams import Stream
from .._inputs.validation import in_feature_order
from .._matrix.operator import Operator
from .._partition.labels import feature_names
from .._partition.partition import Labels, Partition
from .._statistics.passes import RowsPass
from .._statistics.reduction import Reduction, reduce_dataset
from .._statistics.statistics import Statistics, compact, join
from .._storage.pickles import publish
from .error_norm import error_norm

base = import_extra("sklearn.base", "sklearn")
metaestimators = import_extra("sklearn.utils.metaestimators", "sklearn")
validation = import_extra("sklearn.utils.validation", "sklearn")


class UBCovariance(base.TransformerMixin, base.BaseEstimator):  # type: ignore[misc,name-defined]
    """Uniform-block covariance estimator and transformer. Needs the `sklearn` extra.

    X is any table that `fit` takes, and costs are those of `fit`. Only `covariance_`, `precision_`
    and `get_precision` take O(p²), when they are used. CuPy arrays give CuPy results.

    Parameters
    ----------
    partition : Partition, one label for each feature, a column of AnnData's var, or None
        None detects the communities, in `partial_fit` from the first rows alone.
    n_communities : int, optional
        How many communities to detect. By default their number is chosen.
    shrinkage : None, "auto", or a number from 0 to 1
        None is the plain fit; the others are those of `fit_shrunk`. `score` needs it if K ≥ n.
    assume_centered : bool
        True if the mean is known to be zero.
    random_state : int, RandomState or None
        Seeds the detection, and the folds of a refined fit.
    refined : bool
        Use `fit_refined`, which predicts new rows best. It chooses its own shrinkage and needs all
        the rows at once, as a dense table, so there is no `partial_fit`.

    Attributes
    ----------
    fit_ : Fit, ShrunkFit or RefinedFit
        With the structured matrix as its `covariance`.
    location_ : array of shape (p,)
    covariance_, precision_ : arrays of shape (p, p)

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 4))
    >>> ub.UBCovariance(["x", "x", "y", "y"]).fit(X).transform(X).shape
    (30, 2)
    """

    fit_: Fit | ShrunkFit | RefinedFit
    location_: Array
    _statistics: Statistics | None

    def __init__(
        self,
        partition: Labels | None = None,
        *,
        n_communities: int | None = None,
        shrinkage: float | Literal["auto"] | None = None,
        assume_centered: bool = False,
        random_state: int | np.random.RandomState | None = 0,
        refined: bool = False,
    ) -> None:
        self.partition = partition
        self.n_communities = n_communities
        self.shrinkage = shrinkage
        self.assume_centered = assume_centered
        self.random_state = random_state
        self.refined = refined

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __dir__(self) -> list[str]:
        # A notebook displays an estimator by reading every attribute listed here, and the base
        # class makes the list by reading them too.
        return [name for name in object.__dir__(self) if name not in ("covariance_", "precision_")]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.input_tags.sparse = True
        return tags

    def _prepare(self, X: Any, seen: Partition | None, rows: int = 1) -> Dataset:
        """The rows, held to scikit-learn's rules and to the features that were `seen` before.

        At the first fit the communities are not known yet, and `_communities` then gives them.
        """
        # scikit-learn checks pandas' names, if they are text. All others are matched here.
        if seen is not None and not (hasattr(self, "feature_names_in_") and hasattr(X, "iloc")):
            X = in_feature_order(X, seen)
        refuse_masked(X, "X")
        X = given = _on_host_if_possible(X)
        if validated := _is_for_sklearn(X):
            # The reduction finds NaN itself and names the feature, without a second read of X.
            options = {"reset": seen is None, "ensure_min_samples": rows, "accept_sparse": "csr"}
            X = open_source(validation.validate_data(self, X, ensure_all_finite=False, **options))
            X.features, X.container = feature_names(given), given
        center = not self.assume_centered
        data = prepare(
            X,
            seen or NO_PARTITION,
            center=center,
            task="UBCovariance",
            batches=False,
            reorder=seen is not None,
        )
        if seen is None and not validated:
            self.n_features_in_, names = data.partition.n_features, data.partition.features
            self.__dict__.pop("feature_names_in_", None)
            if names and all(isinstance(name, str) for name in names):
                self.feature_names_in_ = np.array(names, dtype=object)
        return data

    def _seed(self) -> int:
        return int(validation.check_random_state(self.random_state).randint(2**31 - 1))

    def _communities(self, source: Source) -> Partition:
        """The partition that was given, or else the one that is detected."""
        partition = self.partition
        if partition is None:
            partition = detect(source, self.n_communities, seed=self._seed())
        elif self.n_communities is not None:
            raise InputError("Give partition or n_communities, not both.")
        return partition_for(partition, source.container, source.shape, source.features)

    def _rows_needed(self) -> int:
        automatic = self.shrinkage is not None and check_shrinkage(self.shrinkage)
        return 1 + automatic + (not self.assume_centered)

    def _add(self, X: Data, seen: Statistics | None, rows: int) -> Self:
        automatic = self.shrinkage == "auto"
        if automatic and seen is not None and seen._scores is None:
            raise InputError(
                'shrinkage="auto" must be set before the first rows.', "Call fit again."
            )
        data = self._prepare(X, None if seen is None else seen.partition, rows)
        if seen is None:
            data.partition = self._communities(data.raw)
        stats = reduce_dataset(data, keep_scores=automatic).stats
        stats = stats if seen is None else join(seen, stats)
        # Choosing the shrinkage needs each row's scores.
        stats = stats if automatic else compact(stats)
        if stats.n >= self._rows_needed() or rows > 1:  # with too few rows, `fit` gets an error
            share = self.shrinkage
            self.fit_ = fit_statistics(stats) if share is None else shrink(Reduction(stats), share)
            self.location_ = cast(stats.mean, stats._dtype)
        self._statistics = stats
        return self

    def fit(self, X: Data, y: object = None) -> Self:
        """Fit X of shape (n, p). `y` is ignored."""
        if not check_flag(self.refined, "refined"):
            return self._add(X, None, self._rows_needed())
        if self.shrinkage is not None or self.assume_centered:
            raise InputError(
                "A refined fit chooses its shrinkage and estimates the mean.",
                "Leave out shrinkage and assume_centered.",
            )
        source = self._prepare(X, None, rows=5).raw
        given = self.partition is not None or self.n_communities is not None
        fit = fit_refined(source, self._communities(source) if given else None, self._seed())
        assert fit.mean is not None
        self.fit_, self.location_, self._statistics = fit, fit.mean, None
        return self

    @metaestimators.available_if(lambda self: not self.refined)  # type: ignore[untyped-decorator]
    def partial_fit(self, X: Data, y: object = None) -> Self:
        """Add rows X of shape (m, p). The result is that of one `fit` of all the rows so far."""
        return self._add(X, getattr(self, "_statistics", None), rows=1)

    def _fitted(self, X: Data) -> Source:
        validation.check_is_fitted(self)
        return self._prepare(X, self.fit_.partition).raw

    def score(self, X: Data, y: object = None) -> float:
        """The mean normal log-density of the rows of X, shape (n, p)."""
        source = self._fitted(X)
        densities = self.fit_.covariance.logpdf(source, self.location_)
        return float(namespace(densities).mean(densities))

    def mahalanobis(self, X: Data) -> Array:
        """The squared Mahalanobis distance of each row from `location_`, shape (n,)."""
        source = self._fitted(X)
        return self.fit_.covariance.mahalanobis(source, self.location_)

    def transform(self, X: Data) -> Array:
        """Community scores (n, K): the sum of each community's centred features, over √size."""
        source, mean = self._fitted(X), self.location_
        shift = cast(mean, wide_float(mean))
        scores, _ = source.run(RowsPass(self.fit_.partition, shift, None, by_row=True))
        return cast(scores, namespace(scores).result_type(source.dtype, mean.dtype))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> NDArray[np.object_]:
        """The names of the communities, as text."""
        # The mixin's version compares `input_features` with the names that were fitted.
        base.OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.array([str(name) for name in self.fit_.partition.names], dtype=object)

    @property
    def covariance_(self) -> Array:
        """The dense (p, p) covariance, built on each access."""
        validation.check_is_fitted(self)
        return self.fit_.covariance.to_dense()

    @property
    def precision_(self) -> Array:
        """The dense (p, p) precision, built on each access."""
        validation.check_is_fitted(self)
        return self.fit_.precision().to_dense()

    def get_precision(self) -> Array:
        """The dense (p, p) precision. `fit_.precision()` gives it without O(p²) memory."""
        return self.precision_

    def error_norm(
        self,
        comp_cov: ArrayLike | Operator,
        norm: Literal["frobenius", "spectral"] = "frobenius",
        scaling: bool = True,
        squared: bool = True,
    ) -> float:
        """The norm of `comp_cov - covariance_`, as scikit-learn's estimators define it.

        A `UBMatrix` with the same partition costs O(K³) at most. Any other (p, p) matrix costs
        O(p²) time, and for the spectral norm O(p²) memory too. `scaling` divides the square by p.
        """
        validation.check_is_fitted(self)
        check_choice(norm, "norm", ("frobenius", "spectral"))
        square = error_norm(self.fit_.covariance, comp_cov, norm) ** 2
        square /= self.fit_.partition.n_features if scaling else 1
        return square if squared else math.sqrt(square)


def _on_host_if_possible(X: Any) -> Any:
    """An array that NumPy can read as NumPy's, which the other steps of a pipeline expect."""
    if is_array(X) and not isinstance(X, np.ndarray) and not is_on_gpu(X):
        with contextlib.suppress(RuntimeError, TypeError, ValueError):
            return np.asarray(X)
    return X


def _is_for_sklearn(X: object) -> bool:
    """Whether scikit-learn's own validation reads X rightly, and without making it dense."""
    if isinstance(X, np.ndarray) or is_sparse(X) or hasattr(X, "iloc"):
        return True
    return not (hasattr(X, "shape") or is_container(X) or isinstance(X, Stream))


publish([UBCovariance])
