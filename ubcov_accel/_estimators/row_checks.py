"""What the rows say of a fit's errors: whether they are too small, and which rows decide them.

The checks look at each community's a and own b, so they cost O(nK) once the rows' table is there.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, cast, constant, is_sparse, is_traced, namespace, quiet, to_host
from .._backend.errors import InputError, some
from .._backend.weak import weakly
from .._inputs.design import variance_left
from .._inputs.opening import Data, open_data
from .._inputs.residuals import Residuals
from .._inputs.source import InMemory, Source
from .._inputs.validation import in_feature_order
from .._partition.basis import sizes, to_means
from .._partition.labels import Names
from .._partition.partition import Partition, check_same
from .._results.table import Table, name_column
from .._statistics.missing import available_rows
from .._statistics.reduction import reduce_source
from .._statistics.row_table import RowTable
from .._statistics.statistics import scores_of
from .entries import ChosenEntries
from .result import Estimate
from .standard_errors import SamplingVariance
from .summary import parameter_names, positions

_KEPT_SCORES = 1 << 17  # the most entries that a fit holds on to for the sake of its summary
_FALSE_ALARMS = 0.05  # the most that normal rows risk of having a sample named
_UNCHECKED = "The errors of a were not checked against the data. fit.error_factor(X) does that."


def open_fitted(fit: Estimate, X: Data, pairwise: bool) -> Source:
    """The source of the rows that were fitted, or of their residuals."""
    fit._require_single()
    if fit.mean is None:
        raise InputError(
            "This needs the rows, but the fit was made from a matrix.", "Use fit(X, ...)."
        )
    source, partition = open_data(in_feature_order(X, fit.partition), fit.partition, "This check")
    check_same(partition, fit.partition)
    if source.shape[-2] not in (None, fit.n) or len(source.shape) != 2:
        raise other_data(f"The fit was made from {fit.n:,} rows, not from {source.shape}.")
    return source if fit._design is None else Residuals(source, fit._design, pairwise)


def other_data(cause: str = "These data are not those that were fitted.") -> InputError:
    """The error for a check against the wrong data."""
    return InputError(cause, "Pass what the fit was given.", fault="other data")


def rows_of(fit: Estimate, source: Source, pairwise: bool) -> RowTable:
    """The rows' table of `source`, which must give the fit's own estimates."""
    rows = row_table(source, fit.partition, fit.center, fit.standardize, pairwise)
    errors = _own_errors(fit, rows)
    a, b, variance = to_host(errors.sandwich.a), to_host(errors.sandwich.b), 1.0
    if fit.standardize:  # With gaps, the rows give a + b near 1, and the fit has divided by it.
        variance = a + b
    gap = np.abs(a / variance - errors.m.a) + np.abs(b / variance - _own(fit).of_b(errors.m))
    if not np.all(gap < 1e-3):
        raise other_data()
    return rows


def row_table(
    source: Source, partition: Partition, center: bool, standardize: bool, pairwise: bool
) -> RowTable:
    """Each row's mean, squares and count in each community."""
    if pairwise:
        return available_rows(source, partition, center, standardize)[2]
    reduced = reduce_source(source, partition, center, standardize, by_row=True)
    return _complete(partition, scores_of(reduced.stats), reduced.within_by_row)


def _complete(partition: Partition, scores: Array, within: Any) -> RowTable:
    xp = namespace(scores)
    within, counts = (xp.broadcast_to(x, scores.shape) for x in (within, sizes(partition, scores)))
    return RowTable(to_means(scores, partition), within, counts)


def _own(fit: Estimate) -> ChosenEntries:
    each = np.arange(fit.partition.n_communities)
    return ChosenEntries(each, each)


def _own_errors(fit: Estimate, rows: RowTable | None) -> SamplingVariance:
    """On the host: these are many small steps, each of which a device would have to launch."""
    rows = rows and RowTable(*map(to_host, rows))
    m, design = fit.covariance.to(np), None if fit._design is None else to_host(fit._design)
    return SamplingVariance(m, fit.df, fit.center, fit.standardize, rows, _own(fit), design)


def _free(fit: Estimate) -> Array:
    """The share (n, 1) of each row's variance that the model of the mean leaves, on the host."""
    if fit._design is None:
        return np.full((fit.n, 1), fit.df / fit.n)
    return variance_left(to_host(fit._design))


def error_factor(fit: Estimate, rows: RowTable) -> float | None:
    """The median ratio of sandwich to default errors among those where it is clearly above 1."""
    # The second term is the room that chance needs, if the model holds.
    limit, found = 1.25 + 3 / math.sqrt(fit.n), []
    sandwiches, defaults = (map(to_host, _own_errors(fit, x).stderr()) for x in (rows, None))
    for sandwich, default in zip(sandwiches, defaults, strict=True):
        # The errors of a community of one are 0, but for that of its b on the covariance scale.
        ratios = sandwich[default > 0] / default[default > 0]
        if 8 * np.sum(ratios > limit) >= len(ratios):  # A few among many would be chance again.
            found += ratios[ratios > limit].tolist()
    return float(np.median(found)) if found else None


def narrow_caution(factor: float | None) -> dict[str, str]:
    """The caution, if any, that this `error_factor` calls for."""
    if factor is None:
        return {}
    return {
        "too narrow": f"The default intervals are too narrow for these data: where they differ, "
        f"sandwich errors are about {factor:.1f} times as large. Fit with robust=True, and use "
        "summary(corrected=True)."
    }


