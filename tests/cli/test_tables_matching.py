"""Row counters beside names, columns that both files have, and the order of a factor's levels."""

import numpy as np
import pandas as pd
import pytest

from tests.cli.running import column, run
from tests.table_files import COMMUNITIES, FEATURES, NAMED, PLAIN, SAMPLES, Reader, X, with_column

ORDER = [4, 0, 7, 2, 11, 5, 9, 1, 10, 3, 8, 6]
COUNTER, IDS = list(range(1, 13)), [i + 1 for i in ORDER]
NUMBERED = with_column(PLAIN, "sample", COUNTER)


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)


def listing(title, ids=IDS):
    """A samples file as R writes it. Each sample weighs half more than its place in the data."""
    return [["", title, "weight"], *map(list, zip(COUNTER, ids, np.add(ORDER, 0.5), strict=True))]


def weights(data):
    return (data.sample_table.frame(["weight"])["weight"] - 0.5).tolist()


@pytest.mark.parametrize("title", ["sample", "mouse", "animal_id"])
def test_names_win_over_a_counter(read, title):
    assert weights(read(NUMBERED, samples=listing(title))) == list(range(12))
    assert read.noted("in another order") == (title != "sample")


def test_whole_numbers_with_a_point(read):
    samples = listing("mouse", [float(i) for i in IDS])
    assert weights(read(NUMBERED, samples=samples)) == list(range(12))


def test_the_same_title_in_both_files_settles_it(read):
    data = with_column(PLAIN, "tag", COUNTER)
    assert weights(read(data, samples=listing("tag"), first_column="names")) == list(range(12))


@pytest.mark.parametrize(
    ("data", "samples"),
    [
        (NUMBERED, listing("tag")),
        (with_column(PLAIN, "", COUNTER), listing("mouse")),
        (NUMBERED, listing("mouse", [99, *IDS[1:]])),
        (NUMBERED, listing("sample", [*IDS[:5], *range(50, 57)])),
    ],
)
def test_two_readings_are_both_named(read, data, samples):
    with pytest.raises(ValueError, match=f"Two columns.*'{samples[0][1]}'") as caught:
        read(data, samples=samples)
    assert "'column 1'" in str(caught.value)


@pytest.mark.parametrize("names", [SAMPLES, COUNTER[::-1]])
def test_a_counter_in_the_data_gives_way_too(read, names):
    data = with_column(with_column(PLAIN, "sample", names), "", COUNTER)
    samples = listing("sample", [names[i] for i in ORDER])
    for file in samples, [row[1:] for row in samples]:
        assert weights(read(data, samples=file)) == list(range(12))
    assert weights(read(data, samples=[row[::2] for row in samples])) == ORDER


def test_a_mistyped_number_among_the_labels(read):
    labels = [["feature", "community"], *([j + 1, COMMUNITIES[j]] for j in range(6, -1, -1))]
    assert read(X.tolist(), labels, header_row=0).communities == COMMUNITIES
    labels[3][0] = 55
    with pytest.raises(ValueError, match=r"except for '55'.*by number, but .* by position"):
        read(X.tolist(), labels, header_row=0)


def test_a_covariate_in_both_files_is_no_feature(read):
    sizes = [1000.5 + i for i in ORDER]
    data = [[*row, size] for row, size in zip(NAMED, ["ICV", *sizes], strict=True)]
    samples = [["sample", "ICV"], *map(list, zip(SAMPLES, sizes, strict=True))]
    assert read(data, None, samples, adjust=["icv"]).features == FEATURES
    assert read.noted("as a covariate: 'ICV'")


def test_a_copy_of_a_covariate_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(20, 4)) + rng.normal(size=(20, 1)), columns=[*"abcd"])
    frame.index = [f"s{i}" for i in range(20)]
    frame.to_csv("data.csv")
    pd.DataFrame({"size": 3 * frame["d"]}).to_csv("samples.csv")
    pd.DataFrame({"feature": [*"abcd"], "community": [*"xxxy"]}).to_csv("labels.csv", index=False)
    rows = run("--samples samples.csv --adjust size")
    assert not column([row for row in rows if row["community_2"] == "y"]).any()
    said = "".join(capsys.readouterr())
    assert "count as constant: 'd'" in said
    assert "oppose" not in said


@pytest.mark.parametrize("ordered", [False, True])
def test_an_ordered_factor_keeps_its_levels(read, tmp_path, ordered):
    levels = ["none", "low", "high"]
    dose = pd.Categorical(["low", "high", "none"] * 4, levels, ordered=ordered)
    frame = pd.DataFrame(X, SAMPLES, FEATURES).assign(dose=dose)
    frame.to_parquet(both := tmp_path / "both.parquet")
    frame[["dose"]].to_parquet(alone := tmp_path / "alone.parquet")
    for data in read(both), read(NAMED, samples=alone):
        groups = data.sample_table.groups("dose").cat
        assert groups.categories.tolist() == (levels if ordered else sorted(levels))
        assert groups.ordered == ordered
