"""The kinds of rows. Each is drawn from a population table, so its truth is known."""

import functools
from typing import NamedTuple

import numpy as np

import ubcov_accel as ub
from bench.real import tables

FEATURES, COMMUNITIES = 240, 12
SIMULATED = 20_000  # rows of a simulated population
SPLIT = 0.35  # daily returns beyond this are probably splits that were not adjusted


@functools.cache
def population(name):
    """A centred table and its communities: simulated, or a real table's most variable features."""
    K, size = (4, 150) if name == "wide" else (COMMUNITIES, 5)
    rng, codes = np.random.default_rng(0), np.arange(K * size) // size
    own, shared = (SIMULATED, len(codes)), (SIMULATED, K)
    if name in ("normal", "wide"):
        factors = rng.normal(size=shared) + 0.7 * rng.normal(size=(SIMULATED, 1))
        X = factors[:, codes] + rng.normal(size=own)
    elif name == "rare":  # variants that 4% of the rows carry, some of them together
        factors = rng.binomial(2, 0.015, shared) + rng.binomial(1, 0.01, (SIMULATED, 1))
        X = factors[:, codes] + rng.binomial(1, 0.002, own)
    else:
        from sklearn.cluster import KMeans

        X = tables.load(name, FEATURES).X
        X = np.where(abs(X) > SPLIT, 0, X) if name == "stocks" else X
        columns = ((X - X.mean(axis=0)) / X.std(axis=0)).T
        codes = KMeans(COMMUNITIES, n_init=2, random_state=0).fit_predict(columns)
    return X - X.mean(axis=0), ub.Partition.from_labels(codes)


class Kind(NamedTuple):
    """A population, and how n rows are drawn from it. Every kind keeps a row's covariance."""

    population: str
    n: int
    gaps: float = 0  # the share of the entries that are missing
    category: int = 0  # the size of the categories of a covariate, if there is one
    cluster: int = 0  # the size of the clusters, which are runs of rows, if there are any
    shared: float = 0  # the correlation of two rows of one cluster; 1 makes them duplicates
    autocorrelation: float = 0

    @property
    def partition(self):
        return population(self.population)[1]

    def options(self):
        """What the manual recommends that a user passes for such rows, beside robust errors."""
        rows = np.arange(self.n)
        options = {"missing": "pairwise"} if self.gaps else {}
        options |= {"covariates": (rows // self.category).astype(str)} if self.category else {}
        return options | ({"clusters": rows // self.cluster} if self.cluster else {})

    def arrange(self, draw):
        """The n rows, with this kind's dependence. `draw(m)` gives m independent, centred rows."""
        if rho := self.autocorrelation:
            X = draw(self.n)
            for i in range(1, self.n):
                X[i] = rho * X[i - 1] + np.sqrt(1 - rho**2) * X[i]
            return X
        if not self.shared:
            return draw(self.n)
        subjects = np.repeat(draw(self.n // self.cluster), self.cluster, axis=0)
        return np.sqrt(self.shared) * subjects + np.sqrt(1 - self.shared) * draw(self.n)

    def draw(self, rng, null=None):
        """A table (n, p), with the population's covariance or under a null hypothesis.

        "unlinked" takes each community from another row of the population. "signs" gives each
        community of a row a random sign, so that an extreme row stays extreme in all of them. Both
        make every link 0. "features" takes each feature from another row, so every b is 0.
        """
        P, part = population(self.population)
        (N, p), K = P.shape, part.n_communities

        def independent(m):
            if null in (None, "signs"):
                rows = P[rng.integers(N, size=m)]
                return rows * rng.choice([-1, 1], (m, K))[:, part.codes] if null else rows
            if null == "unlinked":
                return P[rng.integers(N, size=(m, K))[:, part.codes], np.arange(p)]
            return P[rng.integers(N, size=(m, p)), np.arange(p)]

        X = self.arrange(independent)
        if self.category:
            effects = P.std(axis=0) * rng.normal(size=(self.n // self.category, p))
            X += np.repeat(effects, self.category, axis=0)
        return np.where(rng.random(X.shape) < self.gaps, np.nan, X)


KINDS = {
    "normal": Kind("normal", 200),
    "normal, 15 rows": Kind("normal", 15),
    "normal, 30 rows": Kind("normal", 30),
    "normal, large communities": Kind("wide", 100),
    "leukaemia": Kind("leukaemia", 100),
    "leukaemia, 24 rows": Kind("leukaemia", 24),
    "liver": Kind("liver_female", 100),
    "stocks": Kind("stocks", 100),
    "personality": Kind("personality", 100),
    "rare counts": Kind("rare", 1000),
    "a fifth missing": Kind("leukaemia", 100, gaps=0.2),
    "categories of 6": Kind("leukaemia", 120, category=6),
    "paired": Kind("leukaemia", 120, cluster=2, shared=0.6),
    "duplicated": Kind("leukaemia", 120, cluster=2, shared=1),
    "10 donors": Kind("normal", 200, cluster=20, shared=0.3),
    "time series, runs of 30": Kind("normal", 600, cluster=30, autocorrelation=0.8),
    "time series, runs of 60": Kind("normal", 1200, cluster=60, autocorrelation=0.8),
}
