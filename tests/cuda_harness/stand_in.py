"""A stand-in for the `cupy` module that computes with NumPy, and counts what a GPU would do.

It has the names of the installed CuPy, under the real array-api-compat. Like CuPy, it refuses NumPy
operands and silent copies to the host. A call counts as one launch unless it gives a view or is
listed in LAUNCHES, and so does a copy to the device. Reading a value counts as a synchronisation.

    from tests.cuda_harness.stand_in import gpu  # the fixture

    def test_a_fit(gpu):
        ub.fit(gpu.cupy.asarray(X), labels).theta.get()
        print(gpu.launches, gpu.synchronisations)
"""

import contextlib
import functools
import importlib
import sys
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest

from tests.cuda_harness import program

real = pytest.importorskip("cupy")
_GENERATOR = real.random.Generator  # which loads on first use, through the name that is replaced

# Calls that CuPy makes of several kernels, or of none. Sorts and factorisations are estimates.
LAUNCHES = {"empty": 0, "empty_like": 0, "eye": 2, "cumsum": 3, "nonzero": 4, "mean": 2}
LAUNCHES |= dict.fromkeys(["sort", "argsort", "cholesky", "inv", "eigh", "eigvalsh", "qr"], 10)
TAKE_HOST_VALUES = {"array", "asarray", "full", "full_like", "repeat"}
WAIT = {"nonzero", "flatnonzero", "unique", "bincount"}
USERS = ["_backend.libraries.cupy", *(f"_kernels.cuda.{x}" for x in ("launch", "sweep", "kernel"))]


class Gpu:
    """What the stand-in has done, and how it is to run raw kernels."""

    def reset(self):
        self.launches, self.synchronisations = [], 0
        self.current = 0  # all arrays are on device 0, and nothing may run on another
        self.backwards = False  # whether blocks and threads run from the last to the first
        self.executes = True  # if not, raw kernels are only counted, and leave their results at 1


GPU = Gpu()


class Device:
    def __init__(self, id=None):
        self.id = GPU.current if id is None else getattr(id, "id", id)

    mem_info = (1 << 34, 1 << 34)

    def __enter__(self):
        self.previous, GPU.current = GPU.current, self.id
        return self

    def __exit__(self, *_):
        GPU.current = self.previous

    def __eq__(self, other):
        return self.id == getattr(other, "id", None)

    def __hash__(self):
        return self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def use(self):
        GPU.current = self.id


def _wait():
    GPU.synchronisations += 1


def _map(function, x):
    if isinstance(x, list | tuple):
        values = [_map(function, y) for y in x]
        return values if isinstance(x, list) else getattr(x, "_make", tuple)(values)
    return function(x)


def _call(name, function, *arguments, **options):
    held = []

    def unwrap(x):
        if isinstance(x, np.ndarray) and name not in TAKE_HOST_VALUES:
            raise TypeError(f"Unsupported type {type(x)} in {name}")
        if isinstance(x, ndarray):
            held.append(x.host)
            return x.host
        return x

    options.pop("blocking", None)
    arguments, options = _map(unwrap, arguments), {k: _map(unwrap, x) for k, x in options.items()}
    with np.errstate(all="ignore"):
        result = function(*arguments, **options)
    first = result[0] if isinstance(result, list | tuple) and result else result
    is_array = isinstance(first, np.ndarray | np.generic)
    in_place = name.startswith("__i") or "out" in options
    is_view = is_array and not in_place and any(np.may_share_memory(first, x) for x in held)
    if (is_array and not is_view) or name in ("__setitem__", "at", "fill", "copyto"):
        assert GPU.current == 0, f"{name} ran on the current device, not on that of its arrays."
        count = len(held) if name in ("concatenate", "stack") else LAUNCHES.get(name, 1)
        if name in ("matmul", "__matmul__"):  # CuPy makes stacks of matrices contiguous first
            count += sum(x.ndim > 2 and not x.flags.c_contiguous for x in held)
        if name in WAIT or ("item" in name and any(x.dtype == bool for x in held[1:])):
            count, _ = max(count, 4), _wait()
        GPU.launches += [name] * count
    return _map(lambda x: ndarray(x) if isinstance(x, np.ndarray | np.generic) else x, result)


class ndarray:
    """`ndarray(x)` puts the NumPy array x on the device as it is, with its strides."""

    __array_priority__, __array_ufunc__, __hash__ = 100, None, None

    def __init__(self, host):
        self.host = np.asarray(host)

    device = property(lambda self: Device(0))

    def __getattr__(self, name):
        getattr(real.ndarray, name)  # it must be something that CuPy has
        value = getattr(vars(self)["host"], name)
        if callable(value):
            return functools.partial(_call, name, getattr(np.ndarray, name), self)
        return ndarray(value) if isinstance(value, np.ndarray) else value

    def __getitem__(self, key):
        key = _map(lambda x: _call("asarray", np.array, x) if isinstance(x, np.ndarray) else x, key)
        keys = key if isinstance(key, tuple) else (key,)
        keys += () if any(x is ... for x in keys) else (...,)  # one entry is a view too
        return _call("__getitem__", np.ndarray.__getitem__, self, keys)

    def __len__(self):
        return len(self.host)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def __repr__(self):
        return repr(self.get())

    def get(self):
        _wait()
        return self.host.copy()


