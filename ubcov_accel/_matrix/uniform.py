"""The uniform-block matrix, a thin type over `blocks` and the forms of the core."""

from typing import Literal, Self, overload

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import Array, constant, guard, is_traced, namespace, take
from .._backend.checks import check_choice, check_fraction
from .._backend.errors import InputError
from .._backend.pytree import assemble, pytree, static
from .._backend.types import ArrayLike
from .._containers.conversion import as_float
from .._inputs.opening import Data
from .._partition.basis import expand, sizes
from .._partition.partition import Labels, Partition, check_same, from_either, same_blocks
from .._partition.subsets import sub_partition
from . import blocks, conditioning, packing, parameters
from .arguments import checked_exponent, common_batch
from .blocks import where_grouped
from .core import Core, DenseCore, indefinite_error
from .operator import Operator
from .sparse import SparseCore


@pytree
class UBMatrix(Operator):
    """A p×p matrix with uniform blocks, held in O(K²) memory or less. Immutable.

    It has a_k + b_kk on its diagonal, b_kk elsewhere inside community k, and b_kl between
    communities k and l. Rows and columns are in the order of the partition's features, and are
    negated where its `signs` are -1.

    `m1 + m2`, `m1 - m2`, `c * m`, `m / c`, `m1 @ m2` and `m ** t` give a UBMatrix, in O(K³) at
    most. `m @ v` and `v @ m` give arrays, as in NumPy. A product with a vector costs O(p + K²),
    and a factorisation O(K³). All costs here are for a dense core; large fits hold theirs as low
    rank or sparse, and cost less. Under `jax.jit`, where a method would raise because of the
    values, it returns NaN.

    Parameters
    ----------
    a : array of shape (..., K)
        For a community of one feature, a_k is added to b_kk and reported as 0.
    b : array of shape (..., K, K), or a SciPy sparse matrix
        Symmetric. Leading axes are batch axes, and broadcast with those of `a`. A sparse b stays
        sparse, takes the library and dtype of `a`, and allows no batch axes.
    partition : Partition, or one label for each feature

    Examples
    --------
    >>> m = ub.UBMatrix([1.0, 2.0], [[3.0, 0.5], [0.5, 1.0]], ["x", "y", "x", "y"])
    >>> m.to_dense()
    array([[4. , 0.5, 3. , 0.5],
           [0.5, 3. , 0.5, 1. ],
           [3. , 0.5, 4. , 0.5],
           [0.5, 1. , 0.5, 3. ]])
    >>> (2 * m) @ np.ones(4)
    array([16., 10., 16., 10.])
    """

    partition: Partition = static()
    a: Array
    _core: Core

    _row_copies = 3

    def __init__(self, a: ArrayLike, b: ArrayLike, partition: Labels) -> None:
        partition = from_either(partition)
        a, core = parameters.from_blocks(a, b, partition)
        vars(self).update(partition=partition, a=where_grouped(partition, a, 0.0), _core=core)

    def _with(self, a: Array, core: Core) -> Self:
        a = where_grouped(self.partition, a, 0.0)
        return assemble(type(self), partition=self.partition, a=a, _core=core)

    def _checked_a(self, positive: bool) -> Array:
        return blocks.checked_a(self.a, self._core, self.partition, positive)

    def _definite_a(self, method: str) -> Array:
        """`_checked_a`, once the core too is known to be symmetric and positive definite."""
        self._require_symmetric(method)
        return guard(self._checked_a(True), self._core.is_positive_definite(), indefinite_error)

    def _require_symmetric(self, method: str) -> None:
        if not self._core.symmetric:
            raise InputError(
                f"{method} needs a symmetric matrix, and a product of two is not one in general.",
                "Take its symmetric part with symmetrize().",
            )

    @property
    def _like(self) -> Array:
        return self.a

    def _product(self, rows: Array, name: str) -> Array:
        return blocks.transform(rows, name, self.partition, self.a, self._core.apply)

    def _solve(self, rows: Array, name: str) -> Array:
        a = self._checked_a(positive=False)
        return blocks.transform(rows, name, self.partition, 1 / a, self._core.solve)

    def _color(self, noise: Array) -> Array:
        self._require_symmetric("sample")
        root = blocks.nonnegative_a(self.a, self.partition) ** 0.5
        return blocks.transform(noise, "X", self.partition, root, self._core.color)

    def _logdet(self) -> Array:
        return self._deviations_logdet() + self._core.logdet()

    def _deviations_logdet(self) -> Array:
        xp, a = namespace(self.a), self._checked_a(positive=True)
        return xp.sum((sizes(self.partition, a) - 1) * xp.log(a), axis=-1)

    def _diagonal(self) -> Array:
        return expand(blocks.variances(self.a, self._core, self.partition), self.partition)

    def _is_definite(self) -> Array:
        self._require_symmetric("is_positive_definite")
        ok = blocks.usable_a(self.a, self._core, self.partition) & (self.a >= 0)
        xp = namespace(ok)
        return xp.logical_and(xp.all(ok, axis=-1), self._core.is_positive_definite())

    def _scaled(self, factor: Array) -> Self:
        return self._with(self.a * factor[..., None], self._core.scaled(factor))

    def _factor_correlations(self) -> Array:
        return blocks.mean_correlations(self._core, self.partition)

    def _distances(self, rows: Array, mean: Array | None) -> Array:
        a = self._definite_a("A distance or density")
        scores, within = blocks.split(rows, "X", self.partition, a, mean)
        return linalg.matmul(within, 1 / a[..., None])[..., 0] + self._core.distances(scores)

    def _entries(self) -> Array:
        return blocks.to_dense(self.a, self._core, self.partition)

    def _subset(self, features: NDArray[np.intp]) -> "UBMatrix":
        part, kept = sub_partition(self.partition, features)
        a, shares = take(self.a, kept), constant(part.sizes / self.partition.sizes[kept], self.a)
        core = conditioning.marginal_core(a, self._core.selected(kept), shares)
        return from_core(where_grouped(part, a, 0.0), core, part)

    def _observed_logpdf(self, rows: Array, observed: Array) -> Array:
        a = self._definite_a("A distance or density")
        return conditioning.observed_logpdf(a, self._core, self.partition, rows, observed)

    def _conditional_means(self, rows: Array, gaps: Array) -> Array:
        if isinstance(self._core, SparseCore):  # one factorisation then serves all the rows
            return super()._conditional_means(rows, gaps)
        a = self._definite_a("impute")
        return conditioning.conditional_means(a, self._core, self.partition, rows, ~gaps)

    def _relative_trace(self, other: Operator) -> Array:
        if not (isinstance(other, UBMatrix) and same_blocks(self.partition, other.partition)):
            return super()._relative_trace(other)
        within = (sizes(self.partition, self.a) - 1) * self.a / other._checked_a(positive=True)
        return namespace(within).sum(within, axis=-1) + self._core.relative_trace(other._core)

    def _dense_copies(self) -> float:
        return blocks.dense_copies(self.a, self.partition)

    @property
    def b(self) -> Array:
        """The block values B, shape (..., K, K). A new array on each access: O(K²) or O(nK²)."""
        alternative = "Use m @ v for some of its columns, or diagonal()."
        self._core.require_dense("B", alternative, copies=4)
        return blocks.b_from_core(self.a, self._core.entries(), self.partition)

    @property
    def T(self) -> Self:
        """The transpose. Only a product of two matrices differs from its own."""
        return self if self._core.symmetric else self._with(self.a, self._core.transposed())

    def _check_operand(self, other: "UBMatrix") -> None:
        namespace(self.a, other.a)
        check_same(self.partition, other.partition)
        common_batch(left=self.shape[:-2], right=other.shape[:-2])

    def __add__(self, other: "UBMatrix") -> "UBMatrix":
        if not isinstance(other, UBMatrix):
            return NotImplemented
        self._check_operand(other)
        return self._with(self.a + other.a, self._core.add(other._core))

    def __sub__(self, other: "UBMatrix") -> "UBMatrix":
        return self + -other if isinstance(other, UBMatrix) else NotImplemented

    @overload
    def __matmul__(self, other: "UBMatrix") -> "UBMatrix": ...
    @overload
    def __matmul__(self, other: ArrayLike) -> Array: ...
    def __matmul__(self, other: ArrayLike) -> "UBMatrix | Array":
        if not isinstance(other, UBMatrix):
            return self.matvec(other)
        self._check_operand(other)
        core = self._core.integer_power(2) if other is self else self._core.multiply(other._core)
        return self._with(self.a * other.a, core)

    def __pow__(self, exponent: float) -> "UBMatrix":
        xp, exponent = namespace(self.a), checked_exponent(exponent)
        if exponent < 0:
            return self.inv() ** -exponent
        if exponent == 0:
            ones = xp.ones_like(self.a)
            return self._with(
                ones, self._core.scaled(constant(0, ones)).shifted(ones).symmetrized()
            )
        if exponent.is_integer():
            return self._with(self.a ** int(exponent), self._core.integer_power(int(exponent)))
        self._require_symmetric("A fractional power")
        a = blocks.nonnegative_a(self.a, self.partition)
        return self._with(a**exponent, self._core.fractional_power(exponent))

    def inv(self) -> "UBMatrix":
        """The inverse. O(K³).

        Examples
        --------
        >>> ub.UBMatrix([1.0], [[2.0]], [0, 0]).inv().b
        array([[-0.4]])
        """
        a, core = 1 / self._checked_a(positive=False), self._core.inverse()
        if is_traced(a):  # a NaN that stands for an error must reach every entry
            core = core.scaled(1 + 0 * namespace(a).sum(a, axis=-1))
        return self._with(a, core)

    def sqrt(self) -> "UBMatrix":
        """The symmetric square root of a positive semidefinite matrix. O(K³).

        Examples
        --------
        >>> ub.UBMatrix([1.0], [[4.0]], [0, 0]).sqrt().b
        array([[1.]])
        """
        return self**0.5

    def symmetrize(self) -> "UBMatrix":
        """(m + mᵀ) / 2, so that a product can use the methods that need symmetry. O(K²).

        Examples
        --------
        >>> m = ub.UBMatrix([1.0], [[2.0]], [0, 0])
        >>> (m @ m @ m).symmetrize().eigvalsh()
        array([  1., 125.])
        """
        return self._with(self.a, self._core.symmetrized())

    def eigvalsh(self) -> Array:
        """All eigenvalues in ascending order, shape (..., p). O(K³ + p log p).

        Examples
        --------
        >>> ub.UBMatrix([1.0], [[2.0]], [0, 0, 0]).eigvalsh()
        array([1., 1., 7.])
        """
        self._require_symmetric("eigvalsh")
        xp, part = namespace(self.a), self.partition
        owners = np.repeat(np.arange(part.n_communities), part.sizes - 1)
        values = [self._core.eigvalsh(), take(self.a, owners)]
        return xp.sort(xp.concat(values, axis=-1), axis=-1)

    def trace(self) -> Array:
        """The sum of the diagonal, shape (...,). O(K).

        Examples
        --------
        >>> print(ub.UBMatrix([1.0], [[2.0]], [0, 0]).trace())
        6.0
        """
        within = (sizes(self.partition, self.a) - 1) * self.a
        return namespace(self.a).sum(within + self._core.diagonal(), axis=-1)

    def norm(self, kind: Literal["frobenius", "spectral"] = "frobenius") -> Array:
        """The Frobenius norm, O(K²), or the spectral norm, O(K³) at most. Shape (...,).

        Examples
        --------
        >>> print(ub.UBMatrix([1.0], [[2.0]], [0, 0]).norm("spectral"))
        5.0
        """
        check_choice(kind, "kind", ("frobenius", "spectral"))
        xp = namespace(self.a)
        if kind == "spectral":
            return xp.maximum(xp.max(xp.abs(self.a), axis=-1), self._core.spectral_norm())
        unit = linalg.unit(xp.max(xp.abs(self.a) + xp.abs(self._core.diagonal()), axis=-1))
        within = xp.sum(
            (sizes(self.partition, self.a) - 1) * (self.a / unit[..., None]) ** 2, axis=-1
        )
        return unit * xp.sqrt(within + self._core.scaled(1 / unit).frobenius_squared())

    def make_positive_definite(self, floor: float = 0.01) -> "UBMatrix":
        """Shrink the links between communities just enough for definiteness. O(K³) at most.

        All b_kl with k ≠ l are multiplied by one factor in (0, 1], the largest for which the
        correlation matrix of the block means has no eigenvalue below `floor`. Variances, blocks on
        the diagonal and zeros are kept.

        Examples
        --------
        >>> m = ub.UBMatrix([0.0, 0.0], [[1.0, 2.0], [2.0, 1.0]], [0, 1])
        >>> m.make_positive_definite().b.round(6)
        array([[1.  , 0.99],
               [0.99, 1.  ]])
        """
        self._require_symmetric("make_positive_definite")
        xp, floor = namespace(self.a), check_fraction(floor, "floor")
        message = "No shrinkage can help: the mean of {community} has variance {value:.3g}."
        diagonal, remedy = self._core.diagonal(), "Drop that community, or check its signs."
        diagonal = blocks.guard_communities(diagonal, diagonal > 0, self.partition, message, remedy)
        a = self._checked_a(positive=True)
        lowest = self._core.congruent(1 / xp.sqrt(diagonal)).smallest_eigenvalue()
        kept = (1 - floor) / (1 - xp.where(lowest > floor, floor, lowest))
        return self._with(a, self._core.scaled(kept).shifted((1 - kept[..., None]) * diagonal))

    def to_correlation(self) -> "UBMatrix":
        """The matrix scaled to a unit diagonal. O(K²).

        Examples
        --------
        >>> ub.UBMatrix([1.0], [[3.0]], [0, 0]).to_correlation().b
        array([[0.75]])
        """
        variances = blocks.variances(self.a, self._core, self.partition)
        message = "There are no correlations: the variance in {community} is {value:.3g}."
        ok, remedy = variances > 0, "Drop its features if they are constant."
        variances = blocks.guard_communities(variances, ok, self.partition, message, remedy)
        return self._with(self.a / variances, self._core.congruent(variances**-0.5))

    def to_partial_correlation(self) -> "UBMatrix":
        """The correlation of each pair of features given all the others, from a covariance. O(K³).

        Examples
        --------
        >>> ub.UBMatrix([1.0], [[1.0]], [0, 0, 0]).to_partial_correlation().b.round(3)
        array([[0.333]])
        """
        a = self._definite_a("to_partial_correlation")
        negated = -self._with(a, self._core).inv().to_correlation()
        return self._with(negated.a + 2, negated._core.shifted(0 * a + 2))

    def whiten(self, X: Data, mean: ArrayLike | None = None) -> Array:
        """Rows X (..., n, p), less `mean` (..., p), times the inverse square root. O(K³ + np).

        Examples
        --------
        >>> ub.UBMatrix([1.0], [[4.0]], [0, 0]).whiten([[3.0, 3.0]])
        array([[1., 1.]])
        """
        root = self**-0.5
        return self._on_data(lambda *x: root._product(self._prepared(*x), "X"), X, mean, -2)

    def to_unconstrained(self) -> Array:
        """The vector that `from_unconstrained` maps to this positive definite matrix. O(K³).

        Examples
        --------
        >>> ub.UBMatrix([1.0], [[3.5]], [0, 0]).to_unconstrained().round(3)
        array([0.   , 0.693])
        """
        self._require_symmetric("to_unconstrained")
        return packing.to_unconstrained(self.a, self._core, self.partition)

    @staticmethod
    def from_factors(a: ArrayLike, d: ArrayLike, W: ArrayLike, partition: Labels) -> "UBMatrix":
        """The matrix with B = diag(d) + W Wᵀ, for a and d (..., K) and W (..., K, r).

        B is not formed if r < K. Solves, densities, draws and their gradients then take O(Kr²)
        once and O(p + Kr) a vector. It is positive definite if a and d are positive.

        Examples
        --------
        >>> ub.UBMatrix.from_factors([1.0, 1.0], [0.5, 0.5], [[1.0], [2.0]], [0, 0, 1, 1]).b
        array([[1.5, 2. ],
               [2. , 4.5]])
        """
        partition = from_either(partition)
        return from_core(*parameters.from_factors(a, d, W, partition), partition)

    @staticmethod
    def from_unconstrained(vector: ArrayLike, partition: Labels) -> "UBMatrix":
        """A positive definite matrix from any real vector, smoothly and one to one. O(K³).

        `vector` has shape (..., G + K(K + 1)/2), where G communities have several features: their
        log a, then a scaled log-Cholesky factor of the covariance of the block means.

        Examples
        --------
        >>> part = ub.Partition.from_sizes([3, 2])
        >>> bool(ub.UBMatrix.from_unconstrained([-2.0, 0, 1, 9, -3], part).is_positive_definite())
        True
        """
        partition = from_either(partition)
        a, core = packing.from_unconstrained(as_float(vector, "vector"), partition)
        return from_core(a, DenseCore(core), partition)


def from_core(a: Array, core: Core, partition: Partition) -> UBMatrix:
    """A matrix from its parts, unchecked. `a` must be 0 for communities of one feature."""
    return assemble(UBMatrix, partition=partition, a=a, _core=core)
