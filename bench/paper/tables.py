"""Table 1, the supplement's tables like it, and its check of the covariance formulas."""

import numpy as np

import ubcov_accel as ub
from bench.harness import print_table

from . import designs, published

REPLICATES = 100_000
FIGURES = ("bias", "MCSD", "ASE", "coverage")
NAMES = [f"a{k}{k}" for k in range(1, 6)] + [f"b{k}{l}" for k in range(1, 6) for l in range(k, 6)]
# The supplement's twelve tables come from two grids, of these truths and n.
GRIDS = [
    ({f"p = {p}": designs.scenario_1(p) for p in (150, 225, 300)}, [50, 100, 150]),
    (designs.alternatives(), [50]),
]
LABELS = ["Tab:finite_n_50", "Tab:finite_n_100", "Tab:finite_n_150", "Tab:alternative"]


def grids(replicates):
    return [ub.simulate_grid(truths, n, replicates, losses=False) for truths, n in GRIDS]


def cells(folder, replicates):
    """Each design's name, our (q, 4) figures × 100, the published, and the gaps in errors."""
    frames = (x.to_frame().sort_values("n", kind="stable") for x in grids(replicates))
    groups = (x for frame in frames for x in frame.groupby(["n", "truth"], sort=False))
    printed = (x for label in LABELS for x in np.hsplit(published.table(folder, label), 3))
    for ((n, name), rows), theirs in zip(groups, printed, strict=True):
        numbers = rows.loc[rows.figure != "failures", ["value", "mc_error"]].to_numpy()
        ours, error = 100 * numbers.reshape(4, -1, 2).T
        # The published figures have one decimal, and a Monte Carlo error of their own.
        error *= np.sqrt(1 + replicates / published.REPLICATES)
        yield f"n = {n}, {name}", ours, theirs, np.maximum(abs(ours - theirs) - 0.05, 0) / error


def _print_beside(header, ours, theirs):
    pairs = [
        [f"{x:.1f} ({y:.1f})" for x, y in zip(*row, strict=True)]
        for row in zip(ours, theirs, strict=True)
    ]
    print_table(["", *header], [[name, *row] for name, row in zip(NAMES, pairs, strict=True)])


def tables(folder):
    print(f"Ours from {REPLICATES:,} replicates, and in brackets the published; all × 100.\n")
    summary, table_1 = [], np.hsplit(published.table(folder, "Tab:finite"), 3)
    truth = np.append(designs.A, designs.B[np.triu_indices(5)])
    for name, ours, theirs, z in cells(folder, REPLICATES):
        print(f"### {name}\n")
        _print_beside(FIGURES, ours, theirs)
        if name.startswith("n = 100"):
            print(f"### Table 1, {name}\n")
            ours[:, 0] = np.abs(ours[:, 0]) / np.where(truth == 0, np.nan, truth)
            _print_beside(["ARB", *FIGURES[1:]], ours, table_1.pop(0))
        row, column = np.unravel_index(z.argmax(), z.shape)
        worst = f"{z.max():.1f} ({FIGURES[column]} of {NAMES[row]})"
        coverage = f"{ours[:, 3].mean():.1f} ({theirs[:, 3].mean():.1f})"
        summary.append([name, coverage, (z > 2).sum(), worst])
    print_table(
        ["design", "mean coverage", "of 80 figures, beyond 2 errors", "largest gap"], summary
    )


def covariance_check(n, replicates, p=150):
    """The formulas at the truth (RC), their mean at the estimates (AC), and the Monte Carlo's.

    All are for the supplement's α and β, the means of a block's diagonal and of all its entries.
    They come from data, because drawn statistics rest on the same theory as the formulas.
    """
    m, change = designs.scenario_1(p), np.eye(20)
    for k in range(5):
        own = NAMES.index(f"b{k + 1}{k + 1}")
        change[k, own], change[own, k] = 1, 5 / p
    options = {"seed": n, "draw": "data", "losses": False, "keep_replicates": True}
    study = ub.simulate(m, n, replicates, statistic=lambda fit: {"vcov": fit.vcov()}, **options)
    exact = change @ ub.fit_covariance(m.to_dense(), m.partition, n).vcov() @ change.T
    plugged = change @ study.statistics["vcov"] @ change.T
    values = (study.replicates.theta - study.truth - study.bias) @ change.T
    products = values[:, :, None] * values[:, None, :]
    return exact, plugged, products.mean(axis=0), products.std(axis=0) / np.sqrt(len(values))


def formulas(folder):
    rows = []
    for n in 50, 100, 150:
        exact, plugged, found, error = covariance_check(n, 5000)
        ratios = (f"{np.mean(np.diag(x) / np.diag(exact)):.3f}" for x in (found, plugged))
        rows.append([n, f"{np.max(np.abs(found - exact) / error):.1f}", *ratios])
    print("5,000 replicates. Gaps are over all 210 covariances, and ratios over the variances.\n")
    print_table(["n", "largest gap of MCC from RC, in errors", "MCC / RC", "AC / RC"], rows)
