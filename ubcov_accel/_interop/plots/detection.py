"""The curve by which detection chose the number of communities."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from ..._backend.checks import check_type
from ..._backend.errors import InputError
from ..._detection.detection_curve import DetectionCurve
from .axes import BLUE, GREY, RED, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_detection(curve: DetectionCurve, *, ax: Axes | None = None) -> Axes:
    """Gain, score and stability against the number of communities, on `ax` (which is returned).

    The gain and the score are drawn as shares of the best gain, so that one axis serves all three.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 30)) + np.repeat(rng.normal(size=(200, 3)), 10, axis=1)
    >>> ub.plot_detection(ub.detection_curve(X)).get_xlabel()
    'communities'
    """
    check_type(curve, "curve", DetectionCurve, "the result of detection_curve")
    counts, gain, stability, score = curve.columns.values()
    if not len(counts):
        raise InputError("There is no curve: no communities were found, or the rows are too few.")
    ax, best = cast("Axes", new_axes(ax, (5.6, 3.8))), abs(gain).max() or 1
    ax.plot(counts, gain / best, ".-", color=GREY, label=f"held-out gain / {best:.3g}")
    ax.plot(counts, score / best, ".-", color=BLUE, label="less the price of instability")
    ax.plot(counts, stability, ":", color="0.15", label="agreement of two halves (ARI)")
    ax.axvline(curve.chosen, color=RED, linestyle="--", label=f"chosen: {curve.chosen:,}")
    ax.set(title="Choice of K", xlabel="communities", xscale="log", ylim=(0, 1.05))
    ticks = [m * 10**e for e in range(4) for m in (1, 2, 5) if m * 10**e <= counts[-1]]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    ax.legend(frameon=False, fontsize="small")
    return ax
