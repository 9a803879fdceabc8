"""An estimator and a statistic, applied to replicates: a batch at once, or one at a time."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

from .._backend.arrays import (
    Array,
    cast,
    device,
    fails,
    guard,
    is_device_error,
    is_traced,
    namespace,
)
from .._backend.errors import InputError, InputTypeError
from .._backend.row_tiles import add_up
from .._estimators.plain_fit import Fit
from .._estimators.shrunk import fit_shrunk
from .._estimators.thresholded import fit_thresholded
from .._estimators.uniform import fit
from .._matrix.operator import Operator
from .metrics import is_finite, loss_values, parameter_values
from .statistic import Statistic, checked_shapes, evaluate, require_unmixed
from .truth import Truth, comparable, from_dense
from .values import SUCCEEDED, Values, masked, stacked

Estimator: TypeAlias = Callable[..., object]

_FAILURES = (ArithmeticError, RuntimeError, ValueError)


def unwrapped(estimator: Estimator) -> tuple[Estimator, dict[str, Any]]:
    """The function behind a `partial`, and the options that it was given."""
    if isinstance(estimator, functools.partial):
        return estimator.func, estimator.keywords
    return estimator, {}


def takes_batches(estimator: Estimator) -> bool:
    """Whether it is one of our estimators that fit a batch in one call."""
    return unwrapped(estimator)[0] in (fit, fit_shrunk, fit_thresholded)


def check_function(function: object, name: str) -> None:
    """Refuse an argument that is neither None nor a function."""
    if function is not None and not callable(function):
        raise InputTypeError(
            f"{name} must be a function, got {function!r}.", "Pass the function without calling it."
        )


class Scorer:
    """Gives the `Values` of one estimator's replicates.

    Afterwards, `has_estimates` says whether any result was an estimate of the truth,
    `has_intervals` whether all of those had standard errors, and `invertible` whether any could
    have an inverse. `refused_batch` is why the statistic got single fits, if it did.
    """

    def __init__(self, truth: Truth, estimator: Estimator, statistic: Statistic | None) -> None:
        self.truth, self.estimator, self.statistic = truth, estimator, statistic
        # A batch of thresholded fits is dense, and Lanczos iteration takes one matrix at a time.
        self.batched = takes_batches(estimator) and not truth.matrix_free
        self.has_estimates, self.has_intervals, self.invertible = False, True, False
        self.first_error: Exception | None = None
        self.refused_batch: Exception | None = None
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._probed = False

    def batch(self, X: Any, traced: bool) -> Values:
        """The values of the data sets along the first axis. If one fails, find out which."""
        count = X.shape[0]
        if self.batched and not self.refused_batch:
            try:
                result = self.estimator(X, self.truth.partition)
                if (asked := self._batch_statistic(result, X, traced)) is not None:
                    return self._values(result, *self._estimates(result, (count,)), asked, (count,))
            except _FAILURES as error:
                _require_failure(error, traced)
        return stacked([self.one(X[i, ...], traced) for i in range(count)])

    def one(self, X: object, traced: bool) -> Values:
        """The values of one data set."""
        try:
            result = self.estimator(X, self.truth.partition)
            estimates = self._estimates(result, ())
            asked = evaluate(self.statistic, result, self.truth, ())
        except _FAILURES as error:
            _require_failure(error, traced)
            self.first_error = self.first_error or error
            return {SUCCEEDED: self._ones(()) * float("nan")}
        return self._values(result, *estimates, asked, ())

    def _ones(self, lead: tuple[int, ...]) -> Array:
        like = self.truth.like
        return namespace(like).ones(lead + self.truth.batch, dtype=like.dtype, device=device(like))

    def _estimates(self, result: object, lead: tuple[int, ...]) -> tuple[Operator | None, Values]:
        """The matrix and the values of its parameters. With a statistic, there may be neither."""
        truth, expected = self.truth, lead + self.truth.matrix.shape
        m: Any = getattr(result, "covariance", result)
        if (shape := tuple(getattr(m, "shape", ()))) != expected:
            if self.statistic:
                return None, {}
            raise InputTypeError(
                f"estimator(X, partition) must return a fit, a matrix or an array of shape "
                f"{expected}, but it returned a {type(result).__name__} of shape {shape}.",
                "Return its estimate of the whole covariance matrix, or pass statistic=.",
            )
        if self.statistic and (unit := self._unit_diagonal(result)) is not None and fails(unit):
            return None, {}
        if not isinstance(m, Operator):
            m = from_dense(m.to_dense() if hasattr(m, "to_dense") else m)
        namespace(m._like, truth.like)
        m = comparable(m, bool(truth.losses), truth.matrix_free)
        return m, parameter_values(result, m, truth)

    def _unit_diagonal(self, result: object) -> Array | None:
        """Whether the truth is a correlation matrix, or None if the result needs no such truth."""
        xp, truth = namespace(self.truth.like), self.truth
        if not getattr(result, "standardize", False) or (truth.theta is None and not truth.losses):
            return None
        return xp.all(xp.abs(truth.matrix.diagonal() - 1) < 1e-4, axis=-1)

    def _values(
        self, result: object, m: Operator | None, own: Values, asked: Values, lead: tuple[int, ...]
    ) -> Values:
        """All values, with NaN for each estimate that is not finite."""
        xp, ones = namespace(self.truth.like), self._ones(lead)
        self._shapes = checked_shapes(asked, len(lead), self._shapes)
        if m is None:
            return {SUCCEEDED: ones, **asked}
        ok = is_finite(m, own)
        if (unit := self._unit_diagonal(result)) is not None:
            ok &= guard(ones, xp.broadcast_to(unit, ones.shape), _scale_error) == 1
        invertible = not isinstance(result, Fit) or result.df >= m.partition.n_communities
        self.has_estimates, self.invertible = True, self.invertible or invertible
        self.has_intervals &= "ase" in own
        if self.truth.losses and asked and is_traced(ok):
            # Two large factorisations at once can deadlock JAX on a CPU, so the losses must wait.
            gaps = add_up(xp.sum(cast(x != x, x.dtype)) for x in asked.values())
            m = m._scaled(1 + 0 * gaps)
        values = {SUCCEEDED: ones, **asked, **own, **loss_values(m, self.truth, invertible, ok)}
        return {name: masked(ok, x, xp.nan) for name, x in values.items()}

    def _batch_statistic(self, result: object, X: Any, traced: bool) -> Values | None:
        """The statistic of a batch of fits, or None if it has to get them one at a time."""
        count = X.shape[0]
        try:
            values = evaluate(self.statistic, result, self.truth, (count,))
            if values and count > 1 and not self._probed:
                first = self.estimator(X[:1, ...], self.truth.partition)
                require_unmixed(values, evaluate(self.statistic, first, self.truth, (1,)))
                self._probed = True
        except Exception as error:  # any real mistake is raised again by the first single fit
            _require_failure(error, traced)
            self.refused_batch = error
            return None
        return values


def _scale_error() -> Exception:
    return InputError(
        "The estimator standardises, so it estimates correlations, but the truth's diagonal is "
        "not 1.",
        "Simulate from m.to_correlation(), or from a dense correlation matrix.",
    )


def _require_failure(error: Exception, traced: bool) -> None:
    """Raise `error` unless it is the fault of one replicate's data.

    An error while JAX traces cannot depend on the values, so every replicate would raise it. After
    an error of the device, no later result could be trusted.
    """
    if traced or is_device_error(error):
        raise error
