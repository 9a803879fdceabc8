"""Our figures against those of Yang, Chen and Chen (2024), and the rivals against definitions.

With hundreds of figures, each with a Monte Carlo error, a gap of up to 4.5 errors is chance.
"""

import numpy as np
import pytest
from scipy import stats

import ubcov_accel as ub
from bench.paper import designs, examples, fdp, published, scenarios, tables
from bench.paper import rival_covariances as sigma
from bench.paper import rival_precisions as omega

CHANCE = 4.5
X = np.random.default_rng(0).normal(size=(30, 8)).cumsum(axis=1)
CENTRED = X - X.mean(axis=0)


@pytest.fixture
def paper(paper_data):
    if not (paper_data.parent / "paper.tex").exists():
        pytest.skip("The tables are read from paper.tex, which is not beside the data folder.")
    return paper_data


def test_table_1():
    # Table 1 of the paper, p = 150: MCSD, ASE and coverage of a_33, b_11, b_12 and b_45, × 100.
    rows = {
        2: [2.1, 2.0, 94.2],
        5: [97.6, 95.7, 93.5],
        6: [59.6, 61.8, 95.4],
        18: [50.2, 52.1, 96.0],
    }
    study = ub.simulate(designs.scenario_1(150), 100, 10_000, losses=False)
    ours = 100 * np.column_stack([study.mcsd, study.ase, study.coverage])[list(rows)]
    errors = 100 * np.column_stack(study.mc_error[1:4])[list(rows)] * np.sqrt(1 + 10)
    assert np.all(abs(ours - list(rows.values())) < 0.05 + 3 * errors)


def test_every_table_of_the_supplement(paper, monkeypatch):
    gaps = [z.max() for *_, z in tables.cells(paper, 10_000)]
    assert len(gaps) == 12
    assert max(gaps) < CHANCE
    # The comparison is sharp enough to tell n from n + 5.
    monkeypatch.setattr(tables, "GRIDS", [(m, np.add(n, 5)) for m, n in tables.GRIDS])
    assert min(z.max() for *_, z in tables.cells(paper, 10_000)) > CHANCE


def test_the_covariance_formulas():
    exact, plugged, found, error = tables.covariance_check(50, 2000, p=20)
    assert np.max(np.abs(found - exact) / error) < CHANCE
    assert np.diag(plugged).sum() > np.diag(exact).sum()  # as the supplement finds at n = 50


@pytest.mark.parametrize("n", [50, 100, 150])
@pytest.mark.parametrize("p", [150, 225, 300])
def test_scenario_1(paper_data, n, p):
    frame = scenarios.indexed(ub.simulate_grid(designs.scenario_1(p), n, 4000))
    theirs = published.losses(paper_data, scenario=1, n=n, p=p)
    for matrix, prefix in ("Sigma", ""), ("Omega", "precision_"):
        ours = scenarios.losses(frame, "fit", prefix)
        assert np.abs(scenarios.gaps(ours, theirs[matrix, "prop."])).max() < CHANCE


@pytest.mark.parametrize("K", [30, 40, 50])
def test_scenario_2_is_lower(paper_data, K):
    study = ub.simulate(designs.scenario_2(paper_data, K), 30, 40, estimator=ub.fit_thresholded)
    ours = np.array([study.covariance_loss, study.mc_error.covariance_loss])
    theirs = published.losses(paper_data, scenario=2, K=K)
    assert scenarios.gaps(ours, theirs["Sigma", "prop."]).max() < -CHANCE


@pytest.mark.parametrize("spread", [0.1, 0.5, 0.8])
def test_scenario_3(paper_data, spread):
    theirs = published.losses(paper_data, scenario=3, sigma=spread)
    for matrix in "Sigma", "Omega":
        frame = scenarios.dense_losses(designs.scenario_1(150), 50, 40, matrix, {}, sigma=spread)
        gaps = scenarios.gaps(scenarios.losses(frame, "prop."), theirs[matrix, "prop."])
        assert np.abs(gaps).max() < CHANCE


