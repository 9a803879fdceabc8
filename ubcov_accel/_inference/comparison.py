"""Whether groups of samples have the same a and B."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, namespace, quiet, take, to_host
from .._backend.checks import check_count, check_fraction
from .._backend.errors import InputError, some
from .._backend.memory import require_memory
from .._backend.types import ArrayLike
from .._estimators.sandwich import Sandwich
from .._estimators.summary import detected_caution, parameter_names, positions
from .._inputs.dataset import Dataset, Missing, prepare
from .._inputs.design import variance_left
from .._inputs.opening import Data
from .._inputs.validation import overflow_error
from .._matrix.packing import n_parameters, pack
from .._partition.partition import Labels, Partition
from .._results.result import Result
from .._results.table import Findings, Table, name_column
from .._statistics.reduction import row_table
from .._statistics.row_table import RowTable
from .permutations import Floats, group_pairs, permutation_p_values
from .scores import assigned_communities

_SMALL_GROUP = 20  # below which the false alarms on real rows can exceed 7%


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """What `compare` returns. It prints as its `summary`.

    Attributes
    ----------
    p_value : float
        For the hypothesis that all groups have the same a and B.
    groups, sizes : tuples
        The groups in sorted order, and the number of samples in each.
    left_out : tuple
        The samples that have no group: their names, or else their positions.
    permutations : int
    standardize, adjusted : bool
        Whether the features were standardised, and whether there were covariates.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 4))
    >>> ub.compare(X, [0, 0, 1, 1], ["ill", "well", "well"] * 10).sizes
    (10, 20)
    """

    p_value: float
    groups: tuple[Hashable, ...]
    sizes: tuple[int, ...]
    left_out: tuple[Hashable, ...]
    permutations: int
    standardize: bool
    adjusted: bool
    _names: dict[str, NDArray[Any]]
    _estimates: Floats  # (groups, q)
    _errors: Floats
    _p_values: tuple[Floats, Floats]  # (pairs, q), alone and adjusted
    _notes: list[str]
    _cautions: dict[str, str]

    def summary(self, level: float = 0.95) -> Table:
        """One row for each parameter and pair of groups.

        The difference is the estimate in `group` less that in `reference`, with its jackknife
        stderr and Welch's interval. p_value takes the row alone, and adjusted_p_value holds the
        chance of any false finding in the whole table.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(30, 4))
        >>> list(ub.compare(X, [0, 0, 1, 1], [0, 1] * 15).summary().columns)[3:]
        ['group', 'reference', 'difference', 'stderr', 'lower', 'upper', 'p_value',
         'adjusted_p_value']
        """
        from scipy.special import stdtrit

        tail, q = (1 + check_fraction(level, "level")) / 2, self._estimates.shape[1]
        reference, group = np.array(group_pairs(len(self.groups))).T
        difference = self._estimates[group] - self._estimates[reference]
        stderr = np.hypot(self._errors[group], self._errors[reference])
        share = (self._errors[group] / np.where(stderr > 0, stderr, 1)) ** 2
        df = np.array(self.sizes)[:, None] - 1
        margin = stderr * stdtrit(
            1 / (share**2 / df[group] + (1 - share) ** 2 / df[reference]), tail
        )
        names = name_column(self.groups)
        columns = {name: np.tile(values, len(group)) for name, values in self._names.items()}
        columns |= {"group": names[group].repeat(q), "reference": names[reference].repeat(q)}
        numbers = {"difference": difference, "stderr": stderr}
        numbers |= {"lower": difference - margin, "upper": difference + margin}
        numbers |= {"p_value": self._p_values[0], "adjusted_p_value": self._p_values[1]}
        columns |= {name: values.ravel() for name, values in numbers.items()}
        listed = ", ".join(f"{x} (n = {n:,})" for x, n in zip(self.groups, self.sizes, strict=True))
        scale = " of standardised features" * self.standardize
        title = f"Comparison of the covariances{scale} in {listed}: p = {self.p_value:.3g}"
        notes = [
            f"{100 * level:g}% intervals, each taken alone. {self.permutations:,} permutations; "
            "the adjusted p-values are family-wise.",
            *["Adjusted for the covariates."] * self.adjusted,
        ]
        return Findings(title, columns, notes + self._notes, self._cautions)


def compare(
    X: Data,
    partition: Labels,
    groups: ArrayLike,
    *,
    seed: int = 0,
    permutations: int = 9999,
    standardize: bool = False,
    missing: Missing = "raise",
    covariates: ArrayLike | None = None,
) -> Comparison:
    """Test whether two or more groups of samples differ in a or B, and say where.

    Each group is centred on its own means, and the rows' contributions to the estimates are
    permuted between the groups. Neither normal data nor uniform blocks are assumed. After the
    passes over X it costs O(nK²) a permutation, whatever p is. Unassigned features are left out.
    It takes no batches, and does not run under jit.

    Parameters
    ----------
    X, partition, missing
        As in `fit`. X is read more than once, so it cannot be an iterator.
    groups : one label for each sample
        A Series is matched with the rows' names. Samples with a gap here are left out. Each group
        needs five samples.
    seed, permutations : int
        The smallest possible p-value is 1 / (permutations + 1).
    standardize : bool
        Divide each feature by its pooled standard deviation within the groups. All groups share
        that unit, so a group whose features vary more still differs.
    covariates : as in `fit`
        They have the same effects in every group.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(80, 20))
    >>> X[40:, :10] *= 2
    >>> ub.compare(X, [0] * 10 + [1] * 10, ["control"] * 40 + ["patient"] * 40).p_value
    0.0001
    """
    seed, permutations = check_count(seed, "seed", 0), check_count(permutations, "permutations")
    data = prepare(
        X,
        partition,
        standardize=standardize,
        missing=missing,
        covariates=covariates,
        groups=groups,
        task="compare",
        rereads=True,
        batches=False,
    )
    if data.groups is None:
        raise InputError("groups is None.", "Give one label for each sample.", argument="groups")
    given, (names, codes, _, left_out) = data.partition, data.groups
    partition, K, notes = assigned_communities(given)
    data = dataclasses.replace(data, partition=partition)
    basis = _group_basis(data, adjusted=covariates is not None)
    what, sizes = f"Comparing {n_parameters(K):,} parameters", np.bincount(codes).tolist()
    n_bytes = 48 * (len(codes) + 32 * len(names) ** 2) * n_parameters(K)
    require_memory(n_bytes, what, "Use fewer communities or groups.", basis)

    rows = row_table(data)
    free, members = variance_left(basis), (codes == g for g in range(len(names)))
    tables = [_contributions(rows, free, np.flatnonzero(x), partition, K) for x in members]
    xp = namespace(*tables)
    estimates, spreads = np.stack([_mean_and_spread(x) for x in tables], axis=1)
    if not np.isfinite(spreads).all():
        raise overflow_error()
    p_values = permutation_p_values(xp.concat(tables), sizes, permutations, seed)

    cautions = detected_caution(given)
    if left_out:
        cautions["left out"] = f"Left out, because they have no group: {some(left_out)}."
    if min(sizes) < _SMALL_GROUP:
        cautions["small group"] = (
            f"With only {min(sizes)} samples in a group, the p-values can be too small."
        )
    return Comparison(
        p_value=float(p_values[1].min()),
        groups=tuple(names),
        sizes=tuple(sizes),
        left_out=left_out,
        permutations=permutations,
        standardize=data.standardize,
        adjusted=covariates is not None,
        _names=parameter_names(given, positions(K)),
        _estimates=estimates,
        _errors=spreads / np.sqrt(sizes)[:, None],
        _p_values=p_values,
        _notes=notes,
        _cautions=cautions,
    )


def _group_basis(data: Dataset, adjusted: bool) -> Array:
    """Fit the groups' means, and return the basis of the design on the device of the data."""
    try:
        assert data.residuals is not None
        return data.residuals.basis
    except InputError as error:
        if error.fault != "empty feature" or adjusted:
            raise
        # The error speaks of covariates, but the user gave only groups.
        cause = "{argument} has too few values in {feature} in a group."
        raise InputError(
            cause, "Drop that feature.", fault=error.fault, argument="X", feature=error.feature
        ) from None


