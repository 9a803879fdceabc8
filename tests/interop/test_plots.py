import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import ubcov_accel as ub
from tests import oracle

SIZES = [4, 1, 2, 6]
CODES = oracle.shuffled_codes(SIZES)
NAMES = np.array(["$a_$", "b", "c", "d"])[CODES]  # the first is not a valid formula
X = oracle.draw(*oracle.random_parameters(SIZES), CODES, 40)
S = np.cov(X.T)
A, B = oracle.block_averages(S, CODES)
SORTED = np.ix_(*[np.argsort(CODES, kind="stable")] * 2)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def images(axes):
    return [np.asarray(ax.images[0].get_array()) for ax in axes]


def test_heatmaps(backend):
    given = plt.subplots(1, 2)[1]
    assert ub.plot_heatmaps(ub.fit(backend(X), NAMES), backend(X), axes=given) is given
    given[0].figure.canvas.draw()
    np.testing.assert_allclose(images(given), [S[SORTED], oracle.dense(A, B, CODES)[SORTED]])


def test_heatmaps_of_other_inputs():
    sparse = scipy.sparse.csr_array(X)
    for fit, data in [(ub.fit_covariance(S, CODES, n=40), S), (ub.fit(sparse, CODES), sparse)]:
        np.testing.assert_allclose(images(ub.plot_heatmaps(fit, data))[0], S[SORTED])
    frame = pd.DataFrame(X).add_prefix("g")
    shown = images(ub.plot_heatmaps(ub.fit(frame, CODES), frame.iloc[:, ::-1]))[0]
    np.testing.assert_allclose(shown, S[SORTED])
    bordered = ub.fit_bordered(X, ub.Partition.from_labels(CODES, singleton=1), threshold=0.1)
    shown = images(ub.plot_heatmaps(bordered, X))[1]
    order = np.argsort(bordered.partition.codes, kind="stable")
    np.testing.assert_allclose(shown, bordered.covariance.to_dense()[order][:, order], atol=1e-12)


def test_heatmaps_of_a_million_features():
    data = np.random.default_rng(0).normal(size=(4, 1_000_000))
    axes = ub.plot_heatmaps(ub.fit(data, np.arange(1_000_000) // 20), data)
    assert [image.shape for image in images(axes)] == [(600, 600)] * 2
    assert images(axes)[0][-1, 0] == pytest.approx(np.cov(data[:, 0], data[:, -1])[0, 1])


def test_blocks_intervals_and_spread():
    fit = ub.fit(X, NAMES)
    axes = plt.subplots(1, 3)[1]
    assert ub.plot_blocks(fit, ax=axes[0]) is axes[0]
    assert ub.plot_intervals(fit, ax=axes[1]) is axes[1]
    assert ub.plot_spread(ub.diagnose(fit, X), ax=axes[2]) is axes[2]
    axes[0].figure.canvas.draw()
    np.testing.assert_allclose(images(axes[:1])[0], B)
    assert len(axes[0].texts) == (fit.summary().sign_table() != "0").sum()
    np.testing.assert_allclose(
        np.array(axes[1].collections[0].get_segments())[..., 0], fit.conf_int()
    )
    assert len(axes[2].patches) == 9


def test_risk():
    fit = ub.fit_thresholded(X, CODES)
    curve, chosen = ub.plot_risk(fit).lines
    assert chosen.get_xdata()[0] == curve.get_xdata()[np.argmin(curve.get_ydata())]
    with pytest.raises(ValueError, match="risk curve"):
        ub.plot_risk(ub.fit(X, CODES))
    with pytest.raises(TypeError, match="plain fit"):
        ub.plot_intervals(fit)


def test_traits():
    traits = {"$t_$": X @ (CODES == 3), "noise": np.random.default_rng(5).normal(size=40)}
    result = ub.associate(X, NAMES, traits)
    ax = ub.plot_traits(result, fdr=1e-9)
    ax.figure.canvas.draw()
    expected = [np.corrcoef(X @ (k == CODES), traits["noise"])[0, 1] for k in range(4)]
    np.testing.assert_allclose(ax.images[0].get_array()[:, 1], expected)
    assert [(x.get_position(), x.get_text()) for x in ax.texts] == [((0, 3), "1.00")]


def test_links():
    found = ub.links(X, NAMES, 0.9)
    ax = ub.plot_links(found, top=3)
    ax.figure.canvas.draw()
    assert ax.get_title() == f"Links at q ≤ 0.9: the 3 strongest of {found.total}"
    names, places = zip(*((x.get_text(), x.get_position()) for x in ax.texts), strict=True)
    for arc, link in zip(
        ax.collections[0].get_segments(), found.to_frame()[:3].values, strict=True
    ):
        nearest = [np.linalg.norm(places - end, axis=1).argmin() for end in arc[[0, -1]]]
        assert [names[i] for i in nearest] == list(link[:2])
    assert not ub.plot_links(ub.links(X, NAMES, 1e-99)).collections


def test_differences():
    data = X * np.where((np.arange(40) < 20)[:, None] & (CODES == 3), 4, 1)
    result = ub.compare(data, NAMES, np.repeat(["$x_$", "y"], 20), permutations=199)
    ax = ub.plot_differences(result, groups=("$x_$", "y"))
    ax.figure.canvas.draw()
    x, y = (np.column_stack(oracle.block_averages(np.cov(z.T), CODES)) for z in np.split(data, 2))
    np.testing.assert_allclose(ax.images[0].get_array(), x - y, atol=1e-10)
    assert (0, 3) in [x.get_position() for x in ax.texts]
    with pytest.raises(ValueError, match="two of"):
        ub.plot_differences(result, groups=("y", "z"))
