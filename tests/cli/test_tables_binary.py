"""Workbooks, Parquet, Feather, NumPy, MATLAB and zip files, and those that are not read."""

import datetime
import gzip
import pickle
import re
import struct
import tarfile
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xlwt

from tests.table_files import (
    CODES,
    COMMUNITIES,
    FEATURES,
    LABELS,
    NAMED,
    SAMPLES,
    X,
    assert_clean,
    changed,
    text,
    transposed,
    write,
)
from ubcov_accel._cli.tables.data import read_data
from ubcov_accel._cli.tables.flags import ReadingOptions


@pytest.fixture(autouse=True)
def _in_a_folder_with_labels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "labels.csv", LABELS)


def read(data, labels="labels.csv", **options):
    return read_data(data, labels, ReadingOptions(**options))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")
    return "book.xlsx"


def matlab_73(**variables):
    """As MATLAB lays it out: HDF5 behind a text header, with the axes reversed."""
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        for name, (value, kind) in variables.items():
            given = {"shape": value, "dtype": "f8"} if type(value) is tuple else {"data": value.T}
            item = file.create_dataset(name, compression="gzip", **given)
            item.attrs["MATLAB_class"] = np.bytes_(kind)
    with open("new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return "new.mat"


@pytest.mark.parametrize(
    "rows",
    [
        NAMED,
        transposed(NAMED),
        [["A title"], [], *([None, *row] for row in NAMED)],
        [list(map(str, row)) for row in NAMED],
    ],
    ids=["clean", "features in rows", "offset under a title", "numbers as text"],
)
def test_workbook(rows):
    assert_clean(read(workbook(data=rows)))


def test_one_workbook_holds_data_labels_and_notes():
    book = workbook(notes=[["Made in", 2024]], labels=LABELS, data=NAMED)
    assert_clean(read(book, book))


def test_several_sheets_of_data_need_a_name():
    book = workbook(raw=changed(NAMED, 1, 1, 99), clean=NAMED)
    with pytest.raises(ValueError, match=r"'raw', 'clean'.*book.xlsx:raw"):
        read(book)
    with pytest.raises(ValueError, match="no sheet 'Clean'"):
        read(book + ":Clean")
    assert_clean(read(book + ":clean"))


@pytest.mark.parametrize(
    ("i", "j", "cell", "message"),
    [
        (0, 5, datetime.datetime(2024, 3, 1), "'2024-03-01'.*column 6.*Excel"),
        (2, 5, datetime.datetime(2024, 5, 1), "'2024-05-01' in row 3, column 6"),
        (2, 5, "#DIV/0!", "'#DIV/0!' in row 3, column 6"),
        (2, 5, True, "'True' in row 3"),
        (2, 5, "1,234", "'1,234' in row 3.* stored as text"),
        (2, 7, None, "row 3, column 8 .* is missing"),
    ],
)
def test_faulty_cells_in_a_workbook(i, j, cell, message):
    with pytest.raises(ValueError, match=message):
        read(workbook(data=changed(NAMED, i, j, cell)))


@pytest.mark.parametrize("claim", [b"A1:C3", b"A1:XFD1048576"])
def test_the_size_that_a_sheet_claims_is_ignored(claim):
    with zipfile.ZipFile(workbook(data=NAMED)) as old, zipfile.ZipFile("new.xlsx", "w") as new:
        assert b"A1:H13" in old.read("xl/worksheets/sheet1.xml")
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"A1:H13", claim))
    assert_clean(read("new.xlsx"))


@pytest.mark.parametrize(
    "rows",
    [
        changed(NAMED, 2, 5, "=1+1"),
        changed(NAMED, 0, 5, "=A1"),
        [NAMED[0], *([*row[:-1], "=1+1"] for row in NAMED[1:])],
        transposed([*NAMED, ["extra", *["=1+1"] * 7]]),
    ],
    ids=["a cell", "a title", "a feature", "a sample"],
)
def test_a_formula_without_a_value_is_not_an_empty_cell(rows):
    for labels in "labels.csv", None:
        with pytest.raises(
            ValueError, match=r"in row \d, column \d+.* formula with no stored value"
        ):
            read(workbook(data=rows), labels, missing="pairwise")


def test_the_stored_values_of_formulas():
    def stored(value, recalculate):
        book = workbook(data=changed(NAMED, 2, 5, "=1+1"))
        with zipfile.ZipFile(book) as old, zipfile.ZipFile("new.xlsx", "w") as new:
            for name in old.namelist():
                content = re.sub(
                    rb"</f><v ?/>|</f><v></v>", b"</f><v>%a</v>" % value, old.read(name)
                )
                new.writestr(name, content.replace(b'OnLoad="1"', b'OnLoad="%d"' % recalculate))
        return read("new.xlsx").values[1, 4]

    assert (stored(2, True), stored(0, False)) == (2, 0)
    with pytest.raises(ValueError, match="no stored value"):
        stored(0, True)  # as XlsxWriter leaves it
    with pytest.raises(ValueError, match=r"row 3, column 2 is a formula"):
        read("new.xlsx", workbook(labels=changed(LABELS, 2, 1, "=B2")))


