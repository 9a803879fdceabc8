"""The check for stray transfers to the host can fail, and its table is up to date."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ubcov_accel as ub
from tests import host_transfers
from tests.backends import STRICT
from ubcov_accel._backend.libraries.portable import Library

ROOT = Path(__file__).parents[2]
EXAMPLES = """
import contextlib
import numpy as np
import ubcov_accel as ub
from tests.backends import STRICT
from ubcov_accel._backend.arrays import to_host

X = STRICT(np.random.default_rng(0).normal(size=(9, 4)))

def test_stray():
    to_host(X)

def test_suppressed():
    with contextlib.suppress(BaseException):
        to_host(X)

def test_on_the_device():
    ub.fit(X, [0, 0, 1, 1]).covariance.logpdf(X)

def test_declared():
    ub.fit(X, [0, 0, 1, 1]).to(np)
"""


def test_a_stray_transfer_fails_its_own_test_and_no_other(tmp_path):
    (tmp_path / "test_examples.py").write_text(EXAMPLES)
    command = [sys.executable, "-m", "pytest", "-v", "-p", "tests.conftest", str(tmp_path)]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert dict(re.findall(r"::test_(\w+) (PASSED|FAILED)", output)) == {
        "stray": "FAILED",
        "suppressed": "FAILED",
        "on_the_device": "PASSED",
        "declared": "PASSED",
    }
    assert "Stray transfer to the host" in output


def test_a_transfer_inside_the_package_is_traced_to_its_callers(monkeypatch):
    X = STRICT(np.random.default_rng(0).normal(size=(9, 4)))
    monkeypatch.setattr(Library, "matmul", lambda self, x, y: x @ STRICT(self.to_host(y)))
    ub.fit(X, [0, 0, 1, 1]).precision()
    with pytest.raises(pytest.fail.Exception, match="gram > matmul"):
        host_transfers.fail_on_strays()


def test_every_declared_name_is_in_the_package():
    source = "".join(path.read_text("utf-8") for path in Path(ub.__path__[0]).rglob("*.py"))
    assert not host_transfers.ALLOWED - set(re.findall(r"(?:def|class) (\w+)", source))


def test_the_portable_library_reads_a_device_through_dlpack():
    values = np.arange(6.0).reshape(2, 3)
    with pytest.raises((RuntimeError, TypeError)):
        np.asarray(STRICT(values))
    np.testing.assert_array_equal(Library("any").to_host(STRICT(values).mT), values.T)
