"""The folder of a grid: what is kept, and what counts as another design."""

import functools
import os
import subprocess
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import ubcov_accel as ub
from tests.simulation.designs import M
from ubcov_accel._simulation.cell import GridCell
from ubcov_accel._simulation.fingerprint import fingerprint


@pytest.fixture
def runs(monkeypatch):
    """The n of each cell that ran. A cell whose n is in `runs.broken` raises instead."""
    log, run = types.SimpleNamespace(n=[], broken=[]), GridCell.__call__

    def counted(cell, *arguments):
        if cell.names[1] in log.broken:
            raise KeyError("stopped")
        log.n.append(cell.names[1])
        return run(cell, *arguments)

    monkeypatch.setattr(GridCell, "__call__", counted)
    return log


def grid(folder, **options):
    design = {"truths": {("m", 1): M}, "n": [10, 11, 12], "replicates": 5} | options
    return ub.simulate_grid(**design, folder=folder).to_frame()


@pytest.mark.parametrize("threads", [False, True])
def test_an_interrupted_run_goes_on(tmp_path, runs, threads):
    expected, runs.n, runs.broken = grid(None), [], [11]
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyError):
        grid(tmp_path / "new", executor=pool if threads else None)
    runs.broken = []
    pd.testing.assert_frame_equal(grid(tmp_path / "new"), expected, check_exact=True)
    grid(tmp_path / "new", n=[13, 12])
    assert sorted(runs.n) == [10, 11, 12, 13]


def test_each_change_of_the_design_runs_again(tmp_path, runs):
    changes = [{}, {"seed": 1}, {"replicates": 6}, {"level": 0.9}, {"losses": False}]
    changes += [{"truths": {("m", 1): 2 * M}}, {"draw": "data"}, {"corrected": True}]
    changes += [{"parameters": False}, {"partition": np.arange(7) // 4}]
    changes += [
        {"estimators": {"fit": functools.partial(ub.fit_shrunk, shrinkage=x)}} for x in (0, 1)
    ]
    changes += [{"statistic": lambda fit, i=i: {"x": fit.theta[..., i]}} for i in (0, 1)]
    for change in 2 * changes:
        grid(tmp_path, n=10, **change)
    assert len(runs.n) == len(list(tmp_path.iterdir())) == len(changes)


def test_no_file_is_replaced_or_half_written(tmp_path, monkeypatch):
    expected = grid(tmp_path)
    first, second, third = tmp_path.iterdir()
    first.write_bytes(first.read_bytes()[:-99])
    second.write_bytes(third.read_bytes())
    (tmp_path / "notes.txt").write_text("mine")
    before = {x: x.read_bytes() for x in tmp_path.iterdir()}
    with pytest.warns(UserWarning, match="damaged") as caught:
        pd.testing.assert_frame_equal(grid(tmp_path), expected)
    assert len(caught) == 2
    monkeypatch.setattr(os, "fsync", lambda _: open(tmp_path / "full" / "disk").close())
    with pytest.raises(FileNotFoundError):
        grid(tmp_path, n=20)
    assert {x: x.read_bytes() for x in tmp_path.iterdir()} == before


SCRIPTS = [
    "f = lambda x: x + VALUE",
    "def f(): return f.c\nf.c = VALUE",
    "c = VALUE\nf = lambda x: [c for _ in x]",
    "def g(x): return g(x) + VALUE\nf = lambda x: g(x)",
    "f = (lambda c: lambda x: x + c)(np.arange(5000.0).clip(VALUE)[::-1])",
    "def f(x, *, c={'a', 'b', VALUE}): pass",
    "f = functools.update_wrapper(functools.partial(ub.fit_thresholded, seed=VALUE), ub.fit)",
    "f = functools.cache(lambda x: VALUE)",
    "import jax\nf = jax.jit(jax.vmap(lambda x: VALUE))",
    "class C:\n def __call__(x): x.g()\n @staticmethod\n def g(): return VALUE\nf = C()",
    "import dataclasses as d\n@d.dataclass\nclass C:\n c: int\n def g(x): pass\nf = C(VALUE).g",
    "own = types.ModuleType('own')\nown.__file__, own.c = 'own.py', VALUE\nf = lambda: own.c",
    "m = ub.UBMatrix([VALUE], [[1]], [0, 0])\nf = lambda: m",
]


def defined(script, value):
    scope = {"__name__": "__main__", "np": np, "functools": functools, "ub": ub, "types": types}
    exec(script.replace("VALUE", value), scope)
    return scope["f"]


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_fingerprint_follows_the_code_and_its_variables(script):
    first, moved = (fingerprint(defined(x + script, "1")) for x in ("", "# a comment\n\n"))
    assert first == moved != fingerprint(defined(script, "2"))


def test_a_fingerprint_is_the_same_in_another_process():
    script = (
        "import numpy as np, ubcov_accel as ub\n"
        "from ubcov_accel._simulation.fingerprint import fingerprint\n"
        "m, names = ub.UBMatrix([1], [[1]], ['x', 'x']), set('abcdef')\n"
        "f = lambda x: np.sum(m @ x) + ub.fit(x in {'u', 'v', 'w'}, names)\n"
        "print(fingerprint(f), m.inv() and fingerprint(f))"
    )
    outputs = [
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": x}
        )
        for x in "12"
    ]
    assert len(set(b" ".join(outputs).split())) == 1


def test_a_design_without_a_fingerprint_is_refused(tmp_path):
    lock = threading.Lock()
    with pytest.raises(ub.UBError, match="leave out folder"):
        grid(tmp_path, statistic=lambda fit: {"x": lock.locked()})
