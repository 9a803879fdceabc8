import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ubcov_accel as ub
from tests import oracle
from tests.backends import NUMPY
from tests.operations import correlation

SIZES = [4, 1, 2, 6]
CODES = oracle.shuffled_codes(SIZES)
X = oracle.draw(*oracle.random_parameters(SIZES), CODES, 30) + np.arange(13)


def expected(X, codes, center=True, standardize=False):
    """θ from the dense S, in extended precision where the platform has it."""
    X = X.astype(np.longdouble)
    Y = X - X.mean(axis=0) if center else X
    Y = Y - Y.mean(axis=0) if center else Y
    S = Y.T @ Y / (len(X) - center)
    return oracle.theta(*oracle.block_averages(correlation(S) if standardize else S, codes))


@given(
    sizes=st.lists(st.integers(1, 6), min_size=1, max_size=7),
    n=st.integers(2, 9),
    options=st.fixed_dictionaries({"center": st.booleans(), "standardize": st.booleans()}),
)
def test_fit_is_the_block_average_of_s(sizes, n, options):
    codes = oracle.shuffled_codes(sizes, n)
    X = np.random.default_rng(n).normal(1, 2, (n, len(codes)))
    NUMPY.assert_close(ub.fit(X, codes, **options).theta, expected(X, codes, **options))


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("standardize", [False, True])
def test_options_and_batches(backend, center, standardize):
    batch = np.stack([X, X[::-1] ** 2])
    fit = ub.fit(backend(batch), CODES, center=center, standardize=standardize)
    backend.assert_close(fit.theta, [expected(x, CODES, center, standardize) for x in batch])
    backend.assert_close(fit.mean, center * batch.mean(axis=1))
    if standardize and center:
        backend.assert_close(fit.scale, batch.std(axis=1, ddof=1))


def test_more_communities_than_samples(backend):
    fit = ub.fit(backend(X[:3]), CODES)
    backend.assert_close(fit.theta, expected(X[:3], CODES))
    with pytest.raises(np.linalg.LinAlgError, match=r"K = 4 .* n = 3\. Use fit_shrunk"):
        fit.precision()


def test_from_matrices(backend):
    S, R = np.cov(X.T), np.corrcoef(X.T)
    both = ub.fit_covariance(backend(np.stack([S, 2 * S])), CODES, n=30)
    backend.assert_close(both.theta, np.outer([1, 2], expected(X, CODES)))
    from_r, from_x = ub.fit_correlation(backend(R), CODES, n=30), ub.fit(X, CODES, standardize=True)
    backend.assert_close(from_r.conf_int(), from_x.conf_int())
    with pytest.warns(UserWarning, match="fit_correlation"):
        ub.fit_covariance(backend(R), CODES, n=30)
    with pytest.raises(ValueError, match="fit_covariance"):
        ub.fit_correlation(backend(S), CODES, n=30)


@pytest.mark.parametrize("name", ["proteomics", "brain"])
@pytest.mark.filterwarnings("ignore:S has a unit diagonal")
def test_the_papers_data(quick_backend, paper_data, name):
    data = oracle.real_example(paper_data, name)
    part = ub.Partition.from_sizes(data["sizes"])
    fit = ub.fit_covariance(quick_backend(data["communities"]), part, n=data["n"])
    quick_backend.assert_close(fit.covariance.to_dense(), data["estimate"], 1e-12)
    with (paper_data / "published_estimates.csv").open() as file:
        published = [row for row in csv.DictReader(file) if row["dataset"] == name]
    ours = fit.summary().columns
    for column in ("estimate", "stderr", "lower", "upper"):
        assert ours[column].round(4).tolist() == [float(row[column]) for row in published]
    assert ours["sign"].tolist() == [row["sign"] for row in published]


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(
    ("data", "tolerance"),
    [
        (X + 1e8, 1e-11),
        (np.float32(X + 1e4), 1e-5),
        (np.vstack([1e6 * X[:1], X[1:]]), 1e-11),
    ],
    ids=["offset 1e8", "float32 offset 1e4", "outlier first"],
)
def test_accuracy(backend, data, tolerance, standardize):
    theta = ub.fit(backend(data), CODES, standardize=standardize).theta
    backend.assert_close(theta, expected(data, CODES, standardize=standardize), tolerance)


def test_a_survives_a_huge_b(backend):
    noise, common = X - X.mean(axis=0), 1e5 * np.random.default_rng(1).normal(size=(30, 4))
    a = ub.fit(backend(noise + common[:, CODES]), CODES).covariance.a
    backend.assert_close(a, expected(noise, CODES)[:4], 1e-9)


def test_awkward_arrays(tmp_path):
    counts = np.random.default_rng(0).integers(0, 200, X.shape)
    np.save(tmp_path / "x.npy", counts * 1.0)
    for awkward in (
        counts.astype(np.uint8),
        counts.astype(">f8"),
        counts.astype(">i2"),
        counts.astype(np.longdouble),
        np.asfortranarray(counts),
        np.repeat(counts * 1.0, 2, axis=1)[::-1, ::2],
        np.load(tmp_path / "x.npy", mmap_mode="r"),
        counts.tolist(),
    ):
        theta = ub.fit(awkward, CODES).theta
        assert theta.dtype == np.float64
        NUMPY.assert_close(theta, expected(counts, CODES))
    half = ub.fit(counts.astype(np.float16), CODES).theta
    assert half.dtype == np.float32
    NUMPY.assert_close(half, expected(counts, CODES), 1e-6)


