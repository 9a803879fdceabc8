"""The sample matrix beside the fitted one."""

from typing import Any

import numpy as np

from ..._backend.arrays import constant, to_host
from ..._backend.checks import check_type
from ..._estimators.result import Fitted
from ..._inference.sample_entries import sample_entries
from ..._matrix.matrix import UBMatrix
from ..._partition.partition import order
from .axes import LABELLED, draw_image, label_both, new_axes, scale_name

_PIXELS = 600  # features along one side of a heat map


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
    wide = counts >= len(features) / LABELLED  # narrower communities have no room for a name
    axes = new_axes(axes, (10, 5), count=2)
    for ax, values, kind in zip(axes, (sample, fitted), ("Sample", "Fitted"), strict=True):
        image = draw_image(ax, values, limit)
        names = [part.names[k] for k in codes[wide]]
        label_both(ax, (first + (counts - 1) / 2)[wide], names, rows=kind == "Sample")
        for edge in np.setdiff1d([first[wide], (first + counts)[wide]], [0, len(features)]) - 0.5:
            ax.axhline(edge, color="0.15", linewidth=0.5)
            ax.axvline(edge, color="0.15", linewidth=0.5)
        ax.set_title(f"{kind} {scale_name(fit)}")
        if p > _PIXELS:
            ax.set_xlabel(f"{_PIXELS} of {p:,} features")
    axes[1].figure.colorbar(image, ax=list(axes), shrink=0.8)
    return axes
