"""Immutable records that JAX sees as pytrees, without importing JAX for those who don't use it."""

import dataclasses
import functools
import importlib.util
import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, dataclass_transform

from .arrays import Array, DType, cast, is_array, is_traced, namespace

T = TypeVar("T")

_unregistered: list[type] = []


def static(*, is_dtype: bool = False, **options: Any) -> Any:
    """Mark a field of a `pytree` as structure: hashable, and free of arrays.

    A float dtype is marked with `is_dtype`, so that it follows the arrays to another library.
    """
    return dataclasses.field(metadata={"static": True, "is_dtype": is_dtype}, **options)


def untraced(*, default: None) -> Any:
    """Mark a field of a `pytree` that JAX does not see. What JAX returns has the default there."""
    return dataclasses.field(default=default, metadata={"untraced": True})


@dataclass_transform(
    eq_default=False, frozen_default=True, field_specifiers=(static, untraced, dataclasses.field)
)
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields, unless `static`, are JAX leaves."""
    own = vars(cls)
    options = {"init": "__init__" not in own, "repr": cls.__repr__ is object.__repr__}
    cls = dataclasses.dataclass(frozen=True, eq=False, **options)(cls)
    _unregistered.append(cls)
    if hasattr(sys.modules.get("jax"), "tree_util"):
        _register()
    return cls


def assemble(cls: type[T], **fields: Any) -> T:
    """Build a `pytree` from its fields, skipping the checks of its constructor."""
    record = object.__new__(cls)
    vars(record).update(fields)
    return record


def map_arrays(function: Callable[[Array], Array], record: T) -> T:
    """A `pytree` with `function` applied to each array; the same object if none of them changes."""
    node: Any = record
    if is_array(node):
        node = function(node)
    elif isinstance(node, tuple) and hasattr(node, "_fields"):
        node = type(node)(*(map_arrays(function, item) for item in node))
    elif dataclasses.is_dataclass(node):
        fields = dataclasses.fields(node)
        old = {field.name: getattr(node, field.name) for field in fields}
        leaves = (field.name for field in fields if not field.metadata.get("static"))
        new = {name: map_arrays(function, old[name]) for name in leaves}
        if any(new[name] is not old[name] for name in new):
            node = assemble(type(record), **old | new)
    result: T = node
    return result


def with_dtype(record: T, dtype: DType) -> T:
    """A `pytree` with all its float arrays in `dtype`; the same object if they already are."""

    def convert(x: Array) -> Array:
        is_float = namespace(x).isdtype(x.dtype, "real floating")
        return cast(x, dtype) if is_float and x.dtype != dtype else x

    return map_arrays(convert, record)


def cached(method: Callable[[Any], T]) -> Callable[[Any], T]:
    """Compute an argument-free method of a `pytree` once. Traced results are not kept."""
    key = f"_cached_{method.__name__}"

    @functools.wraps(method)
    def wrapper(self: Any) -> T:
        result: T = vars(self)[key] if key in vars(self) else method(self)
        jax = sys.modules.get("jax")
        # A tracer kept on an object that a jitted function closes over would outlive its trace.
        if jax is None or not any(map(is_traced, jax.tree.leaves(result))):
            vars(self)[key] = result
        return result

    return wrapper


def _register() -> None:
    while _unregistered:
        _register_class(_unregistered.pop(), sys.modules["jax"].tree_util)


def _register_class(cls: Any, tree_util: Any) -> None:
    fields = [field for field in dataclasses.fields(cls) if not field.metadata.get("untraced")]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(record: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(tree_util.GetAttrKey(name), getattr(record, name)) for name in leaves]
        return children, tuple(getattr(record, name) for name in fixed)

    def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Any:
        return assemble(cls, **dict(zip(fixed + leaves, (*structure, *children), strict=True)))

    tree_util.register_pytree_with_keys(cls, flatten, unflatten)


class _AfterJaxImport:
    """An import hook that registers the records as soon as `import jax` has finished.

    Nothing later would do: a matrix made before that import can go straight into `jax.jit`.
    """

    searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "jax" or self.searching:
            return None
        self.searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: Any) -> None:
                execute(module)
                if module.__name__ == "jax":
                    _register()

            spec.loader.exec_module = execute_and_register
        return spec


if "jax" not in sys.modules:
    sys.meta_path.insert(0, _AfterJaxImport())
