"""The normal distribution with a uniform-block covariance, for NumPyro models."""

import copy
import math
from typing import Any

from .._backend.arrays import Array, as_float, as_real
from .._backend.checks import check_type, import_extra
from .._inputs.validation import in_feature_order
from .._matrix.matrix import UBMatrix
from .._storage.pickles import publish

distributions = import_extra("numpyro.distributions", "numpyro")
batch_util = import_extra("numpyro.distributions.batch_util", "numpyro")
jax = import_extra("jax", "numpyro")
jnp = jax.numpy


class UBNormal(distributions.Distribution):  # type: ignore[misc,name-defined]
    """A multivariate normal whose `log_prob` costs O(p + K²) a row, after O(K³).

    Needs the `numpyro` extra.

    Parameters
    ----------
    covariance : UBMatrix of shape (..., p, p)
    loc : array that broadcasts to (..., p), optional
        The mean; zero by default.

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
        self, covariance: UBMatrix, loc: Array = None, *, validate_args: bool | None = None
    ) -> None:
        check_type(covariance, "covariance", UBMatrix, "a UBMatrix")
        loc = None if loc is None else _by_feature(loc, "loc", covariance)
        shape = jnp.broadcast_shapes(covariance.shape[:-1], () if loc is None else loc.shape)
        # Both get every batch axis, so that they stay aligned when `scan` adds one in front.
        lacking = (None,) * (len(shape) + 1 - len(covariance.shape))
        self.covariance = jax.tree.map(lambda x: jnp.asarray(x)[lacking], covariance)
        self.loc = None if loc is None else loc[(None,) * (len(shape) - loc.ndim)]
        super().__init__(shape[:-1], shape[-1:], validate_args=validate_args)

    def _matrix(self) -> Any:
        """The covariance, without batch axes if it is one matrix: all rows then share one pass."""
        batch = self.covariance.shape[:-2]
        if not batch or math.prod(batch) > 1:
            return self.covariance
        return jax.tree.map(lambda x: x[(0,) * len(batch)], self.covariance)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape sample_shape + (..., p)."""
        m = self._matrix()
        own, shape = m.shape[:-2], (*sample_shape, *self.batch_shape)
        # Each axis along which the covariance is broadcast needs draws of its own.
        padded = (1,) * (len(shape) - len(own)) + own
        repeats = tuple(size if kept == 1 else 1 for size, kept in zip(shape, padded, strict=True))
        draws = m.sample(math.prod(repeats), seed=key)
        draws = draws.reshape(padded + repeats + self.event_shape)
        paired = [axis for i in range(len(shape)) for axis in (i, len(shape) + i)]
        draws = draws.transpose(*paired, -1).reshape(shape + self.event_shape)
        return draws if self.loc is None else draws + self.loc

    def log_prob(self, value: Array) -> Array:
        """The log-density of values (..., p), shape (...,)."""
        value = _by_feature(value, "value", self.covariance)
        value = value if self.loc is None else value - self.loc
        if len((m := self._matrix()).shape) > 2:
            return m.logpdf(value[..., None, :])[..., 0]
        shape = jnp.broadcast_shapes(value.shape[:-1], self.covariance.shape[:-2])
        return m.logpdf(value.reshape(-1, value.shape[-1])).reshape(shape)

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


def _by_feature(x: Any, name: str, covariance: UBMatrix) -> Array:
    """`x` as JAX floats, with a data frame's features matched by name."""
    return as_float(jnp.asarray(as_real(in_feature_order(x, covariance.partition), name)), name)


def _with_stacked_axes(normal: UBNormal) -> UBNormal:
    """NumPyro's own rule finds the axes that `scan` added from the shapes of plain arrays."""
    of_loc = () if normal.loc is None else normal.loc.shape[:-1]
    result = copy.copy(normal)
    result._batch_shape = jnp.broadcast_shapes(normal.covariance.shape[:-2], of_loc)
    return result


batch_util.promote_batch_shape.register(UBNormal, _with_stacked_axes)


publish([UBNormal])
