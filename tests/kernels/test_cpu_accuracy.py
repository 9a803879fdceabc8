"""The NumPy kernels on data that defeat textbook formulas, against extended precision."""

import numpy as np
import pytest

import ubcov_accel as ub
from tests.oracle import shuffled_codes
from ubcov_accel._kernels.cpu import large, small

pytestmark = pytest.mark.skipif(
    np.finfo(np.longdouble).nmant < 63, reason="the oracle needs extended precision"
)


@pytest.fixture(params=["small", "row runs", "row scatter", "columns"])
def reduce(request, monkeypatch):
    """A function of X and its codes that runs one of the kernels, in the layout that selects it."""
    monkeypatch.setattr(large, "SHORT_RUN", 0)
    kernel = small if request.param == "small" else large

    def run(X, codes):
        if request.param == "row runs":
            by_block = np.argsort(codes, kind="stable")
            X, codes = X[:, by_block], codes[by_block]
        X = np.asarray(X, order="F" if request.param == "columns" else "C")
        *_, scores, within = kernel.centered_sums(X, ub.Partition.from_labels(codes))
        return X, codes, scores, within, kernel.column_moments(X)[2]

    return run


def assert_accurate(X, codes, scores, within, squares, tol=1e-10):
    Y = X.astype(np.longdouble) - X[1]
    Y -= Y.mean(axis=0)
    np.testing.assert_allclose(squares, (Y * Y).sum(axis=0), rtol=tol)
    for k in range(codes.max() + 1):
        block = Y[:, codes == k]
        means = block.mean(axis=1, keepdims=True)
        np.testing.assert_allclose(within[k], ((block - means) ** 2).sum(), rtol=tol)
        expected = means[:, 0] * np.sqrt(block.shape[1])
        np.testing.assert_allclose(scores[:, k], expected, atol=tol * abs(expected).max(), rtol=0)


def with_outlier(X, where, size):
    X[where] += size
    return X


HARD = {
    "offset 1e8": lambda X, rng: X + 1e8,
    "float32 offset 1e4": lambda X, rng: (X + 1e4).astype(np.float32),
    "b/a = 1e10": lambda X, rng: X + 1e5 * rng.normal(size=(len(X), 1)),
    "means from 1 to 1e10": lambda X, rng: X + np.logspace(0, 10, X.shape[1]),
    "outlier in the first entry": lambda X, rng: with_outlier(X, (0, 0), 1e9),
    "outlier in the first row": lambda X, rng: with_outlier(X, 0, 1e9 * rng.normal(size=X[0].size)),
    "outlier in the first column": lambda X, rng: with_outlier(X, (5, 0), 1e9),
}


@pytest.mark.parametrize("case", HARD)
@pytest.mark.parametrize(
    ("n", "sizes"), [(50, [1, 2, 30, 67]), (20_000, [2, 3]), (12, [3, 50_001])], ids=str
)
def test_hard_data(reduce, case, n, sizes):
    rng = np.random.default_rng(0)
    assert_accurate(
        *reduce(HARD[case](rng.normal(size=(n, sum(sizes))), rng), shuffled_codes(sizes))
    )


@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("codes", [np.repeat([0, 1, 2], [1, 2, 2500]), shuffled_codes([1, 2, 37])])
def test_copies_of_a_feature_give_exact_zeros(codes, order, by_row):
    rng, part = np.random.default_rng(0), ub.Partition.from_labels(codes)
    X, (shift, weight) = (
        np.asarray(rng.normal(size=(21, 3))[:, codes], order=order),
        rng.random((2, 3))[:, codes],
    )
    assert not large.block_sums(X, part, shift, weight, by_row)[1].any()
    assert not large.centered_sums(X, part)[3].any()


@pytest.mark.parametrize("n", [37, 5_000])
def test_constant_columns_give_exact_zeros(reduce, n):
    X = np.tile(np.random.default_rng(0).normal(size=30) * 1e6, (n, 1))
    for sums in reduce(X, shuffled_codes([1, 9, 20]))[2:]:
        assert not sums.any()