def test_booleans(backend):
    backend.assert_close(ub.fit(backend(X % 1 > 0.5), CODES).theta, expected(X % 1 > 0.5, CODES))


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"missing": "pairwise"}])
def test_float32_results(options):
    fit = ub.fit(np.float32(X), CODES, standardize=True, **options)
    results = [fit.mean, fit.scale, *fit.stderr(), fit.conf_int(), fit.vcov(), fit.p_values()]
    results += [fit.precision().b, *fit.contrast(np.ones(14))]
    assert {result.dtype for result in results} == {np.dtype(np.float32)}


def test_unbiased_precision():
    a, b = oracle.random_parameters([2, 3])
    codes, replicates = np.array([0, 0, 1, 1, 1]), 20_000
    data = oracle.draw(a, b, codes, 14 * replicates).reshape(replicates, 14, 5)
    fit, truth = ub.fit(data, codes), np.linalg.inv(oracle.dense(a, b, codes))

    def worst_z(precision):
        draws = precision.to_dense()
        return np.abs((draws.mean(axis=0) - truth) / draws.std(axis=0)).max() * replicates**0.5

    assert worst_z(fit.precision(unbiased=True)) < 4
    assert worst_z(fit.precision()) > 20


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize("options", [{}, {"center": False}, {"standardize": True}])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_non_finite_entries_are_named(backend, options, value, word):
    alone = int(np.flatnonzero(CODES == 1)[0])
    for feature in (alone, (alone + 1) % 13):
        with pytest.raises(ValueError, match=f"{word} in feature {feature}, row 7"):
            ub.fit(backend(changed(X, (7, feature), value)), CODES, **options)


def test_constant_features_are_judged_by_their_scale(backend):
    jitter = 1e8 + np.spacing(1e8) * (np.arange(30) % 2)
    for constant in (0.0, 0.1, jitter):
        with pytest.raises(ValueError, match="constant in feature 3"):
            ub.fit(backend(changed(X, (slice(None), 3), constant)), CODES, standardize=True)
    tiny = ub.fit(backend(1e-30 * X), CODES, standardize=True)
    backend.assert_close(tiny.theta, expected(X, CODES, standardize=True))


def test_asymmetry_is_judged_in_each_features_units(backend):
    units = np.where(CODES == 3, 1e-8, 1.0)
    S, (j, l, *_) = np.cov((X * units).T), np.flatnonzero(CODES == 3)
    ub.fit_covariance(backend(changed(S, (j, l), S[j, l] * (1 + 1e-12))), CODES, n=30)
    with pytest.raises(ValueError, match=f"not symmetric in the row of feature {j}"):
        ub.fit_covariance(backend(changed(S, (j, l), S[j, l] * 1.01)), CODES, n=30)


DUPLICATED = np.where(CODES == 3, X[:, :1], X)


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda: ub.fit(X.T, CODES), ValueError, "transpose"),
        (lambda: ub.fit(X, CODES[1:]), ValueError, "12 features, but the data have 13"),
        (lambda: ub.fit(X[:1], CODES), ValueError, "at least 2 rows"),
        (lambda: ub.fit(X[:0], CODES), ValueError, "shape"),
        (lambda: ub.fit(X[0], CODES), ValueError, "samples in rows"),
        (lambda: ub.fit(X + 1j, CODES), TypeError, "complex128"),
        (lambda: ub.fit(X.astype(str), CODES), TypeError, "real numbers"),
        (lambda: ub.fit(np.ma.masked_greater(X, 9), CODES), ValueError, "masked"),
        (lambda: ub.fit(1e200 * X, CODES), ValueError, "overflow"),
        (lambda: ub.fit(np.float32(1e25 * X), CODES), ValueError, "overflow"),
        (lambda: ub.fit(X, CODES, missing="drop"), ValueError, "'raise', 'pairwise'"),
        (lambda: ub.fit(DUPLICATED, CODES).precision(), ValueError, "community 3 has a = "),
        (
            lambda: ub.fit_covariance(np.cov(DUPLICATED.T), CODES, n=30).precision(),
            ValueError,
            "community 3 has a = 0",
        ),
        (
            lambda: ub.fit(X * (CODES != 1), CODES).precision(),
            ValueError,
            "community 1 is constant",
        ),
        (lambda: ub.fit(X[:6], CODES).precision(unbiased=True), ValueError, "n ≥ 7"),
        (lambda: ub.fit_covariance(X, CODES, n=30), ValueError, "square"),
        (lambda: ub.fit_covariance(np.cov(X.T), CODES, n=1), ValueError, "at least 2"),
        (lambda: ub.fit_covariance(-np.cov(X.T), CODES, n=9), ValueError, "negative variance"),
        (
            lambda: ub.fit_covariance(changed(np.cov(X.T), (2, 5), np.nan), CODES, n=9),
            ValueError,
            "S has NaN in feature 5, row 2",
        ),
    ],
)
def test_refusals(action, error, message):
    with pytest.raises(error, match=message):
        action()
