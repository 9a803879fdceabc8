"""`ubcov demo`: a fit of real measurements, and a timed fit of a million features."""

import time

import numpy as np

from .. import Partition, diagnose, fit
from .._backend.checks import import_extra
from .._backend.memory import require_memory

SAMPLES, COMMUNITIES, SIZE = 50, 100, 10_000


def run_demo() -> None:
    """Print both parts."""
    _real_data()
    _million_features()


def community_of(feature: str) -> str:
    """The group of a breast-cancer measurement, by what it measures and not by the data."""
    spread = "-spread" if feature.endswith("error") else ""
    if any(word in feature for word in ("radius", "perimeter", "area")):
        return "size" + spread
    if "concav" in feature or "compactness" in feature:
        return "concavity" + spread
    return "texture" if "texture" in feature else "roughness"


def _real_data() -> None:
    cancer = import_extra("sklearn.datasets", "sklearn").load_breast_cancer()
    X, names = cancer.data, cancer.feature_names.tolist()
    labels = [community_of(name) for name in names]
    # The measurements differ in their units, and are skewed.
    result = fit(X, labels, standardize=True, robust=True)
    print(f"1. Real data: {len(names)} measurements of cell nuclei in {len(X)} breast biopsies")
    print("   (Wisconsin Diagnostic Breast Cancer, as shipped with scikit-learn)\n")
    for community in result.partition.names:
        members = [name for name, label in zip(names, labels, strict=True) if label == community]
        print(f"   {community:<17} {len(members)} features: {', '.join(members[:2])}, ...")
    print(f"\n{result.summary(corrected=True)}")
    print("b is the correlation within a community or between two; a is the share of a feature's")
    print("variance that it does not share with its community.")
    share = diagnose(result, X).explained
    print(f"The blocks explain {share:.0%} of the correlations' sum of squares.\n")


def _million_features() -> None:
    n, K, p = SAMPLES, COMMUNITIES, COMMUNITIES * SIZE
    print(f"2. Simulated data: {n} samples of {p:,} features in {K} communities", flush=True)
    require_memory(6 * n * p, "The demo", "Close another program.")
    rng = np.random.default_rng(0)
    a = rng.uniform(0.5, 2, K)
    blocks = rng.standard_normal((n, K, SIZE), np.float32)
    blocks *= np.sqrt(a, dtype=np.float32)[:, None]
    blocks += rng.standard_normal((n, K, 1), np.float32)
    X, partition = blocks.reshape(n, p), Partition.from_sizes([SIZE] * K)

    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        result = fit(X, partition)
        seconds.append(time.perf_counter() - start)
    best = min(seconds[1:])
    print(f"   First fit: {seconds[0]:.2f} s, with compiling or loading the CPU kernel")
    print(
        f"   Best of the next three: {1e3 * best:.1f} ms for {X.nbytes / 1e6:.0f} MB of float32 "
        f"({X.nbytes / best / 1e9:.1f} GB/s)"
    )
    error = np.abs(np.asarray(result.covariance.a) / a - 1).max()
    print(f"   Largest error in a, against the truth: {error:.2%}")
    print(f"   The sample covariance matrix, never formed, would take {4 * p * p / 1e12:g} TB.")
    print("\nFor your own table: ubcov fit DATA --out DIR")
