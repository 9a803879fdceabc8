"""The reduction for XLA against the portable one, and its derivatives against dense algebra."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import ubcov_accel as ub
from tests.oracle import shuffled_codes
from ubcov_accel._kernels import dispatch, portable
from ubcov_accel._kernels.dispatch import kernel_for
from ubcov_accel._kernels.xla import kernel as xla
from ubcov_accel._kernels.xla import row_loop

CPUS = jax.devices("cpu")
RAGGED = [1, 2, 3, 70, 300]  # the last two are cut into pieces
SHUFFLED = ub.Partition.from_labels(shuffled_codes(RAGGED))
SMALL = ub.Partition.from_labels(shuffled_codes([1, 3, 4]), signs=[1, -1, 1, 1, -1, -1, 1, 1])


def data(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def assert_close(actual, expected, tol=1e-11):
    for x, y in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert x.shape == y.shape
        np.testing.assert_allclose(x, y, rtol=0, atol=tol * np.abs(y).max())


def centred(kernel, X, part):
    """The kernels may choose different origins."""
    origin, offset, *sums = kernel.centered_sums(X, part)
    return origin + offset, *sums


def every_sum(kernel, X, part, shift, weight):
    origin, offset, squares = kernel.column_moments(X)
    by_row = kernel.block_sums(X, part, shift, weight, True)
    return origin + offset, squares, centred(kernel, X, part), by_row


@pytest.fixture(autouse=True, scope="module")
def _short_tiles():
    """Small arrays then take several steps on either form, and the last one overlaps."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(row_loop, "CPU_TILE_ELEMENTS", 1600)
        patch.setattr(row_loop, "GPU_TILE_ELEMENTS", 1)
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.mark.parametrize(
    ("part", "rows"),
    [
        (SHUFFLED, (23,)),
        (ub.Partition.from_sizes([301, 1, 4, 3]), (2, 3, 20)),
        (ub.Partition.from_sizes([5]), (1,)),
    ],
    ids=["shuffled", "batched", "one row"],
)
def test_equals_the_portable_reduction(part, rows):
    X = data(*rows, part.n_features)
    shift, weight = data(2, *rows[:-1], part.n_features, seed=1)
    actual = every_sum(xla, X, part, shift, weight)
    assert_close(actual, every_sum(portable, X, part, shift, weight))


def test_matrix_sums():
    S, probe = data(2, 71, 71), data(2, 71, seed=1)
    part = ub.Partition.from_labels(shuffled_codes([1, 70]))
    assert_close(xla.matrix_sums(S, part, probe), portable.matrix_sums(S, part, probe))


def test_the_gpu_form_gives_the_same_sums(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda X, cpu, default: default(X))
    X, S, (shift, weight) = data(67, 376), data(376, 376), data(2, 376, seed=1)
    assert "length=23" in str(jax.make_jaxpr(xla.column_moments)(X))  # tiles of three rows
    actual = every_sum(xla, X, SHUFFLED, shift, weight), xla.matrix_sums(S, SHUFFLED, shift)
    expected = every_sum(portable, X, SHUFFLED, shift, weight)
    assert_close(actual, (expected, portable.matrix_sums(S, SHUFFLED, shift)))


def lowered_for_cuda(function, *shape):
    with jax.enable_x64(False):
        argument = jax.ShapeDtypeStruct(shape, np.float32)
        return jax.export.export(jax.jit(function), platforms=["cuda"])(argument).mlir_module()


def test_a_fit_lowers_for_cuda_in_parallel_rows_at_full_precision():
    part = ub.Partition.from_sizes([300, 700])
    of_data = lowered_for_cuda(lambda X: ub.fit(X, part).covariance.b, 3201, 1000)
    of_matrix = lowered_for_cuda(lambda S: ub.fit_covariance(S, part, n=9).covariance.b, 1000, 1000)
    assert re.findall(r"dynamic_slice .* sizes = \[1, (\d+), 1000\]", of_data) == ["101"]
    assert of_data.count("stablehlo.while") == 1  # X is read once
    for module in (of_data, of_matrix):
        products = re.findall("stablehlo.dot_general.*", module)
        assert products
        assert all("HIGHEST, HIGHEST" in product for product in products)
        assert "stablehlo.scatter" not in module


