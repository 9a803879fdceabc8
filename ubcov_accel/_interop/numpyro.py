"""The normal distribution with any of our matrices as its covariance, for NumPyro models."""

import copy
import math

import numpy as np

from .._backend.arrays import Array, fails, is_traced
from .._backend.checks import check_type, import_extra
from .._backend.errors import InputError, UBError
from .._backend.pytree import map_arrays
from .._backend.types import ArrayLike, Namespace, Seed
from .._containers.conversion import as_float, as_real
from .._inputs.validation import in_feature_order
from .._matrix.arguments import common_batch
from .._matrix.operator import Operator
from .._storage.pickles import publish

distributions = import_extra("numpyro.distributions", "numpyro")
batch_util = import_extra("numpyro.distributions.batch_util", "numpyro")
jnp: Namespace = import_extra("jax.numpy", "numpyro")


class TracedArgumentError(UBError, RuntimeError):
    """Values that cannot be validated while JAX traces. NumPyro raises a RuntimeError for those."""


class UBNormal(distributions.Distribution):  # type: ignore[misc,name-defined]
    """A multivariate normal whose `log_prob` and `sample` cost what its covariance's do.

    For a UBMatrix that is O(p + K²) a row, after O(K³). Needs the `numpyro` extra.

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

    support = distributions.constraints.real_vector
    pytree_data_fields = ("covariance", "loc")
    reparametrized_params = ("covariance", "loc")
    has_rsample = True

    def __init__(
        self,
        covariance: Operator,
        loc: ArrayLike | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        check_type(
            covariance, "covariance", Operator, "a UBMatrix, BorderedMatrix or RefinedMatrix"
        )
        mean = None if loc is None else _by_feature(loc, "loc", covariance)
        of_mean = () if mean is None else mean.shape
        shape = (
            *common_batch(covariance=covariance.shape[:-2], loc=of_mean[:-1]),
            covariance.shape[-1],
        )
        # Both get every batch axis, so that they stay aligned when `scan` adds one in front.
        lacking = (None,) * (len(shape) + 1 - len(covariance.shape))
        self.covariance = map_arrays(lambda x: jnp.asarray(x)[lacking], covariance)
        self.loc = None if mean is None else mean[(None,) * (len(shape) - mean.ndim)]
        super().__init__(shape[:-1], shape[-1:], validate_args=bool(validate_args))

    def validate_args(self, strict: bool = True) -> None:
        """Refuse invalid parameters. If `strict`, also refuse traced ones, which are unknown."""
        m = self._matrix()
        definite, finite = (
            m.is_positive_definite(),
            jnp.isfinite(0.0 if self.loc is None else self.loc),
        )
        for valid, fault, remedy in (
            (definite, "covariance: it is not positive definite", "Use make_positive_definite()."),
            (finite, "loc: it has NaN or infinity", "Give a finite mean for every feature."),
        ):
            if fails(valid):
                raise InputError(f"UBNormal distribution got invalid {fault}.", remedy)
            if strict and is_traced(valid):
                raise TracedArgumentError(
                    "Cannot validate arguments inside jitted code.", "Pass strict=False."
                )

    def _matrix(self) -> Operator:
        """The covariance, without batch axes if it is one matrix: all rows then share one pass."""
        batch = self.covariance.shape[:-2]
        if not batch or math.prod(batch) > 1:
            return self.covariance
        return map_arrays(lambda x: x[(0,) * len(batch)], self.covariance)

    def sample(self, key: Seed, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape sample_shape + (..., p)."""
        m = self._matrix()
        own, shape = m.shape[:-2], (*sample_shape, *self.batch_shape)
        # Each axis along which the covariance is broadcast needs draws of its own.
        padded = (1,) * (len(shape) - len(own)) + own
        repeats = tuple(size if kept == 1 else 1 for size, kept in zip(shape, padded, strict=True))
        draws = m.sample(math.prod(repeats), seed=key)
        draws = jnp.reshape(draws, padded + repeats + self.event_shape)
        paired = [axis for i in range(len(shape)) for axis in (i, len(shape) + i)]
        draws = jnp.reshape(jnp.transpose(draws, (*paired, -1)), shape + self.event_shape)
        return draws if self.loc is None else draws + self.loc

    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density of values (..., p), shape (...,)."""
        x = _by_feature(value, "value", self.covariance)
        common_batch(distribution=self.batch_shape, value=x.shape[:-1])
        if not self._validate_args:
            return self._log_prob(x)
        valid = self._validate_sample(x)
        densities = self._log_prob(jnp.where(valid[..., None], x, 0.0))
        return jnp.where(valid, densities, -jnp.inf)

    def _log_prob(self, x: Array) -> Array:
        x = x if self.loc is None else x - self.loc
        if len((m := self._matrix()).shape) > 2:
            return m.logpdf(x[..., None, :])[..., 0]
        shape = np.broadcast_shapes(x.shape[:-1], self.covariance.shape[:-2])
        return jnp.reshape(m.logpdf(jnp.reshape(x, (-1, *x.shape[-1:]))), shape)

    @property
    def mean(self) -> Array:
        """The mean, shape (..., p)."""
        return jnp.broadcast_to(0.0 if self.loc is None else self.loc, self.shape())

    @property
    def variance(self) -> Array:
        """The variances, shape (..., p)."""
        return jnp.broadcast_to(self._matrix().diagonal(), self.shape())

    def entropy(self) -> Array:
        """The entropy, shape (...,)."""
        constant = self.event_shape[0] * (1 + math.log(2 * math.pi))
        return jnp.broadcast_to((constant + self._matrix().logdet()) / 2, self.batch_shape)


def _by_feature(x: ArrayLike, name: str, covariance: Operator) -> Array:
    """`x` as JAX floats, with a data frame's features matched by name."""
    x = as_float(jnp.asarray(as_real(in_feature_order(x, covariance.partition), name)), name)
    if x.shape[-1:] not in ((), (1,), covariance.shape[-1:]):
        raise InputError(
            f"{name} must broadcast to (..., {covariance.shape[-1]}), but has shape {x.shape}.",
            "Put the features along its last axis.",
        )
    return x


def _with_stacked_axes(normal: UBNormal) -> UBNormal:
    """`normal` with the batch axes that `scan` added. NumPyro's own rule reads only arrays."""
    of_loc = () if normal.loc is None else normal.loc.shape[:-1]
    result = copy.copy(normal)
    result._batch_shape = np.broadcast_shapes(normal.covariance.shape[:-2], of_loc)
    return result


batch_util.promote_batch_shape.register(UBNormal, _with_stacked_axes)


publish([UBNormal])
