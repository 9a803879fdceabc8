"""Pictures of communities against traits, and of the differences between groups."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import NDArray

from ..._backend.arrays import Array
from ..._backend.checks import check_fraction, check_type, converting
from ..._backend.errors import InputError
from ..._inference.association import Association
from ..._inference.comparison import Comparison
from ..._matrix.packing import unpack
from .axes import draw_image, label, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST = 40  # rows or columns in one picture
_TURNED = {"rotation": 45, "ha": "right", "rotation_mode": "anchor", "fontsize": "small"}


def plot_traits(association: Association, *, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
    """The correlations of communities with traits as a heat map, on `ax` (which is returned).

    Those with a q-value of at most `fdr` are written in their cells. Of more than 40 communities
    or traits, those with the smallest p-values are drawn.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 4))
    >>> ub.plot_traits(ub.associate(X, [0, 0, 1, 1], X[:, :3])).get_title()
    'Communities and traits (numbered where q ≤ 0.05)'
    """
    check_type(association, "association", Association, "the result of associate")
    with converting("fdr", "a number"):
        title = f"Communities and traits (numbered where q ≤ {fdr:g})"
    rows, columns = (_strongest(association.p_values.min(axis=axis)) for axis in (1, 0))
    cells = np.ix_(rows, columns)
    values, found = association.correlation[cells], association.q_values[cells]
    size = max(5.6, 2.6 + 0.36 * len(columns)), 2.2 + 0.26 * len(rows)
    ax = cast("Axes", new_axes(ax, size))
    image = draw_image(ax, values, 1.0)
    ax.set(aspect="auto", title=title)
    for i, j in np.argwhere(found <= check_fraction(fdr, "fdr")):
        _write(ax, i, j, f"{values[i, j]:.2f}".replace("0.", "."), abs(values[i, j]), 7)
    label(ax.xaxis, range(len(columns)), [association.traits[j] for j in columns], **_TURNED)
    label(ax.yaxis, range(len(rows)), [association.communities[i] for i in rows], fontsize="small")
    ax.set_xlabel(_cut(len(columns), len(association.traits), "traits"))
    ax.set_ylabel(_cut(len(rows), len(association.communities), "communities"))
    ax.figure.colorbar(image, ax=ax, shrink=0.8, aspect=30, label="correlation")
    return ax


def plot_differences(
    comparison: Comparison,
    *,
    groups: tuple[Hashable, Hashable] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The differences in a and B between two groups as a heat map, on `ax` (which is returned).

    The first column is a. A star marks an adjusted p-value of at most 1 - level. `groups` is a
    (group, reference) of the summary, by default the one with the strongest difference. Of more
    than 40 communities, those with the smallest p-values are drawn.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 4))
    >>> ub.plot_differences(ub.compare(X, [0, 0, 1, 1], ["B", "T"] * 15)).get_title()
    'T minus B (* adjusted p ≤ 0.05)'
    """
    check_type(comparison, "comparison", Comparison, "the result of compare")
    table = comparison.summary(level).columns
    pairs = list(zip(table["group"], table["reference"], strict=True))
    with converting("groups", "a pair of groups"):
        pair = pairs[table["adjusted_p_value"].argmin()] if groups is None else tuple(groups)
        if pair not in pairs and pair[::-1] not in pairs:
            raise InputError(f"groups must be two of {comparison.groups}, got {groups!r}.")
    chosen = np.array([x in (pair, pair[::-1]) for x in pairs])
    names = table["community_1"][chosen & (table["parameter"] == "a")]
    differences, p_values = (
        _grid(table[name][chosen], len(names)) for name in ("difference", "adjusted_p_value")
    )
    shown = _strongest(p_values.min(axis=1))
    cells = np.ix_(shown, np.append(0, shown + 1))
    values, limit = differences[cells] * (1 if pair in pairs else -1), abs(differences[cells]).max()
    side = max(4.2, 2 + 0.24 * len(shown))
    ax = cast("Axes", new_axes(ax, (side + 1.4, side)))
    image = draw_image(ax, values, limit)
    ax.axvline(0.5, color="black", linewidth=1)
    for i, j in np.argwhere(p_values[cells] <= 1 - level):
        _write(ax, i, j, "∗", abs(values[i, j]) / limit, 11)
    label(ax.xaxis, range(len(shown) + 1), ["a", *names[shown]], **_TURNED)
    label(ax.yaxis, range(len(shown)), names[shown].tolist(), fontsize="small")
    ax.set_title(f"{pair[0]} minus {pair[1]} (* adjusted p ≤ {1 - level:.3g})", parse_math=False)
    ax.set(xlabel="a, then B", ylabel=_cut(len(shown), len(names), "communities"))
    scale = "standardised covariance" if comparison.standardize else "covariance"
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label=f"difference in {scale}")
    return ax


def _grid(theta: Array, K: int) -> NDArray[np.float64]:
    """Values in the order of θ, as a column for a beside the K×K square for B."""
    a, b = unpack(theta, K)
    return np.column_stack([np.asarray(a), np.asarray(b)])


def _strongest(p_values: NDArray[np.float64]) -> NDArray[np.intp]:
    return np.sort(np.argsort(p_values, kind="stable")[:_MOST])


def _cut(shown: int, total: int, what: str) -> str:
    return f"the {shown} strongest of {total:,} {what}" if shown < total else ""


def _write(ax: Axes, row: int, column: int, text: str, depth: float, size: float) -> None:
    color = "white" if depth > 0.6 else "black"
    ax.text(column, row, text, ha="center", va="center", color=color, fontsize=size)
