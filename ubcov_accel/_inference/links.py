"""Which pairs of communities are linked, or differ between two groups, at any K."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import on_host
from .._backend.checks import check_choice, check_count, check_fraction
from .._backend.errors import InputError, some
from .._backend.row_tiles import TILE_ELEMENTS, slices
from .._backend.sharing import shared_map
from .._backend.types import ArrayLike, HostFloats
from .._estimators.pair_sweep import Pairs, gathered
from .._estimators.row_checks import is_rare, rare_caution
from .._estimators.summary import detected_caution
from .._inputs.dataset import Dataset, Missing, prepare
from .._inputs.opening import Data
from .._partition.partition import Labels, Partition
from .._results.result import Result
from .._results.table import Findings, Table, name_column
from .._statistics.autocorrelation import dependence_caution
from .cell_design import CellDesign
from .link_differences import DifferenceTest
from .link_search import discover, in_batches
from .link_tests import ZeroTest

_CHECKED = 2048  # communities whose rows are checked for dependence
_BATCH_ELEMENTS = 1 << 17  # rows times pairs that are described at once
_DESCRIBED = ["estimate", "correlation", "lower", "upper"]
_OF_REFERENCE = ["reference_estimate", "reference_correlation"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Links(Result):
    """What `links` returns. Its length is the number of links listed, and it prints as a table.

    Attributes
    ----------
    total : int
        The number of links found, which is more than those listed if `top` cut the list.
    first, second : NumPy arrays of integers
        The two communities of each link as positions in `partition.names`, with first < second.
    partition : Partition
    groups : tuple
        The reference group and the other one, or empty.
    n : int
    fdr, level : float

    Examples
    --------
    >>> m = ub.UBMatrix([1.0, 1.0], [[1.0, 0.8], [0.8, 1.0]], [0, 0, 1, 1])
    >>> found = ub.links(m.sample(100), m.partition)
    >>> len(found), found.total
    (1, 1)
    """

    partition: Partition
    first: NDArray[np.int32]
    second: NDArray[np.int32]
    total: int
    groups: tuple[Hashable, ...]
    n: int
    fdr: float
    level: float
    _columns: tuple[tuple[str, HostFloats], ...]
    _notes: tuple[str, ...]
    _cautions: tuple[tuple[str, str], ...]

    def __len__(self) -> int:
        return len(self.first)

    def summary(self) -> Table:
        """One row for each link, from the smallest p-value up.

        `estimate` is b_kl, with the limits `lower` and `upper`, and `correlation` is that of the
        two block means. With groups, those four describe the difference, the other group less the
        reference, and two more columns give the values in the reference group.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(30, 4))
        >>> list(ub.links(X, [0, 0, 1, 1]).summary().columns)
        ['community_1', 'community_2', 'estimate', 'correlation', 'lower', 'upper', 'p_value',
         'q_value']
        """
        names, K = name_column(self.partition.names), self.partition.n_communities
        columns = {"community_1": names[self.first], "community_2": names[self.second]}
        differ = "that differ between {} and {} ".format(*self.groups) if self.groups else ""
        title = (
            f"Links {differ}at a false discovery rate of {self.fdr:g}: {self.total:,} of the "
            f"{K * (K - 1) // 2:,} pairs of {K:,} communities, n = {self.n:,}"
        )
        return Findings(title, columns | dict(self._columns), self._notes, dict(self._cautions))

    def to_sparse(self, column: str = "estimate") -> Any:
        """A column of the listed links as a symmetric SciPy CSR array (K, K) with no diagonal.

        Examples
        --------
        >>> m = ub.UBMatrix([1.0, 1.0], [[1.0, 0.8], [0.8, 1.0]], [0, 0, 1, 1])
        >>> ub.links(m.sample(5000), m.partition).to_sparse().toarray().round(1)
        array([[0. , 0.8],
               [0.8, 0. ]])
        """
        from scipy.sparse import csr_array

        check_choice(column, "column", list(columns := dict(self._columns)))
        ends = np.append(self.first, self.second), np.append(self.second, self.first)
        shape = (self.partition.n_communities,) * 2
        return csr_array((np.tile(columns[column], 2), ends), shape=shape)


def links(
    X: Data,
    partition: Labels,
    fdr: float = 0.05,
    *,
    top: int | None = None,
    groups: ArrayLike | None = None,
    standardize: bool = False,
    missing: Missing = "raise",
    covariates: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    level: float = 0.95,
) -> Links:
    """List the pairs of communities whose covariance is not 0, with a false discovery rate.

    The tests and intervals are those of a robust fit's corrected summary, and the q-values are
    Benjamini and Hochberg's over all K(K - 1)/2 pairs. A singleton counts as a community. It takes
    O(np + nK²) time, and O(nK + p) memory and the list. It takes no batches, and does not run under
    jit. If X is a Dask array, a distributed client shares the pairs too.

    Parameters
    ----------
    X, partition, standardize, missing, covariates, clusters
        As in `fit`. Without `groups` and the options that `fit` rereads X for, X is read once.
    fdr : float
        The false discovery rate: a link is found if its q-value is at most this.
    top : int, optional
        List only so many links, those with the smallest p-values. Their q-values stay the same.
    groups : one of two labels for each sample, optional
        List the links that differ between the two groups. The differences are those of `compare`,
        which describes this argument. X must then have no gaps.
    level : float
        Of the intervals. Each holds by itself, and does not allow for its link having been chosen.

    Examples
    --------
    >>> B = np.kron(np.eye(2), [[1.0, 0.8], [0.8, 1.0]])
    >>> m = ub.UBMatrix(np.ones(4), B, np.repeat(list("abcd"), 5))
    >>> found = ub.links(m.sample(100), m.partition, fdr=0.01).to_frame()
    >>> sorted(found.community_1 + found.community_2)
    ['ab', 'cd']
    """
    fdr, level = check_fraction(fdr, "fdr"), check_fraction(level, "level")
    top = None if top is None else check_count(top, "top")
    data = prepare(
        X,
        partition,
        standardize=standardize,
        missing=missing,
        covariates=covariates,
        groups=groups,
        clusters=clusters,
        task="links" if groups is None else "links with groups=",
        rereads=groups is not None,
        batches=False,
        traced=False,
    )
    notes, cautions = [], detected_caution(data.partition)
    test: ZeroTest | DifferenceTest
    names: tuple[Hashable, ...]
    if data.groups is None:
        test, names = ZeroTest(data), ()
    else:
        _check_groups(data, names := tuple(data.groups.names))
        test = DifferenceTest(data, design := CellDesign(data, adjusted=covariates is not None))
        notes += [f"Each difference is {names[1]} less {names[0]}.", *design.notes]
        cautions |= design.left_out_caution() | design.size_caution()
    pairs, q_values, total = discover(test, fdr, top, data.raw.cluster())
    columns = _described(test, pairs, level) | {"p_value": pairs.values, "q_value": q_values}
    if total > len(q_values):
        notes.insert(0, f"The {len(q_values):,} with the smallest p-values are listed.")
    notes.append(_method_note(data, level, adjusted=covariates is not None))
    cautions |= _row_cautions(data, test, pairs)
    facts = total, names, test.columns.means.shape[1], fdr, level
    texts = tuple(notes), tuple(cautions.items())
    return Links(data.partition, pairs.first, pairs.second, *facts, tuple(columns.items()), *texts)


def _check_groups(data: Dataset, names: tuple[Hashable, ...]) -> None:
    if len(names) > 2:
        raise InputError(
            f"Links are compared between two groups, but {{argument}} has {some(names)}.",
            "Make the labels of the others gaps, or use compare if there are few communities.",
            fault="no differences of links",
            argument="groups",
        )
    if data.pairwise:
        raise InputError(
            "Gaps cannot be skipped when links are compared between groups.",
            'Drop the features that have gaps and leave out missing="pairwise", or use compare.',
            fault="no differences of links",
            argument="groups",
        )


def _described(test: ZeroTest | DifferenceTest, pairs: Pairs, level: float) -> dict[str, Any]:
    """The columns of the listed pairs. Pairs of one tile share communities, and go together."""
    names = _DESCRIBED + _OF_REFERENCE * isinstance(test, DifferenceTest)
    columns = {name: np.empty(len(pairs.first)) for name in names}
    side, n = test.sweep.side // 4 + 1, test.columns.means.shape[1]
    tiles = pairs.first.astype(np.int64) // side * test.sweep.height + pairs.second // side
    order, counts = np.argsort(tiles, kind="stable"), np.unique(tiles, return_counts=True)[1]
    batches, edges = in_batches(counts, _BATCH_ELEMENTS // n), np.append(0, np.cumsum(counts))

    def describe(span: slice) -> None:
        chosen = order[edges[span.start] : edges[span.stop]]
        for name, values in test.describe(pairs.where(chosen), level).items():
            columns[name][chosen] = values

    shared_map(describe, batches, "Estimating", test.sweep.like)
    return columns


def _method_note(data: Dataset, level: float, adjusted: bool) -> str:
    tests = "Welch's tests" if data.groups else "Corrected sandwich tests"
    if data.clusters is not None:
        tests += f" for {data.clusters.max() + 1:,} clusters"
    return (
        f"{tests}{' of standardised features' * data.standardize}"
        f"{', adjusted for the covariates' * adjusted}"
        f"{', on the available pairs of values' * data.pairwise}. "
        f"{100 * level:g}% intervals, which do not allow for the choice of the links."
    )


def _row_cautions(data: Dataset, test: ZeroTest | DifferenceTest, pairs: Pairs) -> dict[str, str]:
    """Those for dependent rows, and for listed communities whose intervals rest on a few values."""
    means, rare = test.columns.means, []
    (K, n), listed = means.shape, np.union1d(pairs.first, pairs.second)
    for span in slices(len(listed), TILE_ELEMENTS // n):
        squares = on_host(gathered(means, listed[span])) ** 2
        rare += listed[span][is_rare(squares, test.df)].tolist()
    checked = on_host(gathered(means, np.arange(0, K, -(-K // _CHECKED))))
    cautions = rare_caution([data.partition.names[k] for k in rare])
    return cautions | dependence_caution(checked, data.clusters)
