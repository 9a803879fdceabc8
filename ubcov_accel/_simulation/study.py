"""The result of a simulation."""

import itertools
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, is_array, is_traced, to_host
from .._backend.errors import InputError, InputTypeError, UBError
from .._backend.pytree import pytree, static
from .._estimators.summary import parameter_names, positions
from .._partition.partition import Partition, derived
from .._results.result import Result
from .._results.table import Table
from .metrics import LOSSES
from .values import USERS

Measured: TypeAlias = dict[str, tuple[Array, Array]]  # figures and their Monte Carlo errors

PER_PARAMETER = ("bias", "mcsd", "ase", "coverage")
_OURS = (*LOSSES, *PER_PARAMETER, "mse", "failures")


class Loss(NamedTuple):
    """The `frobenius` and `spectral` norms of an estimate's difference from the truth."""

    frobenius: Array | None
    spectral: Array | None


class Figures(NamedTuple):
    """A value for each figure of a `Study`."""

    bias: Array | None
    mcsd: Array | None
    ase: Array | None
    coverage: Array | None
    covariance_loss: Loss | None
    precision_loss: Loss | None


class Replicates(NamedTuple):
    """Every replicate's results, with NaN where it failed."""

    theta: Array | None
    stderr: Array | None
    covariance_loss: Loss | None
    precision_loss: Loss | None


