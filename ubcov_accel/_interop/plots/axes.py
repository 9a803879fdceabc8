"""Axes, labels and colours that the plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._backend.checks import import_extra
from ..._backend.errors import InputTypeError

LABELLED = 30  # the most names along one axis
BLUE, RED, GREY = "#2166ac", "#b2182b", "0.55"


def new_axes(axes: Any, size: tuple[float, float], count: int = 1) -> Any:
    """The given axes, checked, or new ones."""
    if axes is not None:
        given = np.ravel(np.asarray(axes, dtype=object))
        if len(given) != count or not all(hasattr(ax, "imshow") for ax in given):
            raise InputTypeError(f"This plot draws on {count} matplotlib Axes, but got {axes!r}.")
        return axes if count > 1 else given[0]
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(1, count, figsize=size, layout="compressed")[1]


def label(axis: Any, positions: Any, names: Sequence[Any], **style: Any) -> None:
    """Put names along an axis."""
    # Without parse_math=False, a name with two dollar signs would be read as a formula.
    axis.set_ticks(positions, [str(name) for name in names], parse_math=False, **style)
    axis.set_tick_params(length=0)


def label_both(ax: Any, positions: Any, names: Sequence[Any], rows: bool = True) -> None:
    """Name the columns of a heat map, and its rows too if `rows`."""
    turned = max((len(str(name)) for name in names), default=0) > 3
    style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if turned else {}
    label(ax.xaxis, positions, names, **style)
    label(ax.yaxis, positions if rows else [], names if rows else [])


def draw_image(ax: Any, values: Any, limit: float) -> Any:
    """A heat map from blue at -limit to red at +limit."""
    limit = limit if limit > 0 else 1.0
    return ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="auto")