def test_the_fdp_study():
    # The supplement's FDP table, true matrix: S(t) has median 10 and SD 0 at every t.
    assert (fdp.counts("true", 10)[:, :, 1] == 10).all()
    m = designs.scenario_1(fdp.P)
    data = m.sample(fdp.N, seed=3) + 0.5 * (np.arange(fdp.P) < 100)
    found, _, share = fdp.dense_tests(data, m.to_dense())
    expected = fdp.block_tests(data, m)
    assert found.max() > 0
    np.testing.assert_array_equal(found, expected[0])
    np.testing.assert_allclose(share, expected[2], atol=0.02)  # the L1 fit is not unique


def test_the_data_examples_give_the_published_signs(paper_data, capsys):
    examples.examples(paper_data)
    assert "| 35 of 35 | 20 of 20 |" in capsys.readouterr().out


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("unit", [sigma.absolute, sigma.by_variances, sigma.by_errors])
def test_split_risks_are_squared_distances(unit, soft):
    levels, S, target = np.linspace(0, 4, 9), np.cov(X[:20].T), np.cov(X[20:].T)
    risks = [((sigma.shrunk(S, t * unit(X[:20], S), soft) - target) ** 2).sum() for t in levels]
    found = sigma.split_risks(X[:20], X[20:], levels, unit, soft)
    np.testing.assert_allclose(np.diff(found), np.diff(risks), atol=1e-9)


def test_thresholding_rules():
    S = np.array([[0.5, -3, 1], [-3, 9, 2], [1, 2, 4]])
    assert sigma.shrunk(S, 1.5, soft=False).tolist() == [[0.5, -3, 0], [-3, 9, 2], [0, 2, 4]]
    assert sigma.shrunk(S, 1.5, soft=True).tolist() == [[0.5, -1.5, 0], [-1.5, 9, 0.5], [0, 0.5, 4]]
    theta = (CENTRED[:, :, None] * CENTRED[:, None, :]).var(axis=0)
    np.testing.assert_allclose(sigma.by_errors(X, None), np.sqrt(theta * np.log(8) / 30))


def test_poet_runs_from_the_sample_covariance_to_a_factor_model():
    S = np.cov(X.T, bias=True)
    values, vectors = np.linalg.eigh(S)
    factor_model = vectors[:, -2:] * values[-2:] @ vectors[:, -2:].T
    np.fill_diagonal(factor_model, np.diag(S))
    np.testing.assert_allclose(sigma.poet(X, 2, constant=0), S)
    np.testing.assert_allclose(sigma.poet(X, 2, constant=100), factor_model)
    assert sigma.count_factors(ub.UBMatrix([1] * 3, np.eye(3), np.arange(90) // 30).sample(99)) == 3


def test_banded_estimates_are_sums_over_cliques():
    def cliques(S, k):
        result = np.zeros_like(S)
        for j in range(8 - k):
            for sign, part in (1, slice(j, j + k + 1)), (-1, slice(j, j + k * (j > 0))):
                result[part, part] += sign * np.linalg.inv(S[part, part])
        return result

    # X is a random walk, so its true bandwidth is 1. Summed again, it has 2.
    for k, data in (1, X), (2, X.cumsum(axis=1)):
        gram = 29 * np.cov(data.T)
        np.testing.assert_allclose(omega.banded(data), cliques(data.T @ data / 30, k), atol=1e-9)
        np.testing.assert_allclose(
            omega.bayes_g_wishart(data), 38 * cliques(np.eye(8) + gram, k), atol=1e-9
        )
        inner = np.s_[k:, k:]  # the first k features have fewer predictors, so more df
        np.testing.assert_allclose(
            omega.bayes_cholesky(data)[inner], (28 - k) * cliques(gram, k)[inner], atol=1e-9
        )


def test_the_bandwidth_test_holds_its_level():
    walks = np.random.default_rng(0).normal(size=(100, 30, 60)).cumsum(axis=2)
    p_values = [omega.band_p_value(x.T @ x, 30, 2) for x in walks]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_glasso_meets_its_optimality_conditions():
    S = np.cov(X.T)
    fit = omega.glasso(S, 2.0, tol=1e-3)
    gradient = np.linalg.inv(fit) - S
    assert 8 < np.count_nonzero(fit) < 64
    np.testing.assert_allclose(gradient[fit != 0], 2 * np.sign(fit[fit != 0]), atol=0.02)
    assert np.abs(gradient).max() < 2.02
