"""Every function that takes X takes each container, and matches its features by name."""

import anndata
import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray as xr

import ubcov_accel as ub
from tests import oracle
from tests.operations import logpdf

SIZES = [4, 3, 5]
CODES = oracle.shuffled_codes(SIZES)
GENES, CELLS = [f"g{j}" for j in range(12)], [f"c{i}" for i in range(40)]
X = oracle.draw(np.full(3, 0.3), np.eye(3) + 0.2, CODES, 40) + 1
FRAME = pd.DataFrame(X, CELLS, GENES)
LABELS = pd.Series(CODES, GENES).sort_values()  # in another order than the columns
AGE = pd.Series(np.random.default_rng(1).normal(size=40), CELLS, name="age")
SEX = pd.Series(["f", "m"] * 20, CELLS, name="sex")


def dense(S):
    return oracle.dense(*oracle.block_averages(S, CODES), CODES)


D = dense(np.cov(X.T))


def annotated(frame, form=np.asarray):
    obs = pd.concat([AGE, SEX], axis=1).loc[frame.index]
    var = LABELS[frame.columns].to_frame("module")
    return anndata.AnnData(form(frame.to_numpy()), obs=obs, var=var)


def backed(form):
    def make(frame, folder):
        annotated(frame, form).write_h5ad(path := folder / f"{len(list(folder.iterdir()))}.h5ad")
        return anndata.read_h5ad(path, backed="r")

    return make


def layered(frame, _):
    data = annotated(0 * frame)
    data.layers["log"] = scipy.sparse.csr_matrix(frame.to_numpy())
    return ub.stream(data, layer="log")


def labelled(frame, form=np.asarray):
    coords = {"cell": frame.index, "gene": frame.columns}
    # As NumPy arrays, because xarray cannot index a coordinate that holds pandas 3's strings.
    for name, axis, values in (
        ("age", "cell", AGE),
        ("sex", "cell", SEX),
        ("module", "gene", LABELS),
    ):
        coords[name] = axis, values[coords[axis]].to_numpy()
    return xr.DataArray(form(frame.to_numpy()), coords, ("cell", "gene"))


ANNOTATED = {
    "anndata": lambda frame, _: annotated(frame),
    "anndata-view": lambda frame, _: annotated(frame[::-1])[::-1],
    "anndata-sparse": lambda frame, _: annotated(frame, scipy.sparse.csc_matrix),
    "anndata-backed": backed(np.asarray),
    "anndata-backed-sparse": backed(scipy.sparse.csr_matrix),
    "anndata-layer": layered,
    "xarray": lambda frame, _: labelled(frame),
    "xarray-dask": lambda frame, _: labelled(frame, lambda x: dask.array.from_array(x, (25, 12))),
}
CONTAINERS = ANNOTATED | {
    "polars": lambda frame, _: pl.from_pandas(frame),
    "polars-lazy": lambda frame, _: pl.from_pandas(frame).lazy(),
}


@pytest.fixture(params=CONTAINERS)
def make(request, tmp_path):
    return lambda frame=FRAME: CONTAINERS[request.param](frame, tmp_path)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-10)


def test_fits(make):
    data = make()
    for fit in (
        ub.fit(data, LABELS),
        ub.fit(data, LABELS, missing="pairwise"),
        ub.fit(ub.stream(data, rows=16), LABELS),
        ub.fit([make(FRAME[:15]), make(FRAME.iloc[15:, ::-1])], LABELS),
        ub.fit_statistics(ub.reduce(make(FRAME[:15]), LABELS).update(make(FRAME.iloc[15:, ::-1]))),
        ub.fit_shrunk(data, LABELS, shrinkage=0),
        ub.fit_thresholded(data, LABELS, threshold=0),
        ub.UBCovariance(LABELS).fit(data).fit_,
    ):
        assert fit.partition.features == tuple(GENES)
        close(fit.covariance.to_dense(), D)


