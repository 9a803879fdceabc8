"""Figure 2: the losses of our estimator and of its rivals in Scenarios 1 to 3."""

import time
from functools import partial

import numpy as np

import ubcov_accel as ub
from bench.harness import print_table

from . import designs, published
from . import rival_covariances as sigma_rivals
from . import rival_precisions as omega_rivals

RIVAL_REPLICATES = 40
LEVELS = np.geomspace(0.1, 10, 10)  # the authors' grid in Scenarios 1 and 3


def covariance_rivals(levels=LEVELS, splits=10):
    threshold = partial(sigma_rivals.thresholded, levels=levels, splits=splits)
    deltas = np.linspace(0, 4, 21)
    return {
        "soft": partial(threshold, soft=True),
        "hard": threshold,
        "adaptive": partial(threshold, unit=sigma_rivals.by_variances),
        "POET": partial(sigma_rivals.poet, factors=1),
        "adaptive, Cai-Liu": partial(threshold, levels=deltas, unit=sigma_rivals.by_errors),
        "POET, Bai-Ng": sigma_rivals.poet,
        "Ledoit-Wolf": sigma_rivals.ledoit_wolf,
    }


def precision_rivals(glasso):
    return {
        "glasso": glasso,
        "banded": omega_rivals.banded,
        "BayesG": omega_rivals.bayes_g_wishart,
        "BayesKBC": omega_rivals.bayes_cholesky,
        "Ledoit-Wolf": lambda X: np.linalg.inv(sigma_rivals.ledoit_wolf(X)),
    }


def draw(m, n, rng, sigma=0):
    """Rows and their dense truth. In Scenario 3 each replicate adds its own Wishart(p, σI) term."""
    noise = rng.standard_normal(m.shape)
    truth = m.to_dense() + sigma * noise.T @ noise
    return rng.standard_normal((n, len(truth))) @ np.linalg.cholesky(truth).T, truth


def scored(method, matrix, data, partition):
    """The losses of one method's dense estimate of "Sigma" or "Omega", and its time."""
    (X, truth), start = data, time.process_time()
    estimate, seconds = method(X), time.process_time() - start
    values = np.linalg.eigvalsh(estimate - (truth if matrix == "Sigma" else np.linalg.inv(truth)))
    return {"frobenius": np.linalg.norm(values), "spectral": abs(values).max(), "time": seconds}


def dense_losses(m, n, replicates, matrix, rivals, ours=ub.fit, sigma=0, seed=0):
    """A grid's frame by method and figure, with each rival's paired differences from ours."""
    power = 1 if matrix == "Sigma" else -1
    methods = {"prop.": lambda X: (ours(X, m.partition).covariance ** power).to_dense()} | rivals
    options = {"statistic": dict, "generators": {sigma: partial(draw, sigma=sigma)}, "seed": seed}
    estimators = {name: partial(scored, x, matrix) for name, x in methods.items()}
    return indexed(
        ub.simulate_grid({m.shape[0]: m}, n, replicates, estimators=estimators, **options)
    )


def indexed(grid):
    return grid.to_frame().set_index(["estimator", "figure"])


def losses(frame, name, prefix="", columns=("value", "mc_error")):
    """One estimator's (means, Monte Carlo errors), each Frobenius then spectral."""
    return frame.loc[name].loc[[prefix + "frobenius", prefix + "spectral"], [*columns]].to_numpy().T


def gaps(ours, theirs):
    """From published (means, SDs) to our (means, errors), in Monte Carlo errors of the two."""
    return (ours[0] - theirs[0]) / np.hypot(ours[1], theirs[1] / np.sqrt(published.REPLICATES))


def _compare(title, matrix, ours, found, theirs):
    """`ours` has our losses from many replicates, and `found` everyone's from a few."""
    results, known = dict(ours), ours["prop."]
    for name in found.index.unique("estimator")[1:]:
        # A bad sample is often bad for every method, and then the difference is the more precise.
        alone, paired = (
            losses(found, name),
            losses(found, name, "", ("difference", "difference_mc_error")),
        )
        paired = np.array([known[0] + paired[0], np.hypot(known[1], paired[1])])
        results[name] = np.where(paired[1] < alone[1], paired, alone)
    rows = []
    for name, result in results.items():
        rows.append(row := [name])
        for i, (mean, error) in enumerate(result.T):
            other = theirs.get((matrix, name))
            beside = (
                ["", ""]
                if other is None
                else [f"{other[0, i]:.4g}", f"{gaps(result, other)[i]:+.1f}"]
            )
            row += [f"{mean:.4g} ± {error:.2g}", *beside]
        row.append(f"{1e3 * found.value[name, 'time']:.1f}" if name in found.index else "")
    print(f"### {matrix}, {title}\n")
    beside = ["published", "gap in errors"]
    print_table(["method", "Frobenius", *beside, "spectral", *beside, "CPU ms"], rows)


def scenario_1(folder, n):
    omega = precision_rivals(omega_rivals.glasso_by_confidence)
    for p in 150, 225, 300:
        m, theirs = designs.scenario_1(p), published.losses(folder, scenario=1, n=n, p=p)
        ours = indexed(ub.simulate_grid({p: m}, n, 20_000))
        for matrix, prefix, rivals in (
            ("Sigma", "", covariance_rivals()),
            ("Omega", "precision_", omega),
        ):
            found = dense_losses(m, n, RIVAL_REPLICATES, matrix, rivals)
            _compare(
                f"n = {n}, p = {p}", matrix, {"prop.": losses(ours, "fit", prefix)}, found, theirs
            )


def scenario_2(folder, K):
    m, rivals = designs.scenario_2(folder, K), covariance_rivals(np.geomspace(1e-3, 1, 20), 30)
    estimators = {
        "prop.": ub.fit_thresholded,
        "prop., a thresholded too": partial(ub.fit_thresholded, keep_a=False),
        "prop., shrunk": ub.fit_shrunk,
    }
    grid = ub.simulate_grid({K: m}, 30, 100, estimators=estimators, parameters=False)
    print(*grid.notes[1:], sep="\n", end="\n\n")
    ours = {name: losses(indexed(grid), name) for name in estimators}
    found = dense_losses(m, 30, RIVAL_REPLICATES, "Sigma", rivals, ub.fit_thresholded)
    _compare(f"K = {K}", "Sigma", ours, found, published.losses(folder, scenario=2, K=K))


def scenario_3(folder, sigma):
    m, theirs = designs.scenario_1(150), published.losses(folder, scenario=3, sigma=sigma)
    omega = precision_rivals(partial(omega_rivals.glasso_by_bic, penalties=LEVELS))
    for matrix, rivals in ("Sigma", covariance_rivals()), ("Omega", omega):
        ours = losses(dense_losses(m, 50, 400, matrix, {}, sigma=sigma, seed=1), "prop.")
        found = dense_losses(m, 50, RIVAL_REPLICATES, matrix, rivals, sigma=sigma)
        _compare(f"σ = {sigma}", matrix, {"prop.": ours}, found, theirs)
