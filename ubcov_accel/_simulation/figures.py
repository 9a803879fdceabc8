"""From the metrics' moments to a study, with a note on every failure and missing figure."""

from .._backend.arrays import Array, DType, cast, fails, namespace, quiet, to_host
from .._backend.errors import InputError, warn
from .._backend.loops import compiled
from .from_data import FromData
from .from_statistics import FromStatistics
from .metrics import columns
from .running_moments import RunningMoments
from .study import Figures, Loss, Replicates, Study


def make_study(
    draws: FromStatistics | FromData,
    moments: RunningMoments,
    kept: Array | None,
    dtype: DType,
    design: tuple[int, int, float],
) -> Study:
    """The study of this (n, replicates, level), with its figures in `dtype`."""
    truth, (n, total, level) = draws.truth, design
    xp, notes = namespace(truth.theta), []
    lacking = columns(total - moments.found, q := truth.theta.shape[-1])
    failures = lacking["theta"][..., 0]
    if fails(failures == 0):
        notes.append(_failure_note(int(to_host(failures).max()), total, draws.first_error))
    absent: tuple[str, ...] = ()
    if not draws.has_intervals:
        absent += ("stderr", "covered")
        notes.append("No ASE or coverage: the estimator gives no standard errors for this θ.")
    precision_failures = None
    if truth.precision is None:
        notes.append("No losses: they were not asked for.")
    else:
        precision_failures = lacking["precision_loss"][..., 0]
        if not draws.invertible or fails(xp.any(precision_failures < total - 1)):
            absent += ("precision_loss",)
            what = (
                "the truth or the estimates are" if draws.invertible else "with K > df, the fit is"
            )
            notes.append(f"No precision loss: {what} singular.")
    figures, errors = compiled(_figures, truth.theta, static=(2, 3, 4))(
        moments, truth.theta, total, dtype, absent
    )
    replicates = None
    if kept is not None:
        rows = columns(cast(xp.moveaxis(kept, 0, -2), dtype), q)
        rows = {name: x for name, x in rows.items() if name not in absent}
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


def _failure_note(failures: int, total: int, error: Exception | None) -> str:
    """Warn of the failures, or raise if fewer than two replicates are left."""
    cause = f"{type(error).__name__}: {error}" if error else "the estimate had NaN or infinity."
    failed = f"{failures:,} of {total:,} replicates failed"
    if total - failures < 2:
        remedy = f"Check the estimator on one data set. The first cause: {cause}"
        nothing = f"{failed}, which leaves nothing to report."
        raise InputError(nothing, remedy, fault="failed replicates") from error
    note = "Failures count as misses in the coverage, and enter no other figure. First cause: "
    warn(f"{failed}. {note}{cause}")
    return note + cause


def _figures(
    moments: RunningMoments, truth: Array, total: int, dtype: DType, absent: tuple[str, ...]
) -> tuple[Figures, Figures]:
    """The figures, and their Monte Carlo errors."""
    xp, q = namespace(truth), truth.shape[-1]
    with quiet():
        values, errors = (columns(x, q) for x in moments.mean())
        values["mcsd"], errors["mcsd"] = moments.sd()
        values["theta"] = values["theta"] - truth
        hits = xp.round(values["covered"] * cast(moments.found[..., :q], truth.dtype))
        share = hits / total + 0 * truth  # NaN under jit, if the truth was refused
        values["covered"], errors["covered"] = share, xp.sqrt(share * (1 - share) / total)

    def collect(named: dict[str, Array]) -> Figures:
        found = {name: cast(x, dtype) for name, x in named.items() if name not in absent}
        intervals = found.get("stderr"), found.get("covered")
        return Figures(found["theta"], found["mcsd"], *intervals, *_losses(found))

    return collect(values), collect(errors)


def _losses(found: dict[str, Array]) -> tuple[Loss | None, Loss | None]:
    covariance, precision = (
        Loss(found[name][..., 0], found[name][..., 1]) if name in found else None
        for name in ("covariance_loss", "precision_loss")
    )
    return covariance, precision
