"""Rival estimators. Each takes centred rows and returns the log-densities of the test rows.

The last two are tuned on the test rows, which flatters them.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from sklearn.covariance import ledoit_wolf_shrinkage

from bench.paper.rival_covariances import count_factors

FACTOR_COUNTS = (2, 5, 10, 15, 20, 30, 45, 60, 90)
NOISE_INFLATIONS = (1, 1.1, 1.25, 1.5, 2, 2.5, 3, 4, 6)


def _normal(logdet, distances, p):
    return -0.5 * (p * np.log(2 * np.pi) + logdet + distances)


class Spectrum:
    """The sample covariance's eigenvalues above zero, and the test rows along its eigenvectors."""

    def __init__(self, train, test):
        (n, self.p), self.df = train.shape, len(train) - 1
        values, vectors = np.linalg.eigh(train @ train.T if n < self.p else train.T @ train)
        kept = np.flatnonzero(values > 1e-10 * values[-1])[::-1]
        values, vectors = values[kept], vectors[:, kept]
        self.axes = train.T @ vectors / np.sqrt(values) if n < self.p else vectors
        self.values, self.along = values / self.df, (test @ self.axes) ** 2
        self.beside = np.sum(test**2, axis=1) - self.along.sum(axis=1)

    def log_densities(self, values, rest):
        """With these eigenvalues in place of the sample's, and `rest` in place of its zeros."""
        logdet = np.log(values).sum() + (self.p - len(values)) * np.log(rest)
        return _normal(logdet, self.along @ (1 / values) + self.beside / rest, self.p)


def ledoit_wolf(train, test):
    """Linear shrinkage towards a multiple of the identity, with scikit-learn's intensity."""
    spectrum, share = Spectrum(train, test), ledoit_wolf_shrinkage(train, assume_centered=True)
    level = share * spectrum.values.sum() / spectrum.p
    return spectrum.log_densities((1 - share) * spectrum.values + level, level)


def nonlinear_shrinkage(train, test):
    """Quadratic-inverse shrinkage (Ledoit and Wolf, 2022)."""
    spectrum = Spectrum(train, test)
    inverse, p, ratio = 1 / spectrum.values, spectrum.p, spectrum.p / spectrum.df
    width = min(ratio**2, ratio**-2) ** 0.35 / p**0.35
    gaps = inverse[:, None] - inverse
    weights = inverse[:, None] / (gaps**2 + (width * inverse[:, None]) ** 2)
    real, imaginary = (weights * gaps).mean(axis=0), width * inverse @ weights / len(inverse)
    size = real**2 + imaginary**2
    if ratio <= 1:
        values = 1 / (
            inverse * ((1 - ratio) ** 2 + 2 * ratio * (1 - ratio) * real + ratio**2 * size)
        )
        rest = values.min()
    else:
        values, rest = 1 / (inverse * size), 1 / ((ratio - 1) * inverse.mean())
    scale = spectrum.values.sum() / (values.sum() + (p - len(values)) * rest)
    return spectrum.log_densities(scale * values, scale * rest)


def poet(train, test):
    """Principal components plus a soft-thresholded remainder (Fan, Liao and Mincheva, 2013).

    The remainder is p×p by its nature. The threshold's constant starts at the authors' 0.5, and
    rises until the estimate is positive definite.
    """
    (n, p), axes = train.shape, Spectrum(train, test).axes[:, : count_factors(train, most=20)]
    common = train @ axes
    rest = train - common @ axes.T
    S, low_rank = rest.T @ rest / n, axes @ (common.T @ common / n) @ axes.T
    spread = np.sqrt(np.maximum((rest**2).T @ rest**2 / n - S**2, 0))
    np.fill_diagonal(spread, 0)
    for constant in 0.5 * 1.5 ** np.arange(20):
        level = constant * (np.sqrt(np.log(p) / n) + 1 / np.sqrt(p)) * spread
        try:
            factor = cho_factor(low_rank + S - np.clip(S, -level, level), overwrite_a=True)
        except np.linalg.LinAlgError:
            continue
        distances = np.sum(test.T * cho_solve(factor, test.T), axis=0)
        return _normal(2 * np.log(np.diag(factor[0])).sum(), distances, p)
    raise np.linalg.LinAlgError("No threshold makes POET's estimate positive definite.")


def tuned_linear(train, test):
    """The mix cI + dS, with the c and d that suit the test rows best."""
    spectrum = Spectrum(train, test)

    def densities(logs):
        c, d = np.exp(logs)
        return spectrum.log_densities(c + d * spectrum.values, c)

    best = minimize(lambda x: -densities(x).mean() / spectrum.p, [-1, -1], method="Nelder-Mead")
    return densities(best.x)


def tuned_factor_analysis(train, test):
    """Likeliest factors, with the count and the noise's inflation that suit the test rows."""
    counts = [count for count in FACTOR_COUNTS if count < 0.7 * min(train.shape)]
    candidates = (found for count in counts for found in _factor_densities(train, test, count))
    return max(candidates, key=np.mean)


def _factor_densities(train, test, count, sweeps=12):
    """The test rows' log-densities at each inflation of the noise."""
    n, variances = len(train), train.var(axis=0, ddof=1)
    rows = train if n < train.shape[1] else np.linalg.qr(train, mode="r")
    rows, noise = rows * np.sqrt((len(rows) - 1) / (n - 1)), variances
    for _ in range(sweeps):
        spectrum = Spectrum(rows / np.sqrt(noise), test[:1])
        loadings = spectrum.axes[:, :count] * np.sqrt(np.maximum(spectrum.values[:count] - 1, 0))
        loadings *= np.sqrt(noise)[:, None]
        noise = np.maximum(variances - np.sum(loadings**2, axis=1), 0.005 * variances)
    weighted = loadings / noise[:, None]
    values, vectors = np.linalg.eigh(loadings.T @ weighted)
    along, whole = (test @ weighted @ vectors) ** 2, test**2 @ (1 / noise)
    for inflation in NOISE_INFLATIONS:
        logdet = np.log(inflation * noise).sum() + np.log1p(values / inflation).sum()
        distances = (whole - along @ (1 / (inflation + values))) / inflation
        yield _normal(logdet, distances, len(noise))


RIVALS = {
    "Ledoit–Wolf": ledoit_wolf,
    "non-linear shrinkage": nonlinear_shrinkage,
    "POET": poet,
    "cI + dS, tuned": tuned_linear,
    "factor analysis, tuned": tuned_factor_analysis,
}
