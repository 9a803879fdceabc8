"""Weights on the rows: sampling weights, or the responsibilities of a mixture."""

from typing import Any

import numpy as np

from .._backend import linalg
from .._backend.arrays import (
    Array,
    constant,
    first_failure,
    guard,
    is_array,
    is_masked_array,
    namespace,
    wide_float,
)
from .._backend.errors import InputError
from .._containers.conversion import as_real
from .row_variables import check_length, row_labels
from .source import Source
from .tiles import stored


def _error(cause: str, remedy: str) -> InputError:
    return InputError("{argument} " + cause, remedy, fault="bad weights", argument="weights")


def refuse_weights(
    weights: object, other: str, remedy: str = "Use fit or fit_shrunk, which take them."
) -> None:
    """Refuse any weights, because the `other` estimator or option assumes equal rows."""
    if weights is not None:
        raise _error(f"cannot be used with {other}.", remedy)


def row_weights(weights: Any, source: Source, center: bool) -> Array:
    """The weights (..., n) as shares of their sum, beside the data and in the wide float."""
    is_plain = is_array(weights) and not is_masked_array(weights)
    given = as_real(weights if is_plain else _numbers(weights, source), "weights")
    like, batch = _first_entry(source), source.shape[:-2]
    if given.ndim == 0 or given.shape[:-1] not in ((), batch):
        raise _error(
            f"has the shape {tuple(given.shape)}, but the data have {tuple(source.shape)}.",
            "Give one weight for each row. For several sets of weights, use jax.vmap or a loop.",
        )
    check_length(given.shape[-1], source.shape[-2], "weights")
    if not isinstance(given, np.ndarray):
        namespace(given, like, remedy="Convert X and the weights to one library first.")
    xp, values = namespace(like), constant(given, like, wide_float(like))
    usable = xp.isfinite(values) & (values >= 0)

    def unusable() -> Exception:
        row = first_failure(usable)[-1]
        sample = source.samples[row] if source.samples else row
        cause = f"is negative, missing or infinite for the sample {sample!r}."
        return _error(cause, "Give each row a weight of 0 or more; 0 leaves it out.")

    values = guard(values, xp.all(usable, axis=-1), unusable)
    values = values / linalg.unit(xp.max(values, axis=-1, keepdims=True))
    # As with equal rows, sandwich errors need two degrees of freedom.
    fewest = 2 + center
    enough = (xp.count_nonzero(values, axis=-1) >= fewest) & (xp.sum(values, axis=-1) > int(center))
    cause = f"is 0, or negligible, for all rows or for all but {fewest - 1}."
    values = guard(values, enough, lambda: _error(cause, "Give more rows a positive weight."))
    shares = values / xp.sum(values, axis=-1, keepdims=True)
    return xp.broadcast_to(shares, (*batch, shares.shape[-1]))


def _numbers(weights: Any, source: Source) -> Array:
    """A list, a Series or the name of an annotation, in the order of the rows."""
    values = row_labels(weights, "weights", source)
    if values.dtype == object:
        raise _error("holds text or categories.", "Give a number for each row.")
    return values


def _first_entry(source: Source) -> Array:
    """Any array in the library and on the device where the source's sums are made."""
    return stored(next(iter(source.tiles(1)))[2])


def unbiased(shares: Array, center: bool) -> Array:
    """The weights (..., n) of the rows' products in a covariance, as in NumPy's `aweights`."""
    return shares / (1 - int(center) / effective_rows(shares))


def effective_rows(shares: Array) -> Array:
    """Kish's number (..., 1) of equal rows whose mean would be as precise as the weighted one."""
    return 1 / namespace(shares).sum(shares * shares, axis=-1, keepdims=True)
