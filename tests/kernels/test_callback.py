"""Large traced arrays reach NumPy's kernel on one CPU, and XLA's loops everywhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import ubcov_accel as ub
from ubcov_accel._kernels import dispatch, portable

CALLBACK = "python_cpu_callback"
PART = ub.Partition.from_labels([2, 0, 1, 2, 1, 1, 2, 2], signs=[1, -1, 1, 1, -1, -1, 1, 1])
X = np.random.default_rng(0).normal(size=(2, 8, 8))
VECTOR = np.random.default_rng(1).normal(size=(2, 8))


@pytest.fixture(autouse=True)
def _everything_is_large(monkeypatch):
    monkeypatch.setattr(dispatch, "LARGE", 1)


def every_sum(X, vector, kernel=None):
    kernel = kernel or dispatch.kernel_for(X)
    origin, offset, squares = kernel.column_moments(X)
    start, rest, *sums = kernel.centered_sums(X, PART)
    by_row = kernel.block_sums(X, PART, vector, vector, True)
    return origin + offset, squares, start + rest, sums, by_row, kernel.matrix_sums(X, PART, vector)


def within(X, shift=None):
    return dispatch.kernel_for(X).block_sums(X, PART, shift, None, False)[1]


def dense_within(X, shift=0):
    U = np.eye(3)[PART.codes] * PART.signs[:, None] / np.sqrt(PART.sizes)
    return ((X - shift - (X - shift) @ U @ U.T) ** 2).sum(axis=-2) @ (U != 0)


def assert_close(actual, expected, tol=1e-11):
    for x, y in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(x, y, atol=tol * np.abs(y).max(), rtol=0)


@pytest.mark.parametrize(("x64", "transform"), [(True, jax.vmap), (False, lambda f: f)])
def test_one_cpu_calls_back(x64, transform):
    given = X.astype(np.float32), VECTOR.astype(np.float32)
    with jax.enable_x64(x64):
        given = given[0], given[1].astype(float) if x64 else given[1]
        lowered = jax.jit(transform(every_sum)).lower(*given)
        actual = lowered.compile()(*given)
    assert CALLBACK in lowered.as_text()
    assert "stablehlo.while" not in lowered.as_text()
    assert_close(
        actual, every_sum(given[0], given[1].astype(float), portable), 1e-11 if x64 else 1e-6
    )


def test_a_bad_value_gives_nan():
    a = jax.jit(lambda X: ub.fit(X, PART).covariance.a)(jnp.asarray(X).at[1, 2, 3].set(np.inf))
    assert np.isnan(a).all(axis=-1).tolist() == [False, True]
    assert np.isfinite(a[0]).all()


def test_derivatives_and_a_batch_of_shifts_alone():
    def transformed(function):
        def both(X, shifts):
            gradient = jax.grad(lambda *x: jnp.sin(jax.jit(function)(*x)).sum(), (0, 1))
            return gradient(X, shifts[0]), jax.vmap(function, (None, 0))(X, shifts)

        return jax.jit(both)(X[0], VECTOR)

    assert_close(transformed(within), transformed(dense_within))


def test_an_export_holds_no_callback():
    exported = jax.export.export(jax.jit(within))(X[0])
    assert CALLBACK not in exported.mlir_module()
    assert_close(exported.call(X[0]), dense_within(X[0]))


def test_several_devices_keep_their_shards():
    mesh = jax.make_mesh((2,), ("x",), (AxisType.Auto,), devices=jax.devices("cpu")[:2])
    lowered = jax.jit(within, in_shardings=NamedSharding(mesh, PartitionSpec("x"))).lower(X[0])
    assert CALLBACK not in lowered.as_text()
    assert_close(lowered.compile()(X[0]), dense_within(X[0]))
