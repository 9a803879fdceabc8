"""Matrices and fits inside JAX's transformations, with float64 on and off."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal

import ubcov_accel as ub
from tests import oracle
from tests.backends import JAX
from tests.forms import FORMS, P
from tests.operations import UNIFORM_ONLY

SIZES = np.array([3, 1, 2])
CODES = oracle.shuffled_codes(SIZES)
PART = ub.Partition.from_labels(CODES)
A, B = oracle.random_parameters(SIZES)
X = oracle.draw(A, B, CODES, 12)


@pytest.fixture(params=[True, False], ids=["x64", "x32"])
def tolerance(request):
    with jax.enable_x64(request.param), jax.numpy_dtype_promotion("strict"):
        yield 1e-9 if request.param else 2e-4


@pytest.mark.parametrize(
    ("form", "tolerance"),
    [("dense", False), ("low-rank", False), ("sparse", True)],
    indirect=["tolerance"],
)
def test_algebra_under_jit(form, tolerance):
    (m, D), V = FORMS[form](JAX, (), 0), np.random.default_rng(0).normal(size=(3, P))
    run = jax.jit(lambda m, V: {name: actual(m, V) for name, (actual, _) in UNIFORM_ONLY.items()})
    for name, result in run(m, JAX(V)).items():
        assert result.dtype == m.dtype
        JAX.assert_close(result, UNIFORM_ONLY[name][1](D, V), tolerance)


@pytest.mark.parametrize(
    "options", [{}, {"standardize": True, "robust": True}, {"missing": "pairwise"}]
)
def test_fits_under_jit_and_vmap(options, tolerance):
    def results(X):
        fit = ub.fit(X, PART, **options)
        return fit, [fit.conf_int(), fit.vcov(), fit.p_values(), fit.precision().b, fit.mean]

    batch = np.stack([X, X**2])
    fit, actual = jax.jit(jax.vmap(results))(JAX(batch))
    for one, expected in zip(actual, results(batch)[1], strict=True):
        JAX.assert_close(one, expected, tolerance)
    JAX.assert_close(jax.jit(lambda fit: fit.stderr().b)(fit), results(batch)[0].stderr().b, 1e-3)


def test_other_estimators_under_jit(tolerance):
    @jax.jit
    def results(X):
        from_s = ub.fit_covariance(jnp.cov(X.T), PART, n=12)
        merged = ub.fit_statistics(ub.reduce(X[:5], PART).update(X[5:]))
        shrunk = ub.fit_shrunk(X[:3], PART, shrinkage=0.5).covariance
        return from_s.theta, merged.theta, shrunk.logdet(), ub.reduce(X, PART)

    from_s, merged, logdet, stats = results(JAX(X))
    theta = oracle.theta(*oracle.block_averages(np.cov(X.T), CODES))
    for actual in (from_s, merged, ub.fit_statistics(stats).theta):
        JAX.assert_close(actual, theta, tolerance)
    a, b = oracle.block_averages(np.cov(X[:3].T), CODES)
    expected = np.linalg.slogdet(oracle.dense(a, (b + np.diag(np.diag(b))) / 2, CODES))[1]
    JAX.assert_close(logdet, expected, tolerance)


@pytest.mark.parametrize("tolerance", [False], indirect=True)
def test_scan_carries_a_matrix_and_keys(tolerance):
    m = ub.UBMatrix(JAX(A), JAX(B), PART)

    def step(total, key):
        return total + ub.fit(m.sample(51, key), PART).covariance / 200, None

    average, _ = jax.lax.scan(step, 0 * m, jax.random.split(jax.random.key(0), 200))
    D = oracle.dense(A, B, CODES)
    stderr = np.sqrt((D**2 + np.outer(np.diag(D), np.diag(D))) / (50 * 200))
    assert (np.abs(average.to_dense() - D) < 4 * stderr).all()


def test_an_equal_partition_is_not_traced_again():
    traces = []

    @jax.jit
    def logdet(m):
        traces.append(m.partition)
        return m.logdet()

    for codes in (CODES, CODES.copy(), CODES[::-1]):
        logdet(ub.UBMatrix(JAX(A), JAX(B), codes))
    assert traces == [PART, ub.Partition.from_labels(CODES[::-1])]


def test_a_closed_over_matrix_keeps_no_tracer():
    m = ub.UBMatrix(JAX(A), JAX(B), PART)
    with jax.checking_leaks():
        inside = jax.jit(lambda x: m.logpdf(x))(JAX(X))
    np.testing.assert_allclose(m.logpdf(JAX(X)), inside)


def test_bad_values_give_nan_under_jit_for_that_member_alone():
    @jax.jit
    def results(a, b, X):
        m = ub.UBMatrix(a, b, PART)
        return m.logpdf(X[0]), m.sample(2), m.sqrt().b, ub.fit(X, PART).theta

    for a, b, value in [(-A, B, np.nan), (A, -B, np.inf), (A, np.triu(B), -np.inf)]:
        spoiled = np.where(np.arange(6) == 2, value, X)
        for result in results(*(JAX(np.stack(x)) for x in ([A, a], [B, b], [X, spoiled]))):
            assert np.isfinite(result[0]).all()
            assert np.isnan(result[1]).any()
    with pytest.raises(ValueError, match="shape"):
        results(JAX(A[:2]), JAX(B), JAX(X))


def unpack(theta):
    b = jnp.zeros((3, 3)).at[np.triu_indices(3)].set(theta[3:])
    return theta[:3], b + jnp.triu(b, 1).T


def dense(theta):
    a, b = unpack(theta)
    return b[CODES[:, None], CODES] + jnp.diag(a[CODES])


def dense_root(D):
    """The Denman-Beavers iteration, which has derivatives wherever the root does."""

    def step(pair, _):
        return (
            (pair[0] + jnp.linalg.inv(pair[1])) / 2,
            (pair[1] + jnp.linalg.inv(pair[0])) / 2,
        ), None

    return jax.lax.scan(step, (D, jnp.eye(6)), length=12)[0][0]


def dense_sample(D):
    """The noise behind a seed is the sample of the identity; the root is the documented one."""
    noise = ub.UBMatrix(jnp.ones(3), jnp.zeros((3, 3)), PART).sample(4, jax.random.key(1))
    projection = (CODES[:, None] == CODES) / SIZES[CODES]
    scale = jnp.sqrt(jnp.diag(projection @ D @ projection) * SIZES[CODES])
    return noise @ dense_root(D / jnp.outer(scale, scale)) * scale


GRADIENTS = {
    "logpdf": (
        lambda m: m.logpdf(JAX(X), JAX(X[0])),
        lambda D: multivariate_normal.logpdf(X, X[0], D),
    ),
    "solve": (lambda m: m.solve(JAX(X[0])), lambda D: jnp.linalg.solve(D, X[0])),
    "sample": (lambda m: m.sample(4, jax.random.key(1)), dense_sample),
    "whiten": (lambda m: m.whiten(JAX(X)), lambda D: X @ jnp.linalg.inv(dense_root(D))),
}


def two_derivatives(function):
    def scalar(x):
        return jnp.sum(jnp.sin(function(x)))

    return jax.jit(lambda x: (jax.grad(scalar)(x), jax.hessian(scalar)(x)))


@pytest.mark.parametrize("name", GRADIENTS)
def test_gradients_match_dense_autodiff_even_at_the_identity(name):
    ours = two_derivatives(lambda t: GRADIENTS[name][0](ub.UBMatrix(*unpack(t), PART)))
    expected = two_derivatives(lambda t: GRADIENTS[name][1](dense(t)))
    for theta in (oracle.theta(A, B), oracle.theta(np.ones(3), np.zeros((3, 3)))):
        for actual, wanted in zip(ours(JAX(theta)), expected(JAX(theta)), strict=True):
            JAX.assert_close(actual, wanted, 1e-8)


@pytest.mark.parametrize(("n", "standardize"), [(3, False), (5, True)])
def test_gradients_of_fit(n, standardize):
    units = np.eye(36).reshape(36, 6, 6)
    averages = np.array([oracle.theta(*oracle.block_averages(unit, CODES)) for unit in units])
    ours = two_derivatives(lambda X: ub.fit(X, PART, standardize=standardize).theta)
    S = jnp.corrcoef if standardize else jnp.cov
    expected = two_derivatives(lambda X: S(X.T).ravel() @ averages)
    for actual, wanted in zip(ours(JAX(X[:n])), expected(JAX(X[:n])), strict=True):
        JAX.assert_close(actual, wanted, 1e-8)


def test_gradients_through_a_shrunk_fit_and_standard_errors():
    def value(X):
        shrunk = ub.fit_shrunk(X[:3], PART, shrinkage=0.3).covariance
        errors = (ub.fit(X, PART, standardize=x).stderr() for x in (False, True))
        return shrunk.logpdf(X).sum() + sum(a.sum() + b.sum() for a, b in errors)

    step = 1e-6 * np.random.default_rng(1).normal(size=X.shape)
    slope = (jax.jit(jax.grad(value))(JAX(X)) * step).sum()
    assert slope == pytest.approx((value(X + step) - value(X - step)) / 2, rel=1e-6)


@pytest.mark.parametrize("jax_first", [True, False])
def test_pytrees_whichever_import_comes_first(jax_first):
    program = f"""
