"""A covariance or correlation matrix in place of the data."""

import numpy as np

from .._backend import linalg
from .._backend.arrays import (
    Array,
    cast,
    constant,
    fails,
    first_failure,
    namespace,
    to_host,
    wide_float,
)
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._partition.labels import Names
from .correlations import FromMatrix

_RANK = 1024
_ROWS = 4096
_NOT_COVARIANCE = "Pass a covariance or correlation matrix, with its diagonal."


def from_square(R: Array, features: Names | None, df: int) -> FromMatrix:
    """R, checked and scaled to a unit diagonal. A feature without variance becomes zero."""
    require_memory(32 * R.size, "Detection", "Use detect on the data themselves.", R)
    xp, R = namespace(R), cast(R, wide_float(R))

    def require(ok: Array, problem: str, fault: str, remedy: str = _NOT_COVARIANCE) -> None:
        if fails(ok):
            first, *second = (features[j] if features else j for j in first_failure(ok))
            cause = f"{{argument}} {problem} at {{feature}}"
            cause += f" and feature {second[0]!r}." if second else "."
            raise InputError(cause, remedy, fault=fault, argument="R", feature=first)

    remedy = 'Drop those features, or use detect on the data with missing="pairwise".'
    require(~xp.isnan(R), "has NaN", "missing value", remedy)
    require(~xp.isinf(R), "has infinity", "infinite value", "Remove or correct it.")
    variances, other = linalg.diagonal(R), "not a covariance matrix"
    require(variances >= 0, "has a negative variance", "negative variance")
    require((R == 0) | (variances > 0), "has a covariance but no variance", other)
    scale = xp.sqrt(linalg.unit(variances))
    R = cast(R / scale / scale[:, None], xp.float32)
    # The slack admits matrices that were rounded, or computed from the available pairs.
    require(xp.abs(R) <= 1.5, "implies a correlation far beyond ±1", other)
    symmetric = xp.abs(R - R.mT) <= 1e-3
    require(symmetric, "is not symmetric", "asymmetric matrix", "Pass both triangles.")
    return FromMatrix(linalg.symmetrize(R), to_host(variances > 0).astype(float), df)


def rows_behind(R: FromMatrix, rng: np.random.Generator) -> Array:
    """Rows whose products are R, turned at random, so that their halves can stand for the data's.

    For normal data these are distributed as the lost rows, given R. Beyond the limits above, the
    rows are fewer, and what R's leading components leave of a variance is independent noise.
    """
    xp, n = namespace(R.values), min(int(R.df), _ROWS)
    rank = min(R.p, n, _RANK)

    def orthonormal(columns: Array) -> Array:
        basis, _ = xp.linalg.qr(columns)
        return basis  # type: ignore[no-any-return]

    def normal(*shape: int) -> Array:
        return constant(rng.standard_normal(shape, np.float32), R.values)

    span = normal(R.p, rank)
    for _ in range(2):
        span = orthonormal(linalg.matmul(R.values, span))
    values, vectors = linalg.eigh(linalg.matmul(span.mT, linalg.matmul(R.values, span)))
    root = linalg.matmul(span, vectors * xp.sqrt(xp.clip(values, 0.0, None)))
    left = xp.clip(R.beside(R.diagonal) - xp.sum(root * root, axis=1), 0.0, None)
    rows = linalg.matmul(orthonormal(normal(n, rank)), root.mT)
    return rows + normal(n, R.p) * xp.sqrt(left / n)
