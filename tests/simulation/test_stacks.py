"""Inverses and norms along a stack of small matrices, against LAPACK one matrix at a time."""

import numpy as np
import pytest

from ubcov_accel._backend import stacks


def with_eigenvalues(values):
    rng = np.random.default_rng(0)
    vectors = np.linalg.qr(rng.normal(size=(*values.shape, values.shape[-1])))[0]
    matrices = vectors * values[..., None, :] @ vectors.mT
    return (matrices + matrices.mT) / 2


@pytest.mark.parametrize("K", [1, 2, 5, 8, 9])
def test_spectral_norms_with_ties_and_zeros(K):
    values = np.random.default_rng(K).uniform(-1, 1, (3, 400, K))
    gaps = np.logspace(-16, 0, 400)
    values[1, :, 0], values[1, :, -1] = 1, gaps - 1
    values[2] = 1 - gaps[:, None] * np.arange(K) / K
    values[0, :3] *= np.array([0, 1e-30, 1e-200])[:, None]
    norms = stacks.spectral_norms(with_eigenvalues(values))
    np.testing.assert_allclose(norms, abs(values).max(axis=-1), rtol=1e-12)


def test_inverses_of_definite_indefinite_and_singular_matrices():
    values = np.random.default_rng(0).uniform(0.1, 1, (300, 4))
    values[100:200, 0] *= -1
    values[-3:, 0] = 1e-10, 0, np.nan
    units = np.logspace(-6, 6, 4)
    matrices = with_eigenvalues(values)
    inverses, ok = stacks.inverses(matrices * np.outer(units, units))
    assert np.flatnonzero(~ok).tolist() == [298, 299]
    expected = np.linalg.inv(matrices[:-3])
    np.testing.assert_allclose(inverses[:-3] * np.outer(units, units), expected, atol=1e-11)
