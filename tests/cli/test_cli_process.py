"""The command loses nothing: existing files, failures half-way, signals, absent extras."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.table_files import NAMED, SAMPLES, text, write
from ubcov_accel._cli import main, results

FIT = ["fit", "data.csv", "--labels", "labels.csv", "--out", "out"]
EXTRAS = [
    "charset_normalizer",
    "h5py",
    "jinja2",
    "matplotlib",
    "openpyxl",
    "pandas",
    "pyarrow",
    "sklearn",
]
pytestmark = pytest.mark.usefixtures("command_files")


def everything():
    return {str(path): path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_force_replaces_our_files_and_no_others(capsys):
    Path("out/notes").mkdir(parents=True)
    write(Path("out/notes/thesis.txt"), "mine")
    assert main(FIT) == 0
    before = everything()
    assert main([*FIT, "--standardize"]) == 1
    assert "--force" in capsys.readouterr().err
    assert everything() == before
    assert main([*FIT, "--standardize", "--force"]) == 0
    after = everything()
    assert after.keys() == before.keys()
    assert {Path(path).name for path in after if after[path] != before[path]} >= {"parameters.csv"}
    assert after[str(Path("out/notes/thesis.txt"))] == b"mine"


@pytest.mark.parametrize("force", [[], ["--force"]])
def test_files_of_the_users_own_keep_their_names(force, capsys):
    Path("out/hubs.csv").mkdir(parents=True)
    for name in "report.html", "report-2.html", "scores.csv", ".ubcov.json":
        write(Path("out", name), "mine")
    before = everything()
    assert main([*FIT, *force]) == 0
    assert capsys.readouterr().out.endswith(f"{Path('out/report-3.html')}\n")
    first = everything()
    assert before.items() < first.items()
    assert Path("out/scores-2.csv").read_text().startswith("sample,blue,green,red\ns1,")
    assert main([*FIT, "--force"]) == 0
    assert everything().keys() == first.keys()
    assert before.items() < everything().items()


def test_force_removes_earlier_results_unless_they_were_edited_or_are_read():
    write(Path("ages.csv"), [["sample", "age"], *([name, i] for i, name in enumerate(SAMPLES))])
    assert main([*FIT, "--samples", "ages.csv", "--traits"]) == 0
    assert Path("out/traits.csv").exists()
    write(Path("out/hubs.csv"), "edited")
    scores = Path("out/scores.csv").read_bytes()
    assert main([*FIT, "--standardize", "--samples", "out/scores.csv", "--force"]) == 0
    assert not Path("out/traits.csv").exists()
    assert Path("out/hubs.csv").read_text() == "edited"
    assert Path("out/scores.csv").read_bytes() == scores != Path("out/scores-2.csv").read_bytes()


def test_without_force_nothing_is_replaced_once_the_main_results_are_moved():
    assert main(FIT) == 0
    for name in "parameters.csv", "communities.csv", "fit.npz", "figure.png":
        Path("out", name).rename(name)
    before = everything()
    assert main([*FIT, "--standardize"]) == 0
    assert before.items() < everything().items()


def test_force_does_not_write_through_a_link():
    Path("out").mkdir()
    Path("out/parameters.csv").symlink_to(Path(write(Path("mine.csv"), "mine")).resolve())
    assert main([*FIT, "--force"]) == 0
    assert Path("mine.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--labels out/communities.csv --out out", "is an input"),
        ("--labels labels.csv --out data.csv", "not a folder"),
        ("--labels labels.csv --out data.csv/inside", "Cannot write"),
        ("--labels labels.csv --out other", "figure.png is a folder"),
    ],
)
def test_what_force_still_refuses(arguments, message, capsys):
    assert main(FIT) == 0
    Path("other/figure.png").mkdir(parents=True)
    before = everything()
    assert main(["fit", "data.csv", "--force", *arguments.split()]) == 1
    assert message in capsys.readouterr().err
    assert everything() == before


@pytest.mark.parametrize("earlier", [False, True])
def test_a_failure_while_writing_changes_nothing(monkeypatch, earlier):
    def full(*_):
        raise OSError(28, "No space left on device")

    assert not earlier or main(FIT) == 0
    before = everything()
    monkeypatch.setattr(results, "_write_figure", full)
    assert main([*FIT, "--standardize", "--force"]) == 1
    assert everything() == before


@pytest.mark.parametrize("step", [0, 4, 7, 8, 12, 15])
def test_an_interruption_while_replacing_restores_the_earlier_results(monkeypatch, step):
    assert main(FIT) == 0
    before, rename, count = everything(), Path.rename, iter(range(99))

    def interrupted(source, destination):
        rename(source, destination)
        if next(count) == step:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "rename", interrupted)
    assert main([*FIT, "--standardize", "--force"]) == 130
    assert everything() == before


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_run_cleanly(number):
    write(Path("data.csv"), text(NAMED[:1]) + text(NAMED[1:]) * 30_000)
    # A shell starts its background jobs with SIGINT ignored, so Python's handler is put back.
    script = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "runpy.run_module('ubcov_accel', run_name='__main__')"
    )
    command = [sys.executable, "-c", script, *FIT]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    while process.poll() is None and not list(Path().glob(".ubcov-*/new")):
        time.sleep(0.01)
    process.send_signal(number)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 128 + number
    assert sorted(os.listdir()) == ["data.csv", "labels.csv"]


def without(modules, *commands):
    """Run the commands in a process that cannot import these modules."""
    script = f"""
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in {modules}:
            raise ModuleNotFoundError(name=name)
sys.meta_path.insert(0, Absent())
from ubcov_accel._cli import demo, main
demo.SIZE = 10
for command in {commands}:
    print("status", main(command))
"""
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)


def test_the_base_install_has_help_and_names_the_extras():
    done = without(EXTRAS, ["demo"], FIT, ["fit", "--help"])
    assert done.stdout.startswith("status 1\nstatus 1\nusage: ubcov fit DATA")
    for_demo, for_fit = done.stderr.splitlines()
    assert ".[sklearn]" in for_demo
    assert ".[cli]" in for_fit


def test_the_demo_needs_only_scikit_learn():
    assert without(EXTRAS[:-1], ["demo"]).stdout.endswith("status 0\n")
