"""The products that are computed in pieces."""

import contextlib

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from ubcov_accel._backend import blas, linalg

LAYOUTS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "transposed": lambda x: np.ascontiguousarray(x.mT).mT,
    "strided": lambda x: np.repeat(x, 2, axis=-1)[..., ::2],
    "reversed": lambda x: x[..., ::-1, :],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "shape", [(1, 64), (64, 65), (1200, 12), (120, 401), (2, 400, 151), (3, 40, 21), (2, 600, 1301)]
)
def test_gram(shape, layout, monkeypatch):
    monkeypatch.setattr(linalg, "_PRODUCTS_A_CALL", 1)
    monkeypatch.setattr(linalg, "_SYMMETRIC_PRODUCT_LIMIT", 1300)
    rows = LAYOUTS[layout](np.random.default_rng(0).normal(size=shape))
    result = linalg.gram(rows)
    np.testing.assert_allclose(result, rows.mT.copy() @ rows.copy(), atol=1e-11)
    np.testing.assert_array_equal(result, result.mT)


def test_blas_is_held_to_one_thread_and_then_set_free():
    def counts():
        return {x["num_threads"] for x in threadpool_info() if x["filepath"] in ours}

    ours = {library.filepath for library in blas._libraries()}
    with threadpool_limits(2, "blas"):
        with contextlib.suppress(KeyboardInterrupt), blas.one_thread():
            inside = counts()
            raise KeyboardInterrupt
        assert (inside, counts()) == ({1}, {2})
