"""Slips that researchers make get a message that names them, never a wrong number."""

import collections

import dask.dataframe
import numpy as np
import pandas as pd
import pyarrow
import pytest
import scipy.sparse

import ubcov_accel as ub
from tests import oracle

LABELS = list("aaaaabbbbccc")
CODES = np.repeat([0, 1, 2], [5, 4, 3])
A, B = oracle.random_parameters([5, 4, 3])
M, X = ub.UBMatrix(A, B, LABELS), oracle.draw(A, B, CODES, 40)
FIT, S, R = ub.fit(X, LABELS), np.cov(X.T), np.corrcoef(X.T)
FRAME = pd.DataFrame(X).add_prefix("g")
SWAPPED = ["g1", "g0", *FRAME.columns[2:]]  # within one community


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: ub.diagnose(FIT, 1.3 * X), "not those that were fitted"),
        (lambda: ub.diagnose(ub.fit_correlation(R, LABELS, 40), S), "not those that were fitted"),
        (lambda: ub.fit_correlation(np.where(np.eye(12), 1, 100 * R), LABELS, 40), "percentages"),
        (lambda: ub.simulate(M, 30, 5, generator=lambda n, seed: M.sample(n)), "same data twice"),
        (lambda: ub.Partition.from_labels(LABELS, singleton=["b", "c"]), "one label"),
        (lambda: ub.Partition.from_labels(CODES, singleton=True), "one label"),
        (lambda: ub.fit(X, LABELS, standardize="False"), "True or False"),
        (lambda: ub.fit_shrunk(X, LABELS, center=X.mean(axis=0)), "subtract it"),
        (lambda: ub.fit(M.partition, X), "it is a Partition"),
        (lambda: ub.fit(X, 3), "order of the arguments"),
        (lambda: ub.fit(X, [5, 4, 3]), "from_sizes"),
        (lambda: ub.fit(FRAME, {"a": ["g0", "g1"], "b": ["g2"]}), "lists of members"),
        (lambda: FIT.log_likelihood(FIT), "its .covariance"),
        (lambda: FIT.conf_int("95%"), "between 0 and 1"),
        (lambda: M.whiten(X[:, 1:]), "X must have shape"),
        (lambda: M.whiten(X, X[0] * np.nan), "mean has NaN"),
        (lambda: FRAME @ M, "frame on the right"),
        (lambda: ub.mean_tests(X, X * np.nan, covariance=M), "^Y has NaN"),
        (lambda: ub.Partition.from_sizes([5], singletons=True), "must be an integer"),
        (lambda: ub.fit(FRAME, pd.DataFrame({"community": LABELS})), "set_index"),
        (lambda: ub.fit(X, LABELS[1:]), "labels for 11 features"),
        (lambda: ub.fit([[1, 2], [3]], [0, 0]), "lists of one length"),
        (lambda: ub.fit(X, LABELS, missing=X[0]), "missing must be one of"),
        (lambda: ub.Partition.from_sizes([[1, 2], [3]]), "sizes must be a flat list"),
        (lambda: ub.Partition.from_labels([1, "a", (1, 2)]), "numbers or text"),
        (lambda: FIT.partition.rename(3), "names must be a list"),
        (lambda: FIT.summary(links=3), "links must be pairs"),
        (lambda: FIT.summary(1j), "level must be a fraction"),
        (lambda: ub.save(FIT, FIT), "path must be a path"),
        (lambda: ub.fit(X, ...), "must be a Partition"),
        (lambda: ub.fit(X, None), "must be a Partition"),
        (lambda: ub.compare(X, LABELS, None), "groups is None"),
        (lambda: ub.associate(X, LABELS, None), "traits is None"),
        (lambda: ub.fit([FRAME.iloc[0], FRAME.iloc[1]], LABELS), "names would be lost"),
        (lambda: ub.fit([pd.DataFrame(X), FRAME], LABELS), "do not share the columns"),
        (lambda: ub.UBMatrix(pd.Series(A, list("abC")), B, LABELS), "a is labelled"),
        (lambda: ub.diagnose(FIT, [X[:20], X[20:]]), "Join the chunks"),
        (lambda: ub.fit(pyarrow.table(FRAME), LABELS), "to_pandas"),
        (lambda: ub.fit([dask.dataframe.from_pandas(FRAME)], LABELS), "keeps its names"),
        (lambda: ub.plot_spread(FIT), "result of diagnose"),
        (lambda: ub.plot_heatmaps(X, FIT), "result of an estimator"),
        (lambda: ub.plot_blocks(FIT, ax=[1, 2]), "1 matplotlib Axes"),
    ],
)
def test_refusals(action, message):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        action()
    assert isinstance(caught.value, ub.UBError)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: ub.fit(S, LABELS), "fit_covariance"),
        (lambda: ub.detect(R), "detect_from_matrix"),
        (lambda: ub.Partition.from_labels(["grey", "red"], singleton="gray"), "'grey', 'red'"),
    ],
)
def test_warnings(action, message):
    with pytest.warns(UserWarning, match=message):
        action()


