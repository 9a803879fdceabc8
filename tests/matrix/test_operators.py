"""The one suite that every kind of matrix passes, in every form of its core."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import ubcov_accel as ub
from tests.backends import JAX, NUMPY
from tests.forms import BATCHED, OPERATORS, vectors
from tests.operations import SHARED, assert_samples_match, check, logpdf
from ubcov_accel._backend.pytree import with_dtype

operators = pytest.mark.parametrize("name", OPERATORS)
kinds = pytest.mark.parametrize("name", ["dense", "bordered, sparse", "refined"])


def build(name, backend=NUMPY, batch=()):
    return OPERATORS[name](backend, batch, 0)


@operators
def test_operations(quick_backend, name):
    m, D = build(name, quick_backend)
    assert m.shape == D.shape
    check(quick_backend, m, D, SHARED)
    assert quick_backend.host(m.is_positive_definite())


@kinds
def test_sample(quick_backend, name):
    """The operation "coloring" checks the root of every form exactly, and this checks the noise."""
    assert_samples_match(quick_backend, *build(name, quick_backend))


@pytest.mark.parametrize("name", ["sparse", "bordered, sparse"])
def test_eager_jax_goes_through_the_host_and_back(name):
    m, D = build(name, JAX)
    check(JAX, m, D, {x: SHARED[x] for x in ("solve", "logdet", "coloring")})


@pytest.mark.parametrize("name", BATCHED)
def test_batches(quick_backend, name):
    m, D = build(name, quick_backend, (2,))
    check(quick_backend, m, D, SHARED)
    scaled, V = m * quick_backend([2.0, 3.0]), vectors(D)
    quick_backend.assert_close(scaled @ quick_backend(V.T), [2 * D[0] @ V.T, 3 * D[1] @ V.T])
    assert quick_backend.host(m.is_positive_definite()).tolist() == [True, True]
    assert m.sample(4).shape == (2, 4, D.shape[-1])
    assert repr(m).startswith(f"{type(m).__name__}(batch=(2,), dtype=")


@operators
def test_batches_of_rows_and_of_means(name):
    m, D = build(name)
    V = vectors(D)
    NUMPY.assert_close(m.solve(np.stack([V.T, -V.T])), np.linalg.solve(D, [V.T, -V.T]))
    NUMPY.assert_close(m.logpdf(V, V[:2]), [logpdf(D, V, mean) for mean in V[:2]])
    NUMPY.assert_close(m.logpdf(V[0], V), logpdf(D, V, V[0]))


@operators
def test_other_kinds_of_rows(name):
    m, D = build(name)
    counts = np.round(3 * vectors(D)).astype(np.int8)
    for X in counts, counts.tolist(), scipy.sparse.csr_array(counts), ub.stream(counts, rows=2):
        NUMPY.assert_close(m.logpdf(X), logpdf(D, counts, None))


@operators
def test_float32_stays_float32(name):
    m, D = build(name)
    m, V = with_dtype(m, np.float32), vectors(D)
    for operation, (actual, expected) in SHARED.items():
        result = actual(m, V.astype(np.float32))
        assert result.dtype == np.float32, operation
        NUMPY.assert_close(result, expected(D, V), 1e-4)
    assert (np.float64(2) * m).sample(2).dtype == np.float32


@pytest.mark.parametrize(
    ("name", "x64"),
    [
        ("dense", False),
        ("low-rank", False),
        ("sparse", True),
        ("bordered, sparse", True),
        ("refined", False),
    ],
)
def test_jit_and_grad(name, x64):
    # Compiling is slow, so the operations that merely combine these are left out.
    operations = {x: SHARED[x] for x in ("V @ m", "solve", "trace", "to_dense")}

    def results(m, V):
        def squares(c):
            return jnp.sum(SHARED["coloring"][0](c * m, V) ** 2)

        density = jax.value_and_grad(lambda c, V: (c * m).logpdf(V).sum(), (0, 1))(1.0, V)
        values = {operation: actual(m, V) for operation, (actual, _) in operations.items()}
        return values, density, jax.grad(squares)(1.0)

    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        m, D = build(name, JAX)
        V, tolerance = vectors(D), 1e-9 if x64 else 2e-4
        values, (density, (in_factor, in_rows)), of_squares = jax.jit(results)(m, JAX(V))
        for operation, result in values.items():
            assert result.dtype == m.dtype
            JAX.assert_close(result, SHARED[operation][1](D, V), tolerance)
        solved = np.linalg.solve(D, V.T).T
        JAX.assert_close(density, logpdf(D, V, None).sum(), tolerance)
        JAX.assert_close(in_rows, -solved, tolerance)
        JAX.assert_close(in_factor, ((solved * V).sum() - V.size) / 2, tolerance)
        JAX.assert_close(of_squares, 2 * (D**2).sum(), tolerance)


def with_border_times(m, t):
    return ub.BorderedMatrix(m.partition, m._parts.shrunk(t))


def with_weight_times(m, t):
    return dataclasses.replace(m, _weight=t * m._weight)


@pytest.mark.parametrize(
    ("name", "path"), [("bordered, full", with_border_times), ("refined", with_weight_times)]
)
def test_gradients_in_the_matrix(name, path):
    m, D = build(name)
    # Both paths are straight lines, so the dense matrix changes by this much for each unit of t.
    change, v = D - path(m, np.array(0.0)).to_dense(), vectors(D)[0]
    solved = np.linalg.solve(D, v)
    expected = (solved @ change @ solved - np.trace(np.linalg.solve(D, change))) / 2
    slope = jax.jit(jax.grad(lambda t, m: path(m, t).logpdf(JAX(v))))(1.0, m)
    JAX.assert_close(slope, expected)


@pytest.mark.parametrize("name", ["bordered, sparse", "refined"])
def test_a_stack_from_vmap_has_nan_for_its_bad_member_alone(name):
    m, D = build(name, JAX)
    V = vectors(D)

    @jax.jit
    def results(m, factors):
        stack = jax.vmap(lambda c: c * m)(factors)
        return stack.is_positive_definite(), stack.logpdf(JAX(V)), stack.sample(2)

    definite, densities, draws = results(m, JAX([2.0, -1.0]))
    assert definite.tolist() == [True, False]
    JAX.assert_close(densities[0], logpdf(2 * D, V, None))
    assert np.isfinite(draws[0]).all()
    assert np.isnan(densities[1]).all()
    assert np.isnan(draws[1]).all()


@operators
def test_factors_that_are_not_positive(name):
    m, D = build(name)
    V = vectors(D)
    if isinstance(m, ub.RefinedMatrix):
        for scale in lambda: -m, lambda: 0 * m, lambda: m / -2:
            with pytest.raises(ub.UBError, match="only by a positive number"):
                scale()
        return
    NUMPY.assert_close((-m).solve(V.T), -np.linalg.solve(D, V.T))
    for factor in -2, 0:
        bad = factor * m
        NUMPY.assert_close(bad.to_dense(), factor * D)
        assert not bad.is_positive_definite()
        for method, arguments in (bad.logdet, ()), (bad.mahalanobis, (V,)), (bad.logpdf, (V,)):
            with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
                method(*arguments)
    with pytest.raises(np.linalg.LinAlgError, match="not positive"):
        (-m).sample(2)


@operators
def test_as_a_scipy_operator(name):
    m, D = build(name)
    V = vectors(D)
    solution, failed = scipy.sparse.linalg.cg(m, V[0], rtol=1e-12)
    assert not failed
    np.testing.assert_allclose(solution, np.linalg.solve(D, V[0]))
    np.testing.assert_allclose(scipy.sparse.linalg.aslinearoperator(m).T @ V.T, D @ V.T)


@kinds
def test_numpy_arrays_on_the_left(name):
    m, D = build(name)
    NUMPY.assert_close(vectors(D) @ (np.array(2.0) * m), 2 * vectors(D) @ D)


def with_nan(V):
    return np.where(np.arange(V.shape[-1]) == 2, np.nan, V)


@kinds
@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda m, V: m @ V, ValueError, "Transpose"),
        (lambda m, V: m.logpdf(V[:0]), ValueError, "at least one vector"),
        (lambda m, V: m @ with_nan(V[0]), ValueError, "v has NaN in feature 2"),
        (lambda m, V: m.solve(with_nan(V[0])), ValueError, "v has NaN in feature 2"),
        (lambda m, V: m.logpdf(with_nan(V)), ValueError, "X has NaN in feature 2"),
        (lambda m, V: m.logpdf(V, with_nan(V[0])), ValueError, "mean has NaN"),
        (lambda m, V: m.logpdf(np.stack([V, V]), V), ValueError, r"X \(2,\), mean \(3,\)"),
        (lambda m, V: m @ JAX(V[0]), TypeError, "jax and numpy"),
        (lambda m, V: m.solve(m), TypeError, "in turn"),
        (lambda m, V: m @ build("refined")[0], TypeError, "in turn"),
        (lambda m, V: m * m, TypeError, "Use @"),
        (lambda m, V: m / m, TypeError, "Use @"),
        (lambda m, V: m * V[0], ValueError, "Use @"),
        (lambda m, V: m / 0, ValueError, "divided by zero"),
        (lambda m, V: np.asarray(m), TypeError, "to_dense"),
        (lambda m, V: m.sample(10**12), MemoryError, "chunks"),
    ],
)
def test_refusals(name, action, error, message):
    m, D = build(name)
    with pytest.raises(error, match=message) as caught:
        action(m, vectors(D))
    assert isinstance(caught.value, ub.UBError)


@pytest.mark.parametrize("name", BATCHED)
def test_batches_that_do_not_broadcast(name):
    m, D = build(name, batch=(2,))
    X = np.stack([vectors(D)] * 3)
    for call in lambda: m @ X.mT, lambda: m.solve(X.mT), lambda: m.logpdf(X):
        with pytest.raises(ub.UBError, match=r"do not broadcast: matrix \(2,\)"):
            call()