def dominant_samples(fit: Estimate, rows: RowTable, samples: Names | None) -> Table:
    """The outlying rows that give more than half of the sandwich variance of an a or an own b."""
    part, influences = fit.partition, to_host(_own_errors(fit, rows).influences())
    top = np.abs(influences).argmax(axis=0)
    effect = influences[top, np.arange(len(top))]
    share = 1 / np.sum((influences / np.where(effect != 0, effect, 1.0)) ** 2, axis=0).clip(1)
    first, second = positions(part.n_communities, _own(fit))
    found = np.flatnonzero((share > 0.5) & (effect != 0) & (part.sizes[first] > 1))
    found = found[_is_outlying(fit, rows, top[found], first[found])]
    found = found[np.argsort(-share[found], kind="stable")]
    names = parameter_names(part, (first[found], second[found]))
    columns = {
        "sample": name_column((samples or range(fit.n))[i] for i in top[found].tolist()),
        "parameter": names["parameter"],
        "community": names["community_1"],
        "share": share[found],
        "effect": effect[found],
    }
    note = "Each gives this share of the estimate's sandwich variance, and adds about this effect."
    return Table("samples that dominate an estimate", columns, [note])


def _is_outlying(
    fit: Estimate, rows: RowTable, samples: NDArray[np.intp], communities: NDArray[np.intp]
) -> NDArray[np.bool_]:
    """Whether each sample's mean or spread in its community is beyond all of a normal table's.

    A normal row's share of a sum of squares has a beta distribution. Bonferroni's rule covers the
    rows, the communities and three tails: a large mean, a large spread and a small one.
    """
    from scipy.special import betainc

    means, within, counts = (to_host(x)[:, communities].astype(np.float64) for x in rows)
    each, free = np.arange(len(samples)), np.maximum(to_host(_free(fit))[samples, 0], 1e-12)
    level = _FALSE_ALARMS / (3 * fit.n * max(1, int(np.sum(fit.partition.sizes > 1))))

    def below(squares: NDArray[np.float64], df: NDArray[np.float64]) -> NDArray[np.float64]:
        own, total = df[samples, each], df.sum(axis=0) * (fit.df / fit.n)
        with quiet():  # NaN, where there is no spread or no df to judge by, is no outlier.
            share = np.minimum(squares[samples, each] / free / squares.sum(axis=0), 1)
            return np.asarray(betainc(own / 2, (total - own) / 2, share))

    mean, spread = below(means**2, counts.clip(max=1)), below(within, (counts - 1).clip(0))
    return np.asarray((mean > 1 - level) | (spread > 1 - level) | (spread < level))


def dominance_caution(dominant: Table) -> dict[str, str]:
    """The caution, if any, that these `dominant_samples` call for."""
    if not (samples := dominant.columns["sample"].tolist()):
        return {}
    return {
        "dominated": f"One sample gives most of the uncertainty of {len(samples):,} of the "
        f"estimates. Check these samples: {some(list(dict.fromkeys(samples)))}."
    }


class Trace:
    """What a fit keeps of its data for free, so that its summary can check the errors.

    The check of a takes each row's squares in each community, which a plain fit never has. So the
    summary reads the data again, if they are in memory and the user still holds them unchanged.
    Otherwise it checks b alone, from the scores.
    """

    def __init__(self) -> None:
        self.data: Callable[[], Data | None] = lambda: None
        self.scores: Array | None = None
        self.samples: Names | None = None
        self.cautions: dict[str, str] | None = None

    def check(self, fit: Estimate) -> dict[str, str]:
        """The cautions about the default errors of `fit`."""
        if self.cautions is None and (X := self.data()) is not None:
            with contextlib.suppress(ValueError, MemoryError):  # such as X changed in place
                rows = rows_of(fit, open_fitted(fit, X, False), False)
                self.cautions = narrow_caution(error_factor(fit, rows))
        if self.cautions is not None:
            return self.cautions
        cautions = {}
        if (scores := self.scores) is not None:
            # Each row is given the mean of the squares, so the errors of a come out as 0.
            within = cast(fit.covariance.a, scores.dtype) * (sizes(fit.partition, scores) - 1)
            rows = _complete(fit.partition, scores, within * constant(_free(fit), scores))
            cautions = narrow_caution(error_factor(fit, rows))
        return cautions or {"unchecked": _UNCHECKED}


def trace_of(fit: Estimate) -> Trace:
    """The fit's trace. It is no field, so it is not saved or pickled, and JAX does not see it."""
    if "_trace" not in vars(fit):
        vars(fit)["_trace"] = Trace()
    trace: Trace = vars(fit)["_trace"]
    return trace


def leave_trace(fit: Estimate, X: Data, source: Source, scores: Array | None = None) -> None:
    """Note where the data of a new fit are, without reading them or keeping them alive."""
    if is_traced(fit.covariance.a):
        return
    trace, inner = trace_of(fit), source._source if isinstance(source, Residuals) else source
    in_memory = isinstance(inner, InMemory) or is_sparse(X)
    if getattr(fit, "robust", False):  # A stream's names would cost a pass.
        trace.samples = source.samples if in_memory else None
        return
    if in_memory:
        trace.data = weakly(X)
    if scores is not None and scores.size <= _KEPT_SCORES:
        trace.scores = scores