import sys
{"import jax" if jax_first else ""}
import ubcov_accel as ub
fit = ub.fit([[1.0, 2.0], [2.0, 1.0], [4.0, 6.0]], [0, 0])
if not {jax_first}:
    heavy = {{"jax", "numba", "scipy", "pandas", "sklearn", "matplotlib", "dask", "cupy", "tqdm"}}
    assert not heavy & set(sys.modules), heavy & set(sys.modules)
import jax
print(float(jax.jit(lambda fit: fit.covariance.trace())(fit)))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout) == pytest.approx(7 / 3 + 7)


def test_nan_in_sharded_data_is_named():
    mesh = jax.make_mesh((len(jax.devices("cpu")),), ("rows",), devices=jax.devices("cpu"))
    sharding = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("rows"))
    with pytest.raises(ValueError, match="NaN in feature 2, row 0"):
        ub.fit(jax.device_put(np.where(np.arange(6) == 2, np.nan, X), sharding), PART)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("compare", lambda X, y: ub.compare(X, PART, y > 0)),
        ("associate", lambda X, y: ub.associate(X, PART, y)),
        ("links", lambda X, y: ub.links(X, PART, covariates=y)),
        ("fit_refined", lambda X, y: ub.fit_refined(X, PART, covariates=y)),
        ("Detection", lambda X, y: ub.detect(X, covariates=y)),
    ],
)
def test_what_needs_the_values_refuses_a_trace(name, call):
    rows, y = jnp.asarray(X), np.sin(np.arange(len(X)))
    for traced in (
        lambda: jax.jit(lambda X: call(X, y))(rows),
        lambda: jax.jit(lambda: call(rows, y))(),
        lambda: jax.vmap(lambda y: call(np.asarray(X), y))(y[None]),
        lambda: jax.grad(lambda X: call(X, y))(rows),
    ):
        with pytest.raises(ub.UBError, match=f"{name} makes choices from the values"):
            traced()
