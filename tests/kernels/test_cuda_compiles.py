"""NVRTC compiles every kernel for every GPU generation. Called directly, it needs no driver."""

import re

import pytest

pytest.importorskip("cupy")

from cupy_backends.cuda.libs import nvrtc

from tests.cuda_harness.device import KERNELS
from ubcov_accel._kernels.cuda import kernel as cuda


@pytest.mark.parametrize("architecture", [75, 80, 86, 89, 90, 100, 120])
def test_every_instantiation_compiles_and_stays_in_registers(architecture):
    program = nvrtc.createProgram(cuda.SOURCE, "kernel.cu", [], [])
    try:
        for name in KERNELS:
            nvrtc.addNameExpression(program, name)
        options = [*cuda.OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v", "--no-cache"]
        try:
            nvrtc.compileProgram(program, options)
        except nvrtc.NVRTCError:
            pytest.fail(nvrtc.getProgramLog(program))
        log, cubin = nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
        assert all(nvrtc.getLoweredName(program, name).encode() in cubin for name in KERNELS)
    finally:
        nvrtc.destroyProgram(program)
    assert "warning" not in log
    # An array that left the registers would take 64 bytes or more.
    assert max(map(int, re.findall(r"(\d+) bytes stack frame", log))) < 64
