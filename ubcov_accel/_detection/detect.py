"""The public functions that find communities, and the order of the steps that they take."""

import functools

import numpy as np

from .._backend.arrays import quiet
from .._backend.checks import check_choice, check_count, check_flag
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._backend.types import ArrayLike
from .._inputs.annotations import NO_PARTITION
from .._inputs.dataset import Missing, prepare
from .._inputs.design import degrees_of_freedom
from .._inputs.opening import Data
from .._inputs.square_matrix import prepare_matrix
from .._partition.labels import Names
from .._partition.partition import Partition
from .block_model import Assignment, DetectionOptions, to_partition
from .correlations import Correlations, MatrixCorrelations, checked_correlations, surrogate_rows
from .cross_validation import SelectionCurve, membership_stability, refine_members, selection_curve
from .duplicates import duplicate_features, unassigned_duplicates
from .greedy_search import greedy_search
from .least_squares import fit_blocks
from .split_merge import split_or_merge_to
from .standardisation import FEWEST_ROWS, RobustRows

# Above these values of `membership_stability`, all the communities of the search may be kept, and
# their members need no refinement.
_STABLE, _SETTLED = 0.45, 0.8


def detection_options(
    K: int | None, singletons: bool | None, seed: int, signed: bool
) -> DetectionOptions:
    """Check the arguments that all the public functions share."""
    check_choice(singletons, "allow_singletons", (None, True, False))
    K = None if K is None else check_count(K, "n_communities")
    rng = np.random.default_rng(check_count(seed, "seed", 0))
    singletons = K is None if singletons is None else singletons
    return DetectionOptions(K, singletons, check_flag(signed, "signed"), rng)


def detect(
    X: Data,
    n_communities: int | None = None,
    *,
    allow_singletons: bool | None = None,
    missing: Missing = "raise",
    seed: int = 0,
    signed: bool = False,
    covariates: ArrayLike | None = None,
) -> Partition:
    """Find communities of correlated features, whatever their units.

    It takes a few hundred sweeps, each a matrix product of O(npK) on the device of X, and cannot
    be jitted. Intervals from the rows that chose the communities are optimistic: see `split_rows`.

    Parameters
    ----------
    X : any input of `fit` that can be read more than once, shape (n, p)
        Samples in rows. A dense array in memory is standardised into float32 copies. Sparse data
        stay sparse, and other large inputs are read again for each sweep.
    n_communities : int, optional
        How many communities to return, not counting singletons. By default it is chosen by
        held-out fit and stability, as `detection_curve` shows. Pure noise has none.
    allow_singletons : bool, optional
        Whether features that fit no community, constant ones among them, are left unassigned.
        By default they are, unless `n_communities` is given.
    missing : {"raise", "pairwise"}
        Whether NaN is refused, or taken for a value that is missing completely at random.
    seed : int
        The same seed and data give the same partition.
    signed : bool
        Whether a feature may join a community that it opposes, with the sign -1.
    covariates : array or data frame, shape (n, c), optional
        As in `fit`: the communities are those of the least-squares residuals.

    Returns
    -------
    Partition
        Communities 0, 1, ... by descending size, then the singletons, with `detected` set.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 12))
    >>> X[:, :4] += rng.normal(size=(200, 1)) * [1, 1, -1, 1]
    >>> X[:, 4:10] += rng.normal(size=(200, 1))
    >>> part = ub.detect(X, signed=True)
    >>> part.codes.tolist(), part.signs[:4].tolist()
    ([1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 2, 3], [1, 1, -1, 1])
    """
    options = detection_options(n_communities, allow_singletons, seed, signed)
    return detect_rows(X, missing, covariates, options)[0]


def detect_rows(
    X: Data, missing: Missing, covariates: ArrayLike | None, options: DetectionOptions
) -> tuple[Partition, SelectionCurve | None]:
    """`detect`, with the curve if K was chosen by one."""
    data = prepare(
        X,
        missing=missing,
        covariates=covariates,
        task="Detection",
        rereads=True,
        batches=False,
        traced=False,
    )
    with quiet():  # Constant features divide by zero on the way to being left out.
        return _find_communities(RobustRows(data, options.rng), data.raw.features, options)


