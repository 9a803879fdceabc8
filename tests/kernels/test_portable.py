"""The portable reduction, which defines the answer, against the indicator matrix."""

import numpy as np
import pytest

import ubcov_accel as ub
from tests import oracle
from ubcov_accel._backend import row_tiles
from ubcov_accel._kernels import portable

CODES = oracle.shuffled_codes([3, 1, 4, 9, 2])
PART = ub.Partition.from_labels(CODES)
INDICATORS = 1.0 * (CODES[:, None] == np.arange(5))
U = INDICATORS / np.sqrt(INDICATORS.sum(axis=0))
X = np.random.default_rng(0).normal(size=(2, 7, 19))


@pytest.fixture(autouse=True)
def _several_tiles(monkeypatch):
    monkeypatch.setattr(row_tiles, "TILE_ELEMENTS", 160)


def sums(Y):
    return Y @ U, (Y - Y @ U @ U.T) ** 2 @ INDICATORS


def test_centered_sums(quick_backend):
    origin, offset, scores, within = portable.centered_sums(quick_backend(X), PART)
    expected = sums(X - X.mean(axis=1, keepdims=True))
    quick_backend.assert_close(origin + offset, X.mean(axis=1))
    quick_backend.assert_close(scores, expected[0])
    quick_backend.assert_close(within, expected[1].sum(axis=1))


def test_block_sums_by_row(quick_backend):
    shift, weight = X[:, 0], X[:, 1]
    actual = portable.block_sums(
        quick_backend(X), PART, quick_backend(shift), quick_backend(weight), True
    )
    for one, expected in zip(actual, sums((X - shift[:, None]) * weight[:, None]), strict=True):
        quick_backend.assert_close(one, expected)


def test_column_moments(quick_backend):
    quick_backend.assert_close(
        portable.column_moments(quick_backend(X + 1e3))[2], 7 * X.var(axis=1)
    )


def test_matrix_sums(quick_backend):
    S = np.random.default_rng(1).normal(size=(19, 19))
    core, skew = portable.matrix_sums(quick_backend(S), PART, quick_backend(X[0, 0]))
    quick_backend.assert_close(core, U.T @ S @ U)
    quick_backend.assert_close(skew, (S - S.T) @ X[0, 0])