def test_an_old_workbook():
    def old(rows):
        book = xlwt.Workbook()
        sheet, date = book.add_sheet("data"), xlwt.easyxf(num_format_str="D-MMM")
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell, *[date] * isinstance(cell, datetime.date))
        book.save("book.xls")
        return "book.xls"

    assert_clean(read(old(NAMED)))
    with pytest.raises(ValueError, match="'2024-05-01' in row 3, column 6"):
        read(old(changed(NAMED, 2, 5, datetime.date(2024, 5, 1))))


def test_feather():
    pd.DataFrame(X, SAMPLES, FEATURES).to_feather("data.feather")
    assert_clean(data := read("data.feather"))
    assert data.samples == SAMPLES


def test_npz():
    np.savez_compressed("data.npz", X=X, groups=COMMUNITIES, n=12)
    assert read("data.npz", "data.npz").communities == COMMUNITIES
    assert_clean(read("data.npz"))
    np.savez("data.npz", X=X, Y=X.astype(object))
    with pytest.raises(ValueError, match="pickled"):
        read("data.npz:Y")
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.coo_array(X.T))
    assert_clean(data := read("sparse.npz"))
    assert scipy.sparse.issparse(data.values)


def test_archives(tmp_path):
    book = (tmp_path / workbook(data=NAMED)).read_bytes()
    with zipfile.ZipFile("data.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("../study/data.xlsx", book)
        archive.writestr("__MACOSX/study/._data.xlsx", "resource fork")
        archive.writestr("README.txt", "About the study")
    assert_clean(read("data.zip"))
    assert not (tmp_path.parent / "study").exists()
    with zipfile.ZipFile("data.zip", "a") as archive:
        archive.writestr("labels.csv", text(LABELS))
    with pytest.raises(ValueError, match=r"several files.*'labels.csv'"):
        read("data.zip")
    assert_clean(read("data.zip:../study/data.xlsx", "data.zip:labels.csv"))
    assert_clean(read(write(tmp_path / "data.xlsx.gz", gzip.compress(book))))


def test_a_format_that_is_not_read_is_named(tmp_path):
    with tarfile.open("tar", "w:gz") as archive:
        archive.add("labels.csv")
    with zipfile.ZipFile("OpenDocument", "w") as archive:
        archive.writestr("content.xml", "<document/>")
    with h5py.File("loom", "w") as file:
        file.create_group("row_attrs")
    write(tmp_path / "pickle", pickle.dumps(X))
    pd.DataFrame(X).add_prefix("g").to_stata("Stata")
    pd.DataFrame(X).to_json("JSON")
    pd.DataFrame(X).to_html("web page")
    for name in "tar", "OpenDocument", "loom", "pickle", "Stata", "JSON", "web page":
        with pytest.raises(ValueError, match=f"It is (an? )?{name}"):
            read(name)


@pytest.mark.parametrize("index", [None, SAMPLES, [7, 3, *range(10, 20)]])
def test_parquet(index):
    frame = pd.DataFrame(X, index, FEATURES)
    frame.to_parquet("data.parquet")
    frame.T.rename(columns=str).to_parquet("turned.parquet")
    pd.Series(COMMUNITIES, FEATURES, "category").to_frame("community").to_parquet("labels.parquet")
    assert_clean(read("data.parquet", "labels.parquet"))
    assert_clean(read("turned.parquet"))
    np.testing.assert_array_equal(read("data.parquet", None).values, X)


def test_any_pandas_index_names_the_rows(tmp_path):
    visits = pd.MultiIndex.from_product([range(6), [0.5, 2]], names=["mouse", "visit"])
    for index in visits, pd.Index(np.arange(12) / 4, name="time"), pd.RangeIndex(5, 17, name="day"):
        pd.DataFrame(X, index, FEATURES).to_parquet("data.parquet")
        np.testing.assert_array_equal(read("data.parquet", None).values, X)
    pd.DataFrame(X.T, pd.RangeIndex(101, 108), SAMPLES).to_parquet("data.parquet")
    rows = [[101 + j, COMMUNITIES[j]] for j in reversed(range(7))]
    data = read("data.parquet", write(tmp_path / "numbered.csv", [LABELS[0], *rows]))
    np.testing.assert_array_equal(data.values, X)
    assert data.communities == COMMUNITIES


@pytest.mark.parametrize(
    ("file", "option"),
    [
        ("data.npy", {"first_column": "names"}),
        ("data.npy", {"header_row": 1}),
        ("data.parquet", {"header_row": 0}),
        ("data.parquet", {"decimal": "comma"}),
        ("data.xlsx", {"decimal": "comma"}),
    ],
)
def test_an_option_that_the_format_cannot_heed_is_refused(file, option):
    np.save("data.npy", X)
    pd.DataFrame(X, columns=FEATURES).to_parquet("data.parquet")
    pd.DataFrame(X, columns=FEATURES).to_excel("data.xlsx", index=False)
    with pytest.raises(ValueError, match=f"--{next(iter(option)).replace('_', '-')}"):
        read(file, **option)


def test_parquet_with_nulls_and_text():
    frame = pd.DataFrame({"a": pd.array([1, None, 3], "Int64"), "b": ["1.5", "2", None]})
    frame.to_parquet("data.parquet")
    values = read("data.parquet", None, missing="pairwise").values
    np.testing.assert_array_equal(values, [[1, 1.5], [np.nan, 2], [3, np.nan]])
    frame.assign(b=["1.5", "low", "2"]).to_parquet("data.parquet")
    with pytest.raises(ValueError, match=r"'low' in row 2, column 2 \('b'\)"):
        read("data.parquet", None)


@pytest.mark.parametrize("array", [X, X.T, X.astype(">f8")], ids=["plain", "turned", "big-endian"])
def test_npy(array):
    np.save("data.npy", array)
    assert_clean(read("data.npy"))


def test_npy_labels_and_numbered_features(tmp_path):
    np.save("data.npy", X)
    np.save("labels.npy", CODES.astype(float))
    assert read("data.npy", "labels.npy").communities == CODES.tolist()
    for first in (0, 1):
        rows = [[j + first, CODES[j]] for j in (3, 1, 6, 0, 2, 5, 4)]
        labels = write(tmp_path / "numbered.csv", [LABELS[0], *rows])
        assert read("data.npy", labels).communities == CODES.tolist()


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (X[:7], "square.*--features-in"),
        (X.astype(object), "pickled"),
        (X + 1j, "complex128"),
        (X[0], r"shape \(7,\)"),
        (np.where(X[4, 2] == X, np.nan, X), "row 5, column 3 is missing"),
    ],
)
def test_unsuitable_npy(array, message):
    np.save("data.npy", array)
    with pytest.raises(ValueError, match=message):
        read("data.npy")


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_matlab(options):
    scipy.io.savemat("data.mat", {"n": 12, "X": X, "groups": CODES, "about": "text"}, **options)
    assert_clean(read("data.mat"))
    assert read("data.mat", "data.mat").communities == CODES.tolist()


