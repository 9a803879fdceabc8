"""The result of a simulation."""

from typing import NamedTuple

from .._backend.arrays import Array, is_array, is_traced, to_host
from .._backend.errors import InputError, InputTypeError, UBError
from .._backend.pytree import pytree, static
from .._estimators.summary import parameter_names, positions
from .._partition.partition import Partition
from .._results.result import Result
from .._results.table import Table

_COLUMNS = ("bias", "mcsd", "ase", "coverage")


class Loss(NamedTuple):
    """The `frobenius` and `spectral` norms of an estimate's difference from the truth."""

    frobenius: Array
    spectral: Array


class Figures(NamedTuple):
    """A value for each figure of a `Study`."""

    bias: Array
    mcsd: Array
    ase: Array | None
    coverage: Array | None
    covariance_loss: Loss | None
    precision_loss: Loss | None


class Replicates(NamedTuple):
    """Every replicate's results, with NaN where it failed."""

    theta: Array
    stderr: Array | None
    covariance_loss: Loss | None
    precision_loss: Loss | None


@pytree
class Study(Result):
    """What `simulate` returns. It prints as a table. Vectors are in the order of `Fit.theta`.

    A figure that does not exist is None, and `notes` says why.

    Attributes
    ----------
    truth : array of shape (..., q)
        The true θ: the block averages of the true matrix.
    bias, mcsd : arrays of shape (..., q)
        The mean of the estimates minus the truth, and their standard deviation.
    ase, coverage : arrays of shape (..., q), or None
        The average standard error, and the share of all replicates whose Wald interval held the
        truth. A failed replicate counts as a miss.
    covariance_loss, precision_loss : named tuples, or None
        The mean `.frobenius` and `.spectral` distance from Σ and from its inverse, each (...,).
    mc_error : named tuple
        The Monte Carlo standard error of each of those six, under the same names.
    failures : integer array of shape (...,)
        Replicates with no estimate. The other figures describe the rest.
    precision_failures : integer array of shape (...,), or None
        Replicates with no precision loss: the failures, and those with a singular estimate.
    replicates : named tuple, or None unless kept
        `.theta` and `.stderr` (..., R, q), and `.covariance_loss` and `.precision_loss` (..., R).
    n, n_replicates : int
    level : float
    notes : tuple of str

    Examples
    --------
    >>> print(ub.simulate(ub.UBMatrix([1.0], [[2.0]], ["x"] * 3), n=100))
    Simulation of 1,000 replicates, n = 100, p = 3, K = 1
    parameter  community_1  community_2   truth     bias    mcsd     ase  coverage
    a          x            x            1.0000 ...
    """

    truth: Array
    bias: Array
    mcsd: Array
    ase: Array | None
    coverage: Array | None
    covariance_loss: Loss | None
    precision_loss: Loss | None
    mc_error: Figures
    failures: Array
    precision_failures: Array | None
    replicates: Replicates | None
    partition: Partition = static()
    n: int = static()
    n_replicates: int = static()
    level: float = static()
    notes: tuple[str, ...] = static()

    def summary(self) -> Table:
        """The study as a table, with a Monte Carlo error beside each figure. O(q).

        Examples
        --------
        >>> study = ub.simulate(ub.UBMatrix([1.0], [[2.0]], [0, 0, 0]), n=100)
        >>> list(study.summary().columns)[3:8]
        ['truth', 'bias', 'bias_mc_error', 'mcsd', 'mcsd_mc_error']
        """
        return self._table(errors=True)

    def _displayed(self) -> Table:
        return self._table(errors=False)

    def _title(self) -> str:
        return (
            f"simulation of {self.n_replicates:,} replicates, n = {self.n:,}, "
            f"p = {self.partition.n_features:,}, K = {self.partition.n_communities:,}"
        )

    def _table(self, errors: bool) -> Table:
        # JAX may fill a pytree with other things than arrays.
        if not is_array(self.bias) or is_traced(self.bias):
            raise InputTypeError("A traced study has no table.", "Return it from jax.jit first.")
        if self.bias.ndim > 1:
            raise InputError(
                f"A table describes one study, but this is a batch {tuple(self.bias.shape[:-1])}.",
                "Simulate one member, or use the arrays bias, mcsd, ase and coverage.",
            )
        columns = parameter_names(self.partition, positions(self.partition.n_communities))
        columns["truth"] = to_host(self.truth)
        for name in (name for name in _COLUMNS if getattr(self, name) is not None):
            columns[name] = to_host(getattr(self, name))
            if errors:
                columns[f"{name}_mc_error"] = to_host(getattr(self.mc_error, name))
        return Table(self._title(), columns, [*self._totals(), *self.notes])

    def _totals(self) -> list[str]:
        """The lines below the table, for the figures that belong to no one parameter."""
        lines = []
        for name in ("covariance_loss", "precision_loss"):
            if (loss := getattr(self, name)) is not None:
                errors = getattr(self.mc_error, name)
                pairs = zip(("Frobenius", "spectral"), loss, errors, strict=True)
                norms = (f"{norm} {to_host(x):.4g} ± {to_host(e):.2g}" for norm, x, e in pairs)
                lines.append(f"{name.replace('_', ' ').capitalize()}: {', '.join(norms)}.")
        if self.coverage is not None:
            lines.append(f"Coverage is that of {100 * self.level:g}% Wald intervals.")
        lines.append(f"Failed replicates: {int(self.failures):,}.")
        if self.precision_loss is not None and self.precision_failures is not None:
            lines[-1] += f" Without a precision: {int(self.precision_failures):,}."
        return lines

    def __repr__(self) -> str:
        try:
            return repr(self._displayed())
        except UBError:  # a batch, or a traced study
            return f"Study({self._title()})"
