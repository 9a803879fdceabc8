"""The checks that NumPyro's own suite applies to each distribution, applied to ours."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpyro.contrib.control_flow import scan
from numpyro.distributions.batch_util import vmap_over
from numpyro.infer.util import log_density

import ubcov_accel as ub
from tests import oracle

SIZES, KEY = [3, 1, 2], jax.random.key(0)
CODES = oracle.shuffled_codes(SIZES)
A, B = oracle.random_parameters(SIZES)
LOC, X = np.arange(6.0) / 5, np.random.default_rng(0).normal(size=(3, 6))

kinds = pytest.mark.parametrize("kind", ["normal", "t"])


def ours(kind, a=A, b=B, loc=LOC, df=8.0):
    m = ub.UBMatrix(jnp.asarray(a), jnp.asarray(b), CODES)
    return ub.UBNormal(m, loc) if kind == "normal" else ub.UBStudentT(df, m, loc)


def dense(kind, a=A, b=B, loc=LOC, df=8.0):
    root = jnp.linalg.cholesky(oracle.dense(a, b, CODES))
    if kind == "normal":
        return dist.MultivariateNormal(loc, scale_tril=root)
    return dist.MultivariateStudentT(df, loc, root)


@pytest.mark.parametrize("df", [0.5, 8, 1e12])
def test_the_t_density_is_scipys(df):
    D = oracle.dense(A, B, CODES)
    law = scipy.stats.multivariate_t(LOC, D, df=df if df < 1e9 else np.inf)
    np.testing.assert_allclose(ours("t", df=df).log_prob(X), law.logpdf(X))


@kinds
def test_batches_moments_and_gradients(kind):
    a, b = oracle.random_parameters(SIZES, batch=(2, 1))
    arguments = a, b, X, np.array([[[3.0]], [[9.0]]])

    values = np.stack([X[::-1], -X])

    def results(build):
        def total(*x):
            return build(kind, *x).log_prob(values).sum()

        d = build(kind, *arguments)
        return d.log_prob(values), d.mean, d.variance, jax.grad(total, (0, 1, 2, 3))(*arguments)

    actual, expected = (
        jax.tree.leaves(jax.jit(results, static_argnums=0)(f)) for f in (ours, dense)
    )
    for x, y in zip(actual, expected, strict=True):
        np.testing.assert_allclose(x, y, atol=1e-8)
    d = ours(kind, *arguments)
    shapes = {name: x.shape for name, x in d.get_args().items()}
    assert d.infer_shapes(**shapes) == (d.batch_shape, d.event_shape) == (expected[0].shape, (6,))


@kinds
def test_out_of_vmap_and_back_in(kind):
    levels = jnp.array([1.0, 2.0, 3.0])
    stack = jax.jit(jax.vmap(lambda c: ours(kind, c * A, c * B)))(levels)
    expected = jax.jit(jax.vmap(lambda c, x: dense(kind, c * A, c * B).log_prob(x)))(levels, X)
    axes = vmap_over(stack, **dict.fromkeys(stack.arg_constraints, 0))

    @jax.jit
    def results(d):
        inside = jax.vmap(lambda d, x: (d.log_prob(x), d.sample(KEY)), (axes, 0))(d, X)
        return d.log_prob(X), *inside, d.rsample(KEY, (2000,)), d.expand((4, 3)).sample(KEY)

    outside, inside, one, draws, expanded = results(stack)
    np.testing.assert_allclose([outside, inside], [expected] * 2)
    assert stack.batch_shape == (3,)
    assert (one.shape, draws.shape, expanded.shape) == ((3, 6), (2000, 3, 6), (4, 3, 6))
    # Each member's squared distances over p have an F distribution, and members are independent.
    centred, inverse = np.asarray(draws - LOC), np.linalg.inv(oracle.dense(A, B, CODES))
    ratios = (centred @ inverse * centred).sum(axis=-1) / (6 * levels)
    law = scipy.stats.f(6, 8 if kind == "t" else 1e9)
    assert min(scipy.stats.kstest(x, law.cdf).pvalue for x in ratios.T) > 1e-3
    assert abs(scipy.stats.spearmanr(ratios[:, 0], ratios[:, 1]).statistic) < 4 / 2000**0.5


@kinds
def test_the_protocol(kind):
    d = ours(kind)
    assert d.has_rsample
    assert d.sample(KEY, (0,)).shape == (0, 6)
    assert all(d.arg_constraints[name](x) for name, x in d.get_args().items())
    assert d.support(d.mode)
    expected = dense(kind).log_prob(X)
    for same in pickle.loads(pickle.dumps(d)), type(d)(**d.get_args(), validate_args=True):
        np.testing.assert_allclose(same.log_prob(X), expected)
    np.testing.assert_allclose(d.expand((3,)).to_event().log_prob(X), expected.sum())
    np.testing.assert_allclose(d.mask(jnp.arange(3) > 0).log_prob(X), expected.at[0].set(0))


def test_a_draw_is_differentiable_in_every_parameter():
    def total(x):
        return ours("t", x[0] * A, x[1] * B, x[2] * LOC).sample(KEY).sum()

    point, steps = np.ones(3), 1e-6 * np.eye(3)
    values = jax.jit(jax.vmap(total))(np.vstack([point + steps, point - steps]))
    np.testing.assert_allclose(
        jax.jit(jax.grad(total))(point), (values[:3] - values[3:]) / 2e-6, 1e-6
    )
    assert jax.jit(jax.grad(lambda df: ours("t", df=df).sample(KEY).sum()))(8.0) != 0


def test_a_t_in_a_scan_over_a_plate_and_in_a_mixture():
    def model(build):
        def step(df, _):
            with numpyro.plate("rows", 3):
                numpyro.sample("y", build("t", df=df), obs=X)
            return df + 1, None

        scan(step, 3.0, None, length=2)
        parts = build("normal", *oracle.random_parameters(SIZES, batch=(2,)), X[1:])
        mixture = dist.MixtureSameFamily(dist.Categorical(jnp.array([0.3, 0.7])), parts)
        numpyro.sample("z", mixture, obs=X[0])

    actual, expected = (
        jax.jit(lambda f=f: log_density(model, (f,), {}, {})[0])() for f in (ours, dense)
    )
    np.testing.assert_allclose(actual, expected)


def test_kl_divergence_is_registered():
    a, b = oracle.random_parameters(SIZES, 1, (3,))

    def divergence(build):
        return dist.kl_divergence(build("normal").expand((2, 1)), build("normal", a, b, X))

    np.testing.assert_allclose(*(jax.jit(divergence, static_argnums=0)(f) for f in (ours, dense)))


def test_bad_degrees_of_freedom():
    for df in 0, -1, np.nan, np.inf:
        with pytest.raises(ub.UBError, match="df must be positive"):
            ours("t", df=df)
    assert np.isnan(jax.jit(lambda df: ours("t", df=df).log_prob(X))(-9.0)).all()
    heavy = ours("t", df=np.array([1.0, 2.0]))
    np.testing.assert_array_equal(heavy.variance[:, 0], [np.nan, np.inf])
    np.testing.assert_array_equal(heavy.mean[:, 1], [np.nan, LOC[1]])
