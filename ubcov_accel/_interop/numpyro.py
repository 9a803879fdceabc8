"""The normal and t distributions on any of our matrices, for NumPyro models."""

import copy
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from .._backend.arrays import Array, fails, guard, is_traced
from .._backend.checks import check_type, import_extra
from .._backend.errors import InputError, UBError
from .._backend.pytree import map_arrays
from .._backend.random import Random
from .._backend.types import ArrayLike, Namespace, Seed
from .._containers.conversion import as_float, as_real
from .._inputs.validation import in_feature_order
from .._matrix.arguments import common_batch
from .._matrix.operator import Operator
from .._storage.pickles import publish

distributions = import_extra("numpyro.distributions", "numpyro")
batch_util = import_extra("numpyro.distributions.batch_util", "numpyro")
jnp: Namespace = import_extra("jax.numpy", "numpyro")
special = import_extra("jax.scipy.special", "numpyro")

_INDEFINITE = "it is not positive definite", "Use make_positive_definite()."
_FAULTS = {
    "loc": ("it has NaN or infinity", "Give a finite mean for every feature."),
    "df": ("it is not positive", "Give a number above 0."),
}


class TracedArgumentError(UBError, RuntimeError):
    """Values that cannot be validated while JAX traces. NumPyro raises a RuntimeError for those."""


class _PositiveDefinite(distributions.constraints.ParameterFreeConstraint):  # type: ignore[misc,name-defined]
    """NumPyro's `positive_definite`, for our matrices."""

    event_dim = 2

    def __call__(self, m: Operator) -> Array:
        return m.is_positive_definite()


