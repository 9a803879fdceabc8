"""The sweep over pairs gives the answer of float64, on threads and on a cluster."""

import dask.array
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, get_task_stream

import ubcov_accel as ub
from ubcov_accel._backend import progress, sharing
from ubcov_accel._backend.libraries.jax import Jax
from ubcov_accel._estimators import pair_sweep
from ubcov_accel._estimators.thresholding import large_products
from ubcov_accel._inference import link_search


def as_dict(pairs):
    return dict(zip(zip(pairs.first, pairs.second, strict=True), pairs.values, strict=True))


def assert_found(pairs, product, level):
    expected = {
        place: product[place] for place in zip(*np.nonzero(abs(product) > level), strict=True)
    }
    assert len(pairs.values) == len(expected) > 0
    assert as_dict(pairs) == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize("band", [4096, 16])
@pytest.mark.parametrize("scale", [1.0, 1e-120, 1e120])
def test_entries_that_float32_cannot_tell_from_the_level(monkeypatch, scale, band):
    monkeypatch.setattr(pair_sweep, "SIDE", 16)
    monkeypatch.setattr(pair_sweep, "BAND", band)
    rng = np.random.default_rng(0)
    table = (rng.normal(size=(300, 1)) + 1e-8 * rng.normal(size=(300, 50))) * scale
    product = np.triu(table.T @ table, 1)
    level = np.quantile(product[product != 0], 0.5005)
    narrow = (table / scale).astype(np.float32)
    assert np.mean(np.triu((narrow.T @ narrow > level / scale**2) != (product > level), 1)) > 0.1
    assert_found(large_products(table, None, level, None), product, level)


@pytest.mark.parametrize("share", [0.002, 0.3], ids=["scattered", "dense"])
def test_columns_of_very_different_lengths(backend, monkeypatch, share):
    monkeypatch.setattr(pair_sweep, "SIDE", 40)
    rng = np.random.default_rng(1)
    table = rng.normal(size=(9, 150)) * 10.0 ** rng.uniform(-30, 30, 150)
    table[:, 40:80] = 0
    left, right = table[:, :100], table[:, 100:]
    for product, other in (np.triu(left.T @ left, 1), None), (left.T @ right, backend(right)):
        level = float(np.quantile(abs(product[product != 0]), 1 - share)) * 1.0001
        assert_found(large_products(backend(left), other, level, None), product, level)


def test_the_screen_bounds_each_size_and_each_count():
    table = np.random.default_rng(2).normal(size=(70, 30))
    weights = np.linspace(-1, 2, 30)
    sizes = abs(np.triu(table * weights @ table.T, 1))
    sweep = pair_sweep.Sweep(table, weights=weights)
    found, counts = sweep.screen(sweep.tasks()[0], 9.0, [3.0, 6.0])
    excess = found.values - sizes[found.first, found.second]
    assert 0 < excess.min() < excess.max() < 1e-3
    assert [*counts, len(excess)] == [np.sum(sizes > level) for level in (3, 6, 9)]


def test_float32_data_are_thresholded_in_float64():
    """The two links are 1/2 + 2⁻³¹ and 1/2, which are the same in float32."""
    X = np.array([[1, 1, 1], [2**-15, 2**-15, 0]], np.float32)
    b = ub.fit_thresholded(X, [0, 1, 2], threshold=0.5, center=False).covariance.b
    assert (b[0, 1], b[0, 2]) == (0.5, 0)


def test_jax_on_a_device_sends_no_tile_to_the_host(monkeypatch):
    sent, to_host = [], Jax.to_host
    monkeypatch.setattr(Jax, "is_on_gpu", lambda self, x: True)
    monkeypatch.setattr(Jax, "to_host", lambda self, x: sent.append(x.size) or to_host(self, x))
    table = np.random.default_rng(3).normal(size=(20, 300))
    found = large_products(jnp.asarray(table), None, 15.0, None)
    assert_found(found, np.triu(table.T @ table, 1), 15.0)
    assert max(sent) < 2 * len(found.values)


def test_an_error_in_one_task_stops_the_others():
    done = []
    with pytest.raises(ZeroDivisionError):
        sharing.share(lambda x: 1 / x, range(-5, 5000), lambda i, _: done.append(i), "", np.ones(1))
    assert len(done) < 200


def test_a_long_sweep_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(pair_sweep, "SIDE", 8)
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    ub.links(np.random.default_rng(0).normal(size=(9, 32)), np.arange(32))
    assert "Screening" in (shown := capsys.readouterr().err)
    assert "/10 " in shown


def test_a_cluster_shares_the_tiles(monkeypatch):
    monkeypatch.setattr(pair_sweep, "SIDE", 16)
    rng = np.random.default_rng(4)
    X = rng.normal(size=(40, 80)) + 0.6 * rng.normal(size=(40, 1))
    S, lazy, codes = np.cov(X.T), dask.array.from_array(X, (20, 80)), np.arange(80)
    links = ub.fit(X, codes, robust=True).summary(corrected=True, fdr=0.05).to_frame()
    links = links[(links.community_1 != links.community_2) & (links.q_value <= 0.05)]
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(host="127.0.0.1", **options), get_task_stream() as stream:
        b = ub.fit_thresholded(lazy, codes, threshold=0.5).covariance.b
        monkeypatch.setattr(link_search, "KEPT", 0)
        found = ub.links(lazy, codes).to_frame()
    np.testing.assert_allclose(b, S * ((abs(S) > 0.5) | np.eye(80, dtype=bool)), atol=1e-12)
    np.testing.assert_allclose(found.q_value, np.sort(links.q_value))
    tiles = [task for task in stream.data if "numbered" in str(task["key"])]
    assert len(tiles) == 3 * 15  # thresholding, screening and testing
    assert len({task["worker"] for task in tiles}) == 2
