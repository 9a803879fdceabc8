"""`factor_correlations` on the fits with uniform blocks: the correlations of the block means."""

import jax
import numpy as np
import pytest

import ubcov_accel as ub

LABELS = np.array([0, 1, -1, 0, 2, 1, 3, 2, -1, 0])
SIGNS = np.array([1, 1, 1, -1, 1, 1, 1, -1, 1, 1])
PART = ub.Partition.from_labels(LABELS, singleton=-1, signs=SIGNS)


def table(n):
    X = np.random.default_rng(n).normal(size=(n, 10)) + np.linspace(-1, 1, n)[:, None]
    X[:, 5] -= 0.8 * X[:, 1] + np.linspace(-1, 1, n)  # so b_11 is negative
    means = [(X * SIGNS)[:, k == LABELS].mean(axis=1) for k in range(4)]
    return X, np.corrcoef(means)


@pytest.mark.parametrize("n", [3, 5, 40])
def test_they_are_those_of_the_signed_block_means(quick_backend, n):
    X, expected = table(n)
    for fit in (
        ub.fit(quick_backend(X), PART),
        ub.fit_bordered(quick_backend(X), PART, threshold=0.5),
        ub.fit_thresholded(quick_backend(X), PART, threshold=0),
    ):
        quick_backend.assert_close(fit.factor_correlations(), expected)
    shrunk = ub.fit_shrunk(quick_backend(X), PART, shrinkage=0.25)
    quick_backend.assert_close(shrunk.factor_correlations(), 0.75 * expected + 0.25 * np.eye(4))


def test_a_batch_under_jit_with_a_negative_b():
    X, expected = table(40)
    assert ub.fit(X, PART).covariance.b[1, 1] < 0
    got = jax.jit(lambda X: ub.fit(X, PART).factor_correlations())(np.stack([X, 2 * X]))
    np.testing.assert_allclose(got, [expected] * 2)


def test_singletons_cost_nothing_and_too_many_communities_are_refused():
    X = np.random.default_rng(0).normal(size=(5, 1_000_000))
    few = ub.fit(X, ub.Partition.from_sizes([2, 2], singletons=999_996))
    assert few.factor_correlations().shape == (2, 2)
    assert (
        ub.fit(X[:, :3], ub.Partition.from_sizes([], singletons=3)).factor_correlations().size == 0
    )
    with pytest.raises(MemoryError, match="communities of interest"):
        ub.fit(X, ub.Partition.from_sizes([2] * 500_000)).factor_correlations()


def test_a_constant_block_mean_is_refused():
    X = table(9)[0]
    X[:, 5] = 1 - X[:, 1]
    with pytest.raises(ub.UBError, match="mean of community 1 has no variance"):
        ub.fit(X, PART).factor_correlations()