def detect_from_matrix(
    R: ArrayLike,
    n: int,
    n_communities: int | None = None,
    *,
    allow_singletons: bool | None = None,
    seed: int = 0,
    signed: bool = False,
) -> Partition:
    """Find communities as `detect` does, from a correlation or covariance matrix.

    The blocks are finished by least squares, so they explain as much of the correlations as they
    can. A sweep costs O(p²), on a float32 copy of R on its device.

    Parameters
    ----------
    R : array or data frame, shape (p, p)
        Symmetric and finite. It need not be positive definite.
    n : int
        The number of samples behind R, which tells structure from noise.
    n_communities, allow_singletons, seed, signed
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
    df = degrees_of_freedom(check_count(n, "n", FEWEST_ROWS), True)
    options = detection_options(n_communities, allow_singletons, seed, signed)
    values, whole = prepare_matrix(R, NO_PARTITION, "R", instead="detect")
    if values.ndim > 2:
        raise InputError(
            f"R must be one square matrix, but its shape is {values.shape}.",
            "Pass each member of the batch in turn.",
        )
    features = whole.features
    with quiet():
        return _find_communities(checked_correlations(values, features, df), features, options)[0]


def _find_communities(
    data: RobustRows | MatrixCorrelations, features: Names | None, options: DetectionOptions
) -> tuple[Partition, SelectionCurve | None]:
    """The partition, and the curve if K was chosen by cross-validation.

    The steps are: set duplicate features aside, search, choose K unless it is given, split or merge
    to reach K, and refine the members. They share one generator, so their order fixes the result.
    """
    K, singletons, signed, rng = options
    R = data.correlations() if isinstance(data, RobustRows) else data
    _check_features(R, features, options)
    R.signed = signed
    # Two copies of a feature would outweigh all other evidence, and form a singular block.
    original, copy_signs = duplicate_features(R, rng)
    if K is not None and len(np.unique(original[R.active])) < K:
        original, copy_signs = np.arange(R.p), np.ones(R.p, np.intp)
    R.active &= original == np.arange(R.p)

    @functools.cache
    def halves() -> list[Correlations]:
        if R.df < 2 * FEWEST_ROWS:
            return []
        if isinstance(rows := data, MatrixCorrelations):
            rows = RobustRows(prepare(surrogate_rows(rows, rng)), rng)
        both = [rows.correlations(half) for half in rows.halves]
        for half in both:
            half.signed, half.active = signed, half.active & R.active
        return both

    assignment, curve = greedy_search(R, rng), None
    raw = data.raw if isinstance(data, RobustRows) else None
    apart = unassigned_duplicates(raw, R, assignment, original, K)
    R.active[apart] = False
    if K is not None:
        K -= len(apart)
    elif assignment.K and halves():
        curve = selection_curve(halves(), assignment.K, rng)
        K = curve.best_count(lambda: membership_stability(halves(), assignment) > _STABLE)
    else:
        K = max(assignment.K, int(not singletons and R.active.any()))
    if K:
        found, assignment = assignment, split_or_merge_to(R, assignment, K, options)
        if isinstance(data, MatrixCorrelations):
            assignment = fit_blocks(data, assignment, found.K, options)
        elif K != found.K or membership_stability(halves(), found) < _SETTLED:
            assignment = refine_members(data, R, halves(), assignment, options)
    assignment.labels[apart] = assignment.K + np.arange(len(apart))
    with_copies = Assignment(assignment.labels[original], assignment.signs[original] * copy_signs)
    return to_partition(with_copies, features), curve


def _check_features(R: Correlations, features: Names | None, options: DetectionOptions) -> None:
    if not options.singletons and not R.active.all():
        first = int(R.active.argmin())
        raise InputError(
            "Every feature is to be assigned, but {feature} is constant or almost wholly missing.",
            "Drop it, or pass allow_singletons=True.",
            fault="constant feature",
            feature=features[first] if features else first,
        )
    if (K := options.K or 0) > (count := np.count_nonzero(R.active)):
        raise InputError(
            f"{{argument}} is {K:,}, which is more than the {count:,} features that vary.",
            "Ask for fewer.",
            fault="too many communities",
            argument="n_communities",
        )
    require_memory(200 * K * K, f"Comparing {K:,} communities", "Ask for fewer.")
