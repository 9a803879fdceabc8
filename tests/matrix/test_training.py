"""What optimisers and JAX's linear solvers need: symmetric gradients, and transposes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ubcov_accel as ub
from tests.backends import JAX, NUMPY
from tests.forms import CODES, OPERATORS, PART, SIZES, K, vectors
from tests.operations import logpdf


def uses(m, V):
    """A sum that takes the matrix in every way that treats it as symmetric."""
    terms = [m.logpdf(V), V[1] @ m.solve(V[0]), V[1] @ (m @ V[0]), m.sample(1), m.to_dense()[0]]
    terms += [m.b[0], (m @ m).trace(), m.to_correlation().b[1], m.subset([3, 1, 9]).to_dense()[0]]
    return sum(jnp.sum(x**2) for x in terms)


@pytest.mark.parametrize("name", ["dense", "low-rank", "sparse"])
def test_a_gradient_is_symmetric_and_right(name):
    m, D = OPERATORS[name](NUMPY, (), 0)
    V, program = vectors(D), jax.jit(jax.value_and_grad(uses, allow_int=True))
    gradient = jax.tree.map(np.asarray, program(m, V)[1])

    def moved(t):
        return jax.tree.map(lambda x, g: x + t * g if x.dtype == m.dtype else x, m, gradient)

    floats = [g for g in jax.tree.leaves(gradient) if g.dtype == m.dtype]
    length = sum(np.sum(g**2) for g in floats) ** 0.5
    product = moved(1 / length) @ np.eye(len(D))
    np.testing.assert_allclose(product, product.T, atol=1e-13)
    above, below = (program(moved(t / length), V)[0] for t in (1e-5, -1e-5))
    np.testing.assert_allclose((above - below) / 2e-5, length, rtol=1e-6)


@pytest.mark.parametrize("name", ["bordered, full", "refined"])
def test_after_a_step_the_other_kinds_still_give_their_own_density(name):
    m, D = OPERATORS[name](JAX, (), 0)
    V = vectors(D)
    gradient = jax.jit(jax.grad(lambda m: m.logpdf(JAX(V)).sum(), allow_int=True))(m)
    moved = jax.tree.map(lambda x, g: x + 1e-4 * g if x.dtype == m.dtype else x, m, gradient).to(np)
    product = moved @ np.eye(len(D))
    np.testing.assert_allclose(product, product.T, atol=1e-12)
    np.testing.assert_allclose(moved.logpdf(V), logpdf(product, V, None))


def test_a_product_of_sharded_rows_has_its_gradient():
    m, D = OPERATORS["dense"](JAX, (), 0)
    mesh = jax.make_mesh(
        (3,), ("rows",), (jax.sharding.AxisType.Explicit,), devices=jax.devices("cpu")[:3]
    )
    V = jax.device_put(vectors(D), jax.NamedSharding(mesh, jax.P("rows")))
    with jax.set_mesh(mesh):
        slope = jax.jit(jax.grad(lambda V, m: jnp.sum(V @ m)))(V, m.to(np))
    np.testing.assert_allclose(slope, [D.sum(axis=0)] * 3)


def test_adam_stays_at_the_maximum_likelihood():
    part = ub.Partition.from_sizes([4, 3, 3])
    X = ub.UBMatrix([1, 0.5, 0.8], [[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]], part).sample(256)

    def loss(m, X):
        return -m.logpdf(X).mean()

    def adam(_, state):
        m, first, second = state
        gradient = jax.grad(loss)(m, jnp.asarray(X))
        first = jax.tree.map(lambda x, g: 0.9 * x + 0.1 * g, first, gradient)
        second = jax.tree.map(lambda x, g: 0.999 * x + 0.001 * g**2, second, gradient)
        m = jax.tree.map(lambda x, u, v: x - 0.01 * u / (v**0.5 + 1e-8), m, first, second)
        return m, first, second

    start = ub.UBMatrix(np.ones(3), np.eye(3), part)
    trained = jax.lax.fori_loop(0, 3000, adam, (start, 0 * start, 0 * start))[0].to(np)
    np.testing.assert_allclose(trained.b, trained.b.T, atol=1e-12)
    assert -1e-12 < loss(trained, X) - loss(ub.fit(X, part, center=False).covariance, X) < 1e-4


@pytest.mark.parametrize("W", [np.zeros((K, 2)), np.full((K, 2), 0.3)])
def test_draws_have_their_gradient_where_the_factors_are_dependent(W):
    def trace(W):
        m = ub.UBMatrix.from_factors(jnp.ones(K), jnp.ones(K), W, PART)
        return jnp.sum(m._color(jnp.eye(len(CODES))) ** 2)

    slope, curvature = jax.jit(lambda W: jax.jvp(jax.grad(trace), (W,), (W + 1,)))(W)
    np.testing.assert_allclose(slope, 2 * SIZES[:, None] * W, atol=1e-10)
    np.testing.assert_allclose(curvature, 2 * SIZES[:, None] * (W + 1), atol=1e-10)


@pytest.mark.parametrize("name", ["dense", "low-rank", "sparse", "bordered, sparse", "refined"])
def test_products_and_solves_can_be_transposed(name):
    m, D = OPERATORS[name](JAX, (), 0)
    V = vectors(D)

    @jax.jit
    def results(m, V):
        maps = m.matvec, m.solve
        transposed = [jax.vmap(jax.linear_transpose(f, V[0]))(V)[0] for f in maps]
        return *transposed, jax.scipy.sparse.linalg.gmres(m.matvec, V[0], tol=1e-12, restart=30)[0]

    solved = np.linalg.solve(D, V.T).T
    for actual, expected in zip(results(m, JAX(V)), (V @ D, solved, solved[0]), strict=True):
        JAX.assert_close(actual, expected, 1e-9)


def test_an_asymmetric_product_is_transposed_without_jit():
    (m, D), (other, E) = (OPERATORS["dense"](JAX, (), seed) for seed in (0, 1))
    v, product = vectors(D)[0], m @ other
    JAX.assert_close(jax.linear_transpose(product.matvec, v)(JAX(v))[0], v @ D @ E)
