"""Marginal and conditional distributions under a uniform-block matrix.

Some of the features have uniform blocks too, with the same a and B. So a row's observed entries
reduce to a count, a mean and a sum of squares in each community, and to a core of their own.
"""

import math
from collections.abc import Callable

from .._backend.arrays import Array, cast, namespace
from .._backend.loops import map_entries, map_panels
from .._backend.row_tiles import TILE_ELEMENTS
from .._backend.sparse import is_concrete
from .._inputs.validation import all_finite, non_finite_error
from .._partition.basis import sizes, to_features
from .._partition.partition import Partition
from .._statistics.missing import available_sums
from .._statistics.row_table import RowTable
from .._statistics.statistics import require_scores
from .core import Core
from .sparse import SparseCore


def marginal_core(a: Array, core: Core, shares: Array) -> Core:
    """The core of these `shares` (..., K) of each community's features. With none, it has a."""
    return core.congruent(shares**0.5).shifted(a * (1 - shares))


def observed_logpdf(
    a: Array, core: Core, partition: Partition, rows: Array, observed: Array
) -> Array:
    """The log-density (..., m) of the observed entries. `a` is positive for every community."""
    xp, table = namespace(a), _observed_sums(a, partition, rows, observed)

    def of_means(marginal: Core, scores: Array) -> Array:
        return marginal.logdet()[..., None] + marginal.distances(scores)

    between = _for_each_row(of_means, a, core, partition, table)[..., 0]
    # A community with no entry subtracts here the log a that it has added to the core's.
    a = a[..., None, :]
    within = (
        table.within / a + (table.counts - 1) * xp.log(a) + table.counts * math.log(2 * math.pi)
    )
    return -0.5 * (between + xp.sum(within, axis=-1))


def conditional_means(
    a: Array, core: Core, partition: Partition, rows: Array, observed: Array
) -> Array:
    """Rows that hold the conditional means wherever they are not observed."""
    table = _observed_sums(a, partition, rows, observed)
    solved = _for_each_row(lambda core, x: core.solve(x)[..., 0, :], a, core, partition, table)
    solved = solved * (table.counts / sizes(partition, solved)) ** 0.5
    return to_features(core.apply(solved) - a[..., None, :] * solved, partition)


def _observed_sums(a: Array, partition: Partition, rows: Array, observed: Array) -> RowTable:
    """The rows' table of the observed entries, with every batch axis."""
    xp = namespace(rows)
    rows = xp.where(observed, rows, 0.0)
    if not all_finite(rows):
        raise non_finite_error(rows, partition, remedy="Mark it as not observed.")
    require_scores(rows, partition, copies=8)
    table = available_sums(rows, xp.broadcast_to(cast(observed, rows.dtype), rows.shape), partition)
    return RowTable(
        *(cast(x, rows.dtype) for x in xp.broadcast_arrays(*table, a[..., None, :])[:3])
    )


def _for_each_row(
    function: Callable[[Core, Array], Array],
    a: Array,
    core: Core,
    partition: Partition,
    table: RowTable,
) -> Array:
    """`function(core, scores)` of each row's observed entries, as the rows of (..., m, any)."""
    xp = namespace(a)

    def of_rows(means: Array, counts: Array) -> Array:
        marginal = marginal_core(a, core, counts / sizes(partition, counts))
        return function(marginal, (means * xp.sqrt(counts))[..., None, :])

    # With the rows in front, the matrix's own batch axes broadcast as they are.
    arrays = xp.moveaxis(table.means, -2, 0), xp.moveaxis(table.counts, -2, 0)
    if isinstance(core, SparseCore):
        if table.means.ndim == 2 and is_concrete(table.means, core.d, core.links.values):
            return map_entries(of_rows, *arrays)  # a sparse core takes no batch
        core = core.densified("This density", "Use a single matrix, outside jax.jit and vmap.")
    width = max(1, TILE_ELEMENTS // math.prod(arrays[0].shape[1:-1] + core.like.shape[-2:]))
    return xp.moveaxis(map_panels(lambda *x: (of_rows(*x),), arrays, width)[0], 0, -2)
