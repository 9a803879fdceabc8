"""The strongest links as a network."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from ..._backend.checks import check_count, check_type, import_extra
from ..._inference.links import Links
from .axes import GREY, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED = 120  # the most names around the circle
_LONGEST_NAME = 24


def plot_links(links: Links, *, top: int = 60, ax: Axes | None = None) -> Axes:
    """The `top` links with the smallest p-values as arcs in a circle, on `ax` (which is returned).

    An arc's colour is the correlation, or its difference between the groups. Linked communities are
    put near each other, and are named if there are at most 120 of them.

    Examples
    --------
    >>> m = ub.UBMatrix([1.0, 1.0], [[1.0, 0.8], [0.8, 1.0]], [0, 0, 1, 1])
    >>> ub.plot_links(ub.links(m.sample(100), m.partition)).get_title()
    'Links at q ≤ 0.05: 1'
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    check_type(links, "links", Links, "the result of links")
    shown = min(check_count(top, "top"), len(links))
    ax = cast("Axes", new_axes(ax, (7.4, 6.4)))
    differ = "that differ between {} and {} ".format(*links.groups) if links.groups else ""
    count = f"the {shown:,} strongest of " * (shown < links.total) + f"{links.total:,}"
    ax.set_title(f"Links {differ}at q ≤ {links.fdr:g}: {count}", parse_math=False)
    ax.set_axis_off()
    if not shown:
        return ax
    nodes, ends = np.unique_inverse(np.stack([links.first[:shown], links.second[:shown]]))
    order = reverse_cuthill_mckee(csr_array((np.ones(shown), tuple(ends)), (len(nodes),) * 2))
    angles = np.argsort(order) * (2 * np.pi / len(nodes))
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    # Each arc is a parabola that bends towards the centre.
    start, stop, t = places[ends[0], None], places[ends[1], None], np.linspace(0, 1, 24)[:, None]
    arcs = (1 - t) ** 2 * start + 0.5 * t * (1 - t) * (start + stop) + t**2 * stop
    values = dict(links._columns)["correlation"][:shown]
    limit = max(1.0, abs(values).max())
    style = {"array": values, "cmap": "coolwarm", "clim": (-limit, limit), "linewidths": 1.4}
    lines = import_extra("matplotlib.collections", "plot").LineCollection(arcs, **style)
    ax.add_collection(lines)
    ax.scatter(places[:, 0], places[:, 1], s=12, color=GREY, zorder=3)
    names = [str(links.partition.names[k]) for k in nodes if len(nodes) <= _NAMED]
    names = [x if len(x) <= _LONGEST_NAME else "…" + x[1 - _LONGEST_NAME :] for x in names]
    size = 8 if len(nodes) <= _NAMED // 3 else 6
    reach = 1 / (0.95 - 0.0024 * size * max(map(len, names), default=0))  # room for the names
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    for i, name in enumerate(names):
        on_left = places[i, 0] < 0
        ax.text(
            1.04 * places[i, 0],
            1.04 * places[i, 1],
            name,
            rotation=np.degrees(angles[i]) + 180 * on_left,
            rotation_mode="anchor",
            ha="right" if on_left else "left",
            va="center",
            fontsize=size,
            parse_math=False,
        )
    scale = "difference in correlation" if links.groups else "correlation"
    ax.figure.colorbar(lines, ax=ax, shrink=0.6, label=scale)
    return ax
