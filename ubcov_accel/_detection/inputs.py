"""Check the user's table or matrix, and bring it to the host as correlations."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backend.arrays import Array, as_real, library, quiet, to_host
from .._backend.memory import require_memory
from .._inputs.streams import Stream
from .._inputs.validation import warn_if_symmetric
from .._partition.labels import Names, axis_names, describe, square_by_name
from .correlations import Flags, Floats, Ints, count, group_sums, normalize, tiles

FEWEST_ROWS = 4


def as_matrix(X: Any, name: str) -> tuple[Array, Names | None]:
    """`X` as one two-dimensional array in memory, and its feature names."""
    refuse_lazy(X, name)
    X, features = square_by_name(X) if name == "R" else (X, axis_names(getattr(X, "columns", None)))
    X = as_real(X, name)
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(
            f"{name} must be one table with features in columns, but its shape is {X.shape}."
            + (" Detect on each member of the batch in turn." if X.ndim > 2 else "")
        )
    if name == "X":
        warn_if_symmetric(X, "detect_from_matrix")
    return X, features


def refuse_lazy(X: Any, name: str) -> None:
    """Refuse input that is not a dense array in memory."""
    if hasattr(type(X), "toarray"):
        kind, remedy = "sparse", f"{name}.toarray(), of some rows or features if it is large"
    elif hasattr(type(X), "compute"):
        kind, remedy = "a Dask collection", f"{name}.compute(), of some rows if it is large"
    elif library(X) in ("h5py", "zarr"):
        kind, remedy = "on disk", f"{name}[:], or some of its rows if it is large"
    elif isinstance(X, Iterator) or callable(X) or isinstance(X, Stream):
        kind, remedy = "a stream", "some of its chunks, concatenated"
    else:
        return
    raise TypeError(f"This needs a dense array in memory, but {name} is {kind}. Pass {remedy}.")


def standardized(X: Array, features: Names | None, pairwise: bool) -> tuple[Floats, Flags | None]:
    """The columns of X as centred rows of unit length, and where values are missing, if any are.

    Missing values and constant features become zero.
    """
    n, p = X.shape
    if n < FEWEST_ROWS:
        raise ValueError(f"Detection needs at least {FEWEST_ROWS} rows, but X has {n}.")
    require_memory(32 * math.prod(X.shape), "Detection", "Detect on some of the rows or features.")
    values, gaps = np.empty((p, n)), None
    for part in tiles(p, 8 * n):
        tile = to_host(X[:, part.start : min(part.stop, p)])
        resolution = np.finfo(tile.dtype).eps if tile.dtype.kind == "f" else 0
        rows = values[part]
        rows[:] = tile.T
        if not np.isfinite(rows).all():
            if (bad := np.isinf(rows) if pairwise else ~np.isfinite(rows)).any():
                j, i = np.argwhere(bad)[0]
                raise _non_finite(rows[j, i], f"{describe(features, part.start + j)}, row {i}")
            gaps = np.zeros((p, n), bool) if gaps is None else gaps
            gaps[part] = np.isnan(rows)
        high, low = np.fmax.reduce(rows, axis=1), np.fmin.reduce(rows, axis=1)
        size = np.maximum(high, -low)
        varies = high / 2 - low / 2 > min(resolution, 1e-7) * size
        # Dividing by a power of two is exact, and keeps the squares of any units in range.
        np.ldexp(rows, -np.frexp(size)[1][:, None], out=rows)
        if gaps is not None:
            present = (~gaps[part]).sum(axis=1)
            varies &= present >= FEWEST_ROWS
            with quiet():
                np.copyto(rows, (np.nansum(rows, axis=1) / present)[:, None], where=gaps[part])
        rows[~varies] = 0
        normalize(rows)
    return values, gaps


def _non_finite(value: float, place: str) -> ValueError:
    if np.isinf(value):
        return ValueError(f"X has infinity in {place}. Remove or correct it.")
    return ValueError(
        f'X has NaN in {place}. Remove or impute it, or detect with missing="pairwise".'
    )


def completed(values: Floats, gaps: Flags, labels: Ints, rng: np.random.Generator) -> Floats:
    """`values` with each member's gaps drawn from its community's fit to the available pairs.

    Zeros in the gaps weaken a feature's correlations, so features with many would stand apart.
    """
    K, present = count(labels), ~gaps
    counts = present.sum(axis=1)
    values = values * np.sqrt(counts)[:, None]
    sums, seen = group_sums(values, labels, K), group_sums(present, labels, K)
    products = np.vecdot(sums, sums) - seen.sum(axis=1)
    rho = np.clip(products / np.maximum(np.vecdot(seen, seen - 1), 1), 0, 0.999)[:, None]
    weight = rho / (1 + (seen - 1) * rho)
    shared = weight * sums + np.sqrt(weight * (1 - rho)) * rng.normal(size=sums.shape)
    for part in tiles(*values.shape):
        j, i = np.nonzero(gaps[part] & (labels[part, None] >= 0))
        k = labels[part][j]
        values[part][j, i] = shared[k, i] + np.sqrt(1 - rho[k, 0]) * rng.normal(size=len(k))
    return normalize(values)


def correlation_matrix(R: Array, features: Names | None) -> Floats:
    """A covariance matrix scaled to a unit diagonal. A feature without variance becomes zero."""
    if R.shape[0] != R.shape[1]:
        raise ValueError(
            f"R must be a square covariance or correlation matrix, but its shape is {R.shape}. "
            "For data with samples in rows, use detect."
        )
    require_memory(32 * math.prod(R.shape), "Detection", "Use detect on the data themselves.")
    values = np.array(to_host(R), np.float64, order="C")

    def refuse(bad: Flags, problem: str, remedy: str) -> None:
        if bad.any():
            i, j = (describe(features, int(j)) for j in np.unravel_index(bad.argmax(), bad.shape))
            raise ValueError(f"R {problem} at {i} and {j}. {remedy}")

    refuse(
        ~np.isfinite(values),
        "has NaN or infinity",
        'Drop those features, or use detect on the data with missing="pairwise".',
    )
    variances = np.diagonal(values).copy()
    not_covariance = "Pass a covariance or correlation matrix, with its diagonal."
    refuse(np.diag(variances < 0), "has a negative variance", not_covariance)
    refuse((values != 0) & (variances == 0), "has a covariance but no variance", not_covariance)
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    values /= scale
    values /= scale[:, None]
    # The slack admits matrices that were rounded, or computed from the available pairs.
    refuse(np.abs(values) > 1.5, "implies a correlation far beyond ±1", not_covariance)
    for part in tiles(*values.shape):
        if np.abs(values[part] - values[:, part].T).max() > 1e-3:
            refuse(np.abs(values - values.T) > 1e-3, "is not symmetric", "Pass both triangles.")
    values += values.T
    values /= 2
    return values
