"""The paper's Σ★: uniform blocks for the communities, and thresholded entries for singletons."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Literal

from .._backend import arrays, linalg
from .._backend.arrays import Array, cast, guard, namespace, quiet, result_float, take
from .._backend.checks import check_count, check_flag
from .._backend.errors import InputError
from .._backend.progress import progress
from .._backend.pytree import pytree, static
from .._backend.row_tiles import slices
from .._backend.sparse import DenseEntries, Sparse, from_scipy, nonzero_entries
from .._backend.types import ArrayLike
from .._inputs.dataset import Dataset, prepare
from .._inputs.opening import Data
from .._inputs.source import InMemory
from .._inputs.square_matrix import prepare_matrix
from .._inputs.tiles import stack_rows
from .._inputs.validation import overflow_error
from .._inputs.weights import refuse_weights
from .._matrix.bordered import BorderedMatrix
from .._matrix.core import Core, DenseCore
from .._matrix.schur import Border, sides
from .._matrix.sparse import SparseCore
from .._matrix.uniform import UBMatrix, from_core
from .._partition.partition import Labels, Partition, pooled_singletons
from .._statistics.block_averages import square_sums
from .._statistics.reduction import Reduction, reduce_dataset
from .._statistics.statistics import scores_of
from . import thresholding
from .fitted import BlockFit, BlockPicture, Fitted, common_fields, estimates_table
from .pair_sweep import Pairs
from .summary import Summary
from .table_rows import Links
from .thresholded import threshold_remarks
from .thresholding import Rule, kept_entries, large_products, thresholded
from .uniform import plain_covariance

# Entries of X gathered at once. Each gathering is a whole pass over data that are not in memory.
_PANEL_IN_MEMORY, _PANEL_STREAMED = 1 << 21, 1 << 24


@pytree
class BorderedFit(Fitted):
    """What `fit_bordered` and `fit_bordered_from_matrix` return.

    Attributes
    ----------
    covariance : BorderedMatrix
    mean, scale, n, center, standardize
        As in `Fit`.
    threshold : array of shape (...,)
        The level that was used.
    rule : {"soft", "hard"}

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(50, 9))
    >>> ub.fit_bordered(X, ub.Partition.from_sizes([3, 3], singletons=3), threshold=0.3)
    BorderedFit(n = 50, p = 9, 2 communities, 3 singletons)
    """

    covariance: BorderedMatrix
    threshold: Array
    rule: Rule = static()

    def summary(self, *, links: Links | None = None, max_rows: int | None = None) -> Summary:
        """The communities' estimates as a table, with the level and the whole's definiteness.

        `links` and `max_rows` choose rows as in `Fit.summary`.

        Examples
        --------
        >>> part = ub.Partition.from_sizes([2], singletons=1)
        >>> ub.fit_bordered_from_matrix(np.eye(3), part, 50, threshold=0.2).summary().notes[1]
        'Soft threshold at 0.2. The matrix is positive definite.'
        """
        self._require_single()
        blocks = BlockFit(self.covariance.blocks, None, None, self.n, self.center, self.standardize)
        border = (
            f"The table leaves out the border of {self.partition.n_singletons:,} singletons. "
            "Its estimates are those of a plain fit, which has their standard errors."
        )
        notes, cautions = threshold_remarks(self)
        return estimates_table(blocks, links, max_rows, ([border, *notes], cautions))

    def _between_communities(self) -> BlockPicture:
        return BlockPicture("B", self._scale_name, self.covariance.blocks.b)

    def _estimator_text(self) -> str:
        level = f"{self.rule}-thresholded at {float(self.threshold):.3g}"
        return (
            f"{super()._estimator_text()} The covariances of the unassigned features were {level}."
        )

    def __repr__(self) -> str:
        part, d = self.partition, self.partition.n_singletons
        counts = f"{part.n_communities - d:,} communities, {d:,} singletons"
        return f"BorderedFit(n = {self.n:,}, p = {part.n_features:,}, {counts})"


def fit_bordered(
    X: Data,
    partition: Labels,
    *,
    threshold: float | Literal["rate"],
    constant: float | None = None,
    rule: Rule = "soft",
    keep_diagonal: bool = True,
    center: bool = True,
    standardize: bool = False,
    covariates: ArrayLike | None = None,
    weights: None = None,
) -> BorderedFit:
    """Fit uniform blocks to the communities, and threshold each covariance of a singleton.

    Unlike in `fit`, a singleton may differ in its covariances with the members of one community.
    With d singletons it costs O(npd) time, and O(nd + nK + p) memory and the entries kept. For a
    batch, and under `jax.jit`, `vmap` and `grad`, the p×d border is dense. The result need not be
    positive definite.

    Parameters
    ----------
    X, center, standardize, covariates
        As in `fit`. X is read more than once, so it cannot be an iterator.
    partition : Partition
        With communities and singletons.
    threshold : a number, or "rate"
        The level, in the units of the covariances. "rate" is C √(log p / n).
    constant : float, optional
        The C of "rate". The default, 2, suits unit variances.
    rule : {"soft", "hard"}
        Move the entries above the level towards zero by the level, or leave them as they are.
    keep_diagonal : bool
        Keep the singletons' variances. False thresholds them too, which is the paper's rule.
    weights : None
        Refused: only `fit` and `fit_shrunk` take weights.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(500, 5))
    >>> X[:, 4] += X[:, 0]
    >>> part = ub.Partition.from_sizes([3], singletons=2)
    >>> ub.fit_bordered(X, part, threshold="rate").covariance.to_dense()[4] != 0
    array([ True, False, False, False,  True])
    """
    refuse_weights(weights, "fit_bordered")
    thresholding.check_level(threshold, constant, rule)
    check_flag(keep_diagonal, "keep_diagonal")
    data = prepare(
        X,
        partition,
        center=center,
        standardize=standardize,
        covariates=covariates,
        task="fit_bordered",
        rereads=True,
    )
    _check_sides(partition := data.partition)
    reduced = reduce_dataset(data, keep_scores=True)
    stats, inner = reduced.stats, sides(partition).communities
    K, xp, scores = inner.n_communities, namespace(stats._within), scores_of(stats)
    own: dict[str, Any] = {"_scores": scores[..., :K], "_within": stats._within[..., :K]}
    blocks = plain_covariance(dataclasses.replace(stats, partition=inner, **own))
    level = thresholding.given_level(threshold, constant, partition.n_features, stats.n, blocks.a)
    with quiet():
        # The border is held in the data's own orientation, so the singletons' signs are undone.
        signs = arrays.constant(partition.signs[sides(partition).alone] * 1.0, scores)
        alone = scores[..., K:] * signs / stats.df
        rows = alone * math.sqrt(stats.df)
        variances = cast(xp.sum(rows * rows, axis=-2), blocks.dtype)
    variances = guard(variances, xp.all(xp.isfinite(variances), axis=-1), overflow_error)
    cluster = data.raw.cluster()
    cross = _cross(_panels(data, reduced), alone, inner.n_features, level, rule, cluster)
    links = thresholding.thresholded_links(rows, level, rule, cluster)
    covariance = _assemble(partition, blocks, cross, links, variances, level, rule, keep_diagonal)
    return BorderedFit(covariance, **common_fields(reduced), threshold=level, rule=rule)


def _check_sides(partition: Partition) -> None:
    if not partition.n_singletons:
        raise InputError(
            "The partition has no singletons, so there is no border.",
            'Name their label, as in Partition.from_labels(labels, singleton="grey"), or use fit.',
        )
    if partition.n_singletons == partition.n_communities:
        raise InputError("The partition has only singletons.", "Use fit_thresholded.")


def _panels(data: Dataset, reduced: Reduction) -> Iterator[tuple[int, Array]]:
    """The centred and scaled columns of the communities, some at a time, with the first's index."""
    stats, part = reduced.stats, data.partition
    grouped, mean = sides(part).grouped, stats.mean
    entries = _PANEL_IN_MEMORY if isinstance(data.raw, InMemory) else _PANEL_STREAMED
    width = max(part.n_singletons, entries // math.prod(scores_of(stats).shape[:-1]))
    parts = slices(len(grouped), width)
    for span in progress(parts, "Bordering", len(parts)):
        yield span.start, data.columns(grouped[span], mean, reduced.scale)


def _cross(
    panels: Iterator[tuple[int, Array]],
    alone: Array,
    p: int,
    level: Array,
    rule: Rule,
    cluster: Any,
) -> Sparse | DenseEntries:
    """The thresholded products of the panels with the singletons' columns."""
    shape = (p, alone.shape[-1])
    if thresholding.stays_sparse(alone, level):
        strips = ((first, large_products(x, alone, float(level), cluster)) for first, x in panels)
        return from_scipy(kept_entries(strips, shape, level, rule), level)
    thresholding.require_dense((*level.shape, *shape), alone)
    products = (linalg.matmul(linalg.transpose(x), alone) for _, x in panels)
    dense = stack_rows([cast(x, level.dtype) for x in products])
    return DenseEntries(thresholded(dense, level[..., None, None], rule))


def _assemble(
    partition: Partition,
    blocks: UBMatrix,
    cross: Sparse | DenseEntries,
    links: Core,
    variances: Array,
    level: Array,
    rule: Rule,
    keep_diagonal: bool,
) -> BorderedMatrix:
    variances = variances if keep_diagonal else thresholded(variances, level[..., None], rule)
    return BorderedMatrix(partition, Border(blocks, cross, links.shifted(variances)))


def fit_bordered_from_matrix(
    S: ArrayLike,
    partition: Labels,
    n: int,
    *,
    threshold: float | Literal["rate"],
    constant: float | None = None,
    rule: Rule = "soft",
    keep_diagonal: bool = True,
    center: bool = True,
) -> BorderedFit:
    """`fit_bordered` from a sample covariance or correlation matrix S (..., p, p) of n samples.

    It reads S twice at most, and copies only a strip of it at a time.

    Examples
    --------
    >>> S = [[1.0, 0.5, 0.7], [0.5, 1.0, 0.1], [0.7, 0.1, 1.0]]
    >>> part = ub.Partition.from_sizes([2], singletons=1)
    >>> ub.fit_bordered_from_matrix(S, part, 50, threshold=0.2).covariance.to_dense()[2]
    array([0.5, 0. , 1. ])
    """
    thresholding.check_level(threshold, constant, rule)
    check_flag(keep_diagonal, "keep_diagonal")
    center = check_flag(center, "center")
    n = check_count(n, "n", 1 + center)
    S, partition = prepare_matrix(S, partition, "S")
    _check_sides(partition)
    blocks = _community_blocks(S, partition)
    level = thresholding.given_level(threshold, constant, partition.n_features, n, blocks.a)
    variances = cast(take(linalg.diagonal(S), sides(partition).alone), blocks.dtype)
    cross, links = _border_of_matrix(S, partition, level, rule, 0 * variances)
    covariance = _assemble(partition, blocks, cross, links, variances, level, rule, keep_diagonal)
    return BorderedFit(covariance, None, None, n, center, False, level, rule)


def _community_blocks(S: Array, partition: Partition) -> UBMatrix:
    """The singletons count as one more community, so that S is checked whole and not copied."""
    inner = sides(partition).communities
    K, dtype = inner.n_communities, result_float(S)
    a, core = square_sums(S, pooled_singletons(partition), "S", False)
    return from_core(cast(a[..., :K], dtype), DenseCore(cast(core[..., :K, :K], dtype)), inner)


def _border_of_matrix(
    S: Array, partition: Partition, level: Array, rule: Rule, zeros: Array
) -> tuple[Sparse | DenseEntries, Core]:
    """D₁, and D₂ with `zeros` on its diagonal."""
    _, grouped, alone = sides(partition)
    p, d = partition.n_features, partition.n_singletons
    if not thresholding.stays_sparse(S, level):
        thresholding.require_dense((*level.shape, p, d), S)
        columns = thresholded(cast(take(S, alone), level.dtype), level[..., None, None], rule)
        corner = linalg.with_diagonal(linalg.symmetrize(take(columns, alone, -2)), zeros)
        return DenseEntries(take(columns, grouped, -2)), DenseCore(corner)
    from scipy.sparse import triu

    def strips() -> Iterator[tuple[int, Pairs]]:
        parts = slices(p, max(1, _PANEL_IN_MEMORY // p))
        for rows in progress(parts, "Bordering", len(parts)):
            strip = cast(take(S[rows, :], alone), level.dtype)
            yield rows.start, Pairs(*nonzero_entries(namespace(strip).abs(strip) > level, strip))

    columns = kept_entries(strips(), (p, d), level, rule).tocsr()
    links = thresholding.mirrored(triu(columns[alone], k=1, format="coo"), zeros)
    return from_scipy(columns[grouped], zeros), SparseCore(zeros, links)
