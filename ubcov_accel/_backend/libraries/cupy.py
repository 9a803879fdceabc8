"""CuPy. It computes and allocates on the thread's current device and stream."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import cupy
import cupyx
import numpy as np
from numpy.typing import NDArray

from ..checks import check_count
from ..errors import InputError
from ..types import Array, Namespace, SparseEntries
from .portable import Library


class CuPy(Library):
    """Arrays on a CUDA device."""

    def namespace(self, *arrays: Any) -> Namespace:
        current = cupy.cuda.runtime.getDevice()
        for held in {x.device.id for x in arrays} - {current}:
            raise InputError(
                f"An array is on GPU {held}, but the current device is GPU {current}.",
                f"Work inside `with cupy.cuda.Device({held}):`, or copy the array here with "
                "cupy.asarray.",
            )
        return super().namespace(*arrays)

    def is_on_gpu(self, x: Any) -> bool:
        return True

    def to_host(self, x: Any) -> NDArray[Any]:
        return np.asarray(x.get())

    def settle(self) -> None:
        cupy.cuda.get_current_stream().synchronize()

    def thread_initializer(self) -> Callable[[], None]:
        device, stream = cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream()
        # The per-thread stream is another stream in each thread. The null stream waits for all.
        stream = cupy.cuda.Stream.null if stream.ptr == cupy.cuda.Stream.ptds.ptr else stream

        def initialize() -> None:
            cupy.cuda.Device(device).use()
            stream.use()

        return initialize

    def free_memory(self, like: Any, on_host: float) -> float:
        with like.device:
            free, total = like.device.mem_info
            pool = getattr(cupy.cuda.get_allocator(), "__self__", None)
            probe = cupy.cuda.alloc(1)
            kind = cupy.cuda.runtime.pointerGetAttributes(probe.ptr).type
            # Managed memory spills to the host.
            spill = on_host if kind == cupy.cuda.runtime.memoryTypeManaged else 0
            if not isinstance(pool, cupy.cuda.MemoryPool | cupy.cuda.MemoryAsyncPool):
                # RMM's pool may hold the whole device, and does not say how much of it is unused.
                return float(total + spill)
            room, limit = free + pool.free_bytes() + spill, pool.get_limit()
            return float(max(0, min(room, limit - pool.used_bytes())) if limit else room)

    def linalg_errors(self) -> contextlib.AbstractContextManager[object]:
        context: contextlib.AbstractContextManager[object] = cupyx.errstate(linalg="raise")
        return context

    def sparse_product(self, matrix: SparseEntries, vectors: Array) -> Array:
        from cupyx.scipy.sparse import coo_matrix

        xp, shape = self.namespace(vectors), (*vectors.shape[:-1], matrix.shape[0])
        if not matrix.values.size:
            return xp.zeros(shape, dtype=xp.result_type(vectors, matrix.values))
        if "_cached_csr" not in (kept := vars(matrix)):
            entries = matrix.values, (matrix.rows, matrix.columns)
            kept["_cached_csr"] = coo_matrix(entries, shape=matrix.shape, copy=True).tocsr()
        columns = xp.matrix_transpose(xp.reshape(vectors, (-1, matrix.shape[1])))
        return xp.reshape((kept["_cached_csr"] @ columns).T, shape)

    def bin_sums(self, bins: Any, weights: Any, count: int) -> Array:
        # `bincount` adds floats atomically, in an order that changes from run to run. Sums of
        # integers do not depend on the order, so the terms are rounded to integer multiples of
        # 2⁻⁶² times their row's absolute sum.
        size = cupy.abs(weights).sum(axis=-1, keepdims=True, dtype=np.float64)
        size = cupy.where(size == 0, 1.0, size)
        terms = cupy.rint(weights / size * 2.0**62).astype(np.int64)
        shape = (*weights.shape[:-1], count)
        firsts = cupy.arange(0, math.prod(shape), count).reshape(*shape[:-1], 1)
        places = bins.astype(np.int64)[..., None, :] + firsts
        sums = cupy.zeros(math.prod(shape), np.uint64)  # atomic additions take no signed 64 bits
        cupy.add.at(sums, places.ravel(), terms.ravel().view(np.uint64))
        result: Array = (sums.view(np.int64).reshape(shape) * 2.0**-62 * size).astype(weights.dtype)
        return result

    def generator(self, seed: Any) -> Any:
        given = isinstance(seed, cupy.random.Generator)
        return seed if given else cupy.random.default_rng(check_count(seed, "seed", 0))

    def gamma(self, source: Any, a: Any, shape: tuple[int, ...], like: Array) -> Array:
        return super().gamma(source, cupy.asarray(a), shape, like)