def _operator(name):
    def apply(self, *others):
        if any(getattr(x, "__array_ufunc__", 0) is None and type(x) is not ndarray for x in others):
            return NotImplemented
        return _call(name, getattr(np.ndarray, name), self, *others)

    return apply


for _name in ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]:
    for _form in f"__{_name}__", f"__r{_name}__", f"__i{_name}__":
        setattr(ndarray, _form, _operator(_form))
for _name in ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert", "xor", "setitem"]:
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
for _kind in bool, int, float:
    setattr(ndarray, f"__{_kind.__name__}__", lambda self, kind=_kind: kind(self.get()))


class Generator:
    def __init__(self, seed):
        self.host = np.random.default_rng(seed)

    def __getattr__(self, name):
        getattr(_GENERATOR, name)
        return functools.partial(_call, name, getattr(self.host, name))


class RawModule:
    def __init__(self, *, code, options):
        self.source = code, options

    def get_function(self, name):
        def launch(grid, block, arguments):
            assert GPU.current == 0, f"{name} ran on the current device, not on that of X."
            assert all(x is None or isinstance(x, ndarray | np.generic) for x in arguments)
            GPU.launches.append(name)
            if GPU.executes:
                hosts = [getattr(x, "host", x) for x in arguments]
                program.run(*self.source, name, *grid, *block, GPU.backwards, hosts)

        return launch


def _empty(shape, dtype=float, order="C"):
    """Filled with NaN, which shows if it is read."""
    spoilt = np.dtype(dtype).kind == "f" and GPU.executes
    return np.full(shape, np.nan if spoilt else 1, dtype, order)


def _imitate(theirs, ours):
    """A module with the names of `theirs`, in which each function is that of `ours`."""
    module = ModuleType(theirs.__name__)
    vars(module).update(vars(theirs))
    for name in dir(theirs):
        function = _empty if name == "empty" else vars(ours).get(name)
        if name[0] != "_" and callable(function) and not isinstance(function, type):
            setattr(module, name, counted := functools.partial(_call, name, function))
            counted.__name__ = name
            if isinstance(function, np.ufunc):
                counted.at = functools.partial(_call, "at", function.at)
    return module


def _swap(patch, modules):
    for name, module in modules.items():
        patch.setitem(sys.modules, name, module)


@functools.cache
def _modules():
    """The stand-in, and a copy of array-api-compat's wrapper that was imported on top of it."""
    cupy = _imitate(real, np)
    cupy.ndarray, cupy.RawModule, cupy.asnumpy = ndarray, RawModule, ndarray.get
    cupy.linalg = _imitate(real.linalg, np.linalg)
    cupy.random = SimpleNamespace(Generator=Generator, default_rng=Generator)
    stream = SimpleNamespace(synchronize=_wait, ptr=0, use=lambda: None)
    cupy.cuda = SimpleNamespace(
        Device=Device,
        Stream=SimpleNamespace(null=stream, ptds=SimpleNamespace(ptr=2)),
        get_current_stream=lambda: stream,
        runtime=SimpleNamespace(getDevice=lambda: GPU.current),
        device=SimpleNamespace(Device=Device),
    )
    modules = {"cupy": cupy, "cupy.linalg": cupy.linalg}
    importlib.import_module("array_api_compat.cupy")
    wrappers = [name for name in sys.modules if name.startswith("array_api_compat.cupy")]
    with pytest.MonkeyPatch.context() as patch:
        _swap(patch, modules)
        patch.delattr("array_api_compat.cupy")
        for name in wrappers:
            patch.delitem(sys.modules, name)
        importlib.import_module("array_api_compat.cupy")
        return modules | {name: sys.modules[name] for name in wrappers if name in sys.modules}


@contextlib.contextmanager
def standing_in():
    """Put the stand-in in CuPy's place, and give the record of what it does."""
    users = [importlib.import_module(f"ubcov_accel.{name}") for name in USERS]
    modules = _modules()
    GPU.reset()
    GPU.cupy = modules["cupy"]
    with pytest.MonkeyPatch.context() as patch:
        _swap(patch, modules)
        patch.setattr(sys.modules["array_api_compat"], "cupy", modules["array_api_compat.cupy"])
        for user in users:
            patch.setattr(user, "cupy", GPU.cupy)
        patch.setattr(users[0].CuPy, "free_memory", lambda *_: Device.mem_info[0])
        patch.setattr(users[1], "_module", users[1]._module.__wrapped__)
        yield GPU


@pytest.fixture
def gpu():
    with standing_in() as record:
        yield record
