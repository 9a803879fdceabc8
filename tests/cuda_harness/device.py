"""A stand-in for the little of CuPy that the launch code uses, with the CPU as its device."""

import subprocess
from pathlib import Path
from typing import ClassVar

import numpy as np
from numpy.lib.array_utils import byte_bounds

from ubcov_accel._kernels.cuda import kernel as cuda

KERNELS = [
    "merge_pieces",
    *(f"sum_columns<{c_type}>" for c_type in cuda.C_TYPES.values()),
    *(
        f"sum_pieces<{c_type}, {mode}>"
        for c_type in cuda.C_TYPES.values()
        for mode in ("Weighted", "Totalled", "Probed")
    ),
]


def build(folder, sanitizers="address,undefined"):
    """Compile every instantiation into one program, and return its path."""
    (folder / "kernels.inc").write_text("".join(f"KERNEL({name})\n" for name in KERNELS))
    command = ["g++", "-std=c++17", "-pthread", "-g1", "-Wall", "-Wno-unknown-pragmas", "-Werror"]
    command += [f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all"]
    command += [f"-I{folder}", f"-I{Path(cuda.__file__).parent}", "-o", folder / "launch"]
    subprocess.run([*command, Path(__file__).with_name("launch.cpp")], check=True)
    return folder / "launch"


class Device:
    """The one device. It is never current by default, like a second GPU."""

    id = 1
    entered: ClassVar[list] = []

    def __enter__(self):
        self.entered.append(self)

    def __exit__(self, *_):
        self.entered.pop()


class DeviceArray(np.ndarray):
    device = Device()


def _on_device(function):
    def create(*arguments, **options):
        assert Device.entered, "An array was made on the current device, not on that of X."
        return function(*arguments, **options).view(DeviceArray)

    return staticmethod(create)


def _from_device(function):
    def checked(array, *arguments, **options):
        assert isinstance(array, DeviceArray), "CuPy refuses NumPy operands."
        return function(array, *arguments, **options)

    return _on_device(checked)


class FakeCuPy:
    empty = _on_device(lambda shape, dtype: np.full(shape, np.nan, dtype))  # shows if it is read
    zeros = _on_device(np.zeros)
    arange = _on_device(np.arange)
    asarray = _on_device(lambda values, blocking: np.array(values))
    ascontiguousarray = _from_device(np.ascontiguousarray)
    broadcast_to = _from_device(np.broadcast_to)
    maximum = _from_device(np.maximum)
    take = _from_device(np.take)

    def __init__(self, program, folder):
        self.program, self.folder = program, folder
        self.backwards = False  # whether blocks run from the last to the first
        self.launched = []

    def RawModule(self, *, code, options, name_expressions):
        assert code == Path(cuda.__file__).with_suffix(".cu").read_text()
        return _Module(self, name_expressions)

    def launch(self, name, grid, block, arguments):
        assert Device.entered, "A kernel ran on the current device, not on that of X."
        (blocks,), (threads,) = grid, block
        command = [self.program, name, str(blocks), str(threads), str(int(self.backwards))]
        copies = []
        for i, argument in enumerate(arguments):
            if argument is None:
                command.append("null")
            elif isinstance(argument, np.generic):
                command.append(f"{argument.dtype.str[1:]} {int(argument)}")
            else:
                assert isinstance(argument, DeviceArray), f"Argument {i} is not on the device."
                text, copy = _in_file(argument, self.folder / str(i))
                command.append(text)
                copies.append((argument, copy))
        result = subprocess.run(command, capture_output=True, text=True, timeout=90)
        if result.returncode:
            raise RuntimeError(f"{name} failed:\n{result.stderr}")
        for argument, copy in copies:
            if not np.array_equal(argument, copy, equal_nan=True):
                argument[...] = copy  # raises for the tests' inputs, which are read-only
        self.launched.append((name, blocks))


class _Module:
    def __init__(self, cupy, names):
        self.cupy, self.names = cupy, names

    def get_function(self, name):
        assert name in self.names
        return lambda grid, block, arguments: self.cupy.launch(name, grid, block, arguments)


def _in_file(array, file):
    """The array's description for launch.cpp, and its copy, with the same strides, in a file."""
    low, high = byte_bounds(array)
    first = array.ctypes.data - low
    memory = np.memmap(file, np.uint8, "w+", shape=high - low)
    copy = np.ndarray(array.shape, array.dtype, memory, first, array.strides)
    copy[...] = array
    return f"{array.dtype.str[1:]}* {first} {high - low} {file}", copy