@pytree
class Study(Result):
    """What `simulate` returns. It prints as a table. Vectors are in the order of `Fit.theta`.

    A figure that does not exist is None, and `notes` says why.

    Attributes
    ----------
    statistics, statistics_mc_error : dicts of arrays, or None without a `statistic`
        The mean of each of its values over the replicates, and that mean's Monte Carlo error.
    truth : array of shape (..., q), or None
        The true θ: the block averages of the true matrix.
    bias, mcsd : arrays of shape (..., q), or None
        The mean of the estimates minus the truth, and their standard deviation.
    ase, coverage : arrays of shape (..., q), or None
        The average standard error, and the share of all replicates whose interval held the truth.
        A failed replicate counts as a miss.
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
    statistics_replicates : dict of arrays, or None unless kept
        The statistic's values, with an axis of length R before their own.
    n, n_replicates : int
    level : float
    corrected : bool
    notes : tuple of str

    Examples
    --------
    >>> print(ub.simulate(ub.UBMatrix([1.0], [[2.0]], ["x"] * 3), n=100))
    Simulation of 1,000 replicates, n = 100, p = 3, K = 1
    parameter  community_1  community_2   truth     bias    mcsd     ase  coverage
    a          x            x            1.0000 ...
    """

    truth: Array | None
    bias: Array | None
    mcsd: Array | None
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
    # The defaults serve the pickles of releases that lacked these fields.
    statistics: dict[str, Array] | None = None
    statistics_mc_error: dict[str, Array] | None = None
    statistics_replicates: dict[str, Array] | None = None
    corrected: bool = static(default=False)

    def summary(self) -> Table:
        """The study as a table, with a Monte Carlo error beside each figure. O(q).

        It has a row for each parameter. With a statistic, or with no bias, it has a row for each
        number instead, in the columns figure, entry, value and mc_error.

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
        if not is_array(self.failures) or is_traced(self.failures):
            raise InputTypeError("A traced study has no table.", "Return it from jax.jit first.")
        if batch := tuple(self.failures.shape):
            raise InputError(
                f"A table describes one study, but this is a batch {batch}.",
                "Simulate one member, or use the arrays bias, mcsd, ase and coverage.",
            )
        found = self._measured()
        if self.statistics or self.bias is None:
            shown = {name: x for name, x in found.items() if errors or name not in PER_PARAMETER}
            tidy = with_plain_names(tidy_columns(shown, self.partition))
            return Table(self._title(), tidy, [*self._totals(shown), *self.notes])
        columns = parameter_names(self.partition, positions(self.partition.n_communities))
        columns["truth"] = to_host(self.truth)
        for name in (name for name in PER_PARAMETER if name in found):
            columns[name] = to_host(found[name][0])
            if errors:
                columns[f"{name}_mc_error"] = to_host(found[name][1])
        notes = [*_loss_lines(found), *self._totals(found), *self.notes]
        return Table(self._title(), columns, notes)

    def _measured(self) -> Measured:
        values = _by_name(self, self.statistics)
        errors = _by_name(self.mc_error, self.statistics_mc_error)
        return {name: (x, errors[name]) for name, x in values.items() if x is not None}

    def _totals(self, shown: Measured) -> list[str]:
        lines = [f"Failed replicates: {int(self.failures):,}."]
        if self.precision_loss is not None and self.precision_failures is not None:
            lines[0] += f" Without a precision: {int(self.precision_failures):,}."
        return [coverage_note(self.level, self.corrected)] * ("coverage" in shown) + lines

    def __repr__(self) -> str:
        try:
            return repr(self._displayed())
        except UBError:  # a batch, or a traced study
            return f"Study({self._title()})"


def _by_name(figures: Study | Figures, statistics: dict[str, Array] | None) -> dict[str, Any]:
    losses = figures.covariance_loss or Loss(None, None), figures.precision_loss or Loss(None, None)
    found = dict(zip(LOSSES, itertools.chain(*losses), strict=True))
    found |= {name: getattr(figures, name) for name in PER_PARAMETER}
    return found | {USERS + name: x for name, x in (statistics or {}).items()}


def coverage_note(level: float, corrected: bool) -> str:
    """Which intervals the coverage is of."""
    return f"Coverage is that of {100 * level:g}% {'corrected' if corrected else 'Wald'} intervals."


def _loss_lines(found: Measured) -> list[str]:
    lines = []
    for matrix, names in ("Covariance", LOSSES[:2]), ("Precision", LOSSES[2:]):
        if norms := [
            f"{norm} {to_host(found[name][0]):.4g} ± {to_host(found[name][1]):.2g}"
            for norm, name in zip(("Frobenius", "spectral"), names, strict=True)
            if name in found
        ]:
            lines.append(f"{matrix} loss: {', '.join(norms)}.")
    return lines


def tidy_columns(
    found: Measured, partition: Partition, differences: Measured | None = None
) -> dict[str, NDArray[Any]]:
    """A row for each number, the user's first. A figure that `differences` lacks has NaN there."""
    names = sorted(found.keys() - _OURS) + [name for name in _OURS if name in found]
    entries = [_entries(name, tuple(found[name][0].shape), partition) for name in names]
    columns = {
        "figure": np.repeat(np.array(names, str), [len(x) for x in entries]),
        "entry": np.array([entry for x in entries for entry in x], str),
    }
    sources = {("value", "mc_error"): found}
    if differences is not None:
        sources["difference", "difference_mc_error"] = differences
    for headers, source in sources.items():
        for i, header in enumerate(headers):
            parts = [
                to_host(source[name][i]).ravel() if name in source else np.full(len(x), np.nan)
                for name, x in zip(names, entries, strict=True)
            ]
            columns[header] = np.concatenate([np.empty(0), *parts])
    return columns


def with_plain_names(columns: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """The user's figures under their own names, unless one of ours in the table has that name."""
    names, rows = np.unique(columns["figure"], return_inverse=True)
    plain = [x if x.removeprefix(USERS) in names else x.removeprefix(USERS) for x in names.tolist()]
    return columns | {"figure": np.array(plain, str)[rows]}


def _entries(name: str, shape: tuple[int, ...], partition: Partition) -> list[str]:
    """The name of each parameter, or each index of an array; for one number, the empty text."""
    if name not in (*PER_PARAMETER, "mse"):
        return [", ".join(map(str, index)) for index in itertools.product(*map(range, shape))]
    return derived(partition, "parameter labels", lambda: _parameter_labels(partition))


def _parameter_labels(partition: Partition) -> list[str]:
    pairs = itertools.combinations_with_replacement(partition.names, 2)
    return [f"a[{k}]" for k in partition.names] + [f"b[{k}, {l}]" for k, l in pairs]
