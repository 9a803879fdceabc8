"""Settings shared by the tests and by the examples in docstrings."""

import os
import sys
from importlib.metadata import version

from packaging.version import Version

# Set before any library loads: two test processes share the cores, and JAX needs several devices.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# The suite compiles thousands of tiny programs and runs each once, so optimising them is a loss.
_FLAGS = "--xla_backend_optimization_level=0"
if Version(version("jaxlib")) < Version("0.11"):  # an unknown flag is fatal, and this one may go
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.pop("TQDM_DISABLE", None)  # some tests look for the bar

import numpy as np
import pytest

import ubcov_accel as ub

# The public classes call the top module theirs, but their examples run from their own files.
collect_ignore = ["ubcov_accel/__init__.py"]


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(np=np, ub=ub)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):  # it warns above 20 open figures
        pyplot.close("all")
