"""Whether groups of samples have the same a and B."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import take, to_host
from .._backend.checks import check_count, check_fraction
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._backend.types import ArrayLike, HostFloats
from .._estimators.summary import detected_caution, parameter_names, positions
from .._inputs.dataset import Missing, prepare
from .._inputs.opening import Data
from .._matrix.packing import n_parameters
from .._partition.partition import Labels
from .._results.result import Result
from .._results.table import Findings, Table, name_column
from .._statistics.autocorrelation import dependence_caution
from .cell_design import CellDesign
from .contributions import Contributions
from .differences import Differences, GroupEstimates, welch
from .permutations import group_pairs, permutation_p_values
from .scores import assigned_communities


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """What `compare` returns. It prints as its `summary`.

    Attributes
    ----------
    p_value : float
        For the hypothesis that all groups have the same a and B.
    groups, sizes : tuples
        The groups in their declared or sorted order, and the number of samples in each.
    left_out : tuple
        The samples that have no group: their names, or else their positions.
    permutations : int
    standardize, adjusted, clustered : bool
        Whether the features were standardised, whether there were covariates, and whether clusters.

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
    _differences: tuple[HostFloats, HostFloats, HostFloats]  # (pairs, q), with their errors and df
    _p_values: tuple[HostFloats, HostFloats]  # (pairs, q), alone and adjusted
    _notes: list[str]
    _cautions: dict[str, str]
    clustered: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_estimates" in state:  # Version 0.2.0 pickled the groups' estimates.
            of_groups = state.pop("_estimates"), state.pop("_errors"), np.array(state["sizes"]) - 1
            state["_differences"] = tuple(welch(*of_groups))
        vars(self).update(state)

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

        (difference, stderr, df), q = self._differences, len(self._names["parameter"])
        margin = stderr * stdtrit(df, (1 + check_fraction(level, "level")) / 2)
        reference, group = group_pairs(len(self.groups))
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
    clusters: ArrayLike | None = None,
) -> Comparison:
    """Test whether two or more groups of samples differ in a or B, and say where.

    Each group is centred on its own means, and the rows' contributions to the estimates are
    permuted between the groups. Neither normal data nor uniform blocks are assumed. After the
    passes over X it costs O(nK²) a permutation, whatever p is. Unassigned features are left out.
    It takes no batches, and does not run under jit. For many communities, use `links`.

    Parameters
    ----------
    X, partition, missing
        As in `fit`. X is read more than once, so it cannot be an iterator.
    groups : one label for each sample
        A Series is matched with the rows' names. Samples with a gap here are left out. Each group
        needs five samples, and there must be fewer than 1,000 groups.
    seed, permutations : int
        The smallest possible p-value is 1 / (permutations + 1).
    standardize : bool
        Divide each feature by its pooled standard deviation within the groups. All groups share
        that unit, so a group whose features vary more still differs.
    covariates : as in `fit`
        They have the same effects in every group. Many of them, such as small batches, blur the
        groups together. That is undone where it takes over 5% of a difference, and refused where it
        takes over 70%, as the subject of a paired design does: give that as `clusters`.
    clusters : one label for each sample, optional
        Samples of one cluster, such as a donor's cells, may depend on each other. A cluster may
        hold one group or several, as in a paired design, and each group needs three clusters. The
        jackknife then leaves out whole clusters, and a cluster's samples of one group are permuted
        together. Where those are several, it keeps their mean, which is p numbers.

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
        clusters=clusters,
        task="compare",
        rereads=True,
        batches=False,
        traced=False,
    )
    if data.groups is None:
        raise InputError("groups is None.", "Give one label for each sample.", argument="groups")
    given, (names, codes, _, left_out) = data.partition, data.groups
    partition, K, notes = assigned_communities(given)
    data = dataclasses.replace(data, partition=partition)
    design, q = CellDesign(data, adjusted=covariates is not None), n_parameters(K)
    cells = design.cells
    require_memory(
        48 * (len(codes) + 32 * len(names) ** 2 + len(names) * len(cells.shared)) * q,
        f"Comparing {q:,} parameters",
        "Use links(X, partition, groups=...), which lists the links that differ between two groups "
        "at any K, or fewer communities or groups.",
        design.like,
        argument="groups",
    )

    contributions = Contributions(data, design, K)
    estimates, deviations = contributions.pseudo_values()
    of_groups = GroupEstimates(estimates, deviations, cells)
    found = of_groups.differences()
    factors = np.ones_like(found.values)
    if design.mixing is not None:
        mixed, found = found.t(), of_groups.differences(design.mixing)
        # Few clusters have few permutations, and a factor above 1 would lose their ties.
        factors = (found.t() / np.where(mixed > 0, mixed, 1)).clip(
            0, 1 if cells.clustered else None
        )
        notes += design.notes
    real = np.maximum(abs(found.values), found.errors) > contributions.rounding()
    if count := int(np.sum(~real & (found.values != 0))):
        notes.append(f"{count:,} of the differences are only rounding, and count as 0.")
    found = Differences(np.where(real, found.values, 0), real * found.errors, found.df)
    table = deviations + take(estimates, cells.groups, 0)
    p_values = permutation_p_values(table, cells, real * factors, permutations, seed)

    if data.clusters is not None:
        notes.append(f"Errors and permutations respect the {data.clusters.max() + 1:,} clusters.")
    cautions = detected_caution(given) | design.left_out_caution()
    cautions |= dependence_caution(to_host(contributions.rows.means)[:, :K], data.clusters)
    return Comparison(
        p_value=float(p_values[1].min()),
        groups=tuple(names),
        sizes=tuple(np.bincount(codes).tolist()),
        left_out=left_out,
        permutations=permutations,
        standardize=data.standardize,
        adjusted=covariates is not None,
        clustered=cells.clustered,
        _names=parameter_names(given, positions(K)),
        _differences=(found.values, found.errors, found.df),
        _p_values=p_values,
        _notes=notes,
        _cautions=cautions | design.size_caution(of_groups.skewness()),
    )
