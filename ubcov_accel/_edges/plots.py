"""Pictures of fits. Each function draws on the axes that it is given, or on new ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._analysis.diagnostics import Diagnostics
from .._analysis.entries import sample_entries
from .._base.backend import constant, to_host
from .._base.checks import check_type, import_extra
from .._base.partition import order
from .._estimate.bordered import BorderedFit
from .._estimate.estimate import Fitted
from .._estimate.fit import Fit
from .._matrix.matrix import UBMatrix
from .._matrix.packing import pairs

_PIXELS = 600  # features along one side of a heat map
_LABELLED = 30  # the most names along one axis
_ROWS = 120  # the most intervals or boxes in one picture
_BLUE, _RED, _GREY = "#2166ac", "#b2182b", "0.55"


def _new_axes(axes: Any, size: tuple[float, float], count: int = 1) -> Any:
    if axes is not None:
        given = np.ravel(np.asarray(axes, dtype=object))
        if len(given) != count or not all(hasattr(ax, "imshow") for ax in given):
            raise TypeError(f"This plot draws on {count} matplotlib Axes, but got {axes!r}.")
        return axes if count > 1 else given[0]
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(1, count, figsize=size, layout="compressed")[1]


def _label(axis: Any, positions: Any, names: Sequence[Any], **style: Any) -> None:
    # Without parse_math=False, a name with two dollar signs would be read as a formula.
    axis.set_ticks(positions, [str(name) for name in names], parse_math=False, **style)
    axis.set_tick_params(length=0)


def _label_both(ax: Any, positions: Any, names: Sequence[Any], rows: bool = True) -> None:
    turned = max((len(str(name)) for name in names), default=0) > 3
    style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if turned else {}
    _label(ax.xaxis, positions, names, **style)
    _label(ax.yaxis, positions if rows else [], names if rows else [])


def _image(ax: Any, values: Any, limit: float) -> Any:
    limit = limit if limit > 0 else 1.0
    return ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="auto")


def _scale_name(fit: Any) -> str:
    return "correlation" if fit.standardize else "covariance"


def _fitted_entries(m: Any, features: Any) -> Any:
    """The fitted matrix at these rows and columns."""
    if not isinstance(m, UBMatrix):
        like, size = m.diagonal(), m.shape[-1]
        units = (constant(np.arange(size)[:, None] == part, like) for part in _split(features))
        return np.hstack([to_host(m @ unit)[features] for unit in units])
    codes, sizes = m.partition.codes[features], m.partition.sizes
    shown, position = np.unique(codes, return_inverse=True)
    units = (constant(part[:, None] == np.arange(len(sizes)), m.a) for part in _split(shown))
    core = np.vstack([to_host(m._core.apply(unit))[:, shown] for unit in units])
    a = to_host(m.a)[shown]
    b = (core - np.diag(a)) / np.sqrt(np.outer(sizes[shown], sizes[shown]))
    return b[np.ix_(position, position)] + np.diag(a[position])


def _split(indices: Any) -> list[Any]:
    return np.array_split(indices, -(-len(indices) // 32))


def plot_heatmaps(fit: Any, data: Any, *, axes: Any = None) -> Any:
    """The sample matrix with its features in community order, beside the fitted one.

    Above 600 features, both show 600 that are evenly spaced in that order, at a cost of O(n + K)
    for each pixel at most.

    Parameters
    ----------
    fit : the result of any estimator
    data : array of shape (n, p), or (p, p)
        What was fitted: X, or the matrix for a fit from one.
    axes : two matplotlib Axes, optional
        Returned.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 4))
    >>> [ax.get_title() for ax in ub.plot_heatmaps(ub.fit(X, [0, 1, 0, 1]), X)]
    ['Sample covariance', 'Fitted covariance']
    """
    check_type(fit, "fit", Fitted, "the result of an estimator")
    part = fit.partition
    p = part.n_features
    features = order(part)[np.linspace(0, p - 1, min(p, _PIXELS)).round().astype(int)]
    sample = sample_entries(fit, data, features)(slice(None), slice(None))
    fitted = _fitted_entries(fit.covariance, features)
    limit = 1.0 if fit.standardize else np.nanquantile(np.abs([sample, fitted]), 0.995)
    codes, first, counts = np.unique(part.codes[features], return_index=True, return_counts=True)
    wide = counts >= len(features) / _LABELLED  # narrower communities have no room for a name
    axes = _new_axes(axes, (10, 5), count=2)
    for ax, values, kind in zip(axes, (sample, fitted), ("Sample", "Fitted"), strict=True):
        image = _image(ax, values, limit)
        names = [part.names[k] for k in codes[wide]]
        _label_both(ax, (first + (counts - 1) / 2)[wide], names, rows=kind == "Sample")
        for edge in np.setdiff1d([first[wide], (first + counts)[wide]], [0, len(features)]) - 0.5:
            ax.axhline(edge, color="0.15", linewidth=0.5)
            ax.axvline(edge, color="0.15", linewidth=0.5)
        ax.set_title(f"{kind} {_scale_name(fit)}")
        if p > _PIXELS:
            ax.set_xlabel(f"{_PIXELS} of {p:,} features")
    axes[1].figure.colorbar(image, ax=list(axes), shrink=0.8)
    return axes


def plot_blocks(fit: Any, *, level: float = 0.95, fdr: float | None = None, ax: Any = None) -> Any:
    """B as a heat map, on `ax` (which is returned). O(K²).

    For a plain fit, "+" and "-" mark the significant entries, as in `Fit.summary(level, fdr=fdr)`;
    above 30 communities the others are left grey instead.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 4))
    >>> ub.plot_blocks(ub.fit(X, [0, 1, 0, 1]), fdr=0.05).get_title()
    'B, signed where significant (FDR 0.05)'
    """
    check_type(fit, "fit", Fitted, "the result of an estimator")
    fit = fit._of_blocks() if isinstance(fit, BorderedFit) else fit
    fit._require_summary()
    b, names = to_host(fit.covariance.b), fit.partition.names
    limit, title, signs = np.abs(b).max(), "B", None
    if isinstance(fit, Fit):
        signs = fit.summary(level, fdr=fdr).sign_table()
        title += ", signed where significant" if len(b) <= _LABELLED else ", where significant"
        title += f" (p < {1 - level:.3g})" if fdr is None else f" (FDR {fdr})"
    ax = _new_axes(ax, (5.6, 4.8))
    ax.set(title=title, facecolor="0.85")
    masked = signs is not None and len(b) > _LABELLED
    image = _image(ax, np.where(signs == "0", np.nan, b) if masked else b, limit)
    if len(b) <= _LABELLED:
        _label_both(ax, range(len(b)), names)
        for k, l in [] if signs is None else np.argwhere(signs != "0"):
            color = "white" if abs(b[k, l]) > 0.6 * limit else "black"
            ax.text(l, k, "+" if b[k, l] > 0 else "−", ha="center", va="center", color=color)
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label=_scale_name(fit))
    return ax


def _rows_of(ax: Any, names: Sequence[str], total: int) -> Any:
    """Axes with one named row for each item, from the top."""
    ax = _new_axes(ax, (6.4, 1.2 + 0.19 * len(names)))
    _label(ax.yaxis, range(len(names)), names, fontsize="small")
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    if total > len(names):
        ax.set_ylabel(f"the {len(names)} largest of {total:,}")
    return ax


def _largest(values: Any) -> Any:
    return np.sort(np.argsort(-np.abs(values), kind="stable")[:_ROWS])


def plot_intervals(fit: Fit, *, level: float = 0.95, ax: Any = None) -> Any:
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
    colors = np.where(lower > 0, _RED, np.where(upper < 0, _BLUE, _GREY)).tolist()
    ax.hlines(range(len(shown)), lower, upper, colors=colors)
    ax.scatter(estimate, range(len(shown)), c=colors, s=14)
    ax.set(title=f"Estimates with {100 * level:g}% intervals", xlabel=_scale_name(fit))
    return ax


def plot_risk(fit: Any, *, ax: Any = None) -> Any:
    """The resampled risk of each threshold and the chosen one, on `ax` (which is returned).

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 40))
    >>> ub.plot_risk(ub.fit_thresholded(X, np.arange(40) // 2)).get_xlabel()
    'threshold'
    """
    if getattr(fit, "risk", None) is None:
        raise ValueError('Only fit_thresholded(..., threshold="cv") has a risk curve.')
    fit._require_single()
    ax, chosen = _new_axes(ax, (5.6, 3.8)), float(fit.threshold)
    ax.plot(to_host(fit.thresholds), to_host(fit.risk), color=_BLUE)
    ax.axvline(chosen, color=_RED, linestyle="--", label=f"chosen: {chosen:.3g}")
    ax.set(title="Risk of each threshold", xlabel="threshold", ylabel="resampled squared error")
    ax.legend(frameon=False)
    return ax


def plot_spread(diagnostics: Diagnostics, *, ax: Any = None) -> Any:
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
