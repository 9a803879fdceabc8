"""The public functions, and the order of the steps."""

import math
from typing import Any, Literal

import numpy as np

from .._backend.arrays import Array, indices, namespace
from .._backend.checks import check_choice, check_count, check_fraction
from .._backend.memory import require_memory
from .._inputs.validation import as_table
from .._partition.labels import UNASSIGNED, Names, describe
from .._partition.partition import Partition, new_partition
from . import inputs
from .correlations import Correlations, DataCorrelations, Flags, Ints, compact, count, sizes
from .fixed_count import assign_all, with_count
from .misfit import coarsen, confirm, tame_rows
from .search import Evidence, prune, search


def detect(
    X: Any,
    n_communities: int | None = None,
    *,
    allow_singletons: bool | None = None,
    missing: Literal["raise", "pairwise"] = "raise",
    seed: int = 0,
) -> Partition:
    """Find communities of positively correlated features, whatever their units.

    The work is done on the host, on one float64 copy of X, in sweeps that cost O(npK). Nothing
    p×p is formed. Intervals from the rows that chose the communities are optimistic: see
    `split_rows`.

    Parameters
    ----------
    X : array or data frame, shape (n, p)
        Samples in rows; dense, in memory, and from any array library.
    n_communities : int, optional
        How many communities to return, not counting singletons. By default, as many as the data
        support, which for pure noise is none.
    allow_singletons : bool, optional
        Whether features that fit no community, constant ones among them, are left unassigned.
        By default they are, unless `n_communities` is given.
    missing : {"raise", "pairwise"}
        Whether NaN is refused, or taken for a value that is missing completely at random.
    seed : int
        The same seed and data give the same partition.

    Returns
    -------
    Partition
        Communities 0, 1, ... by descending size, then the singletons, with `detected` set.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 12))
    >>> X[:, :4] += rng.normal(size=(200, 1))
    >>> X[:, 4:10] += rng.normal(size=(200, 1))
    >>> ub.detect(X).codes.tolist()
    [1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 2, 3]
    """
    check_choice(missing, "missing", ("raise", "pairwise"))
    X, features = inputs.as_matrix(X, "X")
    K, singletons, rng = _options(n_communities, allow_singletons, seed, X.shape[1])
    values, gaps = inputs.standardized(X, features, missing == "pairwise")
    tame_rows(values, gaps)
    return _detect(DataCorrelations(values), gaps, X.shape[0] - 1, K, singletons, features, rng)


def detect_from_matrix(
    R: Any,
    n: int,
    n_communities: int | None = None,
    *,
    allow_singletons: bool | None = None,
    seed: int = 0,
) -> Partition:
    """Find communities as `detect` does, from a correlation or covariance matrix.

    The work is done on the host, on one float64 copy of R, in sweeps that cost O(p²).

    Parameters
    ----------
    R : array or data frame, shape (p, p)
        Symmetric and finite. It need not be positive definite.
    n : int
        The number of samples behind R, which tells structure from noise.
    n_communities, allow_singletons, seed
        As in `detect`.

    Returns
    -------
    Partition
        Communities 0, 1, ... by descending size, then the singletons, with `detected` set.

    Examples
    --------
    >>> labels = np.array([0, 1, 0, 1, 1])
    >>> R = 0.1 + 0.5 * (labels[:, None] == labels) + 0.4 * np.eye(5)
    >>> ub.detect_from_matrix(R, n=100).codes.tolist()
    [1, 0, 1, 0, 0]
    """
    df = check_count(n, "n", inputs.FEWEST_ROWS) - 1
    R, features = inputs.as_matrix(R, "R")
    K, singletons, rng = _options(n_communities, allow_singletons, seed, R.shape[1])
    correlations = Correlations(inputs.correlation_matrix(R, features))
    return _detect(correlations, None, df, K, singletons, features, rng)


def split_rows(X: Any, fraction: float = 0.5, *, seed: int = 0) -> tuple[Array, Array]:
    """Divide the rows at random: one set to detect communities on, and one to fit on.

    Parameters
    ----------
    X : array or data frame, shape (..., n, p)
        Independent samples in rows.
    fraction : float
        The share of the rows, rounded, that goes to the first set.
    seed : int
        The same seed and n give the same rows, in every array library.

    Returns
    -------
    first, second
        Copies, of the type and on the device of X, each with its rows in their original order.

    Examples
    --------
    >>> first, second = ub.split_rows(np.ones((10, 4)), 0.3)
    >>> first.shape, second.shape
    ((3, 4), (7, 4))
    """
    fraction = check_fraction(fraction, "fraction")
    rng = np.random.default_rng(check_count(seed, "seed", 0))
    inputs.refuse_lazy(X, "X")
    is_frame = hasattr(X, "iloc") and X.ndim == 2
    X = X if is_frame else as_table(X)
    n = X.shape[-2]
    if not 0 < (size := round(fraction * n)) < n:
        raise ValueError(f"fraction={fraction} of {n} rows leaves one set empty. Move it to 0.5.")
    require_memory(8 * math.prod(X.shape), "Copying both sets", "Slice X instead.", X)
    first, second = (
        X.iloc[rows] if is_frame else namespace(X).take(X, indices(rows, X), axis=X.ndim - 2)
        for rows in map(np.sort, np.split(rng.permutation(n), [size]))
    )
    return first, second


