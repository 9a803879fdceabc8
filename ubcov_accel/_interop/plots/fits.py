"""Pictures of a fit's estimates and of its checks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import NDArray

from ..._backend.arrays import to_host
from ..._backend.checks import check_type
from ..._backend.errors import InputError
from ..._estimators.fitted import Fitted
from ..._estimators.plain_fit import Fit
from ..._estimators.thresholded import ThresholdedFit
from ..._inference.diagnostics import Diagnostics
from ..._matrix.packing import pairs
from .axes import BLUE, GREY, LABELLED, RED, draw_image, label, label_both, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROWS = 120  # the most intervals or boxes in one picture


def plot_blocks(
    fit: Fitted,
    *,
    level: float = 0.95,
    fdr: float | None = None,
    ax: Axes | None = None,
    corrected: bool = False,
) -> Axes:
    """B as a heat map, on `ax` (which is returned). O(K²).

    For a plain fit, "+" and "-" mark the significant entries, as in `Fit.summary` with these
    options; above 30 communities the others are left grey instead. A refined fit has no B, so its
    `factor_correlations` are drawn.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 4))
    >>> ub.plot_blocks(ub.fit(X, [0, 1, 0, 1]), fdr=0.05).get_title()
    'B, signed where significant (FDR 0.05)'
    """
    check_type(fit, "fit", Fitted, "the result of an estimator")
    fit._require_single()
    title, scale, values = fit._between_communities()
    b, signs = to_host(values), fit._significant_signs(level, fdr, corrected)
    names, limit = fit.partition.names[: len(b)], np.abs(b).max(initial=0)
    if signs is not None:
        title += ", signed where significant" if len(b) <= LABELLED else ", where significant"
        title += f" (p < {1 - level:.3g})" if fdr is None else f" (FDR {fdr})"
    ax = cast("Axes", new_axes(ax, (5.6, 4.8)))
    ax.set(title=title, facecolor="0.85")
    masked = signs is not None and len(b) > LABELLED
    image = draw_image(ax, np.where(signs == "0", np.nan, b) if masked else b, limit)
    if len(b) <= LABELLED:
        label_both(ax, range(len(b)), names)
        for k, l in [] if signs is None else np.argwhere(signs != "0"):
            color = "white" if abs(b[k, l]) > 0.6 * limit else "black"
            ax.text(l, k, "+" if b[k, l] > 0 else "−", ha="center", va="center", color=color)
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label=scale)
    return ax


def _rows_of(ax: Axes | None, names: Sequence[str], total: int) -> Axes:
    """Axes with one named row for each item, from the top."""
    ax = cast("Axes", new_axes(ax, (6.4, 1.2 + 0.19 * len(names))))
    label(ax.yaxis, range(len(names)), names, fontsize="small")
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    if total > len(names):
        ax.set_ylabel(f"the {len(names)} largest of {total:,}")
    return ax


def _largest(values: NDArray[np.float64]) -> NDArray[np.intp]:
    return np.sort(np.argsort(-np.abs(values), kind="stable")[:_ROWS])


def plot_intervals(fit: Fit, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Each estimate with its Wald interval, on `ax` (which is returned). O(K²).

    Of more than 120 parameters, the 120 largest in size are drawn.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 4))
    >>> ub.plot_intervals(ub.fit(X, [0, 1, 0, 1])).get_title()
    'Estimates with 95% intervals'
    """
    check_type(fit, "fit", Fit, "a plain fit, because only that has intervals")
    table = fit.summary(level).columns
    shown = _largest(table["estimate"])
    kind, first, second, estimate, lower, upper = (
        table[name][shown]
        for name in ("parameter", "community_1", "community_2", "estimate", "lower", "upper")
    )
    rows = zip(kind, first, second, strict=True)
    names = [f"a: {k}" if which == "a" else f"b: {k}, {l}" for which, k, l in rows]
    ax = _rows_of(ax, names, len(table["estimate"]))
    colors = np.where(lower > 0, RED, np.where(upper < 0, BLUE, GREY)).tolist()
    ax.hlines(range(len(shown)), lower, upper, colors=colors)
    ax.scatter(estimate, range(len(shown)), c=colors, s=14)
    ax.set(title=f"Estimates with {100 * level:g}% intervals", xlabel=fit._scale_name)
    return ax


def plot_risk(fit: ThresholdedFit, *, ax: Axes | None = None) -> Axes:
    """The resampled risk of each threshold and the chosen one, on `ax` (which is returned).

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 40))
    >>> ub.plot_risk(ub.fit_thresholded(X, np.arange(40) // 2)).get_xlabel()
    'threshold'
    """
    if not isinstance(fit, ThresholdedFit) or fit.risk is None or fit.thresholds is None:
        raise InputError('Only fit_thresholded(..., threshold="cv") has a risk curve.')
    fit._require_single()
    ax, chosen = cast("Axes", new_axes(ax, (5.6, 3.8))), float(fit.threshold)
    ax.plot(to_host(fit.thresholds), to_host(fit.risk), color=BLUE)
    ax.axvline(chosen, color=RED, linestyle="--", label=f"chosen: {chosen:.3g}")
    ax.set(title="Risk of each threshold", xlabel="threshold", ylabel="resampled squared error")
    ax.legend(frameon=False)
    return ax


def plot_spread(diagnostics: Diagnostics, *, ax: Axes | None = None) -> Axes:
    """A box plot of the entries in each block, on `ax` (which is returned). O(K²).

    The whiskers span the range. Of more than 120 blocks, those with the largest medians are drawn.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 6))
    >>> ub.plot_spread(ub.diagnose(ub.fit(X, [0, 0, 0, 1, 1, 1]), X)).get_xlabel()
    'entry of the sample matrix'
    """
    check_type(diagnostics, "diagnostics", Diagnostics, "the result of diagnose")
    names, (rows, columns) = diagnostics.partition.names, pairs(diagnostics.sd.shape[-1])
    quantiles = to_host(diagnostics.quantiles)[:, rows, columns]
    blocks = np.flatnonzero(~np.isnan(quantiles[2]))
    shown = blocks[_largest(quantiles[2, blocks])]
    keys = ("whislo", "q1", "med", "q3", "whishi")
    boxes = [dict(zip(keys, quantiles[:, i], strict=True)) for i in shown]
    ax = _rows_of(ax, [f"{names[rows[i]]}, {names[columns[i]]}" for i in shown], len(blocks))
    drawn = ax.bxp(
        boxes,
        range(len(shown)),
        widths=0.6,
        orientation="horizontal",
        showfliers=False,
        patch_artist=True,
        manage_ticks=False,
        medianprops={"color": "black"},
    )
    for box, i in zip(drawn["boxes"], shown, strict=True):
        box.set_facecolor("#f4a582" if rows[i] == columns[i] else "#d1e5f0")
    share = float(diagnostics.explained)
    ax.set(title=f"The blocks explain {share:.1%}", xlabel="entry of the sample matrix")
    return ax
