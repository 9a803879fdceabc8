"""How each community's score goes with each trait of the samples."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, namespace, to_host
from .._backend.checks import check_flag, check_fraction
from .._backend.errors import InputError, some, warn
from .._backend.types import ArrayLike, HostFloats
from .._estimators.summary import detected_caution
from .._inputs.dataset import Dataset, Missing, prepare
from .._inputs.opening import Data
from .._inputs.row_variables import categorize, check_length, gaps
from .._partition.partition import Labels
from .._results.result import Result
from .._results.table import Findings, Table, name_column
from .._statistics.autocorrelation import dependence_caution
from .._statistics.reduction import row_table
from .regression import TraitTests, UntestableTraitError, regress
from .scores import assigned_communities, block_means
from .slope_errors import SKEWED

_MOST_CATEGORIES = 500  # the test of them all costs the cube of their number for each community
_FEWEST_DF = 4  # of clustered errors, below which their t distribution is only a rough guide


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Association(Result):
    """What `associate` returns. It prints as its `summary`.

    Attributes
    ----------
    communities, traits : tuples of K and of m names
        A categorical trait gives one name for each category after its first, such as "sex: M vs
        F". With more than two categories, its own name stands for the test of them all.
    correlation, p_values, q_values : NumPy arrays of shape (K, m)
        The correlation is partial if there are covariates, and multiple for all of a trait's
        categories. The q-values are Benjamini and Hochberg's, over the whole table. Where one
        sample makes most of a slope, or with `robust`, a p-value below 0.05 enters them as the
        larger of the usual and the sandwich one. A relation that could not be tested has the
        correlation NaN and the p-value 1, and a caution names it.
    robust, adjusted, clustered : bool
        Whether the errors are sandwiches, whether there were covariates, and whether clusters.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 4))
    >>> ub.associate(X, [0, 0, 1, 1], {"age": range(30), "sex": ["F", "M"] * 15}).traits
    ('age', 'sex: M vs F')
    """

    communities: tuple[Hashable, ...]
    traits: tuple[Hashable, ...]
    correlation: HostFloats
    p_values: HostFloats
    q_values: HostFloats
    robust: bool
    adjusted: bool
    _slopes: HostFloats
    _errors: HostFloats
    _n: NDArray[np.int64]
    _df: HostFloats
    _notes: list[str]
    _cautions: dict[str, str]
    clustered: bool = False

    def summary(self, level: float = 0.95) -> Table:
        """One row for each trait and community.

        The slope is the change in the score for one unit of the trait, or between two categories,
        and stderr, lower and upper belong to it. The test of all of a trait's categories has no
        slope, so those four are NaN there. n counts the samples that have the trait and a score.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(30, 4))
        >>> list(ub.associate(X, [0, 0, 1, 1], np.arange(30)).summary().columns)
        ['community', 'trait', 'n', 'correlation', 'slope', 'stderr', 'lower', 'upper', 'p_value',
         'q_value']
        """
        from scipy.special import stdtrit

        margin = self._errors * stdtrit(self._df, (1 + check_fraction(level, "level")) / 2)
        grids = {
            "community": name_column(self.communities)[:, None],
            "trait": name_column(self.traits),
            "n": self._n,
            "correlation": self.correlation,
            "slope": self._slopes,
            "stderr": self._errors,
            "lower": self._slopes - margin,
            "upper": self._slopes + margin,
            "p_value": self.p_values,
            "q_value": self.q_values,
        }
        columns = {name: np.broadcast_to(x, margin.shape).T.flatten() for name, x in grids.items()}
        title = f"Communities and traits: {np.sum(self.q_values <= 0.05):,} of {margin.size:,}"
        kind = "clustered (CR3)" if self.clustered else "sandwich (HC3)"
        errors = f"{kind} errors" if self.robust else "the usual errors"
        notes = [
            f"Least squares with {errors} and {100 * level:g}% intervals for the slopes. The "
            "q-values are over the whole table.",
            *["Adjusted for the covariates."] * self.adjusted,
            *self._notes,
        ]
        return Findings(f"{title} relations have q ≤ 0.05", columns, notes, self._cautions)


def associate(
    X: Data,
    partition: Labels,
    traits: ArrayLike,
    *,
    standardize: bool = False,
    robust: bool = False,
    missing: Missing = "raise",
    covariates: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
) -> Association:
    """Regress each community's score on each trait, with intervals and false discovery rates.

    After the passes for `scores` it costs O(nK) a trait, on the host. Unassigned features are left
    out. It takes no batches, and does not run under jit.

    Parameters
    ----------
    X, partition, standardize, missing
        As in `scores`. A sample with no value in a community is left out of its regressions.
    traits : array of shape (n,) or (n, m), data frame, Series or mapping of columns
        Numbers or categories, matched with the rows by name where both have names. Each trait
        uses the samples that have it. One that cannot be tested is left out, with a warning.
    robust : bool
        Give sandwich (HC3) errors, which let a score's spread depend on the trait. Where they
        rest on few or skewed rows, as in small categories, they get fewer degrees of freedom, and
        the usual errors take their place if those give the wider interval.
    covariates : as in `fit`
        They join each regression.
    clusters : one label for each sample, optional
        Samples of one cluster, such as a donor's cells, may depend on each other. A trait may be
        constant in a cluster or vary within it. The errors are then those of leaving out one
        cluster at a time (CR3), whatever `robust` is, with Satterthwaite's degrees of freedom.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(50, 6))
    >>> result = ub.associate(X, [0, 0, 0, 1, 1, 1], {"weight": X[:, 0] + X[:, 1]})
    >>> (result.q_values < 0.01).tolist()
    [[True], [False]]
    """
    from scipy.stats import false_discovery_control

    robust = check_flag(robust, "robust")
    data = prepare(
        X,
        partition,
        standardize=standardize,
        missing=missing,
        covariates=covariates,
        traits=traits,
        clusters=clusters,
        task="associate",
        batches=False,
        traced=False,
    )
    if data.traits is None:
        raise InputError("traits is None.", "Give one value for each sample.", argument="traits")
    given, clustered = data.partition, data.clusters is not None
    pooled, K, notes = assigned_communities(given)
    means = _scores(dataclasses.replace(data, partition=pooled), notes)
    scores = to_host(means)[:, :K].astype(float)
    resolution = float(namespace(means).finfo(data.raw.dtype).eps) ** 0.7
    base = np.full((len(scores), 1), len(scores) ** -0.5)
    if data.basis is not None:
        check_length(data.basis.shape[0], len(scores), "covariates")
        base = np.hstack([base, to_host(data.basis)])
    if data.clusters is not None:
        check_length(len(data.clusters), len(scores), "clusters")
    regression = _Regression(data, scores, base, robust or clustered, given.names[:K], resolution)

    names, results, unusable = [], [], []
    for name, values in data.traits.items():
        check_length(len(values), len(scores), "traits")
        try:
            terms, result = regression.on_trait(name, values)
        except UntestableTraitError as reason:
            unusable.append(f"{name!r} {reason}")
        else:
            names += terms
            results.append(result)
    if not results:
        cause = f"None of {{argument}} can be tested: {'; '.join(unusable)}."
        raise InputError(cause, "Give traits that vary.", fault="bad traits", argument="traits")
    tests = TraitTests(*np.concatenate(results, axis=-1))
    tested, q = ~np.isnan(tests.p_values), np.ones_like(tests.p_values)
    q[tested] = false_discovery_control(tests.checked[tested])

    cautions = detected_caution(given)
    if unusable := unusable + regression.untested:
        cautions["left out"] = f"Some traits were left out: {'; '.join(unusable)}."
        warn(cautions["left out"])
    cautions |= regression.dependence or {}
    cautions |= _cautions_on_errors(tests, regression.robust, clustered)
    if robust and (count := int(np.nansum(tests.guarded))):
        notes.append(
            f"In {count:,} of the tests the sandwich rests on few or skewed rows, so they take the "
            "more cautious of the usual test and the sandwich one with fewer degrees of freedom."
        )
    return Association(
        communities=given.names[:K],
        traits=tuple(names),
        correlation=tests.correlations,
        p_values=np.where(tested, tests.p_values, 1.0),
        q_values=q,
        robust=regression.robust,
        adjusted=data.basis is not None,
        clustered=clustered,
        _slopes=tests.slopes,
        _errors=tests.errors,
        _n=tests.n.astype(np.int64),
        _df=tests.df,
        _notes=notes,
        _cautions=cautions,
    )


def _scores(data: Dataset, notes: list[str]) -> Array:
    """Those of `scores` (n, K), with NaN where a row has no value in a community."""
    unadjusted = dataclasses.replace(data, basis=None)
    if not data.pairwise:
        # Adjusting the features is the same as adjusting their means, unless it sets their scales.
        return block_means(data if data.standardize else unadjusted)
    try:
        rows = row_table(data)
    except InputError as error:
        if error.fault != "empty feature" or data.standardize or data.basis is None:
            raise
        rows = row_table(unadjusted)
        notes.append(
            "Some features have too few values to be adjusted, so the covariates enter only the "
            "regressions of the scores."
        )
    return namespace(rows.means).where(rows.counts > 0, rows.means, np.nan)


class _Regression:
    """Regresses the scores on one trait after another, and keeps what calls for a caution."""

    def __init__(
        self,
        data: Dataset,
        scores: HostFloats,
        base: HostFloats,
        robust: bool,
        names: Sequence[Hashable],
        resolution: float,
    ) -> None:
        self.scores, self.base, self.robust, self.names = scores, base, robust, names
        self.clusters = data.clusters
        self.resolution = resolution
        self.untested: list[str] = []
        self.dependence: dict[str, str] | None = None
        # Communities that were measured in the same rows share one regression.
        self.alike: dict[bytes, list[int]] = {}
        for k, column in enumerate(np.isnan(scores).T):
            self.alike.setdefault(np.packbits(column).tobytes(), []).append(k)

    def on_trait(self, name: Hashable, values: NDArray[Any]) -> tuple[list[Hashable], HostFloats]:
        """The names of the trait's tests, and the fields of their `TraitTests`, stacked."""
        known = ~gaps(values)
        names = _terms(name, values[known])[0]
        stack = np.full((len(TraitTests._fields), len(self.names), len(names)), np.nan)
        found = TraitTests(*stack)  # views, which show what is written into the stack
        residuals, failures = np.nan_to_num(self.scores), []
        for columns in self.alike.values():
            rows = np.flatnonzero(known & ~np.isnan(self.scores[:, columns[0]]))
            found.n[columns], cells = len(rows), np.ix_(rows, np.array(columns))
            clusters = None if self.clusters is None else self.clusters[rows]
            try:
                own, terms = _terms(name, values[rows])
                tests, residuals[cells] = regress(
                    self.scores[cells],
                    terms,
                    self.base[rows],
                    self.robust,
                    clusters,
                    self.resolution,
                )
            except UntestableTraitError as reason:
                failures.append(reason)
                continue
            # Where a category has no scores, the tests that do not involve it still stand.
            for term, column in zip(own, np.transpose(tests, (2, 0, 1)), strict=True):
                if term in names:
                    stack[:, columns, names.index(term)] = column
        if len(failures) == len(self.alike):
            raise failures[0]
        untested = np.flatnonzero(np.isnan(found.p_values).any(axis=1)).tolist()
        if lacking := [self.names[k] for k in untested]:
            self.untested.append(
                f"{name!r}, or some of its categories, for the communities {some(lacking)}, "
                "which were measured in too few of its samples"
            )
        # Rows that are sorted by one trait look correlated until that trait is taken out, so the
        # correlation must remain beside every trait.
        if self.dependence != {}:
            residuals -= self.base @ (self.base.T @ residuals)
            self.dependence = dependence_caution(residuals, self.clusters)
        return names, stack