@pytest.mark.parametrize(
    ("x64", "dtype", "offset", "factor", "tol"),
    [
        (True, np.float64, 1e8, 0, 1e-10),
        (True, np.float64, 0, 1e5, 1e-9),
        (True, np.float32, 1e4, 0, 1e-12),
        (True, np.int16, 100, 30, 1e-12),
        (False, np.float32, 1e4, 0, 2e-6),
        (False, np.float32, 0, 100, 2e-5),
        (False, np.float32, 0, 0, 2e-6),
    ],
)
def test_accuracy_with_offsets_and_strong_factors(x64, dtype, offset, factor, tol):
    X = offset + factor * data(23, 1, seed=1) + data(23, 376)
    X[0] *= 1 if offset or factor else 1e6  # an outlier must not become the origin
    X = X.astype(dtype)
    exact = X.astype(np.longdouble) - X.astype(np.longdouble).mean(axis=0)
    blocks = [exact[:, SHUFFLED.codes == k] for k in range(5)]
    within = [((x - x.mean(axis=1, keepdims=True)) ** 2).sum() for x in blocks]
    scores = np.stack([x.sum(axis=1) / np.sqrt(x.shape[1]) for x in blocks], axis=1)
    with jax.enable_x64(x64):
        sums = xla.centered_sums(jnp.asarray(X), SHUFFLED)
    assert abs(sums[0]).max() < offset + 5 * (factor + 1)
    assert {x.dtype.name for x in sums} == {"float64" if x64 else "float32"}
    assert_close(sums[2], scores.astype(float), tol)
    np.testing.assert_allclose(sums[3], np.array(within, float), rtol=tol)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("k", [0, 2])
@pytest.mark.parametrize(
    "part", [SHUFFLED, ub.Partition.from_sizes([1, 3, 4, 68, 300])], ids=["shuffled", "sorted"]
)
def test_a_bad_entry_spoils_its_own_sums_only(part, bad, k):
    X = data(23, 376)
    X[19, np.flatnonzero(part.codes == k)[-1]] = bad
    for sums in xla.block_sums(X, part, np.zeros(376), np.ones(376), True):
        assert np.argwhere(~np.isfinite(sums)).tolist() == [[19, k]]


def test_vmap_and_scan():
    X = data(3, 6, 8)
    expected = centred(portable, X, SMALL)
    mapped = jax.vmap(lambda X: centred(xla, X, SMALL), in_axes=1)(X.swapaxes(0, 1))
    _, scanned = jax.lax.scan(lambda _, X: (None, centred(xla, X, SMALL)), None, X)
    assert_close((mapped, scanned), (expected, expected))


def dense_sums(Y):
    U = np.eye(3)[SMALL.codes] * SMALL.signs[:, None] / np.sqrt(SMALL.sizes)
    return Y @ U, (Y - Y @ U @ U.T) ** 2 @ (U != 0)


def differentiated_by_rules(X, shift, weight):
    return every_sum(xla, X, SMALL, shift, weight), xla.matrix_sums(X, SMALL, shift)


def differentiated_densely(X, shift, weight):
    mean, (scores, within) = X.mean(axis=0), dense_sums(X - X.mean(axis=0))
    of_rows = mean, len(X) * X.var(axis=0), mean, scores, within.sum(axis=0)
    core = dense_sums(dense_sums(X)[0].T)[0].T
    return of_rows, dense_sums((X - shift) * weight), core, (X - X.T) @ shift


def test_derivatives_to_second_order():
    def derivatives(sums):
        def loss(point):
            leaves = jax.tree.leaves(sums(point[:8], point[8], point[9]))
            return sum(jnp.sum(jnp.sin(x + data(*x.shape))) for x in leaves)

        def all_of_them(point, direction):
            forward = jax.jvp(loss, (point,), (direction,))
            twice_reverse = jax.grad(lambda x: jnp.vdot(jax.grad(loss)(x), direction))(point)
            return forward, jax.jvp(jax.grad(loss), (point,), (direction,)), twice_reverse

        return jax.jit(all_of_them)(*data(2, 10, 8, seed=1))

    assert_close(derivatives(differentiated_by_rules), derivatives(differentiated_densely))