@pytest.mark.filterwarnings("ignore:The communities give 3")
def test_later_tables_are_matched_by_name(make):
    fit, data = ub.fit(FRAME, LABELS), make(FRAME.iloc[:, ::-1])
    m, Y, model = fit.covariance, X - X.mean(axis=0), ub.UBCovariance(LABELS).fit(make())
    close(m.logpdf(data, fit.mean), logpdf(D, X, X.mean(axis=0)))
    close((m.whiten(data, fit.mean) ** 2).sum(axis=1), (Y @ np.linalg.inv(D) * Y).sum(axis=1))
    close(model.score(data), logpdf(D, X, X.mean(axis=0)).mean())
    close(model.transform(data), Y @ np.eye(3)[CODES] / np.sqrt(SIZES))
    close(ub.diagnose(fit, data).sd, ub.diagnose(fit, X).sd)
    close(*(ub.mean_tests(x, covariance=m).z for x in (data, X)))


def test_questions_about_rows(make):
    data, Y = make(), X - X.mean(axis=0)
    means = Y @ np.eye(3)[CODES] / SIZES
    close(ub.scores(data, LABELS), means)
    close(ub.membership(data, LABELS), np.corrcoef(X.T, means.T)[range(12), 12 + CODES])


def test_the_refined_fit(make):
    fit = ub.fit_refined(make(), LABELS)
    close(dense := fit.covariance.to_dense(), ub.fit_refined(X, CODES).covariance.to_dense())
    densities = fit.covariance.logpdf(make(FRAME.iloc[:, ::-1]), fit.mean)
    close(densities, logpdf(dense, X, X.mean(axis=0)))


def test_detection(make):
    first, second = ub.split_rows(make(), 0.75)
    part = ub.detect(first, 3)
    assert part.features == tuple(GENES)
    assert len(set(zip(part.codes, CODES, strict=True))) == 3
    close(ub.fit(second, LABELS).mean, ub.split_rows(X, 0.75)[1].mean(axis=0))


@pytest.mark.parametrize("kind", ANNOTATED)
def test_labels_and_covariates_by_name(kind, tmp_path):
    data, C = ANNOTATED[kind](FRAME, tmp_path), np.c_[np.ones(40), AGE, SEX == "m"]
    for covariates, design in (["age", "sex"], C), ("age", C[:, :2]), (AGE[::-1], C[:, :2]):
        R = X - design @ np.linalg.lstsq(design, X)[0]
        fit = ub.fit(data, "module", covariates=covariates)
        close(fit.covariance.to_dense(), dense(R.T @ R / (40 - design.shape[1])))
    for test, name, values in (ub.compare, "sex", SEX), (ub.associate, "age", AGE):
        by_name, plain = test(data, "module", name), test(X, CODES, values.to_numpy())
        frames = (x.summary().to_frame().select_dtypes(float) for x in (by_name, plain))
        close(*frames)
    with pytest.raises(ValueError, match=r"partition names 'colour'.*It has: 'module'"):
        ub.fit(data, "colour")
    with pytest.raises(ValueError, match=r"covariates names 'bmi'.*'age', 'sex'"):
        ub.fit(data, "module", covariates=["age", "bmi"])


def test_a_stream_of_frames_names_its_rows():
    R = X - (C := np.c_[np.ones(40), AGE]) @ np.linalg.lstsq(C, X)[0]
    fit = ub.fit(lambda: iter([FRAME[:9], FRAME[9:]]), LABELS, covariates=AGE[::-1])
    close(fit.covariance.to_dense(), dense(R.T @ R / 38))


def test_xarray_labels_matrices_and_vectors():
    close(ub.fit(FRAME, LABELS.to_xarray()).covariance.to_dense(), D)
    m = ub.fit_covariance(xr.DataArray(FRAME.cov()[::-1]), LABELS, 40).covariance
    close(m.to_dense(), D)
    close(m @ labelled(FRAME).T[::-1], D @ X.T)
    close(m.solve(labelled(FRAME)[0, ::-1]), np.linalg.solve(D, X[0]))


def test_named_labels_beside_unnamed_data_warn(recwarn):
    ub.fit(X, pd.Series(CODES))
    ub.fit(X, ub.Partition.from_labels(LABELS))
    assert not recwarn
    for call in (
        lambda: ub.fit(X, LABELS),
        lambda: ub.fit(pd.DataFrame(X), LABELS.to_xarray()),
        lambda: ub.fit_covariance(np.cov(X.T), LABELS, 40),
        lambda: ub.UBCovariance(LABELS).fit(scipy.sparse.csr_array(X)),
    ):
        with pytest.warns(UserWarning, match="paired by position") as caught:
            call()
        assert caught[0].filename == __file__


