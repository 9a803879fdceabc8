"""A digest of a design, which is the same in every process and changes when the design does.

A pickle will not do. It holds a function by its name, so it misses an edit, and its bytes depend on
which objects are shared. Here pickle only takes objects apart, and `persistent_id` describes those
that need more care.
"""

import dis
import functools
import hashlib
import importlib
import inspect
import pickle
import sysconfig
import types
from pathlib import Path
from typing import Any

import numpy as np

from .._backend.arrays import is_array, is_masked_array, to_host
from .._backend.errors import InputTypeError

_PACKAGES = {"site-packages", "dist-packages"}
_OURS_AND_PYTHONS = Path(__file__).parents[1], Path(sysconfig.get_path("stdlib"))


def fingerprint(design: object) -> str:
    """The digest of any object. A function counts with its code and the variables that it reads."""
    try:
        return _digest(design)
    except (pickle.PicklingError, AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise InputTypeError(
            f"The design cannot be told apart from another in a folder ({error}).",
            "Let its functions refer only to values that can be pickled, or leave out folder.",
        ) from error


def _digest(value: object) -> str:
    digest = hashlib.sha256()
    _Describer(types.SimpleNamespace(write=digest.update)).dump(value)
    return digest.hexdigest()


class _Describer(pickle.Pickler):
    def __init__(self, file: Any) -> None:
        super().__init__(file, protocol=4)
        # `fast` turns off references to earlier objects, among which equal strings come and go.
        # Only objects with attributes get them here, since those may refer to themselves.
        self.fast = True
        self._seen: dict[int, tuple[int, object]] = {}

    def persistent_id(self, value: Any) -> object:
        if id(value) in self._seen:
            return self._seen[id(value)][0]
        if hasattr(value, "__dict__"):
            self._seen[id(value)] = len(self._seen), value
        return _parts(value)


def _parts(value: Any) -> object:
    """What stands for `value`, or None if its pickle can."""
    if isinstance(value, set | frozenset):
        return sorted(map(_digest, value))
    if isinstance(value, types.ModuleType):
        return value.__name__, _is_installed(value) and _version(value.__name__)
    if isinstance(value, types.CodeType):
        names = value.co_names, value.co_varnames, value.co_argcount, value.co_kwonlyargcount
        return value.co_code, value.co_consts, value.co_exceptiontable, names
    if isinstance(value, type | types.FunctionType):
        # A decorator gives its wrapper the name of the wrapped, and either may be the user's.
        file = value.__code__.co_filename if inspect.isfunction(value) else __file__
        if _is_installed(value) and _is_installed_file(file) and "<" not in value.__qualname__:
            return value.__module__, value.__qualname__, _version(value.__module__)
        return _of_class(value) if isinstance(value, type) else _of_function(value)
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, property | functools.cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if is_array(value) and not is_masked_array(value) and not _holds_objects(value):
        host = np.ascontiguousarray(to_host(value))
        digest = hashlib.sha256(host.data).digest()
        return type(value).__name__, host.dtype.str, value.shape, digest
    # Caches, static methods and jitted functions only wrap the code that matters.
    wraps = hasattr(value, "__wrapped__") and not isinstance(value, functools.partial)
    return [value.__wrapped__] if wraps and _is_installed(type(value)) else None


def _holds_objects(array: Any) -> bool:
    return isinstance(array, np.ndarray | np.generic) and array.dtype.kind not in "biufc"


def _of_function(function: types.FunctionType) -> object:
    """Its code, defaults and closure, and a user's function's attributes and global variables."""
    instructions = _instructions(function.__code__)
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    named = sorted({x.argval for x in instructions if x.opname in ("LOAD_GLOBAL", "LOAD_NAME")})
    is_users = not _is_installed_file(function.__code__.co_filename)
    scope = function.__globals__ if is_users else {}
    variables = {name: scope[name] for name in named if name in scope}
    # The user's own modules have no version, so what the code takes from them counts instead.
    attributes = sorted({x.argval for x in instructions if x.opcode in dis.hasname})
    modules = [x for x in (*closure, *variables.values()) if isinstance(x, types.ModuleType)]
    taken = []
    for module in modules:
        if not _is_installed(module):
            taken.append(found := {x: vars(module)[x] for x in attributes if x in vars(module)})
            modules += [x for x in found.values() if inspect.ismodule(x) and x not in modules]
    defaults = function.__defaults__, function.__kwdefaults__
    return function.__code__, defaults, closure, variables, taken, is_users and vars(function)


def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    nested = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return [*dis.get_instructions(code), *(x for inner in nested for x in _instructions(inner))]


def _of_class(cls: type) -> object:
    """Its bases, its methods and its constants, without Python's own bookkeeping."""
    members = {
        name: x
        for name, x in vars(cls).items()
        if inspect.isfunction(x) or not name.startswith(("__", "_abc_"))
        if not inspect.ismemberdescriptor(x)
    }
    return cls.__qualname__, cls.__bases__, members


def _is_installed(value: Any) -> bool:
    """Whether a function, class or module is part of Python or of a package, and not the user's."""
    if (module := inspect.getmodule(value)) is None or module.__name__ == "__main__":
        return False
    if not (file := getattr(module, "__file__", None)):
        return not hasattr(module, "__path__")  # built in, unless it is a folder of modules
    return _is_installed_file(file)


def _is_installed_file(file: str) -> bool:
    path = Path(file)
    return bool(_PACKAGES & set(path.parts)) or any(map(path.is_relative_to, _OURS_AND_PYTHONS))


def _version(module: str) -> str:
    return str(getattr(importlib.import_module(module.partition(".")[0]), "__version__", ""))
