"""Weighted fits, against NumPy's weighted covariance and the rows' dense influences."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import ubcov_accel as ub
from tests import oracle

SIZES = [4, 1, 3, 2]
CODES, SIGNS = oracle.shuffled_codes(SIZES), np.resize([1, -1, 1], 10)
PART = ub.Partition.from_labels(CODES, signs=SIGNS)
X = oracle.draw(*oracle.random_parameters(SIZES), CODES, 40) + 3
W = np.random.default_rng(1).lognormal(size=40) * (np.arange(40) % 7 != 3)


def averages(S, standardize=False):
    S = S * np.outer(SIGNS, SIGNS)
    S = S / np.sqrt(np.outer(S.diagonal(), S.diagonal())) if standardize else S
    return oracle.theta(*oracle.block_averages(S, CODES))


def definition(X, w, center=True, standardize=False):
    return averages(np.cov(X.T, aweights=w) if center else X.T * w @ X / w.sum(), standardize)


@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("standardize", [False, True])
def test_the_definition(quick_backend, n, center, standardize):
    options = {"center": center, "standardize": standardize}
    fit = ub.fit(quick_backend(X[:n]), PART, weights=quick_backend(W[:n]), **options)
    quick_backend.assert_close(fit.theta, definition(X[:n], W[:n], **options))
    quick_backend.assert_close(fit.mean, np.average(X[:n], 0, W[:n]) * center)
    shrunk = ub.fit_shrunk(quick_backend(X[:n]), PART, shrinkage=0.25, weights=W[:n], **options)
    b = quick_backend.host(fit.covariance.b)
    quick_backend.assert_close(shrunk.covariance.b, b * (0.75 + 0.25 * np.eye(4)))


def test_other_kinds_of_input(tmp_path):
    names, expected = [f"s{i}" for i in range(40)], definition(X, W)
    for data, weights in [
        (pd.DataFrame(X, names), pd.Series(W, names)[::-1]),
        (scipy.sparse.csr_array(X), W.tolist()),
        (ub.stream(X, rows=7), 1e300 * W),
        (lambda: iter(np.split(X, 4)), 1e-300 * W),
    ]:
        np.testing.assert_allclose(ub.fit(data, PART, weights=weights).theta, expected)
    batch = ub.fit(np.stack([X, X]), PART, weights=np.stack([W, W[::-1]]))
    np.testing.assert_allclose(batch.theta, [expected, definition(X, W[::-1])])
    single = ub.fit(X.astype(np.float32), PART, weights=W)
    assert single.theta.dtype == single.conf_int(corrected=True).dtype == np.float32
    np.testing.assert_allclose(
        batch.conf_int(corrected=True)[0], single.conf_int(corrected=True), 0, 1e-4
    )
    for fit in single, ub.fit_shrunk(X, PART, weights=W):
        ub.save(tmp_path / "fit.npz", fit, overwrite=True)
        assert str(ub.load(tmp_path / "fit.npz").summary()) == str(fit.summary())


@pytest.mark.parametrize("clusters", [None, np.arange(40) // 4])
def test_errors_are_sums_of_squared_influences(clusters):
    shares, rows = W / W.sum(), X - np.average(X, 0, W)
    products = np.array([averages(np.outer(row, row)) for row in rows])
    influences = shares[:, None] * (products - shares @ products) / (1 - shares @ shares)
    if clusters is not None:
        influences = influences.reshape(10, 4, -1).sum(axis=1) * (10 / 9) ** 0.5
    fit, vcov = ub.fit(X, PART, weights=W, clusters=clusters), influences.T @ influences
    np.testing.assert_allclose(fit.vcov(), vcov, atol=1e-12)
    np.testing.assert_allclose(oracle.theta(*fit.stderr()), vcov.diagonal() ** 0.5)
    np.testing.assert_allclose(fit.contrast(np.ones(14)).stderr, vcov.sum() ** 0.5)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("standardize", [False, True])
def test_weights_of_zero_and_one_choose_rows(center, standardize):
    options = {"center": center, "standardize": standardize}
    weighted, chosen = ub.fit(X, PART, weights=W > 0, **options), X[W > 0]
    expected = ub.fit(chosen, PART, robust=True, **options)
    for corrected in False, True:
        for links in None, [(0, 2)]:
            tables = (x.summary(corrected=corrected, links=links) for x in (weighted, expected))
            ours, theirs = (x.to_frame().select_dtypes(float) for x in tables)
            np.testing.assert_allclose(ours, theirs, atol=1e-10)
    assert "about 34 equal rows" in str(weighted.summary())
    shares = (
        ub.fit_shrunk(X, PART, weights=W > 0, **options),
        ub.fit_shrunk(chosen, PART, **options),
    )
    np.testing.assert_allclose(*(x.shrinkage for x in shares))


def test_the_shrinkage_is_schafer_and_strimmers():
    shares, means = W / W.sum(), (X * SIGNS) @ np.eye(4)[CODES]
    z = means - shares @ means
    z /= np.sqrt(shares @ z**2)
    products = (z[:, :, None] * z[:, None, :])[:, ~np.eye(4, dtype=bool)]
    r, lost = shares @ products, shares @ shares
    expected = lost / (1 - lost) * (shares @ (products - r) ** 2).sum() / (r @ r)
    assert 0 < expected < 1
    np.testing.assert_allclose(ub.fit_shrunk(X, PART, weights=W).shrinkage, expected)


@pytest.mark.parametrize("standardize", [False, True])
def test_traced_and_vmapped_weights(standardize):
    def theta(w):
        return ub.fit(jnp.asarray(X), PART, weights=w, standardize=standardize).theta

    stack = np.stack([W, W[::-1], -W, 0 * W])
    values, slopes = jax.jit(jax.vmap(lambda w: jax.jvp(theta, (w,), (jnp.ones(40),))))(stack)
    expected = [definition(X, w, True, standardize) for w in (W, W[::-1], W + 1e-7)]
    np.testing.assert_allclose(values[:2], expected[:2], atol=1e-12)
    np.testing.assert_allclose(slopes[0], (expected[2] - expected[0]) / 1e-7, atol=1e-5)
    assert np.isnan(values[2:, np.array([0, 5])]).all()


def test_the_data_are_not_copied():
    big, codes = np.ones((400, 20_000), np.float32), np.arange(20_000) % 5
    weights = np.random.default_rng(0).random((3, 400))
    ub.fit(big, codes, weights=weights[0])
    tracemalloc.start()
    ub.fit(big, codes, weights=weights[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < big.nbytes / 2
    fits = jax.vmap(lambda X, w: ub.fit(X, codes, weights=w).theta, (None, 0))
    program = jax.jit(fits).lower(
        jax.ShapeDtypeStruct((4000, 20_000), big.dtype), np.ones((3, 4000))
    )
    assert program.compile().memory_analysis().temp_size_in_bytes < 10 * big.nbytes / 4


def test_a_heavy_weight_is_no_outlying_sample():
    weights = np.where(np.arange(40) == 5, 30, 1.0)
    assert not len(ub.fit(X, PART, weights=weights).dominant_samples().columns["sample"])
    wild = np.where(np.arange(40)[:, None] == 7, 30 * X, X)
    assert set(ub.fit(wild, PART, weights=W).dominant_samples().columns["sample"]) == {7}


def with_entry(value):
    return np.where(np.arange(40) == 2, value, W)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (with_entry(-1), "negative, missing or infinite for the sample 2"),
        (with_entry(np.nan), "missing"),
        (with_entry(np.inf), "infinite"),
        ([None, *W[1:]], "sample 0"),
        (0 * W, "is 0, or negligible, for all rows"),
        (np.arange(40) < 2, "all but 2"),
        (np.where(np.arange(40), 1e-30, 1), "negligible"),
        (np.ma.array(W, mask=np.arange(40) == 4), "sample 4"),
        (W[1:], "39 rows"),
        (np.stack([W, W]), "vmap"),
        (["x"] * 40, "text"),
        (jnp.ones(40), "one library"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ub.UBError, match=message):
        ub.fit(X, PART, weights=weights)


@pytest.mark.parametrize(
    "action",
    [
        lambda fit: ub.fit(X, PART, weights=W, covariates=X[:, 0]),
        lambda fit: ub.fit(X, PART, weights=W, missing="pairwise"),
        lambda fit: ub.fit(iter([X]), PART, weights=W),
        lambda fit: ub.fit(lambda: iter(np.split(X, 4)), PART, weights=W[1:]),
        lambda fit: ub.fit(lambda: iter(np.split(X, 4)[1:]), PART, weights=W),
        lambda fit: ub.fit_thresholded(X, PART, weights=W),
        lambda fit: ub.fit_bordered(X, PART, threshold=0.1, weights=W),
        lambda fit: ub.fit_refined(X, PART, weights=W),
        lambda fit: ub.fit(X, PART, weights=W, clusters=np.arange(40) // 2).summary(corrected=True),
        lambda fit: fit.log_likelihood(),
        lambda fit: fit.score(),
        lambda fit: fit.fisher_information(),
        lambda fit: fit.precision(unbiased=True),
        lambda fit: fit.conf_int(exact=True),
        lambda fit: ub.diagnose(fit, X),
        lambda fit: ub.plot_heatmaps(ub.fit_shrunk(X, PART, weights=W), X),
    ],
)
def test_what_assumes_equal_rows_refuses_weights_by_name(action):
    with pytest.raises(ub.UBError, match="weights"):
        action(ub.fit(X, PART, weights=W))