def test_labelled_parameters_are_matched_by_name():
    a, b = pd.Series(A, list("abc")), pd.DataFrame(B, list("abc"), list("abc"))
    m = ub.UBMatrix(a[::-1], b.loc[list("cab"), list("bca")], LABELS)
    np.testing.assert_allclose(m.to_dense(), oracle.dense(A, B, CODES))
    m = ub.UBMatrix(a.to_frame().T[list("bca")], b.iloc[::-1, ::-1].reset_index(drop=True), LABELS)
    np.testing.assert_allclose(m.to_dense()[0], oracle.dense(A, B, CODES))
    m = ub.UBMatrix(A, pd.DataFrame(B[::-1, ::-1], [2, 1, 0], ["2", "1", "0"]), CODES)
    np.testing.assert_allclose(m.to_dense(), oracle.dense(A, B, CODES))


def test_later_rows_are_held_to_any_names_that_came_before():
    numbered, theta = pd.DataFrame(X), oracle.theta(*oracle.block_averages(S, CODES))
    first = ub.reduce(X[:10], LABELS)
    for stats in (
        ub.reduce(numbered[:20], LABELS).update(numbered.iloc[20:, ::-1]),
        first.update(FRAME[10:20]).update(FRAME[20:][SWAPPED]),
        first.merge(ub.reduce(FRAME[10:20], LABELS)).update(FRAME[20:][SWAPPED]),
    ):
        np.testing.assert_allclose(ub.fit_statistics(stats).theta, theta)


def test_a_rolling_buffer_of_rows_is_one_chunk():
    stats = ub.reduce(X[:9], LABELS).update(collections.deque(X[9:]))
    np.testing.assert_allclose(
        ub.fit_statistics(stats).covariance.b, oracle.block_averages(S, CODES)[1]
    )


def test_a_matrix_is_matched_by_the_names_of_either_side():
    labels, theta = pd.Series(LABELS, FRAME.columns), oracle.theta(*oracle.block_averages(S, CODES))
    fit = ub.fit_covariance(pd.DataFrame(S, FRAME.columns), labels[::-1], 40)
    np.testing.assert_allclose(fit.theta, theta)
    assert fit.contrast(pd.Series(np.eye(9)[0])[::-1]).estimate == pytest.approx(theta[0])
    blocks = pd.DataFrame(0.5 * np.eye(12) + 0.5 * (CODES[:, None] == CODES), *[FRAME.columns] * 2)
    np.testing.assert_array_equal(ub.detect_from_matrix(blocks[::-1], 200).codes, CODES)


@pytest.mark.filterwarnings("ignore:The communities give")
def test_two_frames_are_matched_with_each_other():
    for other in FRAME.iloc[:, ::-1], [FRAME[SWAPPED][:9], FRAME[SWAPPED][9:]]:
        np.testing.assert_allclose(ub.mean_tests(FRAME, other, covariance=M).z, 0, atol=1e-12)


def test_chunks_in_another_order_are_matched_with_a_fit():
    fit, chunks = ub.fit(FRAME, LABELS), [FRAME.iloc[:9, ::-1], FRAME.iloc[9:, ::-1]]
    shown = ub.plot_heatmaps(fit, chunks)[0].images[0].get_array()
    np.testing.assert_allclose(shown, S)
    assert fit.error_factor(chunks) is None


def test_sparse_data_whose_fit_cannot_be_held_are_refused_unread():
    data = scipy.sparse.csr_array((1_000_000, 2_000_000))
    with pytest.raises(MemoryError, match="1,000,000 rows with 1,000,000 communities"):
        ub.fit(data, ub.Partition.from_sizes(np.full(1_000_000, 2)))


def test_the_blocks_of_a_bordered_fit_can_be_drawn():
    fit = ub.fit_bordered(X, ub.Partition.from_labels(LABELS, singleton="c"), threshold=0.1)
    shown = ub.plot_blocks(fit).images[0].get_array()
    np.testing.assert_allclose(shown, oracle.block_averages(S, CODES)[1][:2, :2])


def test_a_generators_frame_is_matched_by_name():
    m = ub.UBMatrix(A, B, pd.Series(LABELS, FRAME.columns))
    frames = iter([FRAME.iloc[:20, ::-1], FRAME.iloc[20:, ::-1]])
    study = ub.simulate(m, 20, 2, generator=lambda n, seed: next(frames), keep_replicates=True)
    expected = [oracle.theta(*oracle.block_averages(np.cov(Y.T), CODES)) for Y in (X[:20], X[20:])]
    np.testing.assert_allclose(study.replicates.theta, expected)
