"""The true matrix and the estimates, in the form in which they are compared.

A dense matrix is held as a UBMatrix whose features are all singletons, so that one algebra serves.
"""

import math

import numpy as np

from .._backend import linalg, stacks
from .._backend.arrays import cast, constant, guard, namespace, quiet, wide_float
from .._backend.autodiff import without_rounding
from .._backend.checks import check_flag, check_fraction
from .._backend.errors import InputError, InputTypeError
from .._backend.memory import require_memory
from .._backend.pytree import pytree, static, with_dtype
from .._backend.row_tiles import TILE_ELEMENTS, slices
from .._backend.types import Array, ArrayLike
from .._containers.conversion import as_float
from .._inputs.square_matrix import prepare_matrix
from .._matrix.blocks import nonnegative_a, split, usable_a, where_grouped
from .._matrix.core import DenseCore
from .._matrix.operator import Operator
from .._matrix.packing import n_parameters
from .._matrix.uniform import UBMatrix, from_core
from .._partition.alignment import as_partition
from .._partition.basis import signed, sizes, to_features, to_totals
from .._partition.partition import Labels, Partition, same_blocks
from .._statistics.block_averages import square_sums
from .matrix_free import structured_inverse
from .sparse_root import drawable
from .triangle import triangle

# Up to this many communities, dense cores are both faster and small enough.
LARGE_K = 512


@pytree
class Truth:
    """What estimates are compared with, in the wide float, and which figures compare them."""

    matrix: Operator
    precision: UBMatrix | None  # None unless a loss needs it
    theta: Array | None  # None unless the figures of each parameter are wanted
    partition: Partition = static()
    losses: tuple[str, ...] = static()
    level: float = static()
    corrected: bool = static()
    rounding: float = static()  # the relative error that the estimates' dtype allows
    matrix_free: bool = static()  # whether cores stay sparse or low rank

    @property
    def like(self) -> Array:
        """An array in the library, dtype and device of the study."""
        return self.matrix._like

    @property
    def batch(self) -> tuple[int, ...]:
        """The leading axes of a batch of truths."""
        return tuple(self.matrix.shape[:-2])

    def options(self) -> tuple[object, ...]:
        """All that does not follow from the user's matrix."""
        return self.partition, self.theta is None, self.losses, self.level, self.corrected


def prepare_truth(m: Operator | ArrayLike, partition: Labels | None) -> tuple[Operator, Partition]:
    """The user's true matrix, and the communities to fit."""
    if isinstance(m, Operator):
        if partition is None:
            return m, m.partition
        return m, as_partition(partition, m.shape[-1:], m.partition.features)
    if hasattr(m, "covariance"):
        raise InputTypeError(f"m must be a matrix, got {m!r}.", "Pass its .covariance.")
    if partition is None:
        raise InputTypeError("m has no communities of its own.", "Name them with partition=.")
    S, partition = prepare_matrix(m, partition, "m")
    return from_dense(S), partition


def is_large_and_structured(m: Operator) -> bool:
    """Whether `m` has many communities, and a core that is sparse or low rank."""
    structured = isinstance(m, UBMatrix) and not isinstance(m._core, DenseCore)
    return structured and m.partition.n_communities > LARGE_K


def parameter_bytes(m: Operator, K: int) -> int:
    """What the figures of each parameter of K communities take, in a study of `m`."""
    return 640 * math.prod(m.shape[:-2]) * n_parameters(K)


def checked_truth(
    m: Operator,
    partition: Partition,
    parameters: bool,
    losses: tuple[str, ...],
    level: float,
    corrected: bool,
) -> Truth:
    """The truth of a study, refused unless `m` is a covariance matrix and the study fits."""
    level, corrected = check_fraction(level, "level"), check_flag(corrected, "corrected")
    parameters = check_flag(parameters, "parameters")
    matrix_free = is_large_and_structured(m) and not parameters
    if not matrix_free:
        _require_room(m, partition, parameters, bool(losses))
    wide = comparable(m, bool(losses), matrix_free)
    if isinstance(wide, UBMatrix) and matrix_free:
        wide = drawable(wide)
    theta = block_averages(wide, partition, "m") if parameters else None
    if theta is None:
        check_dense(wide, "m")
    # Either call raises, with the cause, if m is no covariance matrix. Under jit it gives NaN.
    if isinstance(source := wide if matrix_free else m, UBMatrix):  # which may be singular
        witness = source._core.color(nonnegative_a(source.a, m.partition)[..., None, :])
    else:
        witness = m.logdet()[..., None, None]
    xp, cause = namespace(witness), "m must be finite, but holds NaN or infinity."
    ok = xp.all(xp.isfinite(witness), axis=(-2, -1))
    poison = guard(cast(ok, wide.dtype), ok, lambda: InputError(cause, "Correct those entries."))
    theta = None if theta is None else theta * poison[..., None]
    precision = None
    if isinstance(wide, UBMatrix) and any(name.startswith("precision") for name in losses):
        precision = structured_inverse(wide) if matrix_free else inverse_or_nan(wide)
    rounding = 16 * linalg.epsilon(m._like)
    return Truth(wide, precision, theta, partition, losses, level, corrected, rounding, matrix_free)


