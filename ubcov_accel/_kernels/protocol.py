"""What a kernel is: four sums over one array. `portable` defines their values."""

from typing import Protocol

from .._backend.arrays import Array
from .._partition.partition import Partition


class Kernel(Protocol):
    """A module or an object with these functions. `dispatch.kernel_for` chooses one.

    X and S may have any real dtype and strides, and leading batch axes. Vectors that are passed
    in, and all results, are in the library's `wide_float` and on the device of X; those passed in
    have the batch axes of X. A kernel checks nothing, but NaN or infinity must make every sum
    that it enters non-finite. The same input gives the same bits in every run.
    """

    def column_moments(self, X: Array, /) -> tuple[Array, ...]:
        """Each column's mean and its sum of squares about that mean.

        Returns `origin`, `offset` and `squares`, each (..., p). The mean is origin + offset, where
        the origin is any point near the data. Keeping the two apart lets chunks with large means
        merge without losing digits.
        """

    def block_sums(
        self,
        X: Array,
        partition: Partition,
        shift: Array | None,
        weight: Array | None,
        by_row: bool,
        /,
    ) -> tuple[Array, ...]:
        """The scores and within-block squares of Y = (X - shift) * weight.

        `scores` (..., n, K) is Y U, for the partition's basis U. `within` is the squares of
        Y - Y U Uᵀ in each community: (..., n, K) if `by_row`, else summed over rows to (..., K).
        Square the deviations themselves: Σy² - score² cancels when b ≫ a.
        """

    def centered_sums(self, X: Array, partition: Partition, /) -> tuple[Array, ...]:
        """`origin` and `offset` as in `column_moments`, and the `block_sums` of X less its mean."""

    def matrix_sums(self, S: Array, partition: Partition, probe: Array, /) -> tuple[Array, ...]:
        """The core Uᵀ S U (..., K, K), and (S - Sᵀ) probe (..., p), which reveals any asymmetry."""
