"""Detection on the real tables, against k-means, Ward's clustering and the stored labels.

python -m bench.real detection
python -m bench.real.detection [given] [chosen] [replication] [matrix] [seconds]
"""

import functools
import sys
import time

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import ubcov_accel as ub
from bench.harness import print_table
from bench.real import tables
from bench.real.tables import with_error
from tests.planted import explained, labels_of

SPLITS = 3
GIVEN = {"leukaemia": 15, "liver_female": 18, "liver_male": 18, "stocks": 10, "personality": 27}


def as_points(X):
    return np.ascontiguousarray(((X - X.mean(axis=0)) / X.std(axis=0)).T)


def k_means(X, K):
    return KMeans(K, n_init=10, random_state=0).fit_predict(as_points(X))


def ward(X, K):
    """Ward's clustering of the standardised features, whose distances follow from R."""
    distances = np.sqrt(np.maximum(1 - squareform(np.corrcoef(X.T), checks=False), 0))
    return fcluster(linkage(distances, "ward"), K, "maxclust")


METHODS = {
    "detect": ub.detect,
    "detect, signed": functools.partial(ub.detect, signed=True),
    "k-means": k_means,
    "Ward": ward,
}


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def gain_of(labels, train, test, estimator=ub.fit):
    fit = estimator(train, labels)
    return tables.gain(fit.covariance.logpdf(test, fit.mean), test)


def agreement(first, second):
    """The adjusted Rand index, with the singletons as one class."""
    both = (labels_of(x) if isinstance(x, ub.Partition) else x for x in (first, second))
    return adjusted_rand_score(*both)


def given():
    def rows():
        for name, K in GIVEN.items():
            table, gains = tables.load(name), {}
            splits = [tables.split(table.X, seed) for seed in range(SPLITS)]
            halves = [tables.halves(table.X, seed) for seed in range(SPLITS)]
            for method in ("k-means", "Ward", "detect", "detect, signed"):
                find = METHODS[method]
                found, seconds = zip(*(timed(find, train, K) for train, _ in splits), strict=True)
                gains[method] = np.array(
                    [gain_of(x, *s) for x, s in zip(found, splits, strict=True)]
                )
                lead = with_error(gains[method] - gains["k-means"])
                agreed = with_error([agreement(*(find(x, K) for x in two)) for two in halves], 2)
                yield (
                    name,
                    method,
                    K,
                    with_error(gains[method]),
                    lead,
                    agreed,
                    with_error(seconds, 2),
                )
            stored = ub.Partition.from_labels(table.labels, signs=table.signs)
            own = np.array([gain_of(stored, *split) for split in splits])
            lead = with_error(own - gains["k-means"])
            yield name, "stored labels", stored.n_communities, with_error(own), lead, "", ""

    print(f"K given, {SPLITS} splits. WGCNA's stored labels have seen the test rows.")
    header = ["table", "method", "K", "gain of fit", "over k-means", "ARI of halves", "seconds"]
    print_table(header, rows())


def chosen():
    def rows():
        for name in tables.NAMES:
            X, found = tables.load(name).X, []
            for seed in range(SPLITS):
                train, test = tables.split(X, seed)
                part, seconds = timed(ub.detect, train)
                K, gain = (
                    part.n_communities - part.n_singletons,
                    gain_of(part, train, test, ub.fit_shrunk),
                )
                agreed = agreement(*map(ub.detect, tables.halves(X, seed)))
                found.append(
                    [K, np.median(part.sizes[:K]), part.n_singletons, gain, agreed, seconds]
                )
            yield name, *map(with_error, np.transpose(found), [0, 0, 0, 3, 2, 2])

    print(f"K chosen, {SPLITS} splits")
    header = ["table", "K", "median size", "singletons", "gain of fit_shrunk", "ARI of halves"]
    print_table([*header, "seconds"], rows())


def replication():
    females, males = (tables.load(f"liver_{sex}", None) for sex in ("female", "male"))
    K, halves = GIVEN["liver_female"], [tables.halves(females.X, seed) for seed in range(SPLITS)]
    splits = [tables.split(males.X, seed) for seed in range(SPLITS)]

    def rows():
        for method, find in METHODS.items():
            found = find(females.X, K)
            within = with_error([agreement(*(find(x, K) for x in two)) for two in halves], 2)
            gains = with_error([gain_of(found, *split) for split in splits])
            yield method, within, f"{agreement(found, find(males.X, K)):.2f}", gains
        yield "stored labels", "", "", with_error([gain_of(females.labels, *x) for x in splits])

    print(f"The female mice's communities in the males: all 3,600 genes, K = {K}")
    print_table(["method", "ARI of female halves", "ARI of the sexes", "gain in males"], rows())


def matrix():
    def rows():
        for name in tables.NAMES:
            X = tables.load(name, 170).X
            R = np.corrcoef(X.T)
            for K in (5, 15):
                found = ub.detect_from_matrix(R, len(X), K).codes
                wards = ward(X, K), fcluster(linkage(R, "ward"), K, "maxclust")
                shares = explained(R, found), *(explained(R, codes - 1) for codes in wards)
                yield name, K, *(f"{share:.3f}" for share in shares)

    print("Share of the off-diagonal sum of squares that the blocks explain, 170 features at most")
    print_table(["table", "K", "detect_from_matrix", "Ward", "Ward on the rows of R"], rows())


def seconds():
    X = tables.load("leukaemia", None).X
    points, ours, theirs = as_points(X), [], []
    for seed in range(3):
        part, took = timed(functools.partial(ub.detect, X, seed=seed))
        ours.append([took, part.n_communities - part.n_singletons, part.n_singletons])
        theirs.append(timed(KMeans(20, n_init=10, random_state=seed).fit, points)[1])
    print("The whole leukaemia table, 3 seeds")
    rows = [["detect", *map(with_error, np.transpose(ours), [2, 0, 0])]]
    rows.append(["KMeans(20, n_init=10)", with_error(theirs, 2), 20, 0])
    print_table(["method", "seconds", "K", "singletons"], rows)


PARTS = {part.__name__: part for part in (given, chosen, replication, matrix, seconds)}


def main(names=PARTS):
    for name in names:
        PARTS[name]()


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
