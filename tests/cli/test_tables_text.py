"""Text files as people save them give the clean file's numbers, or a message with the place."""

import bz2
import csv
import gzip
import lzma
import unicodedata

import numpy as np
import pytest

from tests.table_files import (
    COMMUNITIES,
    FEATURES,
    LABELS,
    NAMED,
    PLAIN,
    SAMPLES,
    Reader,
    X,
    assert_clean,
    changed,
    text,
    transposed,
    with_column,
)


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)


CLEAN = text(NAMED)
R_STYLE = [FEATURES, *NAMED[1:]]
SAME = {
    "plain": PLAIN,
    "sample names": NAMED,
    "byte-order mark": text(PLAIN).encode("utf-8-sig"),
    "utf-16": text(NAMED, "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "bzip2 at level 1": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
    "gzip twice": gzip.compress(gzip.compress(CLEAN.encode())),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": text(NAMED, ";").replace(".", ","),
    "decimal commas, no sample names": text(PLAIN, ";").replace(".", ","),
    "decimal commas and tabs": text(PLAIN, "\t").replace(".", ","),
    "quoted decimal commas": text(NAMED, quoting=csv.QUOTE_ALL).replace(".", ","),
    "sep line": "sep=;\n" + text(NAMED, ";"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "spaces before commas": CLEAN.replace(",", " ,"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator under the header": text([FEATURES]) + text(PLAIN[1:]).replace("\n", ",\n"),
    "title": "Plasma study, 2024\n\n" + CLEAN,
    "padded title": "Plasma study,,,,,,,\nRows,12,,,,,,\n" + CLEAN,
    "comment": "# a, b, c, d, e, f, g, h, 9\n" + CLEAN,
    "comments with a stray quote": '#run "a; b; c\n\n# "more\n' * 60 + CLEAN,
    "a comment above spaces": "# means of regions\n" + text(PLAIN, " "),
    "a header as NumPy writes it": "# by a script\n# " + text(PLAIN, " "),
    "a header that begins with a hash": "# From a biom file\n#SampleID" + text(NAMED, "\t")[6:],
    "samples that begin with a hash": with_column(PLAIN, "#", [f"#{i}a" for i in range(12)]),
    "a very long cell": with_column(NAMED, "evidence", ["1;2" * 50_000, *"abcdefghijk"], at=1),
    "group names above": [["", *COMMUNITIES], *NAMED],
    "typographic minus": text(NAMED[:1]) + text(NAMED[1:]).replace("-", "−"),
    "R": R_STYLE,
    "R, numbered rows": [FEATURES, *([i + 1, *row] for i, row in enumerate(PLAIN[1:]))],
    "R, spaces": text(R_STYLE, " ", quoting=csv.QUOTE_NONNUMERIC),
    "pandas index": with_column(PLAIN, "", range(12)),
    "pandas index twice": with_column(with_column(PLAIN, "Unnamed: 0", range(12)), "", range(12)),
    "numeric sample IDs": with_column(PLAIN, "Patient ID", range(1012, 1000, -1)),
    "a column of groups": with_column(NAMED, "diagnosis", ["case", "control"] * 6, at=3),
    "sample names last": with_column(PLAIN, "who", SAMPLES, at=7),
}


@pytest.mark.parametrize("labels", [LABELS, None], ids=["labels", "no labels"])
@pytest.mark.parametrize("name", SAME)
def test_the_form_does_not_change_the_data(read, name, labels):
    data = read(SAME[name], labels)
    np.testing.assert_array_equal(data.values, X)
    assert data.features == FEATURES
    assert data.communities == (labels and COMMUNITIES)


TOLD_BY_LABELS = {
    "features in rows": transposed(changed(NAMED, 0, 0, "gene")),
    "features in rows, R": [SAMPLES, *transposed(PLAIN)],
    "features in rows, no header": transposed(PLAIN),
    "features in rows, numbered samples": transposed(with_column(PLAIN, "gene", range(101, 113))),
    "features in rows, described": with_column(transposed(NAMED), "about", "abcdefg"),
    "features in rows, named last": with_column(
        [list(range(101, 113)), *X.T], "gene", FEATURES, 12
    ),
    "numeric IDs under any title": with_column(PLAIN, "mouse", range(12, 0, -1)),
    "mixed IDs": with_column(PLAIN, "mouse", [*range(11), "11b"]),
    "R, padded by a spreadsheet": [[*FEATURES, ""], *NAMED[1:]],
    "renamed by R": [["TP53", "Gène.2", "NA.", "HLA.A", "MYC", "EGFR", "IL6"], *PLAIN[1:]],
    "lower case": CLEAN.lower(),
    "Mac Roman": CLEAN.encode("mac_roman"),
}


@pytest.mark.parametrize("name", TOLD_BY_LABELS)
def test_the_labels_settle_the_layout(read, name):
    data = read(TOLD_BY_LABELS[name])
    np.testing.assert_array_equal(data.values, X)
    assert (data.features, data.communities) == (FEATURES, COMMUNITIES)


REFUSED = {
    "a word": (changed(NAMED, 3, 5, "low"), r"'low' in line 4, column 6 \('MYC'\) is not a number"),
    "a word in column 1": (changed(PLAIN, 3, 0, "low"), r"'low' in line 4, column 1 \('TP53'\)"),
    "Python's digits": (changed(NAMED, 3, 5, "1_000"), "'1_000' in line 4"),
    "percent": ([FEATURES, *([f"{a}%", *r] for a, *r in PLAIN[1:])], "%' in line 2, column 1"),
    "infinite": (changed(NAMED, 2, 1, "1e999"), r"line 3, column 2 \('TP53'\) is infinite"),
    "missing": (changed(NAMED, 2, 1, "NA"), r"line 3, column 2 \('TP53'\) is missing"),
    "one decimal comma": (changed(NAMED, 2, 1, "1,5"), "'1,5' in line 3.* decimal mark"),
    "lone 1,234": (changed(NAMED, 2, 1, "1,234"), "'1,234' in line 3, column 2 is ambiguous"),
    "repeated": (changed(NAMED, 0, 7, "TP53"), "'TP53' is repeated, in column 2 and column 8"),
    "short row": ([*NAMED[:5], NAMED[5][:-1], *NAMED[6:]], r"Line 6 \(starting 's5'\) has 7 cells"),
    "long row": ([*NAMED[:5], [*NAMED[5], 1], *NAMED[6:]], "Line 6 .* has 9 cells"),
    "long first row": ([FEATURES, [*PLAIN[1], 1], *PLAIN[2:]], "Line 2 .* has 8 cells"),
    "last name lost": ([FEATURES[:-1], *PLAIN[1:]], "Line 2 .* has 7 cells, but the table has 6"),
    "units": ([NAMED[0], ["", *["mg"] * 7], *NAMED[1:]], "'mg' in line 2.* units"),
    "total": ([*NAMED, ["Total", *X.sum(0)]], "'Total' in line 14"),
    "unnamed total": ([*PLAIN, X.sum(0).round(4).tolist()], "line 14, is the sum"),
    "unnamed mean": ([*PLAIN, X.mean(0).round(5).tolist()], "line 14, is the mean"),
    "no header": (PLAIN[1:], "Line 1 holds numbers.*--header-row 0"),
    "no header, named samples": (NAMED[1:], "Line 1 holds numbers"),
    "open quote": (CLEAN.replace("s5", '"s5'), "Line 6 has a quotation mark"),
    "two stray quotes": (CLEAN.replace("s5", '"s5').replace("s7", 's7"'), "Line 6 has a quotation"),
    "empty": ("", "data.csv: It is empty"),
    "header only": ([FEATURES], "no rows of data"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-30], "cut short"),
    "binary": (bytes(range(256)) * 9, "not a table in a known format"),
    "stray byte": (CLEAN.encode().replace(b"s5", b"s\xe95"), "Line 6 is not UTF-8"),
    "a matrix": ([FEATURES, *np.cov(X.T).tolist()], "symmetric.*--n"),
    "a named matrix": (with_column([FEATURES, *np.cov(X.T).tolist()], "", FEATURES), "--n"),
}


@pytest.mark.parametrize("labels", [LABELS, None], ids=["labels", "no labels"])
@pytest.mark.parametrize("name", REFUSED)
def test_a_fault_is_named_with_its_place(read, name, labels):
    content, message = REFUSED[name]
    with pytest.raises(ValueError, match=message):
        read(content, labels)


def test_unmatched_names_are_listed_from_both_sides(read):
    with pytest.raises(ValueError, match=r"'1-Mar' \(the first is in column 5\).*'MYC'.*Excel"):
        read(changed(PLAIN, 0, 4, "1-Mar"))


def test_a_first_feature_without_a_label_is_not_taken_for_sample_names(read):
    with pytest.raises(ValueError, match="Without a label: 'TP53'"):
        read(PLAIN, [LABELS[0], *LABELS[2:]])


@pytest.mark.parametrize("option", [{"labelled_only": True}, {"ignore": ["MYC"]}])
@pytest.mark.parametrize("rows", [NAMED, transposed(NAMED)], ids=["columns", "rows"])
def test_features_can_be_left_out(read, rows, option):
    data = read(rows, LABELS[:5] + LABELS[6:], **option)
    np.testing.assert_array_equal(data.values, np.delete(X, 4, axis=1))
    with pytest.raises(ValueError, match=r"--ignore names .*'MIC'"):
        read(rows, ignore=["MIC"])


def test_whole_numbers_in_the_first_column_need_a_word(read):
    rows = with_column(PLAIN, "mouse", range(12, 0, -1))
    with pytest.raises(ValueError, match=r"column 1 \('mouse'\), 12, 11, 10.*--first-column"):
        read(rows, None)
    np.testing.assert_array_equal(read(rows, None, first_column="names").values, X)
    assert read(rows, None, first_column="data").features == ["mouse", *FEATURES]


def test_counts_keep_their_first_column(read):
    counts = np.random.default_rng(0).poisson(500, X.shape)
    np.testing.assert_array_equal(read([FEATURES, *counts.tolist()], None).values, counts)


def test_numeric_feature_names(read):
    names = ["400.5", "401.0", "7157", "01", "1", "1e3", "12"]
    rows, labels = [names, *PLAIN[1:]], transposed([["feature", *names], transposed(LABELS)[1]])
    for data in (
        read(rows, labels),
        read(rows, None, header_row=1),
        read(transposed(rows), labels, header_row=0),
    ):
        assert data.features == names
        np.testing.assert_array_equal(data.values, X)
    with pytest.raises(ValueError, match="--header-row 1"):
        read(rows, None)
    np.testing.assert_array_equal(read([list(range(7)), *PLAIN[1:]], None).values, X)
    np.testing.assert_array_equal(read(PLAIN[1:], None, header_row=0).values, X)


def test_a_square_table_numbered_on_both_sides(read):
    numbers = range(1, 8)
    labels = [LABELS[0], *map(list, zip(numbers, COMMUNITIES, strict=True))]
    rows = with_column([list(numbers), *PLAIN[1:8]], "", numbers)
    with pytest.raises(ValueError, match="Both its rows and its columns match"):
        read(rows, labels)
    np.testing.assert_array_equal(read(rows, labels, features_in="rows").values, X[:7].T)
    np.testing.assert_array_equal(read(changed(rows, 0, 0, "sample"), labels).values, X[:7])
    taller = with_column([list(numbers), *PLAIN[1:]], "", range(1, 13))
    np.testing.assert_array_equal(read(taller, labels).values, X)
    np.testing.assert_array_equal(read(transposed(taller), labels).values, X)


def test_genes_in_rows_are_told_by_their_title(read):
    rows = transposed(changed(NAMED, 0, 0, "Gene ID"))
    with pytest.raises(ValueError, match="--features-in"):
        read(with_column(PLAIN, "protein", np.arange(12) / 7), None)
    data = read(rows, None)
    assert "taken to be in rows" in read.notes[0]
    np.testing.assert_array_equal(data.values, X)
    assert data.features == FEATURES


@pytest.mark.parametrize("rows", [NAMED, transposed(NAMED)], ids=["rows", "columns"])
def test_samples_can_be_left_out(read, rows):
    np.testing.assert_array_equal(read(rows, ignore=["s3"]).values, np.delete(X, 2, axis=0))


def test_an_ignored_column_of_names_still_shows_a_total(read):
    with pytest.raises(ValueError, match="'Total' in line 4"):
        read(changed(NAMED, 3, 0, "Total"), ignore=["sample"])


def test_what_is_left_out_does_not_turn_the_table(read):
    rows, labels = with_column(NAMED[:8], "age", range(30, 37), at=3), [r[1:] for r in LABELS]
    with pytest.raises(ValueError, match="It is square"):
        read(rows, labels, ignore=["age"])
    with pytest.raises(ValueError, match="or some of its columns"):
        read(rows, labels, labelled_only=True)


@pytest.mark.parametrize("comment", ["# means", "# one for each of seven regions, roughly"])
def test_a_comment_above_a_table_without_a_header(read, comment):
    content = f"{comment}\n" + text(PLAIN[1:], " ")
    np.testing.assert_array_equal(read(content, None, header_row=0).values, X)


@pytest.mark.parametrize("turn", [list, transposed], ids=["columns", "rows"])
def test_what_is_left_out_is_not_checked(read, turn):
    cells = ["low", "1,234", "", "inf", *range(8)]
    rows = with_column(with_column(NAMED, "junk", cells, at=3), "junk", cells, at=8)
    assert_clean(read(turn(rows), labelled_only=True))
    assert_clean(read(turn(rows), ignore=["junk"]))
    assert_clean(read(turn([*NAMED, ["failed", *cells[:7]]]), ignore=["failed"]))
    with pytest.raises(ValueError, match="'MYC' is repeated"):
        read(turn(changed(rows, 0, 3, "MYC")), labelled_only=True)


OLINK = [["SampleID", "Index", "OlinkID", "Assay", "Panel", "LOD", "NPX"]] + [
    [sample, i, f"OID{j}", feature, "Cardio", j / 4, X[i, j]]
    for i, sample in enumerate(SAMPLES)
    for j, feature in enumerate(FEATURES)
]
LONG = {
    "Olink": OLINK,
    "Olink with gaps": OLINK[:9] + OLINK[14:],
    "melted": [["", "who", "what", "y"], *([k, r[0], r[3], r[6]] for k, r in enumerate(OLINK[1:]))],
    "numbered samples": [["mouse", "gene", "value"], *([r[1], r[3], r[6]] for r in OLINK[1:])],
    "several peptides": [
        ["Run", "Protein.Group", "Q"],
        *([r[0], r[3], r[6]] for r in OLINK[1:] * 2),
    ],
}


@pytest.mark.parametrize("labels", [LABELS, None], ids=["labels", "no labels"])
@pytest.mark.parametrize("name", LONG)
def test_a_long_table_is_refused_with_the_way_to_pivot_it(read, name, labels):
    with pytest.raises(ValueError, match=rf"long table.*pivot.*values='{LONG[name][0][-1]}'"):
        read(LONG[name], labels)


@pytest.mark.parametrize(("title", "p"), [("visit", 2), ("visit", 7), ("compound", 7)])
def test_repeated_measurements_are_not_a_long_table(read, title, p):
    rows = with_column([row[:p] for row in PLAIN], title, ["a", "b", "c"] * 4)
    rows = with_column(rows, "subject", "pppqqqrrrsss")
    np.testing.assert_array_equal(read(rows, None).values, X[:, :p])


def test_a_name_to_leave_out_must_mean_one_thing(read):
    with pytest.raises(ValueError, match="both a row and a column: 'MYC'"):
        read(changed(NAMED, 3, 0, "MYC"), ignore=["MYC"])


@pytest.mark.parametrize(
    ("rows", "decimal", "expected"),
    [
        ("1.234;2,5\n3,25;1.000,5", None, [[1234, 2.5], [3.25, 1000.5]]),
        ("1,234;2,5\n3,25;1\u202f000,5", None, [[1.234, 2.5], [3.25, 1000.5]]),
        ("1,234;2.5\n3.25;1,000.5", None, [[1234, 2.5], [3.25, 1000.5]]),
        ("1,234;2,500\n3,250;0,125", None, [[1.234, 2.5], [3.25, 0.125]]),
        ("1,234;2,500\n3,250;987", "point", [[1234, 2500], [3250, 987]]),
        ("1,234;2,500\n3,250;987", "comma", [[1.234, 2.5], [3.25, 987]]),
        ("1,234;2,500\n3,250;987", None, "'1,234' in line 2, column 1 is ambiguous"),
        ("1.234;2.500\n3.250;987", None, "'1.234' in line 2, column 1 is ambiguous"),
        ("1.234\t2.500\n3.250\t987", None, "ambiguous"),
        ("1.234\t2.500\n3.250\t9.870", None, [[1.234, 2.5], [3.25, 9.87]]),
        ("1,5;2\n3,25;4", None, [[1.5, 2], [3.25, 4]]),
        ("+1.5;.5\n3.;1E-2", None, [[1.5, 0.5], [3, 0.01]]),
    ],
)
def test_thousands_and_decimals(read, rows, decimal, expected):
    content = ("a\tb\n" if "\t" in rows else "a;b\n") + rows
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            read(content, None)
    else:
        data = read(content, None, decimal=decimal, first_column="data")
        assert data.values.tolist() == expected


def test_missing_values_on_request(read):
    rows = changed(changed(changed(NAMED, 1, 1, ""), 2, 3, "NA"), 12, 7, "#N/A")
    expected = X.copy()
    expected[[0, 1, 11], [0, 2, 6]] = np.nan
    np.testing.assert_array_equal(read(rows, missing="pairwise").values, expected)


S = np.cov(X.T)
MATRIX = [FEATURES, *S.tolist()]
NAMED_MATRIX = with_column(MATRIX, "", FEATURES)
MATRICES = {
    "header": MATRIX,
    "both names": NAMED_MATRIX,
    "R": [FEATURES, *NAMED_MATRIX[1:]],
    "numbered rows": with_column(MATRIX, "k", range(1, 8)),
    "no names": S.tolist(),
    "rows in another order": [NAMED_MATRIX[0], *NAMED_MATRIX[:0:-1]],
    "lower triangle": [FEATURES, *([*S[i, : i + 1], *[""] * (6 - i)] for i in range(7))],
}


@pytest.mark.parametrize("name", MATRICES)
def test_matrices(read, name):
    data = read(MATRICES[name], n=12)
    np.testing.assert_array_equal(data.values, S)
    assert data.features == FEATURES


def test_samples_are_not_a_matrix(read):
    with pytest.raises(ValueError, match="12 rows and 7 columns"):
        read(NAMED, n=12)
    with pytest.raises(ValueError, match="no row is called 'TP53'"):
        read(NAMED[:8], n=12)


def test_a_wide_file_crosses_batches(read):
    values = np.random.default_rng(0).integers(-999, 999, (9, 40_000)) / 4
    rows = [[f"g{j}" for j in range(40_000)], *values.tolist()]
    np.testing.assert_array_equal(read(rows, None).values, values)


def test_what_was_decided_is_said(read):
    read(("Title\n" + text(transposed(NAMED))).encode("cp1252"), changed(LABELS, 1, 1, "grey"))
    for phrase in ("--singleton=grey", "cp1252", "starts in line 2", "features are in rows"):
        assert any(phrase in note for note in read.notes)
    read(NAMED)
    assert read.notes == []