def test_the_gradient_in_the_shift_of_integer_data():
    X = jnp.arange(48).reshape(6, 8) % 7
    actual = jax.grad(lambda m: kernel_for(X).block_sums(X, SMALL, m, None, False)[1].sum())
    assert_close(actual(data(8)), jax.grad(lambda m: dense_sums(X - m)[1].sum())(data(8)))


def sharded(X, spec, kind=AxisType.Auto):
    mesh = jax.make_mesh((2, 2), ("x", "y"), (kind, kind), devices=CPUS[:4])
    return jax.device_put(X, NamedSharding(mesh, spec))


@pytest.mark.parametrize(
    ("spec", "kind"),
    [
        (P(None, ("x", "y")), AxisType.Auto),
        (P(None, None, ("x", "y")), AxisType.Auto),
        (P("x", "y"), AxisType.Explicit),
    ],
    ids=["rows", "columns", "batch and rows, explicit"],
)
def test_a_fit_of_sharded_data(spec, kind):
    X, part = data(2, 20, 72), ub.Partition.from_sizes([2, 37, 33])

    def parameters(X):
        fit = ub.fit(X, part)
        return fit.covariance.a, fit.covariance.b

    assert_close(jax.jit(parameters)(sharded(X, spec, kind)), parameters(X))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def test_sharded_data_without_jit_and_under_grad(kind):
    X = data(12, 8)
    spread = sharded(X, P("x", "y"), kind)
    assert_close(ub.fit(spread, SMALL).covariance.b, ub.fit(X, SMALL).covariance.b)
    with jax.set_mesh(spread.sharding.mesh):
        actual = jax.grad(lambda X: xla.block_sums(X, SMALL, None, None, False)[1].sum())(spread)
    assert_close(actual, jax.grad(lambda X: dense_sums(X)[1].sum())(X))


def test_inside_shard_map():
    X = data(2, 6, 8)
    spread = sharded(X, P("x"))
    each = jax.shard_map(
        lambda X: centred(xla, X, SMALL),
        mesh=spread.sharding.mesh,
        in_specs=P("x"),
        out_specs=P("x"),
    )
    assert_close(jax.jit(each)(spread), centred(portable, X, SMALL))


@pytest.mark.parametrize("spec", [None, P(("x", "y")), P(None, ("x", "y"))], ids=str)
def test_temporaries_are_a_small_share_of_the_data(spec):
    n, part = 200, ub.Partition.from_labels(shuffled_codes([4000, 6000, 10_000]))
    where = sharded(np.zeros((4, 4)), spec).sharding if spec else None
    X = jax.ShapeDtypeStruct((n, part.n_features), np.float64, sharding=where)
    compiled = jax.jit(lambda X: ub.fit(X, part).covariance.b).lower(X).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 0.1 * 8 * n * part.n_features


class Spy:
    """The portable kernel, noting the arrays that reach it."""

    def __init__(self):
        self.addresses = []

    def __getattr__(self, name):
        def call(X, *rest):
            self.addresses.append(X.ctypes.data)
            return getattr(portable, name)(X, *rest)

        return call


@pytest.mark.parametrize("x64", [True, False])
def test_concrete_arrays_reach_the_cpu_kernel_without_a_copy(monkeypatch, x64):
    spy = Spy()
    monkeypatch.setattr(dispatch, "numpy_kernel", lambda size: spy)
    host = [x.astype(np.float32) for x in (data(8, 8), *data(2, 8, seed=1))]
    with jax.enable_x64(x64):
        X, shift, weight = jax.device_put(host, CPUS[1])
        kernel = kernel_for(X)
        sums = every_sum(kernel, X, SMALL, shift, weight), kernel.matrix_sums(X, SMALL, shift)
    assert spy.addresses == [X.unsafe_buffer_pointer()] * 4
    for x in jax.tree.leaves(sums):
        assert (x.device, x.dtype.name) == (CPUS[1], "float64" if x64 else "float32")
    assert_close(sums, differentiated_densely(*(x.astype(float) for x in host)), 1e-6)


def test_bfloat16_which_numpy_lacks():
    X = jax.device_put(jnp.asarray(data(6, 8), jnp.bfloat16), CPUS[0])
    expected = centred(portable, np.asarray(X, np.float64), SMALL)
    assert_close(centred(kernel_for(X), X, SMALL), expected)
