import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import ubcov_accel as ub
from tests.routes import CODES, N, P, assert_close, assert_definition, table


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("cut", [1, 24])
def test_update_and_merge_give_the_definition(backend, center, cut):
    X = table(offset=1e8 * center)
    first = ub.reduce(backend(X[:cut]), CODES, center=center)
    second = ub.reduce(backend(X[cut:]), CODES, center=center)
    for stats in first.merge(second), second.merge(first), first.update(backend(X[cut:])):
        assert_definition(ub.fit_statistics(stats), X, CODES, center, host=backend.host)
    assert (first.n, second.n) == (cut, N - cut)


@given(st.lists(st.integers(1, 9), min_size=2, max_size=8), st.randoms(), st.booleans())
def test_any_tree_of_merges_gives_the_definition(heights, random, many_communities):
    codes = np.arange(P) // 2 if many_communities else CODES
    X = table(offset=1e8, n=sum(heights))
    parts = [ub.reduce(chunk, codes) for chunk in np.split(X, np.cumsum(heights)[:-1])]
    while len(parts) > 1:
        random.shuffle(parts)
        parts.append(parts.pop().merge(parts.pop()))
    assert_definition(ub.fit_statistics(parts[0]), X, codes)


def test_a_small_a_survives_the_merge():
    noise = table()
    X = noise + 2.0**17 * np.round(np.random.default_rng(0).normal(size=(N, 1)) * 8)
    merged = ub.reduce(X[:20], CODES).update(X[20:])
    expected = ub.fit(noise, CODES).covariance.a  # a shift of whole rows leaves a unchanged
    assert_close(ub.fit_statistics(merged).covariance.a, expected, 1e-9)


def test_size_does_not_grow_with_the_rows():
    few, many = (len(pickle.dumps(ub.reduce(table(n=n), CODES))) for n in (20, 5000))
    assert many <= few + 8


def test_no_square_core_while_communities_outnumber_the_rows():
    X = np.random.default_rng(0).normal(size=(6, 4000))
    stats = ub.reduce(X[:2], ub.Partition.from_sizes([2] * 2000)).update(X[2:])
    assert len(pickle.dumps(stats)) < 2 * X.nbytes


def test_pickled_statistics_still_merge():
    X = table()
    stats = pickle.loads(pickle.dumps(ub.reduce(X[:9], CODES)))
    assert_definition(ub.fit_statistics(stats.merge(ub.reduce(X[9:], CODES))), X, CODES)


def test_batches_merge_member_by_member(quick_backend):
    X = table(n=2 * N).reshape(2, N, P)
    stats = ub.reduce(quick_backend(X[:, :24]), CODES).update(quick_backend(X[:, 24:]))
    quick_backend.assert_close(ub.fit_statistics(stats).theta, [ub.fit(x, CODES).theta for x in X])


def test_update_under_jit():
    X = table()
    stats = jax.jit(lambda a, b: ub.reduce(a, CODES).update(b))(X[:24], X[24:])
    assert_definition(ub.fit_statistics(stats), X, CODES)


def test_update_takes_frames_sparse_and_empty_chunks():
    X = table()
    frame = pd.DataFrame(X, columns=[f"g{j}" for j in range(P)])
    stats = ub.reduce(frame[:10], CODES).update(frame.iloc[10:30, ::-1]).update(X[:0])
    stats = stats.update(frame[:0]).update(scipy.sparse.coo_matrix(X[30:]))
    assert_definition(ub.fit_statistics(stats), X, CODES)


def test_dtypes_promote():
    X = table()
    single = ub.reduce(X.astype(np.float32), CODES)
    assert ub.fit_statistics(single.merge(single)).mean.dtype == np.float32
    assert ub.fit_statistics(single.update(X)).mean.dtype == np.float64


def test_what_cannot_merge_is_refused():
    X = table()
    stats = ub.reduce(X, CODES)
    with pytest.raises(ValueError, match="partitions differ"):
        stats.merge(ub.reduce(X, np.sort(CODES)))
    with pytest.raises(ValueError, match="centred statistics with uncentred"):
        stats.merge(ub.reduce(X, CODES, center=False))
    with pytest.raises(ValueError, match="batch shapes"):
        stats.update(X.reshape(2, -1, P))
    with pytest.raises(TypeError, match="Cannot mix"):
        stats.update(jax.numpy.asarray(X))
    with pytest.raises(TypeError, match="one chunk"):
        stats.update(iter([X]))
    with pytest.raises(TypeError, match="must come from reduce"):
        stats.merge(X)
    for narrow in X[:, 1:], scipy.sparse.csr_array(X[:, 1:]):
        with pytest.raises(ValueError, match="23 columns"):
            stats.update(narrow)
    with pytest.raises(ValueError, match="at least 2 rows"):
        ub.fit_statistics(ub.reduce(X[:1], CODES))