def _cautions_on_errors(tests: TraitTests, robust: bool, clustered: bool) -> dict[str, str]:
    cautions = {}
    if not robust and (count := int(np.sum(tests.checked > tests.p_values))):
        cautions["dominated"] = (
            f"One sample makes most of {count:,} of the relations with p ≤ 0.05, so their q-values "
            "rest on the larger sandwich errors."
        )
    if clustered and (df := np.nanmin(tests.df)) < _FEWEST_DF:
        cautions["few clusters"] = (
            f"Some errors rest on so few clusters that they have only {df:.1f} degrees of freedom, "
            "and their p-values are rough. Merge small categories, or collect more clusters."
        )
    if clustered and (count := int(np.sum(abs(tests.skewness) > SKEWED))):
        cautions["skewed"] = (
            f"In {count:,} of the relations a few clusters stand against many and the scores are "
            "skewed, so the p-values can be too small. Merge small categories, or transform the "
            "data."
        )
    return cautions


def _terms(name: Hashable, values: NDArray[Any]) -> tuple[list[Hashable], HostFloats]:
    """The names of a trait's tests, and its columns (n, t) in the regression."""
    if values.dtype != object:
        if np.isinf(values).any():
            raise UntestableTraitError("has infinite values")
        return [name], values[:, None].astype(np.float64)
    categories, codes = categorize(values)
    if 2 * len(categories) > len(values):
        raise UntestableTraitError("has too few samples for its categories")
    if len(categories) > _MOST_CATEGORIES:
        raise UntestableTraitError(f"has over {_MOST_CATEGORIES} categories, so merge some of them")
    terms: list[Hashable] = [f"{name}: {x} vs {categories[0]}" for x in categories[1:]]
    columns = (codes[:, None] == np.arange(1, len(categories))).astype(np.float64)
    return terms + [name] * (len(terms) > 1), columns