class _Elliptical(distributions.Distribution):  # type: ignore[misc,name-defined]
    """A mean and one of our matrices: what the normal and the t distribution share.

    The parameters are the keys of `arg_constraints`, of which `_matrix_name` holds the matrix.
    """

    support = distributions.constraints.real_vector
    _matrix_name: ClassVar[str]
    _batch_shape: tuple[int, ...] | None  # None unless NumPyro needs it fixed

    def _set_parameters(
        self, matrix: Operator, loc: ArrayLike | None, validate_args: bool | None, **scalars: Array
    ) -> None:
        name = self._matrix_name
        check_type(matrix, name, Operator, "a UBMatrix, BorderedMatrix or RefinedMatrix")
        mean = None if loc is None else _by_feature(loc, "loc", matrix)
        shapes = {name: matrix.shape[:-2], "loc": () if mean is None else mean.shape[:-1]}
        axes = len(common_batch(**shapes, **{key: x.shape for key, x in scalars.items()}))
        # All get every batch axis, so that they stay aligned when `vmap` or `scan` adds one.
        lacking = (None,) * (axes + 2 - len(matrix.shape))
        setattr(self, name, map_arrays(lambda x: jnp.asarray(x)[lacking], matrix))
        self.loc = None if mean is None else mean[(None,) * (axes + 1 - mean.ndim)]
        for key, x in scalars.items():
            setattr(self, key, x[(None,) * (axes - x.ndim)])
        super().__init__(None, matrix.shape[-1:], validate_args=bool(validate_args))

    def _stacked_shape(self) -> tuple[int, ...]:
        """The batch axes of the parameters, with any that `vmap` or `scan` has added."""
        given = {name: x.shape for name, x in self.get_args().items() if x is not None}
        return self.infer_shapes(**given)[0]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The batch axes. Unlike those of NumPyro's own distributions, they follow `vmap`."""
        return self._stacked_shape() if self._batch_shape is None else self._batch_shape

    def expand(self, batch_shape: Sequence[int]) -> Any:
        """The distribution, repeated along further batch axes."""
        # For a plate inside `scan`, NumPyro needs the shape from before the steps were stacked.
        return super(_Elliptical, _with_fixed_shape(self)).expand(batch_shape)

    @classmethod
    def infer_shapes(cls, *args: Any, **kwargs: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The batch shape and the event shape, from the shapes of the parameters."""
        shapes = dict(zip(cls.arg_constraints, args, strict=False)) | kwargs
        batches = (
            tuple(shape[: max(0, len(shape) - cls.arg_constraints[name].event_dim)])
            for name, shape in shapes.items()
            if shape is not None
        )
        return np.broadcast_shapes(*batches), tuple(shapes[cls._matrix_name][-1:])

    def validate_args(self, strict: bool = True) -> None:
        """Refuse invalid parameters. If `strict`, also refuse traced ones, which are unknown."""
        for name, value in (self.get_args() | {self._matrix_name: self._matrix()}).items():
            valid = self.arg_constraints[name](jnp.zeros(1) if value is None else value)
            if fails(jnp.asarray(valid)):
                fault, remedy = _FAULTS.get(name, _INDEFINITE)
                raise InputError(
                    f"{type(self).__name__} distribution got invalid {name}: {fault}.", remedy
                )
            if strict and is_traced(valid):
                raise TracedArgumentError(
                    "Cannot validate arguments inside jitted code.", "Pass strict=False."
                )

    def _matrix(self) -> Operator:
        """The matrix, without batch axes if it is one matrix: all rows then share one pass."""
        m: Operator = getattr(self, self._matrix_name)
        batch = m.shape[:-2]
        if not batch or math.prod(batch) > 1:
            return m
        return map_arrays(lambda x: x[(0,) * len(batch)], m)

    def _normal_draws(self, key: Seed, sample_shape: tuple[int, ...]) -> Array:
        """Draws with the mean 0 and the matrix as their covariance."""
        m = self._matrix()
        own, shape = m.shape[:-2], (*sample_shape, *self._stacked_shape())
        if 0 in shape:
            return jnp.zeros(shape + self.event_shape, m.dtype)
        # Each axis along which the matrix is broadcast needs draws of its own.
        padded = (1,) * (len(shape) - len(own)) + own
        repeats = tuple(size if kept == 1 else 1 for size, kept in zip(shape, padded, strict=True))
        draws = m.sample(math.prod(repeats), seed=key)
        draws = jnp.reshape(draws, padded + repeats + self.event_shape)
        paired = [axis for i in range(len(shape)) for axis in (i, len(shape) + i)]
        return jnp.reshape(jnp.transpose(draws, (*paired, -1)), shape + self.event_shape)

    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density of values (..., p), shape (...,)."""
        x = _by_feature(value, "value", self._matrix())
        shape = common_batch(distribution=self._stacked_shape(), value=x.shape[:-1])
        valid = self._validate_sample(x) if self._validate_args else None
        x = x if valid is None else jnp.where(valid[..., None], x, 0.0)
        distances = _distances(self._matrix(), x if self.loc is None else x - self.loc)
        densities = self._log_kernel(distances) - self._matrix().logdet() / 2
        return jnp.broadcast_to(
            densities if valid is None else jnp.where(valid, densities, -jnp.inf), shape
        )

    def _log_kernel(self, distances: Array) -> Array:
        """The log-density at these squared distances, if the matrix has the determinant 1."""
        raise NotImplementedError

    @property
    def mode(self) -> Array:
        """The most likely value, shape (..., p)."""
        return jnp.broadcast_to(
            0.0 if self.loc is None else self.loc, self._stacked_shape() + self.event_shape
        )


class UBNormal(_Elliptical):
    """A multivariate normal whose `log_prob` and `sample` cost what its covariance's do.

    For a UBMatrix that is O(p + K²) a row, after O(K³). NumPyro's `kl_divergence` takes two of
    them. Needs the `numpyro` extra.

    Parameters
    ----------
    covariance : UBMatrix, BorderedMatrix or RefinedMatrix, of shape (..., p, p)
    loc : array that broadcasts to (..., p), optional
        The mean; zero by default.
    validate_args : bool, optional
        If true, refuse a covariance that is not positive definite and a `loc` that is not finite.
        As in NumPyro, a value that is not finite then gets a warning and a log-density of -inf.

    Examples
    --------
    >>> normal = ub.UBNormal(ub.UBMatrix([1.0], [[2.0]], [0, 0]))
    >>> round(float(normal.log_prob(np.array([1.0, -1.0]))), 4)
    -3.6426
    """

    arg_constraints: ClassVar = {"covariance": _PositiveDefinite(), "loc": _Elliptical.support}
    reparametrized_params = ("covariance", "loc")
    _matrix_name = "covariance"

    def __init__(
        self,
        covariance: Operator,
        loc: ArrayLike | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self._set_parameters(covariance, loc, validate_args)

    def sample(self, key: Seed, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape sample_shape + (..., p)."""
        draws = self._normal_draws(key, sample_shape)
        return draws if self.loc is None else draws + self.loc

    def _log_kernel(self, distances: Array) -> Array:
        kernel: Array = -(distances + self.event_shape[0] * math.log(2 * math.pi)) / 2
        return kernel

    @property
    def mean(self) -> Array:
        """The mean, shape (..., p)."""
        return self.mode

    @property
    def variance(self) -> Array:
        """The variances, shape (..., p)."""
        return jnp.broadcast_to(self._matrix().diagonal(), self._stacked_shape() + self.event_shape)

    def entropy(self) -> Array:
        """The entropy, shape (...,)."""
        constant = self.event_shape[0] * (1 + math.log(2 * math.pi))
        return jnp.broadcast_to((constant + self._matrix().logdet()) / 2, self._stacked_shape())


class UBStudentT(_Elliptical):
    """A multivariate t distribution, for rows whose overall size varies, as returns do by day.

    It costs what `UBNormal` does. Needs the `numpyro` extra.

    Parameters
    ----------
    df : positive number, or array of shape (...,)
        The degrees of freedom. Any other value is refused, or under jit gives NaN.
    scale : UBMatrix, BorderedMatrix or RefinedMatrix, of shape (..., p, p)
        The scale matrix, and not a root of it. The covariance is scale × df / (df - 2).
    loc, validate_args
        As in `UBNormal`.

    Examples
    --------
    >>> t = ub.UBStudentT(8, ub.UBMatrix([1.0], [[2.0]], [0, 0]))
    >>> round(float(t.log_prob(np.array([1.0, -1.0]))), 4)
    -3.7583
    """

    arg_constraints: ClassVar = {
        "df": distributions.constraints.positive,
        "scale": _PositiveDefinite(),
        "loc": _Elliptical.support,
    }
    reparametrized_params = ("df", "scale", "loc")
    _matrix_name = "scale"

    def __init__(
        self,
        df: ArrayLike,
        scale: Operator,
        loc: ArrayLike | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        check_type(scale, "scale", Operator, "a UBMatrix, BorderedMatrix or RefinedMatrix")
        nu = jnp.asarray(as_real(df, "df"), jnp.asarray(scale._like).dtype)
        error = InputError("df must be positive and finite.", "For infinity, use UBNormal.")
        nu = guard(nu, (nu > 0) & jnp.isfinite(nu), lambda: error)
        self._set_parameters(scale, loc, validate_args, df=nu)

    def sample(self, key: Seed, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape sample_shape + (..., p)."""
        random = Random(key, self.df)
        draws = self._normal_draws(random.fork(), sample_shape)
        chi2 = distributions.Chi2(self.df, validate_args=False).expand(self._stacked_shape())
        draws = draws * jnp.sqrt(self.df / chi2.sample(random.fork(), sample_shape))[..., None]
        return draws if self.loc is None else draws + self.loc

    def _log_kernel(self, distances: Array) -> Array:
        p, df = self.event_shape[0], self.df
        # Unlike a difference of log-gammas, `betaln` keeps its digits at large df.
        constant = (
            math.lgamma(p / 2) - special.betaln(df / 2, p / 2) - p / 2 * jnp.log(df * math.pi)
        )
        kernel: Array = constant - (df + p) / 2 * jnp.log1p(distances / df)
        return kernel

    @property
    def mean(self) -> Array:
        """The mean, shape (..., p). It is NaN unless df > 1."""
        return jnp.where(self.df[..., None] > 1, self.mode, jnp.nan)

    @property
    def variance(self) -> Array:
        """The variances, shape (..., p). They are infinite unless df > 2, and NaN unless df > 1."""
        df = self.df[..., None]
        factor = jnp.where(df > 2, df / (df - 2), jnp.where(df > 1, jnp.inf, jnp.nan))
        return jnp.broadcast_to(
            factor * self._matrix().diagonal(), self._stacked_shape() + self.event_shape
        )


def _distances(m: Operator, x: Array) -> Array:
    """The squared distances of vectors (..., p), whose batch axes broadcast with those of m."""
    if len(m.shape) > 2:
        return m.mahalanobis(x[..., None, :])[..., 0]
    return jnp.reshape(m.mahalanobis(jnp.reshape(x, (-1, *x.shape[-1:]))), x.shape[:-1])


def _by_feature(x: ArrayLike, name: str, covariance: Operator) -> Array:
    """`x` as JAX floats, with a data frame's features matched by name."""
    x = as_float(jnp.asarray(as_real(in_feature_order(x, covariance.partition), name)), name)
    if x.shape[-1:] not in ((), (1,), covariance.shape[-1:]):
        raise InputError(
            f"{name} must broadcast to (..., {covariance.shape[-1]}), but has shape {x.shape}.",
            "Put the features along its last axis.",
        )
    return x


def _with_fixed_shape(distribution: _Elliptical) -> _Elliptical:
    result = copy.copy(distribution)
    result._batch_shape = distribution._stacked_shape()
    return result


def _kl_divergence(first: UBNormal, second: UBNormal) -> Array:
    shape = common_batch(first=first._stacked_shape(), second=second._stacked_shape())
    divergence = first._matrix().kl_divergence(second._matrix())
    shift = _distances(second._matrix(), first.mean - second.mean) / 2
    return jnp.broadcast_to(divergence + shift, shape)


distributions.kl_divergence.register(UBNormal, UBNormal)(_kl_divergence)
batch_util.promote_batch_shape.register(_Elliptical, _with_fixed_shape)

publish([UBNormal, UBStudentT])
