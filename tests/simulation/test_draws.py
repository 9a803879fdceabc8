"""`draw="statistics"`, against the route through data."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import ubcov_accel as ub
from bench.harness import peak_memory
from tests.simulation.designs import CODES, DENSE, A, B, M, N

ESTIMATORS = {
    "plain": ub.fit,
    "shrunk": ub.fit_shrunk,
    "shrunk, known mean": partial(ub.fit_shrunk, center=False, standardize=False),
    "thresholded": partial(ub.fit_thresholded, rule="soft"),
}


def chosen(fit):
    return {"tuning": getattr(fit, "shrinkage", getattr(fit, "threshold", fit.theta[..., 0]))}


@pytest.mark.filterwarnings("ignore:a is near zero")
@pytest.mark.parametrize(
    ("name", "n"), [*((name, 6) for name in ESTIMATORS), ("plain", 3), ("shrunk", 3)]
)
def test_both_routes_have_one_distribution(name, n):
    m = ub.UBMatrix(A, B, ub.Partition.from_labels(CODES, signs=[1, -1, -1, 1, -1, 1, 1]))

    def columns(draw, n, seed):
        options = {"estimator": ESTIMATORS[name], "draw": draw, "statistic": chosen, "seed": seed}
        study = ub.simulate(m, n, 1000, losses="frobenius", keep_replicates=True, **options)
        kept, tuning = study.replicates, study.statistics_replicates["tuning"]
        return np.column_stack([kept.theta, kept.covariance_loss.frobenius, tuning]).round(9)

    data = columns("data", n, 1)
    same, other = (
        stats.ks_2samp(data, columns("statistics", x, 2), method="asymp") for x in (n, 2 * n)
    )
    assert same.pvalue.min() > 0.01 / 66 > other.pvalue.min()


@pytest.mark.parametrize("center", [True, False])
def test_the_sums_of_squares_have_their_degrees_of_freedom(center):
    study = ub.simulate(M, 3, 20_000, center=center, draw="statistics", losses=False)
    assert np.all(abs(study.bias) <= 4.5 * study.mc_error.bias)
    assert abs(study.mcsd[0] - A[0] * (2 / 3 / (3 - center)) ** 0.5) < 4.5 * study.mc_error.mcsd[0]


@pytest.mark.parametrize("draw", ["statistics", "data"])
def test_estimators_share_the_draws_of_a_seed(quick_backend, draw):
    m = ub.UBMatrix(quick_backend(A), quick_backend(B), CODES)
    plain, *others = (
        quick_backend.host(
            ub.simulate(m, N, 9, estimator=x, draw=draw, keep_replicates=True).replicates.theta
        )
        for x in (
            None,
            partial(ub.fit_shrunk, shrinkage=0),
            partial(ub.fit_thresholded, threshold=0),
        )
    )
    np.testing.assert_allclose(others, [plain, plain], atol=1e-12)


@pytest.mark.filterwarnings("ignore:a is near zero")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_nothing_has_the_length_p(name):
    m = ub.UBMatrix(A, B, ub.Partition.from_sizes([10**8] * 3))
    run = partial(ub.simulate, m, N, 9, estimator=ESTIMATORS[name], draw="statistics")
    assert peak_memory(run) < 2e7


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"generator": M.sample}, "generator"),
        ({"estimator": partial(ub.fit_shrunk, standardize=True)}, "standardize"),
        ({"estimator": partial(ub.fit, robust=True)}, "robust"),
        ({"estimator": partial(ub.fit, covariates=np.arange(N))}, "covariates"),
        ({"estimator": ub.fit_refined}, "other than fit"),
        ({"partition": np.arange(7) // 4}, "uniform blocks"),
        ({"m": DENSE, "partition": CODES}, "uniform blocks"),
        ({"draw": "scores"}, "draw must be one of"),
    ],
)
def test_what_would_not_be_exact_is_refused(options, cause):
    with pytest.raises(ub.UBError, match=cause):
        ub.simulate(**{"m": M, "n": N, "draw": "statistics"} | options)
