"""All that differs between array libraries, with answers that suit any that follows the Array API.

To add a library, subclass `Library` in a module beside this one, override what it does otherwise
or faster, and recognise its arrays in `library_of`.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import array_api_compat as compat
import numpy as np
from numpy.typing import NDArray

from ..checks import check_count
from ..types import Array, DType, Namespace, SparseEntries

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Library:
    """The protocol. An argument called `like` gives a library, a device and a dtype."""

    name: str

    def namespace(self, *arrays: Array) -> Namespace:
        """The functions for these arrays, which are all from this library."""
        xp: Namespace = compat.array_namespace(arrays[0])
        return xp

    def device(self, like: Array) -> object:
        """The `device=` argument that puts a new array beside `like`."""
        return compat.device(like)

    def is_on_gpu(self, x: Any) -> bool:
        """Whether `x` is on an accelerator, where each operation costs a launch."""
        return False

    def wide_float(self, like: Array) -> DType:
        """The dtype in which sums are kept."""
        return self.namespace(like).float64

    def constant(self, values: object, like: Array, dtype: DType) -> Array:
        """Host `values` beside `like`. With no dtype, they keep their own."""
        return self.namespace(like).asarray(values, dtype=dtype, device=self.device(like))

    def to_host(self, x: Any) -> NDArray[Any]:
        """`x` as a NumPy array."""
        try:
            return np.asarray(x)
        except (RuntimeError, TypeError):  # an array on a device refuses an implicit copy
            if not (hasattr(x, "__array_namespace__") and hasattr(x, "__dlpack__")):
                raise
        return np.from_dlpack(x, device="cpu")

    def placement(self, like: Array) -> Hashable:
        """A key under which arrays made beside `like` may be cached, or None if they may not."""
        return self.name, str(self.device(like)), like.dtype

    def settle(self) -> None:
        """Wait until what has been sent to the device can be read from any thread."""

    def thread_initializer(self) -> Callable[[], None] | None:
        """A function that makes another thread compute where this one does, if one is needed."""
        return None

    def free_memory(self, like: Any, on_host: float) -> float:
        """The bytes that can still be allocated beside `like`, if the host has `on_host` free."""
        return on_host

    def matmul(self, left: Array, right: Array) -> Array:
        """`left @ right` at the dtype's full precision."""
        return left @ right

    def linalg_errors(self) -> contextlib.AbstractContextManager[object]:
        """A context in which a failed factorisation gives NaN or raises LinAlgError."""
        return np.errstate(all="ignore")

    def sparse_product(self, matrix: SparseEntries, vectors: Array) -> Array:
        """The matrix times each row of `vectors`, shape (..., m, columns)."""
        product = matrix.on_host() @ self.to_host(vectors).reshape(-1, matrix.shape[1]).T
        product = product.T.reshape(*vectors.shape[:-1], matrix.shape[0])
        dtype = self.namespace(vectors).result_type(vectors, matrix.values)
        return self.constant(product, vectors, dtype)

    def sparse_to_dense(self, matrix: SparseEntries) -> Array:
        """The matrix with its zeros."""
        return self.constant(matrix.on_host().toarray(), matrix.values, matrix.values.dtype)

    def for_search(self, x: Array) -> Array:
        """`x` in the library that should search it, where the shapes depend on what is found."""
        return x

    def select(self, flags: Array, values: Array) -> tuple[NDArray[Any], NDArray[Any]]:
        """The positions where a vector of `flags` is true, and the `values` there, on the host."""
        found = self.namespace(flags).nonzero(flags)[0]
        return self.to_host(found), self.to_host(values[found])

    def bin_sums(self, bins: Array, weights: Array, count: int) -> Array:
        """Each row of `weights` (..., w, m) summed by `bins` (..., m), integers held as floats.

        The result is (..., w, count).
        """
        whole, terms = self.to_host(bins).astype(np.intp), self.to_host(weights)
        sums = np.empty((*terms.shape[:-1], count))
        for index in np.ndindex(terms.shape[:-1]):
            sums[index] = np.bincount(whole[index[:-1]], terms[index], count)
        return self.constant(sums, weights, weights.dtype)

    def generator(self, seed: Any) -> Any:
        """The library's own source of draws, from an integer or from such a source."""
        given = isinstance(seed, np.random.Generator)
        return seed if given else np.random.default_rng(check_count(seed, "seed", 0))

    def fork(self, source: Any) -> tuple[Any, Any]:
        """Two sources: one to keep for later, and one for the next draws."""
        return source, source

    def normal(self, source: Any, shape: tuple[int, ...], like: Array) -> Array:
        """Standard normal draws."""
        return self.constant(source.standard_normal(shape), like, like.dtype)

    def gamma(self, source: Any, a: NDArray[Any], shape: tuple[int, ...], like: Array) -> Array:
        """Gamma draws of unit scale, with host parameters `a` that broadcast to `shape`."""
        return self.constant(source.standard_gamma(a, shape), like, like.dtype)

    def is_traced(self, x: object) -> bool:
        """Whether `x` stands for a value that is not known yet."""
        return False

    def compiled(self, function: Callable[..., T], static: tuple[int, ...]) -> Callable[..., T]:
        """`function` as one program. The arguments at the positions `static` are not arrays."""
        return function

    def call_on_host(self, function: Callable[[Any], NDArray[Any]], x: Array) -> Array:
        """An elementwise NumPy function of `x`, without derivatives."""
        return self.constant(function(self.to_host(x)), x, x.dtype)