def test_matlab_variables_by_name():
    cell = np.array(COMMUNITIES, dtype=object)
    scipy.io.savemat("data.mat", {"X": scipy.sparse.csc_array(X), "Y": X + 1, "names": cell})
    with pytest.raises(ValueError, match=r"several variables.*'X', 'Y'"):
        read("data.mat")
    assert_clean(read("data.mat:X"))
    assert scipy.sparse.issparse(read("data.mat:X").values)
    assert read("data.mat:X", "data.mat:names").communities == COMMUNITIES


def test_matlab_73():
    letters = np.full((3, 5), 97, np.uint16)
    path = matlab_73(X=(X, "double"), names=(letters, "char"), groups=(CODES[None], "int64"))
    np.testing.assert_array_equal(read(path, None).values, X)
    assert read(path, path).communities == CODES.tolist()
    with pytest.raises(ValueError, match="not a plain matrix"):
        read(path + ":names")


def test_a_huge_claim_is_refused_before_anything_is_read(tmp_path):
    with open("huge.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
        file.write(bytes(64))
    scipy.io.savemat("old.mat", {"X": X})
    content = (tmp_path / "old.mat").read_bytes()
    write(
        tmp_path / "old.mat",
        content.replace(*(struct.pack("<ii", *s) for s in (X.shape, header["shape"]))),
    )
    for path in "huge.npy", "old.mat", matlab_73(X=(header["shape"], "double")):
        with pytest.raises(ValueError, match="claims a shape of 1,000,000 by 1,000,000"):
            read(path, None)


def test_a_sparse_matrix_with_too_many_rows_to_name():
    scipy.io.savemat("data.mat", {"X": scipy.sparse.csc_array((10**9, 10**4))})
    with pytest.raises(MemoryError, match="1,000,000,000 by 10,000"):
        read("data.mat", None)


def test_files_cut_short(tmp_path):
    np.save("data.npy", X)
    scipy.io.savemat("data.mat", {"X": X})
    pd.DataFrame(X, columns=FEATURES).to_parquet("data.parquet")
    for name in (
        "data.npy",
        "data.mat",
        "data.parquet",
        workbook(a=NAMED),
        matlab_73(X=(X, "double")),
    ):
        content = (tmp_path / name).read_bytes()
        write(tmp_path / name, content[: len(content) * 2 // 3])
        with pytest.raises(ValueError, match=f"{name}: .*cut short"):
            read(name)
