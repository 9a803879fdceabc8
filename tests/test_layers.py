"""Imports follow the layers without cycles, and only `_backend` asks which library an array has."""

import ast
import collections
import functools
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import ubcov_accel as ub

LAYERS = [
    "_backend",
    "_containers",
    "_partition",
    "_inputs",
    "_kernels",
    "_statistics",
    "_matrix",
    "_results",
    "_detection",
    "_estimators",
    "_inference",
    "_simulation",
    "_storage",
    "_interop",
    "",  # the public namespace
    "_cli",
]
LIBRARIES = {"numpy", "jax", "cupy", "cupyx", "torch", "scipy", "dask", "h5py", "zarr"}
LIBRARIES |= {"array_api_strict", "anndata", "xarray", "polars", "pandas"}
MAY_ASK = ("_backend/", "_containers/", "_kernels/dispatch.py")
MAY_IMPORT = {"jax": "_kernels/xla/", "cupy": "_kernels/cuda/", "cupyx": "_kernels/cuda/"}
UTILITIES = {f"_backend.{x}" for x in ("checks", "errors", "memory", "progress", "types")}
STANDARD_ERRORS = {"ValueError", "TypeError", "LinAlgError", "MemoryError", "KeyError"}
STANDARD_ERRORS |= {"FileExistsError", "FileNotFoundError", "ModuleNotFoundError"}
PUBLIC = {*ub.__all__, "UBCovariance", "UBNormal", "UBStudentT", "__version__"}

ROOT = Path(ub.__file__).parent
SOURCES = {x.relative_to(ROOT).as_posix(): x.read_text("utf-8") for x in ROOT.glob("*/**/*.py")}


def module_of(file):
    return file.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


MODULES = set(map(module_of, SOURCES))


@functools.cache
def nodes(source):
    kinds = ast.Import | ast.ImportFrom | ast.Attribute | ast.Call | ast.Compare | ast.MatchValue
    return [node for node in ast.walk(ast.parse(source)) if isinstance(node, kinds)]


def imports(file, source):
    """The full dotted name of everything that a file imports, inside functions too."""
    package = ".".join(["ubcov_accel", *file.split("/")[:-1]])
    for node in nodes(source):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def own_imports(file, source):
    """The modules of the package among them, with "" for the public namespace."""
    for name in imports(file, source):
        top, *parts = name.split(".")
        while parts and ".".join(parts) not in MODULES:
            parts.pop()
        if top == "ubcov_accel":
            yield ".".join(parts)


def layer_faults(file, source):
    layer = file.split("/")[0]
    for module in own_imports(file, source):
        other = module.split(".")[0]
        if LAYERS.index(other) > LAYERS.index(layer):
            yield f"imports the later layer {other or 'ubcov_accel'}"
        if layer == "_cli" and other not in ("", "_cli") and module not in UTILITIES:
            yield f"imports the private {module}"
    for node in nodes(source) if layer == "_cli" else ():
        match node:
            case ast.Attribute(ast.Name("ub" | "ubcov_accel"), name) if name not in PUBLIC:
                yield f"uses the private {name}"


def library_faults(file, source):
    if file.startswith(MAY_ASK):
        return
    for name in imports(file, source):
        if name.endswith((".library", ".library_of")) or "._backend.libraries" in name:
            yield f"imports {name}"
        if not file.startswith(MAY_IMPORT.get(name.split(".")[0], "")):
            yield f"imports {name}"
    for node in nodes(source):
        match node:
            case ast.Call(ast.Name("library") | ast.Attribute(attr="library")):
                yield "calls library"
            case ast.Attribute(ast.Name("sys"), "modules") if file != "_storage/pickles.py":
                yield "looks in sys.modules"
            case ast.Compare() | ast.MatchValue() | ast.Call(ast.Attribute(attr="startswith")):
                texts = {x.value for x in ast.walk(node) if isinstance(x, ast.Constant)}
                yield from (f"compares with {name!r}" for name in texts & LIBRARIES)


def error_faults(file, source):
    """The command turns every error into a message, so only the library is held to this."""
    for node in nodes(source) if not file.startswith("_cli/") else ():
        name = ast.unparse(node.func).rpartition(".")[2] if isinstance(node, ast.Call) else ""
        if name in STANDARD_ERRORS:
            yield f"raises a {name} that is no UBError"


def test_the_folders_are_the_layers():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS) - {""}


@pytest.mark.parametrize("faults", [layer_faults, library_faults, error_faults])
def test_the_package_keeps_the_rules(faults):
    assert [f"{file} {x}" for file, source in SOURCES.items() for x in faults(file, source)] == []


@pytest.mark.parametrize(
    ("faults", "file", "source"),
    [
        (layer_faults, "_matrix/x.py", "from .._estimators.uniform import fit"),
        (layer_faults, "_matrix/x.py", "def f():\n import ubcov_accel._storage.archive"),
        (layer_faults, "_backend/libraries/x.py", "from ... import _partition"),
        (layer_faults, "_interop/x.py", "from .. import fit"),
        (layer_faults, "_cli/x.py", "from .._partition.partition import new_partition"),
        (layer_faults, "_cli/tables/x.py", "from ..._backend.arrays import to_host"),
        (layer_faults, "_cli/x.py", "import ubcov_accel as ub; ub._partition"),
        (library_faults, "_detection/x.py", "from .._backend.arrays import library as kind"),
        (library_faults, "_inputs/x.py", "arrays.library(X) in kinds"),
        (library_faults, "_inputs/x.py", "name in ('h5py', 'zarr')"),
        (library_faults, "_inputs/x.py", "type(X).__module__.startswith('dask')"),
        (library_faults, "_partition/x.py", "sys.modules['cupy'].cuda"),
        (library_faults, "_kernels/cpu/x.py", "import jax.numpy as jnp"),
        (library_faults, "_kernels/xla/x.py", "from cupy import ndarray"),
        (error_faults, "_matrix/x.py", "guard(a, ok, lambda: np.linalg.LinAlgError('Singular.'))"),
    ],
)
def test_a_broken_rule_is_found(faults, file, source):
    assert list(faults(file, source))


def test_every_class_has_a_name_of_its_own():
    names = [name for text in SOURCES.values() for name in re.findall(r"(?m)^class (\w+)", text)]
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


def import_order(sources):
    graph = {module_of(file): set(own_imports(file, text)) for file, text in sources.items()}
    return list(graphlib.TopologicalSorter(graph).static_order())


def test_no_cycles():
    assert set(import_order(SOURCES)) >= MODULES
    with pytest.raises(graphlib.CycleError):
        import_order(SOURCES | {"_backend/types.py": "from .arrays import cast"})
