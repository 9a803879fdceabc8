import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import ubcov_accel as ub
from tests import oracle
from tests.backends import JAX, NUMPY, STRICT
from tests.operations import OPERATIONS, UNIFORM_ONLY

partitions = given(
    sizes=st.lists(st.integers(1, 6), min_size=1, max_size=5), seed=st.integers(0, 99)
)
PAIR = ([1.0, 2.0], [[3.0, 0.5], [0.5, 1.0]], ["x", "y", "x", "y"])


@pytest.mark.parametrize("library", [NUMPY, STRICT], ids=["numpy", "strict"])
@partitions
@example(sizes=[1], seed=0)
@example(sizes=[1, 1, 1], seed=0)
@example(sizes=[2], seed=0)
def test_every_operation_is_its_dense_definition(library, sizes, seed):
    codes = oracle.shuffled_codes(sizes, seed)
    a, b = oracle.random_parameters(sizes, seed)
    m, D = ub.UBMatrix(library(a), library(b), codes), oracle.dense(a, b, codes)
    V = np.random.default_rng(seed).normal(size=(3, len(codes)))
    library.assert_close(m.a, a)
    library.assert_close(m.b, b)
    for actual, expected in OPERATIONS.values():
        library.assert_close(actual(m, library(V)), expected(D, V))


@partitions
def test_definiteness_of_arbitrary_parameters(sizes, seed):
    rng, codes = np.random.default_rng(seed), oracle.shuffled_codes(sizes, seed)
    a, b = rng.normal(1, 0.7, (20, len(sizes))), rng.normal(0, 0.15, (20, len(sizes), len(sizes)))
    m, D = ub.UBMatrix(a, b + b.mT, codes), oracle.dense(a, b + b.mT, codes)
    np.testing.assert_array_equal(m.is_positive_definite(), np.linalg.eigvalsh(D)[:, 0] > 0)
    NUMPY.assert_close(m.inv().to_dense(), np.linalg.inv(D))


@partitions
def test_any_vector_is_a_positive_definite_matrix(sizes, seed):
    part, K = ub.Partition.from_sizes(sizes), len(sizes)
    length = sum(size > 1 for size in sizes) + K * (K + 1) // 2
    vector = np.random.default_rng(seed).normal(0, 2, (4, length))
    m = ub.UBMatrix.from_unconstrained(vector, part)
    assert np.linalg.eigvalsh(m.to_dense()).min() > 0
    NUMPY.assert_close(m.to_unconstrained(), vector, 1e-8)


def test_unconstrained_matrices_stay_well_conditioned_at_large_k():
    vector = np.random.default_rng(0).uniform(-2, 2, 300 + 300 * 301 // 2)
    m = ub.UBMatrix.from_unconstrained(
        vector.astype(np.float32), ub.Partition.from_sizes([2] * 300)
    )
    assert m.is_positive_definite()


def test_the_inverse_keeps_the_core_when_a_is_tiny():
    m = ub.UBMatrix([1e-10], [[1.0]], [0] * 4)
    np.testing.assert_allclose(m.inv() @ np.ones(4), 1 / (4 + 1e-10), rtol=1e-14)


def test_units_do_not_matter():
    units = np.array([1e-10, 1e10])
    m = ub.UBMatrix(PAIR[0] * units**2, PAIR[1] * np.outer(units, units), PAIR[2])
    unit = ub.UBMatrix(*PAIR)
    np.testing.assert_allclose(m.inv().b * np.outer(units, units), unit.inv().b)
    np.testing.assert_allclose(m.sample(5) / units[[0, 1, 0, 1]], unit.sample(5))


def test_float32_stays_float32(quick_backend):
    m = ub.UBMatrix(quick_backend(np.float32(PAIR[0])), quick_backend(np.float32(PAIR[1])), PAIR[2])
    V = quick_backend(np.ones((3, 4), np.float32))
    for name, (actual, _) in UNIFORM_ONLY.items():
        assert quick_backend.host(actual(m, V)).dtype == np.float32, name


def test_jax_arrays_on_the_left():
    m = ub.UBMatrix(JAX(PAIR[0]), *PAIR[1:])
    JAX.assert_close(JAX(np.ones(4)) @ (JAX(2.0) * m), [16, 10, 16, 10])


def test_the_matrix_owns_its_parameters():
    a, b = np.array(PAIR[0]), np.array(PAIR[1])
    m = ub.UBMatrix(a, b, PAIR[2])
    a[:], b[:] = 0, 0
    np.testing.assert_allclose(m.diagonal(), [4, 3, 4, 3])


def stacked(count):
    return ub.UBMatrix([PAIR[0]] * count, *PAIR[1:])


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda m: ub.UBMatrix([1.0], *PAIR[1:]), ValueError, r"shape \(..., 2\)"),
        (lambda m: ub.UBMatrix([1, np.nan], *PAIR[1:]), ValueError, "finite"),
        (lambda m: ub.UBMatrix([1, 1], [[1, 1], [0, 1]], PAIR[2]), ValueError, "symmetric"),
        (lambda m: ub.UBMatrix([1, 0], *PAIR[1:]).inv(), np.linalg.LinAlgError, "community 'y'"),
        (lambda m: ub.UBMatrix([-1, 1], *PAIR[1:]).logdet(), ValueError, "'x' has a = -1"),
        (lambda m: ub.UBMatrix([-1, 1], *PAIR[1:]).sqrt(), ValueError, "'x' has a = -1"),
        (lambda m: (-m).to_correlation(), ValueError, "community 'x'"),
        (lambda m: m + ub.UBMatrix(*PAIR[:2], [0, 0, 1, 1]), ValueError, "partitions differ"),
        (lambda m: ub.UBMatrix(JAX(PAIR[0]), np.eye(2), PAIR[2]), TypeError, "jax and numpy"),
        (lambda m: ub.UBMatrix(np.ones((3, 2)), [m.b] * 2, PAIR[2]), ValueError, "broadcast"),
        (lambda m: stacked(2) + stacked(3), ValueError, r"left \(2,\), right \(3,\)"),
        (lambda m: stacked(2) @ stacked(3), ValueError, "do not broadcast"),
        (lambda m: stacked(2).whiten(np.ones((3, 1, 4))), ValueError, "do not broadcast"),
        (lambda m: m ** "x", ValueError, "exponent must be one number"),
        (lambda m: m**m, TypeError, "exponent must be one number"),
        (lambda m: m**np.inf, ValueError, "exponent must be finite"),
        (lambda m: m.norm("nuclear"), ValueError, "'frobenius', 'spectral'"),
        (lambda m: m.sample(0), ValueError, "at least 1"),
        (lambda m: m.sample(2, seed=None), TypeError, "seed must be an integer"),
        (lambda m: m.from_unconstrained([0, 0], m.partition), ValueError, "5 free parameters"),
        (lambda m: m.from_unconstrained([1e4] * 5, m.partition), ValueError, "overflow"),
    ],
)
def test_refusals(action, error, message):
    with pytest.raises(error, match=message) as caught:
        action(ub.UBMatrix(*PAIR))
    assert isinstance(caught.value, ub.UBError)
