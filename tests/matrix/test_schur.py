"""What is particular to a sparse border: its determinant and draws come from a sparse factor."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import ubcov_accel as ub
from tests.backends import NUMPY
from tests.forms import OPERATORS
from tests.operations import SHARED, check
from ubcov_accel._backend.sparse import Sparse, from_scipy
from ubcov_accel._matrix import elimination, schur
from ubcov_accel._matrix.sparse import SparseCore

FACTORED = {name: SHARED[name] for name in ("logdet", "coloring")}


def bordered(a, b, cross, corner):
    """One community, followed by the singletons."""
    p, d = cross.shape
    blocks = ub.UBMatrix([a], [[b]], ub.Partition.from_sizes([p]))
    parts = from_scipy(sp.csr_array(cross), blocks.a), SparseCore.from_scipy(corner, blocks.a)
    return ub.BorderedMatrix(
        ub.Partition.from_sizes([p], singletons=d), schur.Border(blocks, *parts)
    )


@pytest.mark.parametrize("gap", [0, 1e-13, -1e-9, 1e-6, -1e-3, 1])
def test_a_pivot_near_zero_costs_no_accuracy(gap):
    """Each singleton's pivot is its variance less 4, the sum of its squared covariances."""
    cross, corner = np.kron(np.eye(1, 3), np.ones((4, 1))), (4 + gap) * np.eye(3)
    D = np.block([[np.eye(4) + 2, cross], [cross.T, corner]])
    check(NUMPY, bordered(1.0, 2.0, cross, corner), D, FACTORED, 1e-8)


def test_fill_in_goes_through_the_dense_form(monkeypatch):
    monkeypatch.setattr(elimination, "_MOST_WORK", 0)
    monkeypatch.setattr(schur.Border, "_dense_schur", None)  # which would need the p×d border
    check(NUMPY, *OPERATORS["bordered, sparse"](NUMPY, (), 0), FACTORED)


def test_nothing_dense_is_formed_at_scale(monkeypatch):
    """Singleton j covaries with feature j, and with the singletons next to it."""
    monkeypatch.setattr(Sparse, "entries", None)
    p, d, a, b, weight = 30_000, 20_000, 2.0, 1e-5, 0.5
    corner = sp.diags_array([0.3, 2.0, 0.3], offsets=[-1, 0, 1], shape=(d, d)).tocsr()
    m = bordered(a, b, weight * sp.eye_array(p, d), corner)
    # The Schur complement is tridiagonal, plus this multiple of a matrix of ones.
    ones, bands = weight**2 * b / (a * (a + p * b)), np.outer([0.3, 2 - weight**2 / a], np.ones(d))
    logdet = (p - 1) * np.log(a) + np.log(a + p * b)
    logdet += 2 * np.log(scipy.linalg.cholesky_banded(bands)[1]).sum()
    logdet += np.log1p(ones * scipy.linalg.solveh_banded(bands, np.ones(d)).sum())
    # The eigenvalues of a chain crowd together, which makes the test of definiteness slow.
    monkeypatch.setattr(schur.Border, "_iterated_lowest", lambda self: 0.5)
    assert m.logdet() == pytest.approx(logdet, rel=1e-12)
    draws = m.sample(2)
    np.testing.assert_allclose(m.mahalanobis(draws), p + d, atol=5 * np.sqrt(2 * (p + d)))
    assert (draws[:, :d] * draws[:, p:]).mean() == pytest.approx(
        weight, abs=5 * np.sqrt(4.25 / 2 / d)
    )


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize("link", [1.0, 1.5], ids=["singular", "indefinite"])
def test_an_indefinite_matrix_is_refused_with_the_remedy(link, batch):
    S, part = np.array([[1, link], [link, 1]]), ub.Partition.from_sizes([1], singletons=1)
    S = np.stack([np.eye(2), S]) if batch else S
    m = ub.fit_bordered_from_matrix(S, part, 9, threshold=0).covariance
    for call in m.logdet, lambda: m.logpdf([1.0, 0.0]), lambda: m.sample(1):
        with pytest.raises(np.linalg.LinAlgError, match=r"bordered.*make_positive_definite"):
            call()
    repaired = np.linalg.slogdet([[1, 0.99], [0.99, 1]])[1]
    NUMPY.assert_close(m.make_positive_definite().logdet(), [0, repaired] if batch else repaired)
