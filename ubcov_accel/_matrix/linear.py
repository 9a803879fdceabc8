"""The linear algebra that all matrices share, derived from a few primitives."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn, Self

from .._backend import linalg
from .._backend.arrays import Array, DType, cast, device, namespace, quiet, result_float, wide_float
from .._backend.errors import InputTypeError
from .._backend.memory import require_memory
from .._backend.movable import Movable
from .._backend.pytree import map_arrays
from .._backend.types import ArrayLike
from .._partition.partition import Partition
from .arguments import as_vectors, checked_factor, chosen_members, common_batch, is_vector, n_bytes


class LinearMap(Movable):
    """A stack of p×p matrices that is known by what it does to vectors.

    A subclass is a `pytree` that defines the methods that raise NotImplementedError here, and `T`
    if it can be asymmetric. Those primitives take vectors as the rows of (..., m, p) arrays, whose
    shape and dtype are already checked. They refuse NaN themselves, because most can do that
    without another read. `name` is the argument that such an error blames.
    """

    partition: Partition

    _row_copies: ClassVar[int]  # how many arrays of the size of its result a product holds at once

    __array_ufunc__ = None  # makes NumPy and CuPy leave `v @ m` and `c * m` to this class

    @property
    def _like(self) -> Array:
        """An array (..., any length) with the matrix's batch axes, library, dtype and device."""
        raise NotImplementedError

    def _product(self, rows: Array, name: str) -> Array:
        """The matrix times each row."""
        raise NotImplementedError

    def _solve(self, rows: Array, name: str) -> Array:
        """The inverse times each row."""
        raise NotImplementedError

    def _logdet(self) -> Array:
        raise NotImplementedError

    def _diagonal(self) -> Array:
        raise NotImplementedError

    def _is_definite(self) -> Array:
        raise NotImplementedError

    def _scaled(self, factor: Array) -> Self:
        """The matrix times a finite factor of shape () or (...,)."""
        raise NotImplementedError

    def _entries(self) -> Array:
        """The dense array, with no check of memory."""
        xp, like, p = namespace(self._like), self._like, self.partition.n_features
        height = max(256, p // 16)
        bands = (
            xp.eye(min(height, p - top), p, k=top, dtype=like.dtype, device=device(like))
            for top in range(0, p, height)
        )
        dense = xp.concat([self._product(band, "v") for band in bands], axis=-2)
        return linalg.symmetrize(dense, overwrite=True)

    def _dense_copies(self) -> float:
        """How many arrays of the size of its result `_entries` holds at once."""
        return 3

    def _require_rows(self, shape: tuple[int, ...], like: Array, extra_copies: int = 0) -> None:
        size = (self._row_copies + extra_copies) * n_bytes(shape, like)
        require_memory(size, f"A result of shape {shape}", "Work in chunks of rows.", like)

    def _prepared(self, rows: Array, mean: Array | None = None, extra_copies: int = 0) -> Array:
        """Rows less the mean, in the dtype of the result. Refused if a product cannot fit."""
        like, of_mean = self._like, () if mean is None else mean.shape[:-1]
        batch = common_batch(matrix=like.shape[:-1], vectors=rows.shape[:-2], mean=of_mean)
        self._require_rows(batch + rows.shape[-2:], like, extra_copies + (mean is not None))
        dtype = namespace(rows).result_type(result_float(rows), like.dtype)
        if mean is not None:
            rows = cast(rows, wide_float(rows)) - cast(mean[..., None, :], wide_float(rows))
        return cast(rows, dtype)

    def _on_vectors(
        self, function: Callable[[Array, str], Array], v: ArrayLike, axis: int
    ) -> Array:
        """Apply a primitive to one vector, or to vectors that run along `axis` (-1 or -2)."""
        if isinstance(v, LinearMap):
            raise InputTypeError(
                f"A {type(self).__name__} cannot be applied to a {type(v).__name__} here.",
                "Apply each to an array in turn, as in m1 @ (m2 @ v).",
            )
        rows = function(self._prepared(as_vectors(v, "v", self.partition, self._like, axis)), "v")
        return rows[..., 0, :] if is_vector(v) else rows if axis == -1 else linalg.transpose(rows)

    @property
    def shape(self) -> tuple[int, ...]:
        """(..., p, p)."""
        return (*self._like.shape[:-1], self.partition.n_features, self.partition.n_features)

    @property
    def dtype(self) -> DType:
        """The float dtype of the entries."""
        return self._like.dtype

    @property
    def T(self) -> Self:
        """The transpose: the matrix itself, which is symmetric."""
        return self

    def __repr__(self) -> str:
        like = self._like  # JAX may fill a pytree with other things than arrays
        batch = tuple(getattr(like, "shape", ()))[:-1]
        shown = f"batch={batch}, " if batch else ""
        dtype = getattr(like, "dtype", None)
        return f"{type(self).__name__}({shown}dtype={dtype}, {self.partition})"

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise InputTypeError(
            f"A {type(self).__name__} does not become a p×p array implicitly.",
            "Call to_dense(), or for a product with a data frame, put the frame on the right: m @ "
            "frame.T.",
        )

    def __getitem__(self, index: Any) -> Self:
        """Members of a batch, chosen as in an array whose shape is the batch axes."""
        batch = self.shape[:-2]
        members = chosen_members(index, batch, self._like)
        xp = namespace(members, self._like)

        def select(x: Array) -> Array:
            rest = x.shape[len(batch) :]
            stack = xp.reshape(xp.broadcast_to(x, batch + rest), (math.prod(batch), *rest))
            return xp.reshape(
                xp.take(stack, xp.reshape(members, (-1,)), axis=0), members.shape + rest
            )

        return map_arrays(select, self)

    def __mul__(self, factor: ArrayLike) -> Self:
        return self._scaled(self._as_factor(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> Self:
        with quiet():
            return self * (1 / self._as_factor(divisor))

    def __neg__(self) -> Self:
        return self * -1

    def _as_factor(self, factor: ArrayLike) -> Array:
        if isinstance(factor, LinearMap):
            raise InputTypeError(
                "* and / scale a matrix by a number.", "Use @ for the matrix product."
            )
        return checked_factor(factor, self._like)

    def __matmul__(self, other: ArrayLike) -> Array:
        return self.matvec(other)

    def __rmatmul__(self, other: ArrayLike) -> Array:
        return self._on_vectors(self.T._product, other, -1)

    def matvec(self, v: ArrayLike) -> Array:
        """`m @ v`, for v of shape (p,) or (..., p, m). It costs one product a vector.

        With `rmatvec`, it lets SciPy take the matrix as a LinearOperator.

        Examples
        --------
        >>> from scipy.sparse.linalg import eigsh
        >>> eigsh(ub.UBMatrix([1.0], [[2.0]], [0, 0, 0]), k=1)[0].round(6)
        array([7.])
        """
        return self._on_vectors(self._product, v, -2)

    def rmatvec(self, v: ArrayLike) -> Array:
        """`m.T @ v`, as SciPy's LinearOperator needs it. See `matvec`."""
        return self.T.matvec(v)

    def solve(self, v: ArrayLike) -> Array:
        """Solve m x = v, for v of shape (p,) or (..., p, m).

        It costs one factorisation, which is kept, and then about one product a vector.

        Examples
        --------
        >>> ub.UBMatrix([1.0], [[2.0]], [0, 0]).solve([5.0, 5.0])
        array([1., 1.])
        """
        return self._on_vectors(self._solve, v, -2)

    def logdet(self) -> Array:
        """The log-determinant of a positive definite matrix, shape (...,). One factorisation.

        Examples
        --------
        >>> print(np.exp(ub.UBMatrix([1.0], [[2.0]], [0, 0]).logdet()).round(6))
        5.0
        """
        return self._logdet()

    def is_positive_definite(self) -> Array:
        """Whether the matrix is so to working precision, shape (...,). About one factorisation.

        Examples
        --------
        >>> bool(ub.UBMatrix([1.0], [[-0.6]], [0, 0]).is_positive_definite())
        False
        """
        return self._is_definite()

    def diagonal(self) -> Array:
        """The diagonal, shape (..., p). It costs no more than one product.

        Examples
        --------
        >>> ub.UBMatrix([1.0], [[2.0]], [0, 0]).diagonal()
        array([3., 3.])
        """
        return self._diagonal()

    def trace(self) -> Array:
        """The sum of the diagonal, shape (...,), at the cost of `diagonal`.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(9, 4))
        >>> ub.fit_refined(X, [0, 0, 1, 1]).covariance.trace().shape
        ()
        """
        return namespace(self._like).sum(self._diagonal(), axis=-1)

    def to_dense(self) -> Array:
        """The (..., p, p) array. The one method that takes O(p²) memory; refused if it cannot fit.

        Examples
        --------
        >>> ub.UBMatrix([1.0], [[2.0]], [0, 0]).to_dense()
        array([[3., 2.],
               [2., 3.]])
        """
        p = self.partition.n_features
        require_memory(
            self._dense_copies() * n_bytes(self.shape, self._like),
            f"A dense {p:,} × {p:,} matrix",
            "Use m @ v, solve, logdet and the other methods, which never build it.",
            self._like,
        )
        return self._entries()
