"""The samples file: matched by name, typed by column, and used to choose samples."""

import numpy as np
import pytest

from tests.table_files import (
    FEATURES,
    NAMED,
    PLAIN,
    SAMPLES,
    Reader,
    X,
    changed,
    text,
    transposed,
    with_column,
)


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)


AGES = [53, 19, np.nan, 38.5, 57, 17, 18, 16, 15, 40, 33, 55]
SEXES = ["M", "F", "F", None, "M", "M", "F", "M", "F", "F", "M", "F"]
NUMBERS = [f"0{1005 + 7 * i}" for i in range(12)]


def facts(names=SAMPLES):
    """The samples file, in the reverse order of the data."""
    ages = ["NA" if np.isnan(age) else age for age in AGES]
    rows = zip(names, ages, SEXES, [1, 2, 10] * 4, strict=True)
    return [["sample", "age", "sex", "batch"], *map(list, reversed(list(rows)))]


def assert_facts(data):
    np.testing.assert_array_equal(data.values, X)
    frame = data.sample_table.frame(["age", "Sex"])
    np.testing.assert_array_equal(frame["age"], AGES)
    assert frame["sex"].cat.codes.tolist() == [{"F": 0, "M": 1, None: -1}[s] for s in SEXES]
    assert frame.index.tolist() == data.samples


FORMS = {
    "plain": facts(),
    "R": [facts()[0][1:], *facts()[1:]],
    "a pandas index": with_column(facts(), "", range(12)),
    "names last": [row[::-1] for row in facts()],
    "decimal commas": text(facts(), ";").replace(".", ","),
    "a title": "Cohort, 2024, final\n" + text(facts()),
    "more samples": [*facts(), ["s99", "old", "f", 1], ["s99", "", "", ""]],
    "upper case": facts([name.upper() for name in SAMPLES]),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_form_does_not_change_the_facts(read, name):
    assert_facts(read(NAMED, samples=FORMS[name]))


@pytest.mark.parametrize("turn", [list, transposed], ids=["rows", "columns"])
@pytest.mark.parametrize(
    ("in_data", "in_file"),
    [
        (NUMBERS, NUMBERS),
        (NUMBERS, [int(name) for name in NUMBERS]),
        (["X" + name for name in NUMBERS], NUMBERS),
        ([f"/runs/{name}.sorted.bam" for name in SAMPLES], SAMPLES),
        ([f"D:\\runs\\{name}.raw" for name in SAMPLES], SAMPLES),
    ],
    ids=["zeros", "zeros lost", "R's X", "bam", "raw"],
)
def test_the_names_tell_the_header_and_the_way_the_table_lies(read, turn, in_data, in_file):
    data = read(turn(with_column(PLAIN, "mouse", in_data)), None, facts(in_file))
    assert_facts(data)
    assert (data.samples, data.features) == (in_data, FEATURES)


def test_samples_without_names_are_matched_by_position(read):
    assert_facts(read(PLAIN, samples=[facts()[0], *facts()[:0:-1]]))
    assert read.noted("by position")
    with pytest.raises(ValueError, match=r"12 samples have no names.*11 rows"):
        read(PLAIN, samples=facts()[:-1])


def test_small_counts_are_not_taken_for_numbered_samples(read):
    counts = np.random.default_rng(0).integers(1, 6, X.shape)
    data = read([FEATURES, *counts.tolist()], None, facts(range(12, 0, -1)))
    np.testing.assert_array_equal(data.values, counts)


def test_what_the_file_does_not_list_is_left_out_and_recorded(read):
    data = read(transposed([*NAMED, ["s13", *"abc", 1, 2, 3, 4]]), samples=facts()[:-1])
    np.testing.assert_array_equal(data.values, X[1:])
    assert [(x.kind, x.names) for x in data.record.left_out] == [("sample", ["s1", "s13"])]
    assert "11 samples and 7 features, with the features in rows" in data.record.files[0]
    assert len(data.record.files) == 3


@pytest.mark.parametrize(
    ("file", "message"),
    [
        (facts(NUMBERS), r"samples are 's1'.*the first has '01082'"),
        (transposed(facts()), "Transpose that file"),
        ([*facts(), facts()[1]], "'s12' is listed twice .* line 2 and line 14"),
        (changed(facts(), 0, 3, "age"), "several columns called 'age'"),
    ],
)
def test_a_file_that_does_not_match(read, file, message):
    with pytest.raises(ValueError, match=message):
        read(NAMED, samples=file)


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        (1, ">89", r"samples.csv: '>89' in line 3, under 'age', is not a number"),
        (1, "1,234", "'1,234' in line 3, under 'age', is ambiguous"),
        (2, "M.", "'M.' in line 3, under 'sex', and 'M' look like one group"),
        (2, "m", "'m' in line 3, under 'sex', and 'M' look like one group"),
    ],
)
def test_a_faulty_column_is_refused_only_if_it_is_used(read, column, cell, message):
    table = read(NAMED, samples=changed(facts(), 2, column, cell)).sample_table
    title = facts()[0][column]
    with pytest.raises(ValueError, match=message):
        table.frame([title])
    assert set(table.frame()) == {"age", "sex", "batch"} - {title}
    assert read.noted(f"The column {title!r} was not used")