def _require_room(m: Operator, partition: Partition, parameters: bool, losses: bool) -> None:
    members, K, p = math.prod(m.shape[:-2]), partition.n_communities, m.shape[-1]
    if isinstance(m, UBMatrix):
        K = max(K, m.partition.n_communities)
    elif losses:
        what = f"Measuring losses from a {type(m).__name__} of {p:,} features"
        require_memory(320 * members * p * p, what, "Pass losses=False.", m._like)
    if parameters:
        what = f"A study of the {n_parameters(K):,} parameters of {K:,} communities"
        remedy = "Pass parameters=False, for the losses and your statistic alone."
        require_memory(parameter_bytes(m, K), what, remedy, m._like)
    elif isinstance(m, UBMatrix):
        remedy = "Give a sparse B, or use UBMatrix.from_factors."
        m._core.require_dense("A simulation from this truth", remedy, 16 if losses else 8)


def comparable(m: Operator, losses: bool, matrix_free: bool) -> Operator:
    """`m` in the wide float. Only the losses need other kinds than UBMatrix to become dense."""
    if isinstance(m, UBMatrix) and matrix_free:
        m._require_symmetric("simulate")
    elif losses or isinstance(m, UBMatrix):
        return as_uniform(m)
    return with_dtype(m, wide_float(m._like))


def as_uniform(m: Operator) -> UBMatrix:
    """`m` as a UBMatrix with a dense core, in the wide float."""
    m = m if isinstance(m, UBMatrix) else from_dense(m.to_dense())
    m._require_symmetric("simulate")
    if m.dtype == (dtype := wide_float(m.a)) and isinstance(m._core, DenseCore):
        return m  # with the factorisations that it has cached
    core = m._core.densified("A simulation", "Use fewer communities.").matrix
    return from_core(cast(m.a, dtype), DenseCore(cast(core, dtype)), m.partition)


def from_dense(S: ArrayLike) -> UBMatrix:
    """A (..., p, p) array as a matrix of p singletons."""
    core = as_float(S, "The matrix")
    a = namespace(core).zeros_like(core[..., 0])
    return from_core(a, DenseCore(core), Partition.from_sizes([], singletons=a.shape[-1]))


def block_averages(m: Operator, partition: Partition, name: str) -> Array:
    """The θ of `partition` that describes `m` best: its own, if it has those blocks."""
    if isinstance(m, UBMatrix) and m.a.shape[-1] == m.shape[-1]:
        # A dense matrix is averaged even over its own singletons, to check that it is symmetric.
        a, core = square_sums(m.to_dense(), partition, name, skip_nan=False)
        m = from_core(a, DenseCore(core), partition)
    elif not (isinstance(m, UBMatrix) and same_blocks(m.partition, partition)):
        m = _projected(m, partition, name)
    return namespace(m.a).concat([m.a, triangle(m.a.shape[-1]).of_b(m)], axis=-1)


def check_dense(m: Operator, name: str) -> None:
    """Refuse a dense matrix that is not symmetric, where `block_averages` is not called to."""
    if isinstance(m, UBMatrix) and isinstance(m._core, DenseCore) and m.a.shape == m.shape[:-1]:
        square_sums(m._core.matrix, Partition.from_sizes(m.shape[-1:]), name, skip_nan=False)


def _projected(m: Operator, partition: Partition, name: str) -> UBMatrix:
    """The block averages of `m`, from its diagonal and the K products that give Uᵀ m U."""
    xp, like, K = namespace(m._like), m._like, partition.n_communities

    def core_rows(band: slice) -> Array:
        units = constant(np.eye(band.stop - band.start, K, band.start), like)
        return split(m._product(to_features(units, partition), name), name, partition, like)[0]

    bands = slices(K, TILE_ELEMENTS // math.prod(m.shape[:-1]))
    core = linalg.symmetrize(xp.concat([core_rows(band) for band in bands], axis=-2))
    variances = signed(m.diagonal(), partition)[..., None, :]  # `split` applies the signs again
    traces = to_totals(split(variances, name, partition, like)[0][..., 0, :], partition)
    counts = sizes(partition, like)
    a = (traces - linalg.diagonal(core)) / where_grouped(partition, counts - 1, xp.inf)
    a = without_rounding(a, 4 * linalg.epsilon(like) * traces / counts)
    return from_core(a, DenseCore(core), partition)


def inverse_or_nan(m: UBMatrix) -> UBMatrix:
    """The inverse, with NaN in a for each batch member that is singular."""
    xp, part = namespace(m.a), m.partition
    with quiet():
        core, ok = stacks.inverses(m._core.entries())
        ok &= xp.all(usable_a(m.a, m._core, part), axis=-1)
        a = xp.where(ok[..., None], where_grouped(part, 1 / m.a, 0.0), xp.nan)
    return from_core(a, DenseCore(core), part)
