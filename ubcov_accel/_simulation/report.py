"""From tallies to a study, with every failure and absence accounted for."""

import warnings

from .._backend.arrays import Array, DType, cast, fails, namespace, quiet, to_host
from .._backend.errors import InputError
from .._backend.loops import Record, compiled
from .draws import FromData, FromStatistics
from .study import Figures, Loss, Replicates, Study
from .tally import Tally


def report(
    draws: FromStatistics | FromData,
    tallies: dict[str, Tally],
    kept: Record | None,
    dtype: DType,
    design: tuple[int, int, float],
) -> Study:
    """The study of this (n, replicates, level), with its figures in `dtype`."""
    truth, (n, total, level) = draws.truth, design
    xp, notes = namespace(truth.theta), []
    failures = total - tallies["theta"].found[..., 0]
    if fails(failures == 0):
        notes.append(_account_for(int(to_host(failures).max()), total, draws.first_error))
    absent = set()
    if not draws.has_intervals:
        absent |= {"stderr", "covered"}
        notes.append("No ASE or coverage: the estimator gives no standard errors for this θ.")
    precision_failures = None
    if truth.precision is None:
        notes.append("No losses: they were not asked for.")
    else:
        precision_failures = total - tallies["precision_loss"].found[..., 0]
        if not draws.invertible or fails(xp.any(precision_failures < total - 1)):
            absent.add("precision_loss")
            what = (
                "the truth or the estimates are" if draws.invertible else "with K > df, the fit is"
            )
            notes.append(f"No precision loss: {what} singular.")
    present = {name: x for name, x in tallies.items() if name not in absent}
    figures, errors = compiled(_figures, truth.theta, static=(2, 3))(
        present, truth.theta, total, dtype
    )
    replicates = None
    if kept is not None:
        rows = {k: cast(xp.moveaxis(x, 0, -2), dtype) for k, x in kept.items() if k not in absent}
        replicates = Replicates(rows["theta"], rows.get("stderr"), *_losses(rows))
    return Study(
        truth=cast(truth.theta, dtype),
        **figures._asdict(),
        mc_error=errors,
        failures=failures,
        precision_failures=precision_failures,
        replicates=replicates,
        partition=truth.partition,
        n=n,
        n_replicates=total,
        level=level,
        notes=tuple(notes),
    )


def _account_for(failures: int, total: int, error: Exception | None) -> str:
    cause = f"{type(error).__name__}: {error}" if error else "the estimate had NaN or infinity."
    failed = f"{failures:,} of {total:,} replicates failed"
    if total - failures < 2:
        remedy = f"Check the estimator on one data set. The first cause: {cause}"
        nothing = f"{failed}, which leaves nothing to report."
        raise InputError(nothing, remedy, fault="failed replicates") from error
    note = "Failures count as misses in the coverage, and enter no other figure. First cause: "
    warnings.warn(f"{failed}. {note}{cause}", stacklevel=4)
    return note + cause


def _figures(
    tallies: dict[str, Tally], truth: Array, total: int, dtype: DType
) -> tuple[Figures, Figures]:
    """The figures, and their Monte Carlo errors."""
    xp = namespace(truth)
    with quiet():
        pairs = {name: tally.mean() for name, tally in tallies.items()}
        pairs["mcsd"] = tallies["theta"].sd()
        pairs["theta"] = pairs["theta"][0] - truth, pairs["theta"][1]
        if "covered" in tallies:
            hits = xp.round(pairs["covered"][0] * cast(tallies["covered"].found, truth.dtype))
            share = hits / total + 0 * truth  # NaN under jit, if the truth was refused
            pairs["covered"] = share, xp.sqrt(share * (1 - share) / total)

    def collect(index: int) -> Figures:
        found = {name: cast(pair[index], dtype) for name, pair in pairs.items()}
        intervals = found.get("stderr"), found.get("covered")
        return Figures(found["theta"], found["mcsd"], *intervals, *_losses(found))

    return collect(0), collect(1)


def _losses(found: Record) -> tuple[Loss | None, Loss | None]:
    covariance, precision = (
        Loss(found[name][..., 0], found[name][..., 1]) if name in found else None
        for name in ("covariance_loss", "precision_loss")
    )
    return covariance, precision
