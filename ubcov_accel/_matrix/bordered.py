"""The public type of Σ★: uniform blocks, bordered by the covariances of singletons."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from .._backend import linalg
from .._backend.arrays import (
    Array,
    DType,
    cast,
    first_failure,
    guard,
    namespace,
    result_float,
    take,
)
from .._backend.checks import check_fraction
from .._backend.errors import InputTypeError, MatrixError
from .._backend.memory import require_memory
from .._backend.movable import Movable
from .._backend.pytree import pytree, static
from .._backend.types import ArrayLike
from .._inputs.validation import all_finite, non_finite_error
from .._partition.partition import Partition, derived, describe_feature
from .arguments import as_vectors, is_vector, not_an_array
from .blocks import require_rows
from .border import Border, sides
from .matrix import UBMatrix


@pytree
class BorderedMatrix(Movable):
    """A symmetric p×p matrix with uniform blocks for communities, and free entries for singletons.

    `fit_bordered` and `fit_bordered_from_matrix` make one. The d singletons' entries are held
    sparsely, except in a batch and under `jax.jit`. Rows and columns are in the order of the
    partition's features. `m @ v` and `v @ m` cost O(p + K²) and the entries held. Immutable.

    Examples
    --------
    >>> S = [[2.0, 1.0, 0.7], [1.0, 4.0, 0.1], [0.7, 0.1, 1.0]]
    >>> part = ub.Partition.from_sizes([2], singletons=1)
    >>> m = ub.fit_bordered_from_matrix(S, part, 50, threshold=0.2).covariance
    >>> m.to_dense()
    array([[3. , 1. , 0.5],
           [1. , 3. , 0. ],
           [0.5, 0. , 1. ]])
    >>> m @ np.ones(3), m.solve([4.5, 4.0, 1.5]), m.diagonal()
    (array([4.5, 4. , 1.5]), array([1., 1., 1.]), array([3., 3., 1.]))
    """

    partition: Partition = static()
    _parts: Border

    __array_ufunc__ = None  # makes NumPy and CuPy leave `v @ m` to this class

    @property
    def blocks(self) -> UBMatrix:
        """The part for the features in communities, in their order."""
        return self._parts.blocks

    @property
    def shape(self) -> tuple[int, ...]:
        """(..., p, p)."""
        return (*self.blocks.shape[:-2], self.partition.n_features, self.partition.n_features)

    @property
    def dtype(self) -> DType:
        """The float dtype of the entries."""
        return self.blocks.dtype

    def __repr__(self) -> str:
        return f"BorderedMatrix(dtype={getattr(self.blocks.a, 'dtype', None)}, {self.partition})"

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise not_an_array(self)

    def _joined(self, grouped: Array, alone: Array, axis: int = -1) -> Array:
        """Both sides along `axis`, back in the order of the features."""
        part = self.partition
        back = derived(part, "unside", lambda: np.argsort(np.hstack(sides(part)[1:])))
        return take(namespace(alone).concat([grouped, alone], axis=axis), back, axis)

    def _map(self, function: Callable[..., tuple[Array, Array]], v: ArrayLike, axis: int) -> Array:
        part, like = self.partition, self.blocks.a
        if isinstance(v, UBMatrix | BorderedMatrix):
            raise InputTypeError(
                "A BorderedMatrix multiplies arrays.", "Apply the matrices in turn."
            )
        xp, rows = namespace(like), as_vectors(v, "v", part, like, axis)
        require_rows(np.broadcast_shapes(rows.shape, (*like.shape[:-1], 1, 1)), like, copies=6)
        rows = cast(rows, xp.result_type(result_float(rows), like.dtype))
        if not all_finite(rows):
            raise non_finite_error(rows, part, "v", remedy="Remove or impute it.")
        rows = self._joined(*function(*(take(rows, side) for side in sides(part)[1:])))
        return rows[..., 0, :] if is_vector(v) else rows if axis == -1 else linalg.transpose(rows)

    def __matmul__(self, other: ArrayLike) -> Array:
        return self._map(self._parts.apply, other, -2)

    def __rmatmul__(self, other: ArrayLike) -> Array:
        return self._map(self._parts.apply, other, -1)

    def matvec(self, v: ArrayLike) -> Array:
        """`m @ v`, which lets SciPy take the matrix as a LinearOperator."""
        return self @ v

    rmatvec = matvec

    def solve(self, v: ArrayLike) -> Array:
        """Solve m x = v, for v of shape (p,) or (..., p, m). `blocks` must have an inverse.

        It takes one sparse factorisation of side d + 2K, by SciPy on the host, and refuses if that
        would fill in beyond memory. In a batch and under jit it costs O(pd² + d³).

        Examples
        --------
        >>> part = ub.Partition.from_sizes([1], singletons=1)
        >>> fit = ub.fit_bordered_from_matrix([[1, 0.75], [0.75, 1]], part, 9, threshold=0.25)
        >>> fit.covariance.solve([3.0, 3.0])
        array([2., 2.])
        """
        return self._map(self._parts.solve, v, -2)

    def diagonal(self) -> Array:
        """The diagonal, shape (..., p). O(p).

        Examples
        --------
        >>> part = ub.Partition.from_sizes([1], singletons=1)
        >>> fit = ub.fit_bordered_from_matrix([[1, 0.75], [0.75, 1]], part, 9, threshold=0.25)
        >>> fit.covariance.diagonal()
        array([1., 1.])
        """
        return self._joined(self.blocks.diagonal(), self._parts.corner.diagonal())

    def is_positive_definite(self) -> Array:
        """Whether the matrix is positive definite to working precision. Shape (...,).

        A large one takes a Lanczos iteration, of products and of solves with `blocks`.

        Examples
        --------
        >>> part = ub.Partition.from_sizes([1], singletons=1)
        >>> fit = ub.fit_bordered_from_matrix([[1, 0.75], [0.75, 1]], part, 9, threshold=0.25)
        >>> bool(fit.covariance.is_positive_definite())
        True
        """
        return self._parts.is_positive_definite()

    def make_positive_definite(self, floor: float = 0.01) -> "BorderedMatrix":
        """Shrink the singletons' covariances just enough for definiteness.

        `blocks` is repaired first, as a UBMatrix is. Then every covariance of a singleton is
        multiplied by one factor in (0, 1], the largest for which no combination of features has
        less than `floor` times the variance that it would have without them. Variances and zeros
        are kept. The cost is that of `is_positive_definite`.

        Examples
        --------
        >>> part = ub.Partition.from_sizes([1], singletons=1)
        >>> fit = ub.fit_bordered_from_matrix([[1, 0.75], [0.75, 1]], part, 9, threshold=0.25)
        >>> fit.covariance.make_positive_definite(floor=0.75).to_dense()[0]
        array([1.  , 0.25])
        """
        xp, floor, parts = namespace(self.blocks.a), check_fraction(floor, "floor"), self._parts
        positive = parts.corner.diagonal() > 0

        def error() -> Exception:
            j = sides(self.partition).alone[first_failure(positive)[-1]]
            return MatrixError(
                f"No shrinkage can help: {describe_feature(self.partition, j)} has no variance.",
                "Drop it if it is constant, and fit with keep_diagonal=True.",
            )

        floors = guard(
            xp.full_like(parts.blocks.a[..., 0], floor), xp.all(positive, axis=-1), error
        )
        parts = Border(parts.blocks.make_positive_definite(floor), parts.cross, parts.corner)
        kept = (1 - floors) / (1 - xp.minimum(parts.lowest(), floors))
        return BorderedMatrix(self.partition, parts.shrunk(kept))

    def to_dense(self) -> Array:
        """The (..., p, p) array. O(p²), and refused if it cannot fit.

        Examples
        --------
        >>> part = ub.Partition.from_sizes([1], singletons=1)
        >>> fit = ub.fit_bordered_from_matrix([[1, 0.75], [0.75, 1]], part, 9, threshold=0.25)
        >>> fit.covariance.to_dense()[0]
        array([1. , 0.5])
        """
        p, parts = self.partition.n_features, self._parts
        itemsize = namespace(self.blocks.a).finfo(self.dtype).bits // 8
        require_memory(
            4 * itemsize * np.prod(self.shape, dtype=float),
            f"A dense {p:,} × {p:,} matrix",
            "Use m @ v and solve, which never build it.",
            self.blocks.a,
        )
        cross = parts.cross.entries()
        top = self._joined(self.blocks.to_dense(), cross)
        return self._joined(top, self._joined(linalg.transpose(cross), parts.corner.entries()), -2)
