from pathlib import Path

import numpy as np
import pytest

from tests import oracle
from tests.table_files import LABELS, NAMED, transposed, write
from ubcov_accel._cli import fitting, results

DRAWING = {(results, "_write_figure"): results._write_figure}
DRAWING[fitting, "_write_report"] = fitting._write_report


@pytest.fixture
def command_files(tmp_path, monkeypatch):
    """Work in a folder that holds data.csv and labels.csv."""
    monkeypatch.chdir(tmp_path)
    # Drawing takes longer than all the rest, so only some tests ask for it.
    monkeypatch.setattr(results, "_write_figure", lambda path, *_: path.touch())
    monkeypatch.setattr(fitting, "_write_report", lambda out, *_: (out / "report.html").touch())
    write(Path("data.csv"), NAMED)
    write(Path("labels.csv"), LABELS)


@pytest.fixture
def drawn(command_files, monkeypatch):
    """Have the command draw its figure and its report."""
    for (module, name), function in DRAWING.items():
        monkeypatch.setattr(module, name, function)


@pytest.fixture
def planted(command_files):
    """Three communities and four features of noise, in planted.csv and truth.csv."""
    codes = oracle.shuffled_codes([12, 9, 6, 1, 1, 1, 1])
    b = np.diag([2.0, 2, 2, 1, 1, 1, 1])
    b[0, 1] = b[1, 0] = -0.8
    Y = oracle.draw(np.array([1.0, 1, 1, 0, 0, 0, 0]), b, codes, 200)
    names = [f"g{j}" for j in range(len(codes))]
    write(Path("planted.csv"), [names, *Y.tolist()])
    labels = ["grey" if k > 2 else k + 1 for k in codes]
    write(Path("truth.csv"), transposed([["feature", *names], ["community", *labels]]))
    in_order = codes.copy()
    in_order[codes > 2] = range(3, 7)
    return Y, in_order
