"""How each community's score goes with each trait of the samples."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import to_host
from .._backend.checks import check_flag, check_fraction
from .._backend.errors import InputError, warn
from .._backend.types import ArrayLike
from .._estimators.summary import detected_caution
from .._inputs.dataset import Missing, prepare
from .._inputs.opening import Data
from .._inputs.row_variables import categorize, check_length, gaps
from .._partition.partition import Labels
from .._results.result import Result
from .._results.table import Findings, Table, name_column
from .regression import Floats, UntestableTraitError, regress
from .scores import assigned_communities, block_means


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
        larger of the usual and the sandwich one.
    robust, adjusted : bool
        Whether the errors are sandwiches, and whether there were covariates.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 4))
    >>> ub.associate(X, [0, 0, 1, 1], {"age": range(30), "sex": ["F", "M"] * 15}).traits
    ('age', 'sex: M vs F')
    """

    communities: tuple[Hashable, ...]
    traits: tuple[Hashable, ...]
    correlation: Floats
    p_values: Floats
    q_values: Floats
    robust: bool
    adjusted: bool
    _slopes: Floats
    _errors: Floats
    _n: NDArray[np.int64]  # (m,)
    _df: NDArray[np.int64]
    _notes: list[str]
    _cautions: dict[str, str]

    def summary(self, level: float = 0.95) -> Table:
        """One row for each trait and community.

        The slope is the change in the score for one unit of the trait, or between two categories,
        and stderr, lower and upper belong to it. The test of all of a trait's categories has no
        slope, so those four are NaN there. n counts the samples that have the trait.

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
        errors = "sandwich (HC3) errors" if self.robust else "the usual errors"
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
) -> Association:
    """Regress each community's score on each trait, with intervals and false discovery rates.

    After the pass for `scores` it costs O(nK) a trait, on the host. Unassigned features are left
    out. It takes no batches, and does not run under jit.

    Parameters
    ----------
    X, partition, standardize, missing
        As in `scores`.
    traits : array of shape (n,) or (n, m), data frame, Series or mapping of columns
        Numbers or categories, matched with the rows by name where both have names. Each trait
        uses the samples that have it. One that cannot be tested is left out, with a warning.
    robust : bool
        Give sandwich (HC3) errors, which let a score's spread depend on the trait.
    covariates : as in `fit`
        They join each regression.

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
        task="associate",
        batches=False,
    )
    if data.traits is None:
        raise InputError("traits is None.", "Give one value for each sample.", argument="traits")
    given, basis = data.partition, None if data.basis is None else to_host(data.basis)
    pooled, K, notes = assigned_communities(given)
    unadjusted = dataclasses.replace(data, partition=pooled, basis=None)
    scores = to_host(block_means(unadjusted))[:, :K].astype(float)
    base = np.ones((len(scores), 1))
    if basis is not None:
        check_length(len(basis), len(scores), "covariates")
        base = np.hstack([base / len(base) ** 0.5, basis])

    names, results, unusable = [], [], []
    for name, values in data.traits.items():
        check_length(len(values), len(scores), "traits")
        rows = ~gaps(values)
        try:
            terms, columns = _terms(name, values[rows])
            results.append(regress(scores[rows], columns, base[rows], robust))
            names += terms
        except UntestableTraitError as reason:
            unusable.append(f"{name!r} {reason}")
    if not results:
        cause = f"None of {{argument}} can be tested: {'; '.join(unusable)}."
        raise InputError(cause, "Give traits that vary.", fault="bad traits", argument="traits")
    cautions = detected_caution(given)
    if unusable:
        cautions["left out"] = f"Some traits were left out: {'; '.join(unusable)}."
        warn(cautions["left out"])
    joined = (np.concatenate(x, axis=-1) for x in zip(*results, strict=True))
    r, p, checked, slopes, errors, n, df = joined
    q = false_discovery_control(checked.ravel()).reshape(p.shape)
    if not robust and (count := int(np.sum(checked > p))):
        cautions["dominated"] = (
            f"One sample makes most of {count:,} of the relations with p ≤ 0.05, so their q-values "
            "rest on the larger sandwich errors."
        )
    found = given.names[:K], tuple(names), r, p, q, robust, basis is not None
    return Association(*found, slopes, errors, n, df, notes, cautions)


def _terms(name: Hashable, values: NDArray[Any]) -> tuple[list[Hashable], Floats]:
    """The names of a trait's tests, and its columns (n, t) in the regression."""
    if values.dtype != object:
        if np.isinf(values).any():
            raise UntestableTraitError("has infinite values")
        return [name], values[:, None].astype(np.float64)
    categories, codes = categorize(values)
    if 2 * len(categories) > len(values):
        raise UntestableTraitError("has too few samples for its categories")
    terms: list[Hashable] = [f"{name}: {x} vs {categories[0]}" for x in categories[1:]]
    columns = (codes[:, None] == np.arange(1, len(categories))).astype(np.float64)
    return terms + [name] * (len(terms) > 1), columns
