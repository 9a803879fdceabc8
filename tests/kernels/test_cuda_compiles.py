"""NVRTC compiles the kernels for every GPU generation. Called directly, it needs no driver."""

import itertools

import numpy as np
import pytest

pytest.importorskip("cupy")

from bench import gpu_model
from bench.gpu import labels
from bench.gpu_code import compile_kernels

# The names of the dtypes that numbers.cuh defines.
DTYPES = (
    *("float64", "float32", "float16", "bfloat16", "bool"),
    *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
)

ARCHITECTURES = itertools.cycle([75, 80, 86, 89, 90, 100, 120])
MODES = itertools.cycle(["Centred", "ByRow", "Probed", "Weighted"])


# Each dtype, mode and architecture comes up, but their product would take minutes.
@pytest.mark.parametrize("build", list(zip(DTYPES, MODES, ARCHITECTURES, strict=False)), ids=str)
def test_it_compiles_under_plain_names_and_stays_in_registers(build):
    _, resources = compile_kernels(*build)
    # CuPy 14.0 keeps a kernel on disk only if its name is not mangled.
    assert set(resources) == {"sum_pieces", "merge_pieces", "transpose_rows", "sum_columns"}
    assert max(x.stack for x in resources.values()) <= 64


def test_the_model_counts_the_sectors_that_are_touched():
    # Eight floats fill a sector. Two blocks that share one both fetch it, for each of three rows.
    assert gpu_model.patches([0, 0, 0, 1], np.array([0, 7, 8, 8]), 3, 1, 4) == 3 * 3 * 32
    # The second of two columns of ten floats begins at byte 40, and is read as 8 rows and then 2.
    assert gpu_model.patches(0, np.array([0, 1]), 10, 8, 4, pitch=10) == (2 + 3) * 32


def test_the_modelled_traffic_operations_and_occupancy():
    card, size = gpu_model.CARDS["RTX 4090"], 200 * 1_000_000
    steps = list(gpu_model.launches(labels(1_000_000, 1_000, "sorted"), 200, "float32", True))
    assert 1 < sum(x.traffic for x in steps) / (4 * size) <= 1.1
    assert 2 < sum(gpu_model.operations(x, card)["float64"] for x in steps) / size <= 3
    used = gpu_model.machine_code("float32", card.architecture)[1].values()
    assert min(map(card.occupancy, used)) >= 0.5