def _options(
    K: int | None, singletons: bool | None, seed: int, p: int
) -> tuple[int | None, bool, np.random.Generator]:
    check_choice(singletons, "allow_singletons", (None, True, False))
    if K is not None and (K := check_count(K, "n_communities")) > p:
        raise ValueError(f"n_communities={K} is more than the {p} features. Ask for fewer.")
    rng = np.random.default_rng(check_count(seed, "seed", 0))
    return K, K is None if singletons is None else singletons, rng


def _detect(
    R: Correlations,
    gaps: Flags | None,
    df: int,
    K: int | None,
    singletons: bool,
    features: Names | None,
    rng: np.random.Generator,
) -> Partition:
    varies = R.values.any(axis=1)
    if not singletons and not varies.all():
        feature = describe(features, int(varies.argmin()))
        raise ValueError(
            f"Every feature is to be assigned, but {feature} is constant or almost wholly "
            "missing. Drop it, or pass allow_singletons=True."
        )
    if K is not None and varies.sum() < K:
        raise ValueError(
            f"n_communities={K} is more than the {varies.sum()} features that vary. Ask for fewer."
        )
    original = _originals(R, rng)
    if K is not None and len(np.unique(original[varies])) < K:
        original = np.arange(len(R))
    used = np.flatnonzero(varies & (original == np.arange(len(R))))
    labels = np.full(len(R), -1)
    if len(used):
        if len(used) < len(R):
            R, gaps = R.take(used), None if gaps is None else gaps[used]
        copied = np.bincount(original)[used] > 1
        labels[used] = _find(R, gaps, copied, df, K, singletons, rng)
    return _partition(labels[original], features)


def _originals(R: Correlations, rng: np.random.Generator) -> Ints:
    """For each feature, the one that stands for all its copies.

    Left in, two copies would outweigh any evidence, and form a community with a singular block.
    """
    keys = R.values @ rng.normal(size=(R.values.shape[1], 8))
    order = np.argsort(keys[:, 0], kind="stable")
    is_new = np.append(True, np.abs(np.diff(keys[order], axis=0)).max(axis=1) > 1e-6)
    original = np.empty_like(order)
    original[order] = np.minimum.reduceat(order, np.flatnonzero(is_new))[np.cumsum(is_new) - 1]
    return original


def _find(
    R: Correlations,
    gaps: Flags | None,
    copied: Flags,
    df: int,
    K: int | None,
    singletons: bool,
    rng: np.random.Generator,
) -> Ints:
    fine, observed = search(R, df, rng), R
    if gaps is not None:
        # Filled gaps echo the communities that filled them, so the evidence counts for less.
        evidence = Evidence(df, df * (1 - gaps.mean()), blur=min(4 / df, 0.1))
        for _ in range(3):
            R = DataCorrelations(inputs.completed(observed.values, gaps, fine, rng))
            fine = prune(R, fine, evidence)
    labels = coarsen(R, fine, df, rng)
    if K is not None and count(labels) < K:
        labels = fine
    if isinstance(observed, DataCorrelations) and count(labels) != K:
        labels = confirm(observed.values, gaps, labels, rng)
    # Copies that belong nowhere else are a community by themselves.
    alone = copied & (labels < 0)
    labels[alone] = count(labels) + np.arange(alone.sum())
    if K is not None:
        return with_count(R, labels, K, df, singletons, rng)
    return labels if singletons else assign_all(R, labels)


def _partition(labels: Ints, features: Names | None) -> Partition:
    """Communities by descending size, ties by first feature, and then the singletons."""
    labels = compact(labels)
    K, alone = count(labels), labels < 0
    first = np.unique(labels[~alone], return_index=True)[1]
    rank = np.argsort(np.lexsort((first, -sizes(labels))))
    codes = np.append(rank, 0)[labels]
    codes[alone] = K + np.arange(alone.sum())
    return new_partition(
        np.bincount(codes),
        codes,
        singleton=UNASSIGNED,
        n_singletons=int(alone.sum()),
        features=features,
        detected=True,
    )
