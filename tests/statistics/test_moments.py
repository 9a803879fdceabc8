"""The columns' moments agree with NumPy's averages, with weights and gaps, from every source."""

import dask.array as da
import jax
import numpy as np
import pytest
import scipy.sparse

import ubcov_accel as ub
from bench.harness import peak_memory
from ubcov_accel._backend import row_tiles
from ubcov_accel._inputs.opening import open_source
from ubcov_accel._inputs.source import InMemory
from ubcov_accel._statistics.moments import column_moments

N, P = 24, 6
PARTITION = ub.Partition.from_sizes([P])
RNG = np.random.default_rng(0)
# A plain column, one with a large mean, a constant one, one of zeros, and two of counts.
X = np.column_stack(
    [RNG.normal(size=(N, 2)) + np.array([0, 1e9]), [0.1] * N, [0] * N, RNG.poisson(0.5, (N, 2))]
)
WEIGHTS = RNG.exponential(size=N) * (np.arange(N) % 12 >= 4)  # so some chunks have no weight
GAPS = RNG.random((N, P)) < 0.2
GAPS[:9, 1] = True  # so this column is empty in the first chunks

SOURCES = {
    "array": lambda values: values,
    "chunks": lambda values: np.split(values, 6),
    "dask": lambda values: da.from_array(values, chunks=(4, 4)),
    "sparse": scipy.sparse.csr_array,
    "sparse chunks": lambda values: [scipy.sparse.csr_array(x) for x in np.split(values, 6)],
}


def expected(values, weights):
    """Each column's total weight, mean and variance, from its entries that are not NaN."""
    columns = []
    for column in values.T:
        present = ~np.isnan(column)
        x, w = column[present], weights[present]
        variance = np.cov(x - x[0], aweights=w, ddof=0)
        columns.append((w.sum(), x[0] + np.average(x - x[0], weights=w), variance))
    return np.array(columns).T


def assert_moments(moments, values, weights):
    n, origin, offset, squares = moments
    total, mean, variance = expected(values, weights)
    np.testing.assert_allclose(n, total, rtol=1e-13)
    np.testing.assert_allclose(origin + offset, mean, rtol=1e-13)
    np.testing.assert_allclose(squares / n, variance, rtol=1e-11, atol=1e-40)


@pytest.mark.parametrize("skip_nan", [False, True])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["even", "weighted"])
@pytest.mark.parametrize("kind", SOURCES)
def test_every_source(kind, weights, skip_nan):
    values = np.where(GAPS & skip_nan, np.nan, X)
    moments = column_moments(open_source(SOURCES[kind](values)), PARTITION, weights, skip_nan)
    assert_moments(moments, values, np.ones(N) if weights is None else weights)


@pytest.mark.parametrize("skip_nan", [False, True])
def test_a_batch_in_several_tiles_on_every_backend(backend, skip_nan, monkeypatch):
    monkeypatch.setattr(row_tiles, "TILE_ELEMENTS", 2 * 8 * P)
    values = np.where(GAPS & skip_nan, np.nan, np.stack([X, X[::-1]]))
    weights = np.stack([WEIGHTS, WEIGHTS**2])
    moments = column_moments(InMemory(backend(values)), PARTITION, backend(weights), skip_nan)
    for i in range(2):
        assert_moments([backend.host(x)[i] for x in moments], values[i], weights[i])


@pytest.mark.parametrize("kind", SOURCES)
def test_an_empty_column_gives_zeros(kind):
    values = np.where(np.arange(P) == 1, np.nan, X)
    moments = column_moments(open_source(SOURCES[kind](values)), PARTITION, WEIGHTS, True)
    assert [x[1] for x in moments] == [0, 0, 0, 0]


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_a_bad_entry_is_named(kind, value, word):
    skip_nan = word == "infinity"
    values = np.where(GAPS & skip_nan, np.nan, X)
    values[17, 5] = value
    with pytest.raises(ub.UBError, match=f"{word} in feature 5, row 17"):
        column_moments(open_source(SOURCES[kind](values)), PARTITION, WEIGHTS, skip_nan)


def test_infinity_among_gaps_is_no_gap():
    values = np.where(np.arange(P) == 1, np.nan, X)
    values[17, 1] = np.inf
    with pytest.raises(ub.UBError, match="infinity in feature 1, row 17"):
        column_moments(InMemory(values), PARTITION, None, True)


def test_gradients_in_the_data_and_in_traced_weights(monkeypatch):
    monkeypatch.setattr(row_tiles, "TILE_ELEMENTS", 4 * P)
    values = np.where(GAPS, np.nan, np.random.default_rng(1).normal(size=(N, P)))

    def squares(values, weights):
        return column_moments(InMemory(values), PARTITION, weights, True).squares.sum()

    weights = WEIGHTS + 0.1
    in_values, in_weights = jax.jit(jax.grad(squares, (0, 1)))(values, weights)
    deviations = np.nan_to_num(values - expected(values, weights)[1])
    np.testing.assert_allclose(in_values, 2 * weights[:, None] * deviations, atol=1e-12)
    np.testing.assert_allclose(in_weights, (deviations**2).sum(axis=1), atol=1e-12)


def test_sparse_data_stay_sparse():
    n, p = 400, 5000
    data = scipy.sparse.random_array((n, p), density=0.002, format="csr", rng=0)
    source, partition = open_source(data), ub.Partition.from_sizes([p])
    assert peak_memory(lambda: column_moments(source, partition, np.ones(n), True)) < n * p
