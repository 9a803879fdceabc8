"""The imports follow the layers, and have no cycles."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

import ubcov_accel

LAYERS = [
    "_backend",
    "_partition",
    "_inputs",
    "_kernels",
    "_statistics",
    "_matrix",
    "_estimators",
    "_inference",
    "_detection",
    "_simulation",
    "_storage",
    "_interop",
    "_cli",
]
ROOT = Path(ubcov_accel.__file__).parent
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for layer in LAYERS
    for path in (ROOT / layer).rglob("*.py")
}


def imports(name):
    """The modules of the package that this one imports, inside functions too."""
    package = name if FILES[name].stem == "__init__" else name.rpartition(".")[0]
    for node in ast.walk(ast.parse(FILES[name].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (x.name for x in node.names if x.name.startswith("ubcov_accel"))
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names if module.startswith("ubcov_accel") else ():
                yield f"{module}.{alias.name}" if f"{module}.{alias.name}" in FILES else module


def layer(name):
    return LAYERS.index(name.split(".")[1]) if "." in name else len(LAYERS)


def test_the_folders_are_the_layers():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)


def test_no_layer_imports_a_later_one():
    edges = [(name, other) for name in FILES for other in imports(name)]
    assert edges
    assert not [(name, other) for name, other in edges if layer(other) > layer(name)]


def test_no_cycles():
    order = graphlib.TopologicalSorter({name: set(imports(name)) for name in FILES}).static_order()
    assert set(order) == set(FILES)


def test_statistics_do_not_ask_which_library():
    for name, path in FILES.items():
        if name.split(".")[1] in ("_matrix", "_estimate", "_analysis"):
            texts = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            assert not {"jax", "cupy"} & {x.value for x in texts if isinstance(x, ast.Constant)}, (
                name
            )
