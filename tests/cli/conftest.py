from pathlib import Path

import pytest

from tests.table_files import LABELS, NAMED, write
from ubcov_accel._cli import results


@pytest.fixture
def command_files(tmp_path, monkeypatch):
    """Work in a folder that holds data.csv and labels.csv."""
    monkeypatch.chdir(tmp_path)
    # Drawing takes longer than all the rest, so only some tests ask for it.
    monkeypatch.setattr(results, "_write_figure", lambda path, *_: path.touch())
    write(Path("data.csv"), NAMED)
    write(Path("labels.csv"), LABELS)
