"""h5ad, Matrix Market and R files."""

import gzip
import io
import zipfile

import anndata
import numpy as np
import pandas as pd
import pytest
import rdata
import scipy.io
import scipy.sparse

from tests.table_files import (
    COMMUNITIES,
    FEATURES,
    SAMPLES,
    Reader,
    X,
    assert_clean,
    text,
    transposed,
    write,
)


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)


def annotated(values):
    obs = pd.DataFrame({"age": np.arange(12.0), "leiden": pd.Categorical(["0", "1"] * 6)}, SAMPLES)
    var = pd.DataFrame({"n_cells": range(7), "module": COMMUNITIES}, FEATURES)
    return anndata.AnnData(values, obs, var)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_h5ad_with_its_own_labels_and_samples(read, tmp_path, form):
    annotated(form(X)).write_h5ad(path := tmp_path / "cells.h5ad")
    for data in read(path, path), read(path, samples=path):
        assert_clean(data)
        assert scipy.sparse.issparse(data.values) == (form is not np.asarray)
        frame = data.sample_table.frame()
        assert frame["age"].to_dict() == dict(zip(SAMPLES, range(12), strict=True))
        assert frame["leiden"].cat.codes.tolist() == [0, 1] * 6


def test_the_layers_of_h5ad(read, tmp_path):
    cells = annotated(X)
    cells.raw = cells
    cells = cells[:, :5].copy()
    cells.layers["gaps"] = scipy.sparse.csr_matrix(np.where(X[4, 2] == X, np.nan, X)[:, :5])
    cells.write_h5ad(tmp_path / "cells.h5ad")
    assert_clean(read(tmp_path / "cells.h5ad:raw"))
    with pytest.raises(ValueError, match=r"row 5, column 3 \('NA'\) is missing"):
        read(tmp_path / "cells.h5ad:gaps", None)
    data = read(tmp_path / "cells.h5ad:gaps", None, ignore=["MYC"], where=["leiden=1"])
    np.testing.assert_array_equal(data.values.toarray(), X[1::2, :4])
    with pytest.raises(ValueError, match=r"no matrix 'log'.*'gaps'"):
        read(tmp_path / "cells.h5ad:log")


def matrix_market(values):
    scipy.io.mmwrite(buffer := io.BytesIO(), scipy.sparse.coo_array(values))
    return buffer.getvalue()


IDS = [f"ENSG{j}" for j in range(7)]
TEN_X = {
    "matrix.mtx": matrix_market(X.T),
    "features.tsv": text(transposed([IDS, FEATURES, ["Gene Expression"] * 7]), "\t").encode(),
    "barcodes.tsv": "\n".join(SAMPLES).encode(),
}


def test_10x_as_a_folder_an_archive_or_files_with_a_prefix(read, tmp_path):
    (tmp_path / "run").mkdir()
    with zipfile.ZipFile(tmp_path / "run.zip", "w") as archive:
        for name, content in TEN_X.items():
            write(tmp_path / "run" / f"{name}.gz", gzip.compress(content))
            write(tmp_path / f"GSM1_{name}".replace("features", "genes"), content)
            archive.writestr(f"run/{name}", content)
    for name in "run", "run.zip", "GSM1_matrix.mtx":
        assert_clean(data := read(tmp_path / name))
        assert scipy.sparse.issparse(data.values)
        assert data.samples == SAMPLES
    assert read(tmp_path / "run", None).features == IDS
    write(tmp_path / "GSM1_barcodes.tsv", "s1\ns2\n")
    with pytest.raises(ValueError, match=r"7 by 12, but .* 7 features and 2 barcodes"):
        read(tmp_path / "GSM1_matrix.mtx")


def test_a_lone_matrix_market_file(read):
    assert_clean(read(matrix_market(X)))
    assert_clean(read(matrix_market(X.T)))
    np.testing.assert_array_equal(read(matrix_market(X.T), None).values.toarray(), X)
    assert read.noted("taken to be in rows")
    with pytest.raises(ValueError, match="cut short"):
        read(matrix_market(X)[:-200])


def test_a_sparse_file_is_never_made_dense(read):
    # As a dense array, this would take 51 GB.
    values = scipy.sparse.coo_array(([1.0, 2.0], ([0, 5], [3, 7])), (80_000, 80_001))
    assert read(matrix_market(values), None).values[7, 5] == 2


def r_object(value, **attributes):
    """An object as "R Internals" serializes it, because rdata writes neither S4 nor attributes."""

    def ints(*numbers):
        return np.array(numbers, ">i4").tobytes()

    def string(word):
        return ints(0x8009, len(word.encode())) + word.encode()

    if value is None:
        kind, body = 25, b""
    elif isinstance(value[0], bytes):
        kind, body = 19, b"".join(value)
    elif isinstance(value[0], str):
        kind, body = 16, b"".join(map(string, value))
    else:
        kind, dtype = (14, ">f8") if isinstance(value[0], float) else (13, ">i4")
        body = np.array(value, dtype).tobytes()
    pairs = b"".join(ints(0x402, 1) + string(k) + r_object(v) for k, v in attributes.items())
    head = ints(kind | 0x200 * bool(pairs)) + (b"" if value is None else ints(len(value)))
    return head + body + (pairs and pairs + ints(254))


def rds(value, **attributes):
    return gzip.compress(b"X\n\0\0\0\2\0\4\2\2\0\2\3\0" + r_object(value, **attributes))


def test_r_matrices_and_named_vectors(read):
    names, sparse = [r_object(FEATURES), r_object(SAMPLES)], scipy.sparse.csc_array(X.T)
    slots = {"i": sparse.indices, "p": sparse.indptr, "x": sparse.data, "class": ["dgCMatrix"]}
    for content, is_sparse in (
        (rds(X.ravel(), dim=[7, 12], dimnames=names), False),
        (rds(None, Dim=[7, 12], Dimnames=names, **slots), True),
    ):
        assert_clean(data := read(content, rds(COMMUNITIES[::-1], names=FEATURES[::-1])))
        assert (data.samples, scipy.sparse.issparse(data.values)) == (SAMPLES, is_sparse)


def test_a_sparse_matrix_with_an_index_out_of_range(read):
    slots = {"i": [0, 10**9], "p": [0, 1, 2], "x": [1.0, 2.0], "class": ["dgCMatrix"]}
    with pytest.raises(ValueError, match="damaged"):
        read(rds(None, Dim=[3, 2], **slots), None)


def test_an_r_workspace(read, tmp_path):
    rows = pd.Index(SAMPLES, dtype=object)  # rdata cannot write an index of pandas 3's strings
    traits = pd.DataFrame({"batch": pd.Categorical(["1", "2", "3"] * 4)}, rows)
    workspace = {
        "datExpr": pd.DataFrame(X, rows, FEATURES),
        "net": {"colors": np.array(COMMUNITIES), "power": 6},
        "traits": traits[::-1],
    }
    rdata.write_rda(path := tmp_path / "all.RData", workspace)
    assert_clean(data := read(path, path, tmp_path / "all.RData:traits"))
    assert read.noted("'net/colors'")
    assert data.sample_table.frame()["batch"].cat.codes.tolist() == [0, 1, 2] * 4
