"""Large covariance and precision matrices with uniform blocks, on NumPy, JAX and CuPy."""

import importlib as _importlib
import typing as _typing

from ._backend.errors import UBError
from ._detection.detect import detect, detect_from_matrix
from ._detection.detection_curve import DetectionCurve, detection_curve
from ._estimators.bordered import BorderedFit, fit_bordered, fit_bordered_from_matrix
from ._estimators.plain_fit import Fit
from ._estimators.refined.fit import RefinedFit, fit_refined
from ._estimators.shrunk import ShrunkFit, fit_shrunk
from ._estimators.summary import Summary
from ._estimators.thresholded import ThresholdedFit, fit_thresholded
from ._estimators.uniform import fit, fit_statistics
from ._estimators.uniform_from_matrix import fit_correlation, fit_covariance
from ._inference.association import Association, associate
from ._inference.comparison import Comparison, compare
from ._inference.diagnostics import Diagnostics, diagnose
from ._inference.links import Links, links
from ._inference.mean_tests import MeanTests, mean_tests
from ._inference.scores import membership, scores
from ._inputs.opening import stream
from ._inputs.split import split_rows
from ._interop.plots.detection import plot_detection
from ._interop.plots.findings import plot_differences, plot_traits
from ._interop.plots.fits import plot_blocks, plot_intervals, plot_risk, plot_spread
from ._interop.plots.grid import plot_grid
from ._interop.plots.heatmaps import plot_heatmaps
from ._interop.plots.network import plot_links
from ._interop.report.report import report
from ._matrix.bordered import BorderedMatrix
from ._matrix.refined import RefinedMatrix
from ._matrix.uniform import UBMatrix
from ._partition.partition import Partition
from ._results.table import Table
from ._simulation.grid import simulate_grid
from ._simulation.simulate import simulate
from ._simulation.study import Study
from ._statistics.reduction import reduce
from ._statistics.statistics import Statistics
from ._storage import pickles as _pickles
from ._storage.archive import load, save

__version__ = "0.2.0"

__all__ = [
    "Association",
    "BorderedFit",
    "BorderedMatrix",
    "Comparison",
    "DetectionCurve",
    "Diagnostics",
    "Fit",
    "Links",
    "MeanTests",
    "Partition",
    "RefinedFit",
    "RefinedMatrix",
    "ShrunkFit",
    "Statistics",
    "Study",
    "Summary",
    "Table",
    "ThresholdedFit",
    "UBError",
    "UBMatrix",
    "associate",
    "compare",
    "detect",
    "detect_from_matrix",
    "detection_curve",
    "diagnose",
    "fit",
    "fit_bordered",
    "fit_bordered_from_matrix",
    "fit_correlation",
    "fit_covariance",
    "fit_refined",
    "fit_shrunk",
    "fit_statistics",
    "fit_thresholded",
    "links",
    "load",
    "mean_tests",
    "membership",
    "plot_blocks",
    "plot_detection",
    "plot_differences",
    "plot_grid",
    "plot_heatmaps",
    "plot_intervals",
    "plot_links",
    "plot_risk",
    "plot_spread",
    "plot_traits",
    "reduce",
    "report",
    "save",
    "scores",
    "simulate",
    "simulate_grid",
    "split_rows",
    "stream",
]

_pickles.publish(globals()[name] for name in __all__)
_pickles.register_pickles()

# These subclass types of their extras, so they load on first use, and `import *` leaves them out.
_LAZY = {
    "UBCovariance": "._interop.sklearn",
    "UBNormal": "._interop.numpyro",
    "UBStudentT": "._interop.numpyro",
}

if _typing.TYPE_CHECKING:
    from ._interop.numpyro import UBNormal as UBNormal
    from ._interop.numpyro import UBStudentT as UBStudentT
    from ._interop.sklearn import UBCovariance as UBCovariance
else:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(_LAZY[name], __name__), name)
