"""Which of the package's functions may bring an array to the host, and the check of that.

A transfer from the strict device fails the running test, unless a function or class in `ALLOWED`
is among its callers. The keys are bare names, so moving a file changes nothing here.
docs/backends.md tells users the same, so change the two together. Reading one number, as `float`
and `bool` do, does not count as a transfer.
"""

import inspect

import pytest

from tests.backends import STRICT
from ubcov_accel._backend import libraries

_REASONS = {
    "Asked for by the user": "to save",
    "Labels, covariates and traits are checked on the host": "from_labels from_sizes row_variables",
    "Text, tables and pictures": """
        __repr__ summary to_frame error_factor dominant_samples plot_heatmaps report tidy_columns
    """,
    "The wording of an error or a warning": """
        first_failure non_finite_error warn_if_symmetric _warn_of_tiny_a opposition
        report_explained _warn_of_explained
    """,
    "The data are read on the device, and the rest is decided on the host": """
        detect detect_from_matrix detection_curve fit_refined associate compare diagnose mean_tests
    """,
    "The block means of listed and of sampled communities, for intervals and cautions": """
        describe _row_cautions
    """,
    "The design, which is made on the host": "CellDesign ZeroTest",
    "SciPy's distribution functions": "special special_of_arrays",
    "The pairs that survive a screen": "nonzero_entries Sweep",
    "SciPy's sparse factorisation": "from_dense to_scipy through_host _sparse_schur",
    "SciPy's Lanczos iteration": "_host_product _iterated_lowest",
    "Not in the Array API; JAX and CuPy have their own": "sparse_product bin_sums",
    "Not in the Array API; JAX has its own": "sparse_to_dense",
}
ALLOWED = {name for names in _REASONS.values() for name in names.split()}

_PROBE = STRICT(0.0)
_strays = set()


class WatchedLibrary(libraries.Library):
    """The portable library, which notes each stray transfer. An error could be swallowed."""

    def to_host(self, x):
        if x.device == _PROBE.device:
            callers = _callers()
            if not any(ALLOWED.intersection(name.split(".")) for name in callers):
                _strays.add(" > ".join(callers))
        return super().to_host(x)


def _callers():
    """The qualified names of the package's functions that are running, outermost first."""
    names, frame = [], inspect.currentframe()
    while frame := frame.f_back:
        if frame.f_globals.get("__name__", "").startswith("ubcov_accel."):
            names.insert(0, frame.f_code.co_qualname)
    return names


def watch():
    """Give the strict arrays the `WatchedLibrary`."""
    libraries._BY_TYPE[type(_PROBE)] = WatchedLibrary("array_api_strict")


def fail_on_strays():
    """Fail with the callers of each stray transfer since the last call."""
    chains = sorted(_strays)
    _strays.clear()
    if chains:
        advice = "Keep the array on its device, or declare a caller in tests/host_transfers.py."
        pytest.fail("\n".join(["Stray transfer to the host:", *chains, advice]), pytrace=False)
