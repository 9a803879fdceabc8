"""The sample matrix beside the fitted one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import NDArray

from ..._backend.arrays import to_host
from ..._backend.checks import check_type
from ..._estimators.fitted import Fitted
from ..._inference.sample_covariance import sample_covariance
from ..._inputs.opening import Data
from ..._partition.partition import Partition, order
from .axes import draw_image, label, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 600  # features along one side of a heat map
_NAMES = 56  # how many names would fill one side


def _mark(ax: Axes, part: Partition, features: NDArray[np.intp], rows: bool) -> None:
    """Rule off and name the communities, the largest first, as far as there is room."""
    named, side = part.n_communities - part.n_singletons, len(features)
    codes, names = part.codes[features], list(part.names)
    if side > _NAMES and part.n_singletons > 1:
        codes, names = (
            np.minimum(codes, named),
            [*names[:named], f"{part.n_singletons:,} singletons"],
        )
    codes, first, counts = np.unique(codes, return_index=True, return_counts=True)
    middles, chosen = first + (counts - 1) / 2, list[int]()
    for k in np.argsort(-counts, kind="stable"):
        if counts[k] >= side / _NAMES / 4 and all(
            abs(middles[chosen] - middles[k]) >= side / _NAMES
        ):
            chosen.append(int(k))
    texts = [str(names[k]) for k in codes[sorted(chosen)]]
    size = 9 if min(np.diff(np.sort(middles[chosen])), default=side) > side / 25 else 6
    turned = max(map(len, texts), default=0) > 3 or size < 9
    label(ax.xaxis, np.sort(middles[chosen]), texts, fontsize=size, rotation=90 * turned)
    label(ax.yaxis, np.sort(middles[chosen]) if rows else [], texts * rows, fontsize=size)
    wide = counts >= side / _NAMES / 2
    for edge in np.setdiff1d([first[wide], (first + counts)[wide]], [0, side]) - 0.5:
        for rule in ax.axhline, ax.axvline:
            rule(edge, color="0.15", linewidth=0.5 if wide.sum() < 12 else 0.2)


def plot_heatmaps(fit: Fitted, data: Data, *, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """The sample matrix with its features in community order, beside the fitted one.

    Above 600 features, both show 600 that are evenly spaced in that order. Features with the sign
    -1 are reversed, so that a block has one colour. The colours span the entries off the diagonal.

    Parameters
    ----------
    fit : the result of any estimator
    data : any input of `fit`, shape (n, p), or an array (p, p)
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
    part, p = fit.partition, fit.partition.n_features
    features = order(part)[np.linspace(0, p - 1, min(p, _PIXELS)).round().astype(int)].astype(
        np.intp
    )
    # The fit and the data may be in different libraries, and any library takes the host's arrays.
    sample = sample_covariance(fit.to(np), data).entries(features)
    signs = part.signs[features]
    fitted = to_host(fit.covariance._subset(features).to_dense()) * np.outer(signs, signs)
    off = ~np.eye(len(features), dtype=bool) | (p == 1)
    limit = float(np.nanquantile(np.abs([sample[off], fitted[off]]), 0.99))
    notes = [f"{_PIXELS} of {p:,} features"] * (p > _PIXELS)
    if opposing := np.count_nonzero(part.signs < 0):
        notes.append(f"{opposing:,} opposing features reversed")
    both = cast("Sequence[Axes]", new_axes(axes, (12, 6), count=2))
    for ax, values, kind in zip(both, (sample, fitted), ("Sample", "Fitted"), strict=True):
        image = draw_image(ax, values, limit)
        _mark(ax, part, features, rows=kind == "Sample")
        ax.set(title=f"{kind} {fit._scale_name}", xlabel="; ".join(notes))
    both[1].figure.colorbar(image, ax=list(both), shrink=0.8, extend="both")
    return both
