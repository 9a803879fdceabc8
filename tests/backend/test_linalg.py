"""The products that are computed in pieces."""

import numpy as np
import pytest

from ubcov_accel._backend import linalg


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(1, 64), (64, 65), (200, 150), (1200, 12)])
def test_gram(shape, order, monkeypatch):
    monkeypatch.setattr(linalg, "_PRODUCTS_A_CALL", 1)
    rows = np.asarray(np.random.default_rng(0).normal(size=shape), order=order)
    result = linalg.gram(rows)
    np.testing.assert_allclose(result, np.einsum("ik,il->kl", rows, rows), atol=1e-11)
    np.testing.assert_array_equal(result, result.T)
