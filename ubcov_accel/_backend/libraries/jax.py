"""JAX: its precision, its keys, and the rules that tracing and differentiation need."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ..checks import check_count
from ..errors import InputTypeError
from ..types import Array, DType, SparseEntries
from .portable import Library

T = TypeVar("T")
_INTEGERS = (np.int32, np.int64, np.uint32, np.uint64)
# On a GPU, float32 products run in a shorter format unless this is asked for.
_product: Callable[[Array, Array], Array] = functools.partial(jnp.matmul, precision="highest")


class Jax(Library):
    """Arrays on any device, and the tracers that stand for them."""

    def device(self, like: Array) -> None:
        # JAX moves uncommitted arrays by itself, and a sharded array's device fits only its shape.
        return None

    def is_on_gpu(self, x: Any) -> bool:
        return bool(self._first_device(x).platform != "cpu")

    def _first_device(self, x: Any) -> Any:
        return next(iter(jax.local_devices() if self.is_traced(x) else x.devices()))

    def wide_float(self, like: Array) -> DType:
        return jax.dtypes.canonicalize_dtype(np.float64)

    def to_host(self, x: Any) -> NDArray[Any]:
        if self.is_traced(x):
            raise InputTypeError(
                "This step needs concrete values.", "Call it outside jax.jit, vmap and grad."
            )
        return np.asarray(x)

    def placement(self, like: Array) -> None:
        return None  # what is made during a trace belongs to that trace

    def free_memory(self, like: Any, on_host: float) -> float:
        stats = self._first_device(like).memory_stats() or {}
        return stats["bytes_limit"] - stats["bytes_in_use"] if "bytes_limit" in stats else on_host

    def matmul(self, left: Array, right: Array) -> Array:
        return _product(left, right)

    def sparse_product(self, matrix: SparseEntries, vectors: Array) -> Array:
        return _sparse_product(matrix.shape[0])(matrix.rows, matrix.columns, matrix.values, vectors)

    def sparse_to_dense(self, matrix: SparseEntries) -> Array:
        return _sparse_to_dense(matrix.shape)(matrix.rows, matrix.columns, matrix.values)

    def for_search(self, x: Array) -> Array:
        # On the CPU NumPy reads the same memory, and need not compile for each shape.
        return x if self.is_on_gpu(x) else self.to_host(x)

    def select(self, flags: Array, values: Array) -> tuple[NDArray[Any], NDArray[Any]]:
        # Each size is compiled, so the room for the entries is a power of two.
        count = int(jnp.count_nonzero(flags))
        (found,) = jnp.nonzero(flags, size=1 << max(count - 1, 63).bit_length())
        return self.to_host(found)[:count], self.to_host(values[found])[:count]

    def bin_sums(self, bins: Array, weights: Array, count: int) -> Array:
        return _bin_sums(count)(bins, weights)

    def generator(self, seed: Any) -> Any:
        if not isinstance(seed, jax.Array):
            return jax.random.key(check_count(seed, "seed", 0))
        return jax.random.key(seed) if seed.ndim == 0 and seed.dtype in _INTEGERS else seed

    def fork(self, source: Any) -> tuple[Any, Any]:
        following, key = jax.random.split(source)
        return following, key

    def normal(self, source: Any, shape: tuple[int, ...], like: Array) -> Array:
        draws: Array = jax.random.normal(source, shape, like.dtype)
        return draws

    def gamma(self, source: Any, a: NDArray[Any], shape: tuple[int, ...], like: Array) -> Array:
        draws: Array = jax.random.gamma(source, jnp.asarray(a, like.dtype), shape, like.dtype)
        return draws

    def is_traced(self, x: object) -> bool:
        return isinstance(x, jax.core.Tracer)

    def compiled(self, function: Callable[..., T], static: tuple[int, ...]) -> Callable[..., T]:
        program: Callable[..., T] = jax.jit(function, static_argnums=static)
        return program

    def call_on_host(self, function: Callable[[Any], NDArray[Any]], x: Array) -> Array:
        if not self.is_traced(x):
            return super().call_on_host(function, x)
        form, fixed = jax.ShapeDtypeStruct(x.shape, x.dtype), jax.lax.stop_gradient(x)
        result: Array = jax.pure_callback(function, form, fixed, vmap_method="broadcast_all")
        return result


def _batched(function: Callable[..., Array], signature: str) -> Callable[..., Array]:
    program: Callable[..., Array] = jax.jit(jnp.vectorize(function, signature=signature))
    return program


@functools.cache
def _sparse_product(length: int) -> Callable[..., Array]:
    def apply(rows: Array, columns: Array, values: Array, vectors: Array) -> Any:
        # A vector at a time, or the gathered entries would take m times the matrix's memory.
        return jax.lax.map(
            lambda v: jax.ops.segment_sum(values * v[columns], rows, length), vectors
        )

    return _batched(apply, "(z),(z),(z),(m,c)->(m,r)")


@functools.cache
def _sparse_to_dense(shape: tuple[int, int]) -> Callable[..., Array]:
    return _batched(lambda i, j, x: jnp.zeros(shape, x.dtype).at[i, j].add(x), "(z),(z),(z)->(r,c)")


@functools.cache
def _bin_sums(count: int) -> Callable[..., Array]:
    return _batched(
        lambda bins, x: jax.ops.segment_sum(x.T, bins.astype(jnp.int32), count).T,
        "(m),(w,m)->(w,c)",
    )
