"""What is particular to the sparse form: its bound on fill-in, and work at K = 50,000."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

import ubcov_accel as ub
from ubcov_accel._backend import memory
from ubcov_accel._matrix import elimination
from ubcov_accel._matrix.sparse import SparseCore
from ubcov_accel._matrix.uniform import from_core

K = 50_000


def matrix_of(core, backend=np.asarray):
    """Communities of one feature, so that the matrix is its core."""
    zeros, part = backend(np.zeros(core.shape[0])), ub.Partition.from_sizes([1] * core.shape[0])
    return from_core(zeros, SparseCore.from_scipy(core, zeros), part)


def graph(first, second, size, strength):
    weights = strength * np.random.default_rng(1).uniform(-1, 1, len(first)) * (first != second)
    links = sp.csr_array((weights, (first, second)), shape=(size, size))
    return (links + links.T + sp.eye_array(size)).tocsr()


def random_graph(size, edges, strength):
    return graph(*np.random.default_rng(0).integers(size, size=(2, edges)), size, strength)


def patterns(size):
    nodes = np.arange(size)
    return {
        "random": random_graph(size, 2 * size, 0.1),
        "star": graph(0 * nodes, nodes, size, 1 / size),
        "tree": graph(nodes // 3, nodes, size, 0.2),
        "grid": graph(np.tile(nodes, 2), np.append(nodes - 1, nodes - 20).clip(0), size, 0.05),
        "cliques": sp.csr_array(np.kron(np.eye(4), np.eye(size // 4) + 0.5)),
    }


@pytest.fixture
def no_room_for_dense(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda like=None: 2e9)


@pytest.mark.parametrize("name", patterns(8))
def test_bound_on_fill_in_holds_and_results_are_right(name):
    core = patterns(600)[name]
    scale = 10.0 ** np.random.default_rng(0).uniform(-6, 6, 600)
    order, counts = elimination.elimination_order(core)
    assert sorted(order) == list(range(600))
    exact = np.count_nonzero(np.linalg.cholesky(core.toarray()[np.ix_(order, order)]), axis=0)
    assert (exact <= counts).all()
    assert counts.sum() < 2 * exact.sum()
    m, v = matrix_of(core * scale * scale[:, None]), np.cos(np.arange(600))
    np.testing.assert_allclose(m.solve(v * scale) * scale, np.linalg.solve(core.toarray(), v))
    logdet = np.linalg.slogdet(core.toarray())[1] + 2 * np.log(scale).sum()
    assert m.logdet() == pytest.approx(logdet)
    root = m._core.color(np.eye(600)) / scale
    np.testing.assert_allclose(root.T @ root, core.toarray(), atol=1e-12)


@pytest.mark.parametrize(
    "core",
    [
        [[0.0, 1], [1, 0]],
        [[1, 1, 1], [1, 1 + 1e-15, 3], [1, 3, 1 - 1e-15]],  # every order meets a tiny pivot
        random_graph(300, 900, 1.0).toarray(),
    ],
    ids=["zero pivot", "tiny pivot", "random"],
)
def test_indefinite_matrices_are_solved(quick_backend, core):
    core = np.array(core)
    m, v = matrix_of(core, quick_backend), np.cos(np.arange(len(core)))
    quick_backend.assert_close(m.solve(quick_backend(v)), np.linalg.solve(core, v))
    assert not m.is_positive_definite()
    for call in m.logdet, lambda: m.sample(1):
        with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
            call()


@pytest.mark.parametrize(
    "rows", [[[1.0, 1, 0], [0, 0, 1]], [[0.1, 0.7, 0.3], [0.9, 0.2, 0.6]], [[1.0, 0, 0]]]
)
def test_singular_matrices_are_refused_but_can_be_sampled(rows):
    m = matrix_of(np.transpose(rows) @ rows)
    assert not m.is_positive_definite()
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        m.solve(np.ones(3))
    np.testing.assert_allclose(m.sample(5) @ scipy.linalg.null_space(rows), 0, atol=1e-7)


def test_a_pattern_without_full_rank_never_reaches_superlu(monkeypatch):
    monkeypatch.setattr(scipy.sparse.linalg, "splu", None)  # it can crash on these
    star = sp.csr_array([[1.0, 2, 3], [2, 0, 0], [3, 0, 0]])
    assert not matrix_of(star).is_positive_definite()
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        matrix_of(star).solve(np.ones(3))


def test_everything_stays_sparse_at_scale(no_room_for_dense):
    core = graph(np.arange(K - 1), np.arange(1, K), K, 0.7)
    m, v = matrix_of(core), np.cos(np.arange(K))
    values = [
        scipy.linalg.eigvalsh_tridiagonal(core.diagonal(), core.diagonal(1), "i", (i, i))[0]
        for i in (0, K - 1)
    ]
    np.testing.assert_allclose(
        (2 * m @ m @ m - m).symmetrize() @ v, 2 * core @ (core @ (core @ v)) - core @ v
    )
    assert m.norm() == pytest.approx(np.linalg.norm(core.data))
    assert m.norm("spectral") == pytest.approx(values[1])
    np.testing.assert_allclose(core @ m.solve(v), v, atol=1e-9)
    assert values[0] < 0
    assert not m.is_positive_definite()

    fixed, links = m.make_positive_definite(), core.diagonal(1) * 0.99 / (1 - values[0])
    pivots = scipy.linalg.cholesky_banded([np.append(0, links), np.ones(K)])[1]
    assert fixed.is_positive_definite()
    assert fixed.logdet() == pytest.approx(2 * np.log(pivots).sum())
    np.testing.assert_allclose(fixed.mahalanobis(fixed.sample(2)), K, atol=5 * np.sqrt(2 * K))
    for call, alternative in (
        (fixed.inv, "solve"),
        (fixed.sqrt, "sample"),
        (fixed.eigvalsh, "eigsh"),
    ):
        with pytest.raises(MemoryError, match=alternative):
            call()


def test_fill_in_is_refused_without_factorising(no_room_for_dense, monkeypatch):
    monkeypatch.setattr(elimination, "SparseLDL", None)
    m = matrix_of(random_graph(K, 4 * K, 0.4))
    assert not m.is_positive_definite()
    m = m.make_positive_definite()
    assert m.is_positive_definite()
    for call in m.logdet, lambda: m.solve(np.ones(K)), lambda: m.sample(1):
        with pytest.raises(MemoryError, match="Raise the threshold, or use fit_shrunk"):
            call()
    star = matrix_of(graph(np.zeros(K, int), np.arange(K), K, 0.1))
    with pytest.raises(MemoryError, match="in turn"):
        star @ star


def test_fill_in_that_fits_goes_through_the_dense_form(monkeypatch):
    monkeypatch.setattr(elimination, "_MOST_WORK", 0)
    core = random_graph(40, 80, 0.2)
    m = matrix_of(core)
    assert m.logdet() == pytest.approx(np.linalg.slogdet(core.toarray())[1])
    np.testing.assert_allclose(core @ m.solve(np.ones(40)), 1)


def test_the_factor_is_computed_once(monkeypatch):
    m = matrix_of(random_graph(40, 80, 0.2))
    logdet = m.logdet()
    monkeypatch.setattr(elimination, "SparseLDL", None)
    assert m.logpdf(m.sample(1)) < -logdet / 2


def test_a_factorised_matrix_can_be_pickled():
    m = matrix_of(random_graph(40, 80, 0.2))
    assert m.logdet() == pickle.loads(pickle.dumps(m)).logdet()


def test_twin_communities_are_found_by_iteration_and_repaired(monkeypatch):
    monkeypatch.setattr(elimination, "_MOST_WORK", 0)
    m = matrix_of(sp.block_diag([random_graph(600, 600, 0.1), np.ones((2, 2))]))
    assert not m.is_positive_definite()
    assert np.linalg.eigvalsh(m.make_positive_definite().b)[0] == pytest.approx(0.01)


def test_jax_transformations(no_room_for_dense):
    core, v = random_graph(K, K, 0.1), np.cos(np.arange(K))
    gradient = jax.jit(jax.grad(lambda v, m: v @ (m @ v)))(v, matrix_of(core, jnp.asarray))
    np.testing.assert_allclose(gradient, 2 * core @ v, atol=1e-12)

    core, v = random_graph(40, 80, 0.2), jnp.asarray(v[:40])
    m, solution = matrix_of(core, jnp.asarray), np.linalg.solve(core.toarray(), v)
    np.testing.assert_allclose(jax.jit(m.solve)(v), solution)
    stacked = jax.vmap(lambda c: c * m)(jnp.array([1.0, 2.0]))
    solved, product = jax.jit(lambda m: (m.solve(v), m.to_correlation() @ v))(stacked)
    np.testing.assert_allclose(solved, [solution, solution / 2])
    np.testing.assert_allclose(product, [core @ v] * 2)
