"""The public surface is a promise: lines may be added to surface.txt, and none may change."""

import argparse
import inspect
import re
from pathlib import Path

import ubcov_accel as ub
from ubcov_accel._analysis.simulation.study import Figures, Loss, Replicates
from ubcov_accel._edges.cli.arguments import _add_fit_options
from ubcov_accel._estimate.fit import Contrast, StandardErrors

NAMES = [*ub.__all__, "UBCovariance", "UBNormal"]
OPERATORS = {"__add__", "__sub__", "__mul__", "__truediv__", "__matmul__", "__pow__", "__neg__"}
OPERATORS |= {"__rmul__", "__rmatmul__"}
OF_NUMPYRO = {"pytree_data_fields", "reparametrized_params", "has_rsample", "support"}
CONSTRUCTED = ("UBMatrix", "UBCovariance", "UBNormal")  # the other types are only returned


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


def test_the_surface_is_pinned():
    assert list(surface()) == Path(__file__).with_name("surface.txt").read_text().splitlines()
    assert {name for name in vars(ub) if not name.startswith("_")} == set(ub.__all__)


def test_every_name_has_an_example_and_a_place_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    for name in NAMES:
        assert ">>>" in getattr(ub, name).__doc__, name
        assert re.search(rf"`{name}[`(]", reference), name
