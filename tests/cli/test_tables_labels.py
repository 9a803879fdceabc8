"""Labels and signs, as people and programs write them."""

import csv

import pytest

from tests.table_files import (
    CODES,
    COMMUNITIES,
    FEATURES,
    LABELS,
    NAMED,
    Reader,
    X,
    assert_clean,
    changed,
    text,
    with_column,
    write,
)


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)


LABEL_FORMS = {
    "shuffled": [LABELS[0], *LABELS[:0:-1]],
    "reversed columns": [row[::-1] for row in LABELS],
    "other titles": [["Gene", "Module colour"], *LABELS[1:]],
    "title": "Modules, by feature\n\n" + text(LABELS),
    "R": text([LABELS[0], *([i + 1, *row] for i, row in enumerate(LABELS[1:]))], "\t"),
    "R's named vector": [["", "x"], *LABELS[1:]],
    "more columns": with_column(LABELS, "cluster", range(7)),
    "utf-16": text(LABELS, ";").encode("utf-16"),
    "Mac Roman": text(LABELS).encode("mac_roman"),
    "spaces": text(LABELS).replace(",", " , ").replace("e 2", "e\u00a02"),
    "R's write.table of a vector": '"x"\n' + text(LABELS[1:], " ", quoting=csv.QUOTE_ALL),
    "R's write.table without names": text([["x"], *enumerate(COMMUNITIES, 1)], " "),
    "an unknown title": [["ticker", "sector"], *LABELS[1:]],
    "names titled label": [["label", "network"], *LABELS[1:]],
    "a commented header": "# made by hand\n# " + text(LABELS),
    "hdWGCNA": [["", "gene_name", "module", "color", "kME_red"]]
    + [[f, f, c, c[::-1], x] for f, c, x in zip(FEATURES, COMMUNITIES, X[0], strict=True)],
    "PyWGCNA": [["", "dynamicColors", "moduleColors", "moduleLabels"]]
    + [[f, "ab"[j % 2], COMMUNITIES[j], CODES[j]] for j, f in enumerate(FEATURES)],
    "identifiers and symbols": with_column(changed(LABELS, 0, 0, "symbol"), "gene_id", "abcdefg"),
    "no header": LABELS[1:],
    "by position": [row[1:] for row in LABELS],
}


@pytest.mark.parametrize("name", LABEL_FORMS)
def test_the_form_does_not_change_the_labels(read, name):
    data = read(NAMED, LABEL_FORMS[name])
    assert (data.features, data.communities) == (FEATURES, COMMUNITIES)


@pytest.mark.parametrize(
    ("name", "page"), [("Белок крови", "cp1251"), ("蛋白质", "gbk"), ("タンパク質", "cp932")]
)
def test_the_other_file_tells_the_code_page(read, name, page):
    data, labels = (text(rows).replace("Gène 2", name) for rows in (NAMED, LABELS))
    assert read(data.encode(page), labels).features[1] == name
    assert read(data, labels.encode(page)).features[1] == name
    assert read(data.encode(page), None, encoding=page).features[1] == name


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (changed(LABELS, 2, 1, ""), "line 3 has no community"),
        (changed(LABELS, 2, 1, "NA"), 'line 3 has no community.*--singleton "NA"'),
        (changed(LABELS, 3, 1, "Red"), r"'Red' \(line 4\)"),
        (changed(changed(LABELS, 1, 1, "01"), 2, 1, "1"), r"'01' \(line 2\).*--exact-labels"),
        (changed(LABELS, 3, 0, "TP53"), "'TP53' is repeated, in line 2 and line 4"),
        (changed(LABELS, 3, 0, ""), "line 4 has no name"),
        (LABELS[:1], "nothing under the header"),
        ([*LABELS, ["KRAS", "red"]], "not in the data: 'KRAS'"),
        ([row[1:] for row in LABELS[:-1]], "7 features, but there are 6 labels"),
    ],
)
def test_faulty_labels(read, labels, message):
    with pytest.raises(ValueError, match=message):
        read(NAMED, labels)


def test_labels_keep_their_spelling(read):
    cells = ["01", "1", "10", "NA", "1.10", "1.1", "-1"]
    labels = [LABELS[0], *map(list, zip(FEATURES, cells, strict=True))]
    data = read(NAMED, labels, exact_labels=True, singleton="-1")
    assert data.communities == ["01", 1, 10, "NA", "1.10", "1.1", "unassigned"]


def test_a_guessed_column_is_stated_and_can_be_changed(read):
    read(NAMED, LABEL_FORMS["PyWGCNA"])
    assert read.noted("from the column 'moduleColors'")
    data = read(NAMED, LABEL_FORMS["PyWGCNA"], label_column="modulelabels")
    assert data.communities == CODES.tolist()
    with pytest.raises(ValueError, match=r"no column called 'net'.*'moduleColors'"):
        read(NAMED, LABEL_FORMS["PyWGCNA"], label_column="net")


def test_two_groupings_without_a_known_title_need_a_word(read):
    labels = with_column([["roi", "network"], *LABELS[1:]], "side", "LLLRRRR", at=1)
    with pytest.raises(ValueError, match="--label-column"):
        read(NAMED, labels)
    assert_clean(read(NAMED, labels, label_column="network"))


@pytest.mark.parametrize(("title", "noted"), [("module", True), ("x", True), ("cluster", False)])
def test_module_zero_gets_the_note_that_grey_gets(read, title, noted):
    read(NAMED, [["gene", title], *zip(FEATURES, CODES, strict=True)])
    assert read.noted("--singleton=0") == noted


SIGNS = [1, -1, -1, 1, 1, 1, -1]


@pytest.mark.parametrize("cells", [SIGNS, "+--+++−", [f"{s:+.1E}" for s in SIGNS]])
def test_signs_follow_their_features(read, cells):
    labels = with_column([["item", "scale"], *LABELS[1:]], "Sign", cells, at=2)
    data = read(NAMED, [labels[0], *labels[:0:-1]])
    assert_clean(data)
    assert data.signs == SIGNS
    assert read(NAMED).signs is None


@pytest.mark.parametrize("cell", ["0", "", "-2", "up"])
def test_a_faulty_sign_is_named_if_signs_are_used(read, cell):
    labels = changed(with_column(LABELS, "sign", SIGNS), 2, 0, cell)
    with pytest.raises(ValueError, match=f"sign in line 3 is '{cell}'"):
        read(NAMED, labels, signed=True)
    assert read(NAMED, labels).signs is None


def gene_sets(about, **more):
    members = {c: [f for f, d in LABELS[1:] if d == c] + more.get(c, []) for c in COMMUNITIES}
    return text([[name, about, *features] for name, features in members.items()], "\t")


def test_gmt(read, tmp_path):
    path = tmp_path / "sets.gmt"
    write(path, gene_sets("made, by, hand", red=["KRAS"], blue=["KRAS"]))
    assert_clean(read(NAMED, path))
    assert read.noted("not in the data: 'KRAS'")
    assert_clean(read(NAMED, gene_sets("https://example.org/set")))
    write(path, gene_sets("", blue=["MYC"]))
    with pytest.raises(ValueError, match="put 'MYC' in 'red', 'blue'"):
        read(NAMED, path)
    assert "MYC" not in read(NAMED, path, ignore=["MYC"]).features