def test_masks_and_dates_are_never_numbers():
    masked, m = np.ma.masked_equal(X, X[3, 4]), ub.fit(X, CODES).covariance
    dated = pl.from_pandas(FRAME)
    for call in (
        lambda data: ub.fit(data, CODES),
        lambda data: ub.detect(data),
        lambda data: m.logpdf(data),
        lambda data: ub.reduce(X, CODES).update(data),
        lambda data: ub.UBCovariance(CODES).fit(data),
        lambda data: ub.UBCovariance(CODES).fit(X).transform(data),
    ):
        for data in masked, list(masked), tuple(masked):
            with pytest.raises(ValueError, match="masked entries"):
                call(data)
        for dtype in pl.Date, pl.Datetime, pl.Duration, pl.Time, pl.String:
            with pytest.raises(TypeError, match=r"Column 'g5'.*drop\('g5'\)"):
                call(dated.with_columns(g5=pl.int_range(40).cast(dtype)))


def test_polars_nulls_decimals_and_flags():
    frame = pl.DataFrame({"u": [1, None, 3, 4], "v": [True, False, None, True], "w": [1, 2, 2, 7]})
    fit = ub.fit(frame.cast({"w": pl.Decimal(9, 2)}), [0, 0, 0], missing="pairwise")
    close(fit.mean, [8 / 3, 2 / 3, 3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ub.fit(FRAME.T, LABELS), "are the rows of X"),
        (lambda: ub.fit(labelled(FRAME).T, dict(LABELS)), "are the rows of X"),
        (lambda: ub.fit(annotated(FRAME).T, ub.Partition.from_labels(LABELS)), "are the rows of X"),
        (lambda: ub.fit(FRAME, "module"), "only AnnData's var"),
        (lambda: ub.fit(labelled(FRAME).to_dataset(name="x"), LABELS), "holds many arrays"),
        (lambda: ub.fit(list(labelled(FRAME)), LABELS), "names would be lost"),
        (lambda: ub.fit(anndata.AnnData(layers={"log": X}), CODES), r"'log'.*layer="),
        (lambda: ub.stream(annotated(FRAME), layer="log"), "no layer 'log'"),
        (lambda: ub.stream(FRAME, layer="log"), "for an AnnData"),
        (lambda: ub.Partition.from_labels([1, np.nan], singleton=np.nan), "even of singletons"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_gap_in_sparse_rows_is_named_by_its_place_in_the_whole():
    holed = scipy.sparse.csr_array(np.where(np.isin(X, X[33, 4]), np.nan, X))
    with pytest.raises(ValueError, match="NaN in feature 4, row 33"):
        ub.fit(X, CODES).covariance.logpdf(ub.stream(holed, rows=8))


@pytest.mark.filterwarnings("ignore:This tensor requires a gradient")
def test_tensors_give_numpy_results():
    torch = pytest.importorskip("torch")
    tensor = torch.tensor(X, requires_grad=True)
    with pytest.warns(UserWarning, match="requires a gradient"):
        assert ub.fit(X, CODES, covariates=tensor[:, 0] ** 2).n_covariates == 1
    for fit in ub.fit(tensor, torch.tensor(CODES)), ub.UBCovariance(CODES).fit(tensor).fit_:
        assert type(fit.covariance.a) is np.ndarray
        close(fit.covariance.to_dense(), D)
    close(fit.covariance.logpdf(tensor, fit.mean), logpdf(D, X, X.mean(axis=0)))
    close(ub.fit_statistics(ub.reduce(tensor[:9], CODES).update(tensor[9:])).mean, X.mean(axis=0))
    close(ub.fit(tensor.split(16), CODES).mean, X.mean(axis=0))
    assert ub.detect(ub.split_rows(tensor)[0], 3).n_communities == 3
    short = tensor.detach().bfloat16()
    np.testing.assert_allclose(ub.fit(short, CODES).mean, short.double().mean(0), rtol=1e-6)
    with pytest.raises(TypeError, match="sparse tensor"):
        ub.fit(tensor.detach().to_sparse(), CODES)
