import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density

import ubcov_accel as ub
from tests import oracle
from tests.backends import NUMPY
from tests.forms import OPERATORS, vectors
from tests.operations import logpdf

CODES = oracle.shuffled_codes([3, 1, 2])


def test_against_numpyros_dense_normal():
    a, b = oracle.random_parameters([3, 1, 2], batch=(2,))
    loc = np.random.default_rng(0).normal(size=(3, 1, 6))
    ours = ub.UBNormal(ub.UBMatrix(a, b, CODES), loc)
    dense = dist.MultivariateNormal(loc, oracle.dense(a, b, CODES))
    assert (ours.batch_shape, ours.event_shape) == (dense.batch_shape, dense.event_shape)

    @jax.jit
    def results(normal, key):
        draws = normal.rsample(key, (50, 40))
        return draws, normal.log_prob(draws), normal.mean, normal.variance, normal.entropy()

    draws, *actual = results(ours, jax.random.key(0))
    expected = dense.log_prob(draws), dense.mean, dense.variance, dense.entropy()
    for one, wanted in zip(actual, expected, strict=True):
        np.testing.assert_allclose(one, np.broadcast_to(wanted, one.shape))
    # The log-density of independent draws from this very law has mean -entropy and variance p/2.
    errors = actual[0].mean(axis=(0, 1)) + dense.entropy()
    assert np.abs(errors).max() < 4 * np.sqrt(3 / 2000)
    assert len(np.unique(draws - loc)) == draws.size


@pytest.mark.parametrize("name", ["bordered, sparse", "refined"])
def test_other_kinds_of_matrix(name):
    m, D = OPERATORS[name](NUMPY, (), 0)
    V, p = vectors(D), len(D)

    def model(m):
        def step(scale, y):
            numpyro.sample("y", ub.UBNormal(m * scale, V[0]), obs=y)
            return scale + 1, None

        scan(step, 1.0, V)

    @jax.jit
    def results(m):
        normal = ub.UBNormal(m, V)
        draws = normal.sample(jax.random.key(0), (500,))
        return draws, normal.variance, normal.entropy(), log_density(model, (m,), {}, {})[0]

    draws, variance, entropy, in_scan = results(m)
    np.testing.assert_allclose(variance, [D.diagonal()] * 3)
    np.testing.assert_allclose(entropy, scipy.stats.multivariate_normal(cov=D).entropy())
    np.testing.assert_allclose(in_scan, sum(logpdf(t * D, V[t - 1], V[0]) for t in (1, 2, 3)))
    densities = logpdf(D, np.asarray(draws - V), None)
    assert abs(densities.mean() + entropy[0]) < 4 * np.sqrt(p / 2 / 1500)


def test_refusals():
    m = ub.UBMatrix(*oracle.random_parameters([3, 1, 2], batch=(2,)), CODES)
    for call, error, message in [
        (lambda: ub.UBNormal(np.eye(6)), TypeError, "RefinedMatrix"),
        (lambda: ub.UBNormal(m, np.ones(5)), ValueError, "loc must broadcast"),
        (lambda: ub.UBNormal(m, np.ones((3, 6))), ValueError, "do not broadcast"),
        (lambda: ub.UBNormal(m).log_prob(np.ones(5)), ValueError, "value must broadcast"),
        (lambda: ub.UBNormal(m).log_prob(np.ones((3, 6))), ValueError, "do not broadcast"),
        (lambda: jax.make_jaxpr(lambda m: ub.UBNormal(m).validate_args())(m), RuntimeError, "jit"),
    ]:
        with pytest.raises(error, match=message) as caught:
            call()
        assert isinstance(caught.value, ub.UBError)


@pytest.mark.parametrize(
    ("batch", "loc_shape", "form"),
    [((), (), "dense"), ((3,), (6,), "dense"), ((), (3, 6), "sparse")],
)
def test_in_a_scan_over_a_plate(batch, loc_shape, form):
    rng = np.random.default_rng(0)
    m = ub.UBMatrix(*oracle.random_parameters([3, 1, 2], batch=batch), CODES)
    if form == "sparse":
        m = ub.fit_thresholded(m.sample(50), CODES, threshold=0.1).covariance
    dense, loc, Y = m.to_dense(), rng.normal(size=loc_shape), rng.normal(size=(3, 3, 6))

    def model(normal):
        def step(scale, y):
            with numpyro.plate("rows", 3):
                numpyro.sample("y", normal(scale), obs=y)
            return scale + 1, None

        scan(step, 1.0, Y)

    def ours(scale):
        return ub.UBNormal(jax.tree.map(jax.numpy.asarray, m) * scale, scale * loc)

    actual = jax.jit(lambda: log_density(model, (ours,), {}, {})[0])()
    steps = (dist.MultivariateNormal(t * loc + np.zeros(6), t * dense) for t in (1, 2, 3))
    np.testing.assert_allclose(
        actual, sum(d.log_prob(y).sum() for d, y in zip(steps, Y, strict=True))
    )


def test_frames_and_unsigned_counts():
    a, b = oracle.random_parameters([3, 1, 2])
    counts = pd.DataFrame(np.arange(12, dtype=np.uint8).reshape(2, 6), columns=list("uvwxyz"))
    loc = counts.iloc[1]
    m = ub.UBMatrix(a, b, pd.Series(CODES, counts.columns))
    expected = logpdf(oracle.dense(a, b, CODES), counts.to_numpy(float), loc.to_numpy(float))
    np.testing.assert_allclose(ub.UBNormal(m, loc[::-1]).log_prob(counts[list("zuyvxw")]), expected)


def test_validate_args():
    a, b = oracle.random_parameters([3, 1, 2])
    m, values = ub.UBMatrix(a, b, CODES), np.array([np.ones(6), [np.nan, *np.ones(5)]])
    with pytest.raises(ValueError, match="invalid covariance"):
        ub.UBNormal(ub.UBMatrix(a, b - 9, CODES), validate_args=True)
    with pytest.raises(ValueError, match="invalid loc"):
        ub.UBNormal(m, values[1], validate_args=True)
    with pytest.warns(UserWarning, match="Out-of-support"):
        densities = ub.UBNormal(m, validate_args=True).log_prob(values)
    expected = logpdf(oracle.dense(a, b, CODES), values[:1], np.zeros(6))
    np.testing.assert_allclose(densities, np.append(expected, -np.inf))
