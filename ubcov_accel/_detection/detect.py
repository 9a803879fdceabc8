"""The public functions that find communities."""

from typing import Literal

from .._backend.arrays import quiet
from .._backend.checks import check_choice, check_count
from .._backend.errors import InputError
from .._backend.types import ArrayLike
from .._containers.conversion import as_real
from .._inputs.annotations import from_rows
from .._inputs.design import covariate_basis, degrees_of_freedom
from .._inputs.opening import Data, open_source
from .._inputs.residuals import Residuals
from .._inputs.source import InMemory
from .._inputs.streams import refuse_one_shot
from .._inputs.validation import warn_if_symmetric
from .._partition.labels import square_by_name
from .._partition.partition import Partition
from .curve import Curve
from .procedure import Options, options, run
from .square import from_square
from .standardising import FEWEST_ROWS, RobustRows


def detect(
    X: Data,
    n_communities: int | None = None,
    *,
    allow_singletons: bool | None = None,
    missing: Literal["raise", "pairwise"] = "raise",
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
    chosen = options(n_communities, allow_singletons, seed, signed)
    return detect_rows(X, missing, covariates, chosen)[0]


def detect_rows(
    X: Data, missing: str, covariates: ArrayLike | None, chosen: Options
) -> tuple[Partition, Curve | None]:
    """`detect`, with the curve if K was chosen by one."""
    check_choice(missing, "missing", ("raise", "pairwise"))
    refuse_one_shot(X, "Detection")
    source, pairwise = open_source(X), missing == "pairwise"
    if len(source.shape) > 2:
        raise InputError(
            f"X must be one table with features in columns, but its shape is {source.shape}.",
            "Detect on each member of the batch in turn.",
        )
    if isinstance(source, InMemory):
        warn_if_symmetric(source.array, "detect_from_matrix")
    if covariates is not None:
        basis = covariate_basis(from_rows(X, covariates, "covariates"), source)
        source = Residuals(source, basis, pairwise)
    with quiet():  # Constant features divide by zero on the way to being left out.
        return run(RobustRows(source, pairwise, chosen.rng), source.features, chosen)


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
    chosen = options(n_communities, allow_singletons, seed, signed)
    given, features = square_by_name(R)
    values = as_real(given, "R")
    if values.ndim != 2 or values.shape[0] != values.shape[1] or 0 in values.shape:
        raise InputError(
            "R must be one square covariance or correlation matrix, but its shape is "
            f"{values.shape}.",
            "For data with samples in rows, use detect.",
        )
    with quiet():
        return run(from_square(values, features, df), features, chosen)[0]