def test_numbers_that_name_groups(read):
    table = read(NAMED, samples=facts()).sample_table
    assert table.frame(["batch"])["batch"].tolist() == [1.0, 2.0, 10.0] * 4
    assert read.noted("--categorical 'batch'")
    assert table.groups("batch").cat.codes.tolist() == [0, 1, 2] * 4
    table = read(NAMED, samples=facts(), categorical=["batch"]).sample_table
    assert table.frame(["batch"])["batch"].cat.categories.tolist() == ["1", "2", "10"]
    with pytest.raises(ValueError, match=r"no column called 'bmi'.*'age', 'sex'"):
        table.frame(["bmi"])


def test_identifiers_and_constants_are_not_traits(read):
    file = with_column(with_column(facts(), "tube", "abcdefghijkl", at=1), "site", "A" * 12, at=1)
    assert list(read(NAMED, samples=file).sample_table.frame()) == ["age", "sex", "batch"]


def test_choosing_samples(read):
    data = read(NAMED, samples=facts(), where=["sex=F", "batch=2", "batch=10"])
    np.testing.assert_array_equal(data.values, X[[1, 2, 8, 11]])
    np.testing.assert_array_equal(data.sample_table.frame(["age"])["age"], [19, np.nan, 15, 55])
    np.testing.assert_array_equal(read(NAMED, keep=["s1?", "s2"]).values, X[[1, 9, 10, 11]])
    for options, message in (
        ({"keep": ["t*"]}, r"matches none of the samples.*'s1'"),
        ({"where": ["sex=F"]}, "needs --samples"),
        ({"where": ["sex=female"], "samples": facts()}, r"No sample has 'female'.*'F', 'M'"),
    ):
        with pytest.raises(ValueError, match=message):
            read(NAMED, **options)


def test_the_data_describe_their_own_samples(read):
    rows = with_column(with_column(NAMED, "sex", SEXES, at=1), "age", AGES, at=6)
    assert_facts(read(rows, ignore=["age"]))


@pytest.mark.parametrize("first", [0, 1])
def test_samples_numbered_from_0_and_from_1_are_not_paired(read, first):
    data = with_column(PLAIN, "", range(first, first + 12))
    with pytest.raises(ValueError, match=f"numbered from {first}, but .* from {1 - first}"):
        read(data, samples=facts(range(1 - first, 13 - first)))


def test_a_samples_file_without_a_header_loses_no_sample(read):
    with pytest.raises(ValueError, match="begins with the sample 's12'"):
        read(NAMED, samples=facts()[1:])
