"""All results behave alike, and a summary depends on its result alone."""

import pickle
import weakref

import jax
import numpy as np
import pandas as pd
import pytest

import ubcov_accel as ub
from tests import oracle

CODES = np.arange(60) // 20
X = oracle.draw(np.ones(3), np.eye(3) + 0.5, CODES, 100)
BORDERED = ub.Partition.from_sizes([20, 20], singletons=20)
FITS = {
    "plain": lambda X: ub.fit(X, CODES),
    "robust": lambda X: ub.fit(X, CODES, robust=True),
    "pairwise": lambda X: ub.fit(X, CODES, missing="pairwise"),
    "shrunk": lambda X: ub.fit_shrunk(X, CODES),
    "thresholded": lambda X: ub.fit_thresholded(X, CODES),
    "bordered": lambda X: ub.fit_bordered(X, BORDERED, threshold=0.2),
    "refined": lambda X: ub.fit_refined(X, CODES),
}
RESULTS = FITS | {
    "association": lambda X: ub.associate(X, CODES, X[:, 0]),
    "comparison": lambda X: ub.compare(X, CODES, np.arange(100) % 2, permutations=9),
    "links": lambda X: ub.links(X, CODES),
    "diagnostics": lambda X: ub.diagnose(ub.fit(X, CODES), X),
    "means": lambda X: ub.mean_tests(X, covariance=ub.fit(X, CODES).covariance),
    "curve": ub.detection_curve,
    "study": lambda X: ub.simulate(ub.fit(X, CODES).covariance, 20, 10),
}


@pytest.mark.filterwarnings("ignore:The communities give")
@pytest.mark.parametrize("name", RESULTS)
def test_every_result_has_a_table_a_frame_and_a_display(name):
    result = RESULTS[name](X)
    table, frame = result.summary(), result.to_frame()
    assert isinstance(table, ub.Table)
    assert len(frame) > 0
    pd.testing.assert_frame_equal(frame, pd.DataFrame(table.columns))
    assert result._repr_html_().startswith("<table><caption>")


def test_a_batch_has_no_table_and_shows_its_repr():
    batch = ub.fit(X.reshape(2, 50, 60), CODES)
    assert batch._repr_html_() is None
    with pytest.raises(ub.UBError, match="not a batch"):
        batch.to_frame()


@pytest.mark.parametrize("name", FITS)
def test_a_summary_depends_on_the_fit_alone(name, tmp_path):
    frame = pd.DataFrame(X.copy(), index=[f"s{i}" for i in range(100)])
    frame.iloc[7, 20:40] += 8 * (-1.0) ** np.arange(20)
    fit, text = FITS[name](frame), str(FITS[name](frame * 1.0).summary())
    assert ("'s7'" in text) == (name in ("robust", "pairwise"))
    assert ("diagnose(fit, data)" in text) == (name == "plain")
    ub.save(tmp_path / "fit", fit)
    held = weakref.ref(frame)
    del frame
    assert held() is None
    for same in fit, fit.to(np), ub.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        assert str(same.summary()) == text


def test_the_names_of_rows_stop_neither_a_save_nor_a_stack(tmp_path):
    days = pd.date_range("2020-01-01", periods=100)
    fits = [FITS["robust"](pd.DataFrame(X, index)) for index in (days, days[::-1])]
    ub.save(tmp_path / "fit", fits[0])
    assert ub.load(tmp_path / "fit")._samples[1].startswith("2020-01-02")
    assert jax.tree.map(lambda *x: np.stack(x), *fits).theta.shape == (2, 9)


def test_an_indefinite_fit_says_so_among_its_cautions():
    rows = np.random.default_rng(0).normal(size=(8, 60))
    for level, indefinite in (0.1, True), (0.9, False):
        fit = ub.fit_thresholded(rows, np.arange(60) // 2, threshold=level)
        assert (np.linalg.eigvalsh(fit.covariance.to_dense())[0] < 0) == indefinite
        assert ("indefinite" in fit.summary().cautions) == indefinite


def test_the_picture_of_a_refined_fit_is_of_its_factors():
    fit = FITS["refined"](X)
    np.testing.assert_array_equal(
        ub.plot_blocks(fit).images[0].get_array(), fit.factor_correlations()
    )


def test_a_report_centres_the_scores_of_an_uncentred_fit(tmp_path):
    Y = X[:, :6] + np.arange(6) * 2
    ub.report(tmp_path / "page", ub.fit(Y, [0] * 6, center=False, standardize=True), Y)
    score = (Y / Y.std(axis=0)).mean(axis=1)
    assert f"{np.corrcoef(Y[:, 3], score)[0, 1]:.4f}" in (tmp_path / "page").read_text()
