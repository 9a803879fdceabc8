"""--signed. The oracle is the unsigned fit of the flipped columns."""

from pathlib import Path

import numpy as np
import pytest

from tests import oracle
from tests.cli.running import column, run, table
from tests.table_files import write

GIVEN = "flipped.csv --labels truth.csv --singleton grey"


@pytest.fixture
def flipped(planted):
    """The planted table with a third of each community turned round: its signs, and its θ."""
    Y, codes = planted
    signs = np.ones(len(codes), int)
    for k in range(3):
        signs[np.flatnonzero(codes == k)[1::3]] = -1
    names = [f"g{j}" for j in range(len(codes))]
    write(Path("flipped.csv"), [names, *(Y * signs).tolist()])
    write(Path("S.csv"), [names, *np.cov((Y * signs).T).tolist()])
    return signs, oracle.theta(*oracle.block_averages(np.cov(Y.T), codes))


@pytest.mark.parametrize("data", [GIVEN, GIVEN.replace("flipped.csv", "S.csv --n 200")])
def test_signs_are_found_for_given_labels(flipped, data, capsys):
    rows = run("--signed", data)
    assert "The labels have no signs" in capsys.readouterr().out
    np.testing.assert_array_equal(column(table("out/communities.csv"), "sign"), flipped[0])
    np.testing.assert_allclose(column(rows), flipped[1], rtol=1e-10)


def test_detected_signs_read_back_but_only_when_asked_for(flipped, capsys):
    rows = run("--signed", "flipped.csv")
    np.testing.assert_allclose(column(rows), flipped[1], rtol=1e-10)
    hubs = table("out/hubs.csv")
    assert (column(hubs, "membership") * column(hubs, "sign") > 0.7).all()
    capsys.readouterr()
    again = "flipped.csv --labels out/communities.csv"
    assert run("--signed", again, "again") == rows
    assert "Warning" not in capsys.readouterr().out
    assert run("", again, "unsigned") == run("", GIVEN, "given") != rows
    assert "signs in the labels file were not used. Pass --signed" in capsys.readouterr().out


def test_opposed_features_are_counted(flipped, capsys):
    run("", GIVEN)
    printed = capsys.readouterr()
    assert "Warning: 9 features oppose their community" in printed.out
    assert "--signed" in printed.out
    assert printed.err == ""


def test_the_reversed_items_of_a_questionnaire_are_found(paper_data, command_files):
    key = table(paper_data / "real/personality_scales.csv")
    write(
        Path("scales.csv"), [["feature", "community"], *([x["feature"], x["scale"]] for x in key)]
    )
    Path("items.csv.gz").symlink_to(paper_data / "real/personality.csv.gz")
    run("--signed --standardize", "items.csv.gz --labels scales.csv")
    found = {row["feature"]: int(row["sign"]) for row in table("out/communities.csv")}
    # Each scale agrees with its published key, or with the key turned round as a whole.
    assert len({(x["scale"], found[x["feature"]] * int(x["sign"])) for x in key}) == 27