def _mean_and_spread(table: Array) -> Floats:
    """Those of each column, shape (2, q). In the data's units the squares could leave the dtype."""
    xp = namespace(table)
    with quiet():
        unit = linalg.unit(xp.max(xp.abs(table), axis=0))
        both = xp.mean(table / unit, axis=0), xp.std(table / unit, axis=0, correction=1)
        return np.array([to_host(x * unit) for x in both], np.float64)


def _contributions(
    rows: RowTable, free: Array, members: NDArray[np.intp], partition: Partition, K: int
) -> Array:
    """The jackknife pseudo-values (n, q) of a group's `members`, for the first K communities.

    Their mean is the group's estimate. The plain products of centred rows vary too little, because
    each row has pulled the mean towards itself, and would give a small group false alarms.
    """
    xp, n, free = namespace(free), len(members), take(free, members, 0)
    rows, rank = RowTable(*(take(x, members, 0) for x in rows)), n - float(xp.sum(free))
    with quiet():
        errors = Sandwich(rows, partition, rank, free=free)
        influences = xp.concat(list(errors.influences(correlation=False)), axis=1)
        table = pack(errors.a, errors.b) + influences * (n * (n - 1) / (n - 2))
    return take(table, np.flatnonzero(np.maximum(*positions(partition.n_communities)) < K))
