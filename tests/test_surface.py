"""The public surface is a promise: all in surface.txt stays, and new arguments go last."""

import argparse
import inspect
import re
from pathlib import Path

import ubcov_accel as ub
from ubcov_accel._cli.arguments import _add_fit_options
from ubcov_accel._estimators.uncertainty import Contrast, StandardErrors
from ubcov_accel._simulation.study import Figures, Loss, Replicates

NAMES = [*ub.__all__, "UBCovariance", "UBNormal", "UBStudentT"]
OPERATORS = {"__add__", "__sub__", "__mul__", "__truediv__", "__matmul__", "__pow__", "__neg__"}
OPERATORS |= {"__rmul__", "__rmatmul__"}
OF_NUMPYRO = {"pytree_data_fields", "reparametrized_params", "has_rsample", "support"}
CONSTRUCTED = (
    "UBMatrix",
    "UBCovariance",
    "UBNormal",
    "UBStudentT",
)  # the other types are only returned


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [x.replace(annotation=x.empty) for x in parameters if x.name != "self"]
    return str(inspect.Signature(bare))


def members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("ubcov_accel")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    names -= OF_NUMPYRO
    return sorted(name for name in names if not name.startswith("_") or name in OPERATORS)


def surface():
    for name in sorted(NAMES):
        value = getattr(ub, name)
        if name in CONSTRUCTED or not inspect.isclass(value):
            yield name + signature(value.__init__ if inspect.isclass(value) else value)
        for member in members(value) if inspect.isclass(value) else ():
            method = getattr(value, member, None)
            yield f"{name}.{member}{signature(method) if callable(method) else ''}"
    for result in Contrast, Figures, Loss, Replicates, StandardErrors:
        yield f"{result.__name__}({', '.join(result._fields)})"
    _add_fit_options(parser := argparse.ArgumentParser(add_help=False))
    for option in parser._actions:
        choices = f" {'|'.join(option.choices)}" if option.choices else ""
        yield f"ubcov fit {', '.join(option.option_strings) or option.metavar}{choices}"


def keeps(old, new):
    """Whether a program written against the line `old` works with the line `new`."""
    if old.endswith(")"):
        added = new.removeprefix(old[:-1])
        return added != new and re.fullmatch(r"((, )?(\*, )?\w+=[^=]+?)*\)", added) is not None
    return old == new or ("|" in old and set(re.split("[ |]", old)) <= set(re.split("[ |]", new)))


def test_the_released_surface_is_kept():
    now = list(surface())
    released = Path(__file__).with_name("surface.txt").read_text().splitlines()
    assert not [old for old in released if not any(keeps(old, new) for new in now)]
    assert {name for name in vars(ub) if not name.startswith("_")} == set(ub.__all__)


def test_a_break_is_noticed():
    assert keeps("f(x, *, a=1)", "f(x, *, a=1, b=None)")
    for new in ("f(x, *, b=None, a=1)", "f(x, *, a=12)", "f(x, *, a=1, b)", "f(x)", "g(x, *, a=1)"):
        assert not keeps("f(x, *, a=1)", new)


def test_every_name_has_an_example_and_a_place_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    assert sorted(re.findall(r"::: ubcov_accel.(\w+)", reference)) == sorted(NAMES)
    assert not [name for name in NAMES if ">>>" not in getattr(ub, name).__doc__]
