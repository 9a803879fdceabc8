"""The public type of Σ★: uniform blocks, bordered by the covariances of singletons."""

from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .._backend import linalg
from .._backend.arrays import (
    Array,
    constant,
    first_failure,
    guard,
    namespace,
    take,
)
from .._backend.checks import check_fraction
from .._backend.errors import MatrixError
from .._backend.pytree import pytree, static
from .._inputs.validation import all_finite, non_finite_error
from .._partition.partition import Partition, derived, describe_feature
from .._partition.subsets import sub_partition
from .operator import Operator
from .schur import Border, sides
from .uniform import UBMatrix, from_core


@pytree
class BorderedMatrix(Operator):
    """A symmetric p×p matrix with uniform blocks for communities, and free entries for singletons.

    `fit_bordered` and `fit_bordered_from_matrix` make one. The d singletons' entries are held
    sparsely, except in a batch and under `jax.jit`. Rows and columns are in the order of the
    partition's features. It can be scaled by any number. Immutable.

    `m @ v` and `v @ m` cost O(p + K²) and the entries held. `solve`, `logdet`, `mahalanobis`,
    `logpdf` and `sample` share one sparse factorisation of side d + 2K, by SciPy on the host, and
    refuse if that would fill in beyond memory. In a batch and under jit they cost O(pd² + d³).
    `solve` needs `blocks` to have an inverse, and the others need a positive definite matrix. To
    test that, a large matrix takes a Lanczos iteration.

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

    _row_copies = 6

    @property
    def blocks(self) -> UBMatrix:
        """The part for the features in communities, in their order."""
        return self._parts.blocks

    @property
    def _like(self) -> Array:
        return self.blocks.a

    def _joined(self, grouped: Array, alone: Array, axis: int = -1) -> Array:
        """Both sides along `axis`, back in the order of the features."""
        part = self.partition
        back = derived(part, "order of the sides", lambda: np.argsort(np.hstack(sides(part)[1:])))
        return take(namespace(alone).concat([grouped, alone], axis=axis), back, axis)

    def _on_sides(
        self, function: Callable[[Array, Array], tuple[Array, Array]], rows: Array, name: str
    ) -> Array:
        if not all_finite(rows):
            raise non_finite_error(rows, self.partition, name, remedy="Remove or impute it.")
        return self._joined(*function(*(take(rows, side) for side in sides(self.partition)[1:])))

    def _product(self, rows: Array, name: str) -> Array:
        return self._on_sides(self._parts.apply, rows, name)

    def _solve(self, rows: Array, name: str) -> Array:
        return self._on_sides(self._parts.solve, rows, name)

    def _color(self, noise: Array) -> Array:
        return self._on_sides(self._parts.color, noise, "X")

    def _logdet(self) -> Array:
        return self._parts.logdet()

    def _diagonal(self) -> Array:
        return self._joined(self.blocks.diagonal(), self._parts.corner.diagonal())

    def _is_definite(self) -> Array:
        return self._parts.is_positive_definite()

    def _scaled(self, factor: Array) -> Self:
        cross, corner = self._parts.cross.scaled(factor), self._parts.corner.scaled(factor)
        return type(self)(self.partition, Border(self.blocks._scaled(factor), cross, corner))

    def _subset(self, features: NDArray[np.intp]) -> Operator:
        part, (_, grouped, alone) = (
            sub_partition(self.partition, features)[0],
            sides(self.partition),
        )
        is_alone = np.isin(features, alone)
        rows = np.searchsorted(grouped, features[~is_alone])
        columns = np.searchsorted(alone, features[is_alone])
        if not len(columns):
            blocks = self.blocks._subset(rows)
            return from_core(blocks.a, blocks._core, part)
        corner = self._parts.corner.selected(columns)
        if not len(rows):  # a border is held without the singletons' signs, and a core with them
            signs = constant(part.signs * 1.0, corner.like) + 0 * corner.diagonal()
            return from_core(0 * signs, corner.congruent(signs), part)
        cross = self._parts.cross.selected(rows, columns)
        return BorderedMatrix(part, Border(self.blocks._subset(rows), cross, corner))

    def _factor_correlations(self) -> Array:
        return self.blocks._factor_correlations()

    def _distances(self, rows: Array, mean: Array | None) -> Array:
        return self._parts.one_if_definite()[..., None] * super()._distances(rows, mean)

    def _entries(self) -> Array:
        cross, corner = self._parts.cross.entries(), self._parts.corner.entries()
        top = self._joined(self.blocks.to_dense(), cross)
        return self._joined(top, self._joined(linalg.transpose(cross), corner), -2)

    def _dense_copies(self) -> float:
        return 4

    def make_positive_definite(self, floor: float = 0.01) -> "BorderedMatrix":
        """Shrink the singletons' covariances just enough for definiteness.

        `blocks` is repaired first, as a UBMatrix is. Then every covariance of a singleton is
        multiplied by one factor in (0, 1], the largest for which no combination of features has
        less than `floor` times its variance without those covariances. Variances and zeros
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
