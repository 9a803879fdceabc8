"""The compiled CUDA kernels: their registers, and their instructions by source line."""

import collections
import functools
import importlib.metadata
import re
import shutil
import subprocess
import sys
import tempfile
from typing import NamedTuple

from cupy_backends.cuda.libs import nvrtc

from ubcov_accel._kernels.cuda.launch import SOURCE, compiler_options


class Resources(NamedTuple):
    stack: int  # bytes of spilled registers for each thread
    registers: int
    shared: int  # bytes for each block


def compile_kernels(dtype, mode, architecture):
    """The machine code, as CuPy would compile it, and each kernel's `Resources`."""
    program = nvrtc.createProgram(SOURCE, "kernel.cu", [], [])
    flags = [*compiler_options(dtype, mode), f"-arch=sm_{architecture}", "-ftz=true", "-lineinfo"]
    try:
        nvrtc.compileProgram(program, [*flags, "--ptxas-options=-v", "--no-cache"])
        log, cubin = nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    finally:
        nvrtc.destroyProgram(program)
    if "warning" in log:
        raise RuntimeError(log)
    resources = {}
    for text in log.split("Function properties for ")[1:]:
        found = (re.search(rf"(\d+) {x}", text) for x in ("bytes stack", "registers", "bytes smem"))
        resources[text.split()[0]] = Resources(*(int(x[1]) if x else 0 for x in found))
    return cubin + b"\0", resources  # CuPy drops the last byte, as if it ended a string


def _disassembler():
    try:
        files = importlib.metadata.files("nvidia-cuda-nvdisasm")
        return next(file.locate() for file in files if file.stem == "nvdisasm")
    except importlib.metadata.PackageNotFoundError:
        return shutil.which("nvdisasm") or sys.exit("Run: pip install nvidia-cuda-nvdisasm")


def instructions(cubin):
    """For each kernel, the (source line, opcode) of each instruction."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        text = subprocess.check_output([_disassembler(), "-c", "-gi", file.name], text=True)
    found, kernel, line = collections.defaultdict(list), None, 0
    for row in text.splitlines():
        if row.startswith(".text."):
            kernel = row.removeprefix(".text.").rstrip(":")
        elif match := re.search(r"//## File .* line (\d+)$", row):
            line = int(match[1])  # of inlined calls, the outermost comes last
        elif (match := re.match(r"\s+/\*\w+\*/\s+(?:@\S+ )?([A-Z][\w.]*)", row)) and match[
            1
        ] != "NOP":
            found[kernel].append((line, match[1]))
    return found


@functools.cache
def lines_of(statement):
    """The source lines of the one statement that begins with this text, with its braces."""
    rows = SOURCE.splitlines()
    (first,) = (i for i, row in enumerate(rows) if row.lstrip().startswith(statement))
    depth = 0
    for last in range(first, len(rows)):
        depth += rows[last].count("{") - rows[last].count("}")
        if depth == 0 and rows[last].rstrip().endswith(("}", ";")):
            return range(first + 1, last + 2)


def tally(code, executions):
    """How often a warp executes each opcode.

    `executions` maps statements to (how often a warp runs their body, the loads in one body), with
    None for the rest of the kernel. An instruction belongs to the innermost of them. The loads tell
    how many copies of a body the compiler made. Other branches count as if all were taken.
    """
    spans = {text: lines_of(text) for text in executions if text}
    regions = collections.defaultdict(list)
    for line, opcode in code:
        inside = [text for text, lines in spans.items() if line in lines]
        regions[min(inside, key=lambda text: len(spans[text]), default=None)].append(opcode)
    total = collections.Counter()
    for text, opcodes in regions.items():
        times, loads = executions[text]
        copies = max(1, sum(x.startswith(("LDS", "LDG")) for x in opcodes) / loads) if loads else 1
        for opcode in opcodes:
            total[opcode] += times / copies
    return total


def pipes(opcode):
    """The units that an instruction occupies, besides its issue slot."""
    converts = re.match(r"(F2F|I2F|F2I)\..*64|MUFU\..*64", opcode)
    if converts or re.match(r"D(ADD|MUL|FMA|SETP|MNMX)", opcode):
        return ["float64", "conversion"] if converts else ["float64"]
    return ["float32"] if re.match(r"F(ADD|MUL|FMA)|IMAD", opcode) else []
