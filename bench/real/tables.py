"""The real tables with their stored labels, their splits, and the held-out gain."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from bench.paper.published import data_folder

MOST_FEATURES = 3000
TRAINING_SHARE = 0.75

# Each table's file of labels, and the column that holds them.
_LABELS = {
    "leukaemia": ("leukaemia_wgcna", "module"),
    "liver_female": ("liver_wgcna", "module"),
    "liver_male": ("liver_wgcna", "module"),
    "stocks": ("stocks_sectors", "sector"),
    "personality": ("personality_scales", "scale"),
}
NAMES = tuple(_LABELS)


class Table(NamedTuple):
    """Samples in rows. `labels` are WGCNA's modules, the sectors or the scales."""

    name: str
    X: np.ndarray  # (n, p), without gaps
    labels: np.ndarray  # (p,); WGCNA's unassigned features (0, or "grey") share one label
    signs: np.ndarray  # (p,); -1 for a reversed personality item, and otherwise +1
    features: np.ndarray  # (p,) names
    samples: np.ndarray  # (n,) names

    def columns(self, kept):
        """The table of these features alone."""
        by_feature = (values[kept] for values in (self.labels, self.signs, self.features))
        return Table(self.name, np.ascontiguousarray(self.X[:, kept]), *by_feature, self.samples)


def folder():
    return data_folder() / "real"


@functools.cache
def load(name, most=MOST_FEATURES):
    """A table's `most` features of largest variance, or all if None. A gap becomes the mean."""
    if most is not None:
        table = load(name, None)
        return table.columns(np.sort(np.argsort(-table.X.var(axis=0), kind="stable")[:most]))
    has_names = name not in ("stocks", "personality")
    frame = pd.read_csv(folder() / f"{name}.csv.gz", index_col=0 if has_names else None)
    frame = frame.T if name == "leukaemia" else frame
    file, column = _LABELS[name]
    stored = pd.read_csv(folder() / f"{file}.csv", index_col=0, keep_default_na=False)
    stored = stored.loc[frame.columns]
    X = frame.to_numpy(dtype=float)
    X = np.ascontiguousarray(np.where(np.isnan(X), np.nanmean(X, axis=0), X))
    signs = stored["sign"].to_numpy() if "sign" in stored else np.ones(len(stored), int)
    names = frame.columns.to_numpy(), frame.index.to_numpy()
    return Table(name, X, stored[column].to_numpy(), signs, *names)


def samples(name):
    """What is known of the leukaemia patients or the mice, in the order of the table's rows."""
    file = "leukaemia_samples.csv" if name == "leukaemia" else f"{name}_traits.csv"
    known = pd.read_csv(folder() / file, dtype={"sample": str}).set_index("sample")
    return known.reindex(load(name, None).samples)


def in_training_units(train, test):
    """Both parts, less the training rows' means and over their standard deviations."""
    mean, scale = train.mean(axis=0), train.std(axis=0, ddof=1)
    return (train - mean) / scale, (test - mean) / scale


def split(X, seed):
    """Three quarters of the rows at random and the rest, in the former's standard units."""
    order = np.random.default_rng(seed).permutation(len(X))
    return in_training_units(*(X[rows] for rows in np.split(order, [int(TRAINING_SHARE * len(X))])))


def halves(X, seed):
    """Two random halves of the rows, in the data's own units."""
    return [X[rows] for rows in np.array_split(np.random.default_rng(seed).permutation(len(X)), 2)]


def gain(log_densities, test):
    """The mean log-density of the `test` rows per feature, over that of independent features.

    `test` is in the training rows' standard units, where independent features are standard normal.
    """
    independent = -0.5 * (np.log(2 * np.pi) + np.mean(test**2))
    return float(np.mean(log_densities) / test.shape[1] - independent)


def with_error(values, digits=3):
    """The mean ± its standard error.

    Splits share rows, so the error says how much the choice of splits matters, and not how much
    another sample of the same size would differ.
    """
    text = f"{np.mean(values):.{digits}f}"
    if len(values) > 1:
        text += f" ± {np.std(values, ddof=1) / np.sqrt(len(values)):.{digits}f}"
    return text
