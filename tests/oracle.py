"""Dense definitions, written from the paper with no help from the library."""

import numpy as np
import scipy.io


def shuffled_codes(sizes, seed=0):
    return np.random.default_rng(seed).permutation(np.repeat(np.arange(len(sizes)), sizes))


def dense(a, b, codes):
    """The p×p matrix with a + b on its diagonal and b elsewhere."""
    return b[..., codes[:, None], codes] + a[..., codes, None] * np.eye(len(codes))


def random_parameters(sizes, seed=0, batch=()):
    """The (a, B) of a positive definite matrix. A community of one has a = 0."""
    rng, K = np.random.default_rng(seed), len(sizes)
    loadings = rng.normal(size=(*batch, K, K + 2))
    a = rng.uniform(0.5, 2, (*batch, K)) * (np.asarray(sizes) > 1)
    return a, loadings @ loadings.mT / K + 0.1 * np.eye(K)


def draw(a, b, codes, n, seed=0):
    """Normal rows with this covariance, from its dense Cholesky factor."""
    root = np.linalg.cholesky(dense(a, b, codes))
    return np.random.default_rng(seed).normal(size=(*a.shape[:-1], n, len(codes))) @ root.mT


def imputed(D, X, mean):
    """Rows with each NaN replaced by its normal regression on the rest of its row."""
    filled = X.copy()
    for row, gaps in zip(filled, np.isnan(X), strict=True):
        slopes = np.linalg.solve(D[np.ix_(~gaps, ~gaps)], D[np.ix_(~gaps, gaps)])
        row[gaps] = mean[gaps] + (row - mean)[~gaps] @ slopes
    return filled


def kl_divergence(D, E):
    """KL(N(0, D) ‖ N(0, E))."""
    ratio = np.linalg.solve(E, D)
    return (np.linalg.trace(ratio) - D.shape[-1] - np.linalg.slogdet(ratio)[1]) / 2


def block_averages(S, codes):
    """The paper's estimator: (a, B) from the averages of a p×p matrix over its blocks."""
    K = codes.max() + 1
    a, b = np.zeros(K), np.zeros((K, K))
    for k in range(K):
        for l in range(K):
            block = S[np.ix_(codes == k, codes == l)]
            if k == l and len(block) > 1:
                b[k, k] = np.nanmean(block[~np.eye(len(block), dtype=bool)])
                a[k] = np.nanmean(np.diag(block)) - b[k, k]
            else:
                b[k, l] = np.nanmean(block)
    return a, b


def theta(a, b):
    """The paper's parameter vector: a, then the upper triangle of B by rows."""
    return np.concatenate([a, b[(..., *np.triu_indices(a.shape[-1]))]], axis=-1)


def real_example(folder, name):
    """One of the paper's data sets, "proteomics" or "brain", as correlation matrices."""
    file, key, p, n = {
        "proteomics": ("Proteomics", "PD", 107, 288),
        "brain": ("EPSI", "EPSI", 227, 78),
    }[name]
    content = scipy.io.loadmat(folder / f"{file}_FOUR_MATS.mat")
    return {
        "n": n,
        "sizes": content[f"p_{key}"].ravel(),
        "communities": content[f"{key}_{p}"],
        "all": content[f"{key}_ALL"],
        "estimate": content[f"{key}_{p}_EST"],
    }
