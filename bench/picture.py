"""Draw the README's picture: `python -m bench.picture`."""

from pathlib import Path

from sklearn.datasets import load_breast_cancer

import ubcov_accel as ub
from ubcov_accel._cli.demo import community_of

if __name__ == "__main__":
    data = load_breast_cancer()
    fit = ub.fit(data.data, [community_of(name) for name in data.feature_names], standardize=True)
    figure = ub.plot_heatmaps(fit, data.data)[0].figure
    figure.savefig(Path(__file__).parents[1] / "docs" / "heatmaps.png", dpi=90)
