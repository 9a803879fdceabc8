"""Every name and argument that the package can pass to CuPy exists in the installed CuPy.

The source is scanned for `cupy`, `cupyx`, and what stands for CuPy in generic code: `xp` and
`namespace(...)`.
"""

import ast
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

pytest.importorskip("cupy")


import ubcov_accel as ub
from ubcov_accel._kernels.cuda import kernel as cuda
from ubcov_accel._kernels.cuda import sweep

PACKAGE = Path(ub.__file__).parent
GENERIC = "array_api_compat.cupy"
OTHER_LIBRARY = re.compile(r"== '(jax|numpy|array_api_strict)'$")


def roots(tree):
    """The module-level names that stand for something in CuPy."""
    found = {"xp": GENERIC}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                if re.match(r"cupyx?\b", prefix + alias.name):
                    name = alias.name if prefix or alias.asname else alias.name.split(".")[0]
                    found[alias.asname or name] = prefix + name
    return found


def dotted(node, known):
    """The full name in CuPy of an expression, or None."""
    match node:
        case ast.Name(id=name):
            return known.get(name)
        case ast.Call(func=ast.Name(id="namespace")):
            return GENERIC
        case ast.Subscript(ast.Attribute(attr="modules"), ast.Constant("cupy" | "cupyx" as name)):
            return name
        case ast.Attribute(value, attribute) if base := dotted(value, known):
            return f"{base}.{attribute}"


def reachable(node):
    """The nodes that CuPy's arrays can reach: all but the branches for another library."""
    yield node
    other = isinstance(node, ast.If) and OTHER_LIBRARY.search(ast.unparse(node.test))
    for child in node.orelse if other else ast.iter_child_nodes(node):
        yield from reachable(child)


def signature(function):
    """Compiled functions and ufuncs state their parameters on the docstring's first line."""
    if inspect.isclass(function):  # a sparse class hands all its arguments to a later base
        for base in function.__mro__:
            if inspect.isfunction(vars(base).get("__init__")):
                found = inspect.signature(base)
                if "kwargs" not in found.parameters:
                    return found
    try:
        return inspect.signature(function)
    except ValueError:
        text = re.match(r"[\w.]+\((.*)\)", function.__doc__.lstrip())[1].replace("\\", "")
        text = re.sub(r"=(\(\)|[^,]+)", "=None", text)
        untyped = ", ".join(part.split()[-1] for part in text.split(",") if part.strip())
        return inspect.signature(eval(f"lambda {untyped}: None"))


def check_call(name, positional, keywords):
    """Raise unless `name` exists and takes these arguments."""
    parameters = signature(pkgutil.resolve_name(name))
    parameters.bind_partial(*[None] * positional, **dict.fromkeys(keywords))
    # The compatibility layer hands keywords that it does not know to CuPy's own function.
    if name.startswith(GENERIC) and (passed_on := set(keywords) - set(parameters.parameters)):
        own = name.removeprefix("array_api_compat.")
        check_call(own, 0, passed_on)


def problems(source):
    """What is wrong with the uses of CuPy in `source`, and how many uses there are."""
    tree, found, count = ast.parse(source), [], 0
    known = roots(tree)
    for node in reachable(tree):
        is_call = isinstance(node, ast.Call)
        if name := dotted(node.func if is_call else node, known):
            count += 1
            try:
                pkgutil.resolve_name(name)
                if is_call:
                    positional = sum(not isinstance(x, ast.Starred) for x in node.args)
                    check_call(name, positional, [x.arg for x in node.keywords if x.arg])
            except (AttributeError, ImportError, TypeError) as error:
                found.append(f"line {node.lineno}: {name}: {error}")
    return found, count


def test_every_use_in_the_package():
    files = [*PACKAGE.rglob("*.py"), Path(__file__).parents[2] / "bench" / "gpu.py"]
    results = {file: problems(file.read_text("utf-8")) for file in files}
    assert [f"{file} {text}" for file, (found, _) in results.items() for text in found] == []
    assert sum(count for _, count in results.values()) > 500


@pytest.mark.parametrize(
    "source",
    [
        "xp.no_such_function(x)",
        "xp.linalg.no_such_function",
        "xp.sum(x, where=mask)",
        "xp.add(x, y, axis=0)",
        "xp.zeros(3, like_this=x)",
        "namespace(x).take(x, i, mode='clip')",
        "sys.modules['cupyx'].errstate(all='raise')",
        "import cupy as cp; cp.RawModule(source='')",
        "from cupyx.scipy.sparse import coo_matrix; coo_matrix(x, size=2)",
    ],
)
def test_the_scan_finds_a_wrong_use(source):
    assert problems(source)[0]


def test_array_methods_in_the_launch_code():
    for node in ast.walk(ast.parse(inspect.getsource(cuda) + inspect.getsource(sweep))):
        match node:
            case ast.Call(ast.Attribute(attr="sum" | "astype" | "swapaxes" as method), arguments):
                keywords = [x.arg for x in node.keywords]
                check_call(f"cupy.ndarray.{method}", 1 + len(arguments), keywords)


@pytest.mark.parametrize(
    ("name", "positional"),
    [
        (f"{GENERIC}.linalg.cholesky", 1),
        (f"{GENERIC}.linalg.inv", 1),
        ("cupy.RawModule.get_function", 2),
        ("cupy.cuda.Device.id", None),
        ("cupy.cuda.Device.mem_info", None),
        ("cupy.cuda.MemoryPool.free_bytes", 1),
        ("cupy.cuda.Stream.synchronize", 1),
        ("cupy.ndarray.get", 1),
        ("cupy.random.Generator.standard_gamma", 3),
        ("cupy.random.Generator.standard_normal", 2),
        ("cupy.random.default_rng", 1),
    ],
)
def test_what_is_reached_through_objects(name, positional):
    assert pkgutil.resolve_name(name) is not None
    if positional:
        check_call(name, positional, [])
