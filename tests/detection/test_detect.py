"""Detection recovers planted communities, invents none, and holds up on real data."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, linkage
from sklearn.datasets import load_breast_cancer

import ubcov_accel as ub
from bench.real import detection, tables
from tests.oracle import real_example
from tests.planted import agreement, explained, labels_of, planted

DESIGNS = {
    "plain": {"n": 200, "sizes": [120, 60, 30, 20], "singletons": 60},
    "few features": {"n": 200, "sizes": [3, 3, 2], "singletons": 2, "within": (0.5, 0.8)},
    "few rows": {"n": 25, "sizes": [30, 20, 20], "singletons": 10, "within": (0.7, 0.85)},
    "many rows": {"n": 3000, "sizes": [20, 10, 5], "singletons": 10, "within": (0.15, 0.5)},
    "close": {"n": 300, "sizes": [80, 40, 30], "within": (0.5, 0.6), "shared": 0.8, "factors": 1},
    "either sign": {"n": 200, "sizes": [30] * 6, "shared": 0.7, "factors": 2},
    "unequal": {"n": 200, "sizes": [400, 60, 10, 4], "singletons": 100, "within": (0.5, 0.7)},
    "pairs": {"n": 200, "sizes": [2] * 30, "singletons": 60, "within": (0.6, 0.8)},
    "one": {"n": 100, "sizes": [100]},
    "one and noise": {"n": 200, "sizes": [20], "singletons": 200},
    "weak": {"n": 400, "sizes": [200, 100], "singletons": 100, "within": (0.12, 0.18)},
    "nearly perfect": {"n": 50, "sizes": [30, 10], "singletons": 9, "within": (0.999, 0.99999)},
}


@pytest.mark.parametrize("design", DESIGNS)
def test_planted_communities(design):
    X, truth = planted(**DESIGNS[design])
    K, inside = truth.max() + 1, truth >= 0
    for found in ub.detect(X), ub.detect_from_matrix(np.cov(X.T), n=len(X)):
        assert found.n_communities - found.n_singletons == K
        assert agreement(truth, labels_of(found)) >= 0.95
    given = ub.detect(X, K)
    assert (given.n_communities, given.n_singletons) == (K, 0)
    assert agreement(truth[inside], given.codes[inside]) >= 0.95


def test_more_communities_than_rows():
    X, truth = planted(90, [6] * 110, 60, within=(0.6, 0.8))
    assert agreement(truth, labels_of(ub.detect(X))) >= 0.95


NOISE = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "skewed": lambda rng, shape: rng.lognormal(size=shape),
    "heavy entries": lambda rng, shape: rng.standard_t(3, shape),
    "heavy rows": lambda rng, shape: (
        rng.normal(size=shape) / np.sqrt(rng.chisquare(4, (shape[0], 1)))
    ),
    "repeated rows": lambda rng, shape: rng.normal(size=shape)[
        rng.integers(shape[0], size=shape[0])
    ],
    "clipped": lambda rng, shape: np.maximum(rng.normal(size=shape), 0),
    "counts": lambda rng, shape: rng.poisson(0.5, shape),
}


@pytest.mark.parametrize("shape", [(8, 200), (60, 150), (500, 10)])
@pytest.mark.parametrize("kind", NOISE)
def test_noise_has_no_communities(kind, shape):
    if kind in ("counts", "clipped"):
        shape = max(shape[0], 30), shape[1]  # fewer rows would give exact copies
    X = NOISE[kind](np.random.default_rng(0), shape)
    # Rows are not weighed among so few features, and with signs their extremes can pass for one.
    for signed in [False] if (kind, shape[1]) == ("heavy rows", 10) else [False, True]:
        assert ub.detect(X, signed=signed).n_singletons == shape[1]
        if kind == "normal":
            found = ub.detect_from_matrix(np.corrcoef(X.T), len(X), signed=signed)
            assert found.n_singletons == shape[1]


@pytest.mark.parametrize(("n", "mean"), [(8, 0.3), (16, 0.3), (8, 2)])
def test_counts_that_match_by_luck_are_no_community(n, mean):
    rng = np.random.default_rng(1)
    X = np.hstack([rng.poisson(mean, (n, 1500)), rng.uniform(size=(n, 1)).repeat(2, axis=1)])
    assert np.flatnonzero(labels_of(ub.detect(X)) >= 0).tolist() == [1500, 1501]


def test_opposite_features_are_different_communities():
    X, _ = planted(100, [30])
    X[:, 20:] *= -1
    assert ub.detect(X).codes.tolist() == [0] * 20 + [1] * 10


def test_a_wild_sample_makes_no_community():
    X, truth = planted(**DESIGNS["plain"])
    X[0] *= 1000
    assert agreement(truth, labels_of(ub.detect(X))) >= 0.95


def test_uneven_loadings_do_not_shatter_a_community():
    X, truth = planted(200, [100, 60, 40], within=(0.9, 0.9))
    rng = np.random.default_rng(0)
    loadings = rng.uniform(0.35, 0.95, X.shape[1])
    X = X * loadings + rng.normal(size=X.shape) * np.sqrt(1 - loadings**2)
    assert agreement(truth, labels_of(ub.detect(X))) >= 0.95


@pytest.mark.parametrize("K", [None, 2, 4])
def test_signs(K):
    X, truth = planted(100, [40, 20, 10, 4], 10, within=(0.5, 0.7))
    signs = np.ones(len(truth), int)
    for k in range(4):
        signs[np.flatnonzero(truth == k)[::4]] = -1
    X, options = X * signs, {"signed": True, "allow_singletons": True}
    for found in ub.detect(X, K, **options), ub.detect_from_matrix(np.cov(X.T), 100, K, **options):
        if K == 2:  # A community may be turned as a whole when it joins another.
            assert len(set((found.signs * signs)[truth == 0])) == 1
        else:
            assert labels_of(found).tolist() == truth.tolist()
            assert found.signs.tolist() == signs.tolist()


def test_covariates_leave_the_communities_of_the_residuals():
    X, truth = planted(120, [20, 12, 8], 10, within=(0.5, 0.7))
    rng = np.random.default_rng(1)
    covariates = rng.normal(size=(120, 3))
    X += 300 * covariates @ rng.normal(size=(3, 50))
    X[:, 0], truth[0] = 7 + covariates @ [1, 2, 3], -1
    assert agreement(truth, labels_of(ub.detect(X))) < 0.2
    design = np.column_stack([np.ones(120), covariates])
    residuals = (X - design @ np.linalg.lstsq(design, X)[0]).round(8)
    assert ub.detect(X, covariates=covariates) == ub.detect(residuals)
    X[rng.random(X.shape) < 0.05] = np.nan
    found = ub.detect(lambda: np.array_split(X, 3), missing="pairwise", covariates=covariates)
    assert agreement(truth, labels_of(found)) == 1


def test_the_curve_is_the_gain_of_the_model_and_the_agreement_of_the_halves():
    """Two independent communities with a correlation of 0.5, whose gain is known exactly."""
    X, _ = planted(4000, [20, 20], within=(0.5, 0.5), shared=0)
    curve = ub.detection_curve(X)
    assert curve.partition == ub.detect(X)
    assert curve.chosen == 2
    assert curve.columns["stability"].tolist() == [1, 1]
    gain = -np.linalg.slogdet(0.5 + 0.5 * np.eye(20))[1] / 40
    # Each correlation has a standard error of 0.006, and the gain's slope in their mean is 0.9.
    assert curve.columns["gain"][1] == pytest.approx(gain, abs=0.012)
    assert ub.plot_detection(curve).lines[-1].get_xdata()[0] == 2
    plt.close("all")
    with pytest.raises(ValueError, match="no communities"):
        ub.plot_detection(ub.detection_curve(X[:, :1]))


@pytest.mark.usefixtures("paper_data")
@pytest.mark.parametrize("rows", [40, None])
def test_a_real_table_has_tens_of_communities(rows):
    found = ub.detect(tables.load("liver_female").X[:rows])
    K = found.n_communities - found.n_singletons
    assert 10 <= K < 70
    assert np.median(found.sizes[:K]) >= 30


@pytest.mark.usefixtures("paper_data")
@pytest.mark.parametrize(("name", "K"), [("liver_female", 18), ("stocks", 10)])
def test_real_communities_predict_as_well_as_k_means(name, K):
    train, test = tables.split(tables.load(name, 1000).X, 0)
    ours, theirs = (
        detection.gain_of(find(train, K), train, test) for find in (ub.detect, detection.k_means)
    )
    assert ours >= theirs


@pytest.mark.parametrize("K", [1, 5, 12])
@pytest.mark.parametrize("singletons", [False, True])
@pytest.mark.parametrize("sizes", [[4, 3, 3], [1] * 10], ids=["communities", "noise"])
def test_the_count_is_the_one_given(K, singletons, sizes):
    X, _ = planted(200, sizes, 2, shared=0)
    found = ub.detect(X, K, allow_singletons=singletons)
    assert found.n_communities - found.n_singletons == K
    assert singletons or found.n_singletons == 0


def test_singletons_on_request():
    X, truth = planted(**DESIGNS["plain"])
    assert agreement(truth, labels_of(ub.detect(X, 4, allow_singletons=True))) == 1
    everything = ub.detect(X, allow_singletons=False)
    assert everything.n_communities == 4
    assert agreement(truth[truth >= 0], everything.codes[truth >= 0]) == 1
    assert ub.detect(X[:, truth < 0], allow_singletons=False).sizes.tolist() == [60]


@pytest.mark.parametrize("rates", [(0.2, 0.2), (0, 0.5)], ids=["even", "uneven"])
def test_missing_values(rates):
    X, truth = planted(**DESIGNS["plain"])
    rng = np.random.default_rng(1)
    X[rng.random(X.shape) < rng.uniform(*rates, X.shape[1])] = np.nan
    X[:, 0], truth[0] = np.nan, -1
    assert agreement(truth, labels_of(ub.detect(X, missing="pairwise"))) >= 0.95


def test_shared_gaps_make_no_community():
    X = np.random.default_rng(0).normal(size=(200, 200))
    X[20:, :100] = np.nan
    assert ub.detect(X, missing="pairwise").n_singletons == 200


@pytest.mark.parametrize(("name", "by_ward"), [("proteomics", 0.806), ("brain", 0.917)])
def test_real_blocks_explain_as_much_as_ward(paper_data, name, by_ward):
    data = real_example(paper_data, name)
    order = np.random.default_rng(0).permutation(len(data["communities"]))
    R, K = data["communities"][np.ix_(order, order)], len(data["sizes"])
    ward = explained(R, fcluster(linkage(R, "ward"), K, "maxclust") - 1)
    assert ward == pytest.approx(by_ward, abs=5e-4)
    found = ub.detect_from_matrix(R, data["n"], K)
    assert found.n_communities == K
    assert explained(R, found.codes) >= max(ward, by_ward)


def test_breast_cancer_sizes_and_textures_are_communities():
    X = load_breast_cancer(as_frame=True).data
    found = ub.detect(X)

    def community(name):
        return set(X.columns[found.codes == found.codes[X.columns.get_loc(name)]])

    measures = ("radius", "perimeter", "area")
    assert community("mean area") == {f"{s} {m}" for s in ("mean", "worst") for m in measures}
    assert community("mean texture") == {"mean texture", "worst texture"}
