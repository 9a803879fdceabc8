"""Community detection: against KMeans on planted data, and against Ward on the paper's data.

python -m bench.detect [linked] [close] [real]
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import ubcov_accel as ub
from bench.harness import PAUSE_SECONDS, print_hardware, print_table
from tests.oracle import real_example
from tests.planted import explained, labels_of, planted

N, K, MEMBERS, SINGLETONS = 200, 50, 80_000, 20_000
# The ratio of the largest size to the smallest, and the arguments of `planted`.
DESIGNS = {
    "linked": (20, {"within": (0.2, 0.6), "shared": 0.5}),
    "close": (200, {"within": (0.4, 0.7), "shared": 0.7, "factors": 1}),
}


def timed(function):
    time.sleep(PAUSE_SECONDS)
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def against_kmeans(design):
    ratio, options = DESIGNS[design]
    shares = np.geomspace(1, ratio, K)
    sizes = np.diff(np.round(np.cumsum([0, *shares]) / shares.sum() * MEMBERS)).astype(int)
    X, truth = planted(N, sizes, SINGLETONS, **options)
    features = np.ascontiguousarray(((X - X.mean(axis=0)) / X.std(axis=0)).T)
    contenders = {
        "detect, K not given": lambda: labels_of(ub.detect(X)),
        "KMeans, 10 starts, K given": lambda: KMeans(K, n_init=10, random_state=0).fit_predict(
            features
        ),
    }

    def rows():
        for name, function in contenders.items():
            labels, seconds = timed(function)
            index = adjusted_rand_score(truth, labels)
            yield name, f"{seconds:.1f}", labels.max() + 1, np.sum(labels < 0), f"{index:.4f}"

    print(f"{design}: n = {N}, p = {len(truth):,}, sizes {sizes.min()} to {sizes.max()}, {options}")
    print_table(["method", "seconds", "communities", "singletons", "adjusted Rand index"], rows())


def real_data():
    folder = Path(os.environ.get("UBCOV_DATA", "../shared/data"))
    shares, agreements = [], []
    for name in ("proteomics", "brain"):
        data = real_example(folder, name)
        n, K = data["n"], len(data["sizes"])
        published = np.repeat(np.arange(K), data["sizes"])
        order = np.random.default_rng(0).permutation(len(published))
        R = data["communities"][np.ix_(order, order)]
        ward = fcluster(linkage(R, "ward"), K, "maxclust") - 1
        rivals = ub.detect_from_matrix(R, n, K).codes, ward, published[order]
        shares.append([name, *(f"{explained(R, codes):.3f}" for codes in rivals)])

        truth = np.append(published, np.full(len(data["all"]) - len(published), -1))
        order = np.random.default_rng(0).permutation(len(truth))
        R, truth = data["all"][np.ix_(order, order)], truth[order]
        for given in (K, None):
            found = labels_of(ub.detect_from_matrix(R, n, given, allow_singletons=True))
            agreements.append(
                [
                    name,
                    f"{found.max() + 1} ({'given' if given else 'chosen'})",
                    f"{adjusted_rand_score(truth, found):.2f}",
                    f"{adjusted_rand_score(truth[truth >= 0], found[truth >= 0]):.2f}",
                    np.sum(found < 0),
                    f"{np.sum((found < 0) & (truth < 0))} of {np.sum(truth < 0)}",
                ]
            )
    print("Share of the off-diagonal sum of squares explained, community matrices, K given")
    print_table(["data", "detect_from_matrix", "Ward", "published"], shares)
    print("Agreement with the published partition, full matrices")
    header = ["data", "K", "ARI", "ARI on published members", "singletons", "published ones found"]
    print_table(header, agreements)


if __name__ == "__main__":
    print_hardware("scikit-learn")
    for part in sys.argv[1:] or [*DESIGNS, "real"]:
        real_data() if part == "real" else against_kmeans(part)
