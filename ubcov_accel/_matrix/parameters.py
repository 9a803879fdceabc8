"""From the parameters that users give to a checked a and a core, in the form that suits them."""

import functools
import math
from typing import Any

import numpy as np

from .._backend import linalg
from .._backend.arrays import Array, cast, guard, is_array, is_sparse, namespace
from .._backend.autodiff import stop_gradient
from .._backend.errors import InputError, some
from .._backend.memory import require_memory
from .._containers.adapters import select_along, shape_of
from .._containers.conversion import as_float
from .._partition.basis import norms_beside
from .._partition.labels import feature_names, match, square_by_name
from .._partition.partition import Partition
from .arguments import common_batch
from .blocks import core_diagonal, core_from_b, where_grouped
from .core import Core, DenseCore
from .lowrank import LowRankCore
from .sparse import SparseCore

# The trailing axes of each parameter. K runs over the communities, and r has any length.
_AXES = {"a": "K", "d": "K", "b": "KK", "W": "Kr"}


def from_blocks(a: Any, b: Any, partition: Partition) -> tuple[Array, Core]:
    """The a and the core of a symmetric B, which is an array or a SciPy sparse matrix."""
    if is_sparse(b):
        return _from_sparse(a, b, partition)
    a, b = _checked(partition, a=a, b=b)
    xp = namespace(b)
    scale = xp.sqrt(xp.abs(stop_gradient(linalg.diagonal(b))))
    tolerance = linalg.epsilon(b) ** 0.5 * (linalg.outer(scale, scale) + xp.abs(b))
    symmetric = xp.all(xp.abs(b - linalg.transpose(b)) <= tolerance, axis=(-2, -1))
    b = linalg.symmetrize(guard(b, symmetric, _asymmetry_error))
    return a, DenseCore(core_from_b(a, b, partition))


def from_factors(a: Any, d: Any, W: Any, partition: Partition) -> tuple[Array, Core]:
    """The a, which is 0 for a community of one, and the core of B = diag(d) + W Wᵀ."""
    a, d, W = _checked(partition, a=a, d=d, W=W)
    xp, (*batch, K, rank) = namespace(W), W.shape
    diagonal, factor = core_diagonal(a, d, partition), linalg.transpose(W)
    a, factor = where_grouped(partition, a, 0.0), factor * norms_beside(partition, W)
    if rank >= K:
        return a, DenseCore(linalg.gram(factor)).shifted(diagonal)
    middle = xp.broadcast_to(linalg.identity(rank, W), (*batch, rank, rank))
    return a, LowRankCore(diagonal, factor, middle)


def _from_sparse(a: Any, b: Any, partition: Partition) -> tuple[Array, Core]:
    from scipy.sparse import csr_array

    _check_shape("b", b.shape, partition)
    (a,) = _checked(partition, a=a)
    if b.ndim > 2 or a.ndim > 1:
        raise InputError(
            "A sparse b makes one matrix, so neither it nor a can have batch axes.",
            "Build each matrix by itself, or pass b.toarray().",
        )
    b = csr_array(b, copy=True)
    b.sum_duplicates()
    b.data = as_float(b.data, "b")
    if not np.isfinite(b.data).all():
        raise _non_finite_error("b")
    own, difference = b.diagonal(), (b - b.T).tocoo()
    if difference.nnz:
        (first, second), scale = difference.coords, np.sqrt(abs(own))
        size = scale[first] * scale[second] + abs(b[first, second])
        if (abs(difference.data) > linalg.epsilon(own) ** 0.5 * size).any():
            raise _asymmetry_error()
    core = SparseCore.from_scipy((b + b.T) / 2, a)
    diagonal = core_diagonal(a, core.d, partition)
    return a, SparseCore(0 * a, core.links).congruent(norms_beside(partition, a)).shifted(diagonal)


def _checked(partition: Partition, **given: Any) -> list[Array]:
    """The parameters, finite and in one library and dtype, with one batch shape."""
    given = {name: _by_community(x, name, partition) for name, x in given.items()}
    like = next((x for x in given.values() if is_array(x)), None)
    arrays = {name: as_float(x, name, like) for name, x in given.items()}
    xp, K = namespace(*arrays.values()), partition.n_communities
    for name, x in arrays.items():
        _check_shape(name, x.shape, partition)
    batch = common_batch(**{name: x.shape[: -len(_AXES[name])] for name, x in arrays.items()})
    dtype, checked = xp.result_type(*arrays.values()), []
    for name, x in arrays.items():
        axes = tuple(range(-len(_AXES[name]), 0))
        shape = (*batch, *x.shape[axes[0] :])
        what = f"A matrix of {K:,} communities"
        require_memory(40 * math.prod(shape), what, "Use from_factors, or a sparse b.", x)
        x = xp.broadcast_to(cast(x, dtype), shape)
        finite = xp.all(xp.isfinite(x), axis=axes)
        checked.append(guard(x, finite, functools.partial(_non_finite_error, name)))
    return checked


def _check_shape(name: str, shape: tuple[int, ...], partition: Partition) -> None:
    K, axes = partition.n_communities, _AXES[name]
    ends = tuple(shape[-len(axes) :])
    if not ends or 0 in ends or ends != tuple(K if axis == "K" else ends[-1] for axis in axes):
        wanted = ", ".join(axes).replace("K", str(K))
        raise InputError(
            f"With {K} communities (singletons included), {name} must have shape (..., {wanted}), "
            f"but it has {tuple(shape)}.",
            "Give a value for each community, in the order of partition.names.",
        )


def _by_community(x: Any, name: str, partition: Partition) -> Any:
    """A Series or frame that is labelled by the communities' names, in their order."""
    x = square_by_name(x)[0] if name == "b" else x
    axes = [-i for i, axis in enumerate(_AXES[name][::-1], 1) if axis == "K"]
    axes = [axis for axis in axes if axis == -1 or len(shape_of(x)) > 1]
    # A file's header is read as text, so numbers as names may match on only one of the two axes.
    sides = (feature_names(x, axis) for axis in axes)
    named = [s for s in sides if isinstance(s, tuple) and not set(s).isdisjoint(partition.names)]
    if not named:
        return x
    labels = named[0]
    if set(labels) != set(partition.names):
        raise InputError(
            f"{name} is labelled {some(labels)}, but the communities are {some(partition.names)}.",
            "Label it alike, or pass a plain array in their order.",
        )
    for axis in axes:
        x = select_along(x, match(labels, partition.names), axis)
    return x


def _non_finite_error(name: str) -> Exception:
    return InputError(
        f"{name} must be finite, but holds NaN or infinity.", "Correct those entries."
    )


def _asymmetry_error() -> Exception:
    return InputError("b must be symmetric.", "Fill in both triangles.")
