"""The heat maps honour signs and covariates, and name the communities of a large table."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ubcov_accel as ub
from tests.planted import planted


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("estimator", [ub.fit, ub.fit_refined])
def test_opposing_features_are_reversed(estimator):
    X, labels = planted(40, [6, 4])
    signs, order = np.resize([1, 1, -1], 10), np.argsort(labels, kind="stable")
    fit = estimator(X * signs, ub.Partition.from_labels(labels, signs=signs))
    sample, fitted = (ax.images[0].get_array() for ax in ub.plot_heatmaps(fit, X * signs))
    np.testing.assert_allclose(sample, np.cov(X[:, order].T))
    reversed_ = fit.covariance.to_dense() * np.outer(signs, signs)
    np.testing.assert_allclose(fitted, reversed_[np.ix_(order, order)])


def test_the_sample_is_that_of_the_residuals():
    X, age = np.random.default_rng(0).normal(size=(30, 6)), np.arange(30.0)
    X += age[:, None]
    design = np.column_stack([np.ones(30), age])
    residuals = X - design @ np.linalg.lstsq(design, X)[0]
    sample = ub.plot_heatmaps(ub.fit(X, [0] * 6, covariates=age), X)[0].images[0].get_array()
    np.testing.assert_allclose(sample, residuals.T @ residuals / 28)


def test_forty_communities_are_named_without_overlap():
    labels = np.append(np.repeat([f"M{k:02}" for k in range(40)], 300), ["grey"] * 625)
    X = np.random.default_rng(0).normal(size=(8, 12_625))
    ax = ub.plot_heatmaps(ub.fit_shrunk(X, ub.Partition.from_labels(labels, "grey")), X)[0]
    ax.figure.canvas.draw()
    texts = ax.get_yticklabels()
    assert [x.get_text() for x in texts] == [*np.unique(labels)[:40], "625 singletons"]
    boxes = [x.get_window_extent() for x in texts]
    assert not any(box.count_overlaps(boxes[i + 1 :]) for i, box in enumerate(boxes))
