"""From the values' moments to figures, with a note on every failure and missing figure."""

from typing import Any

from .._backend.arrays import Array, DType, cast, fails, namespace, quiet, to_host
from .._backend.errors import InputError, warn
from .._backend.loops import compiled
from .metrics import LOSSES, NORMS
from .running_moments import NamedMoments
from .scorer import Scorer
from .study import PER_PARAMETER, Figures, Loss, Measured, Replicates, Study
from .values import SUCCEEDED, USERS, Values


def figures_of(moments: NamedMoments, scorer: Scorer, total: int, dtype: DType) -> Measured:
    """The figures that exist for one estimator, in `dtype`."""
    truth, absent = scorer.truth, [] if scorer.has_intervals else ["ase", "coverage"]
    for name in moments.keys() & LOSSES:
        if fails(namespace(truth.like).any(moments[name].found > 1)):
            absent.append(name)
    wanted = {name: x for name, x in moments.items() if name not in (SUCCEEDED, *absent)}
    return compiled(_figures, truth.like, static=(2, 3))(wanted, truth.theta, total, dtype)


def _figures(moments: NamedMoments, theta: Any, total: int, dtype: DType) -> Measured:
    with quiet():
        found = {name: x.mean() for name, x in moments.items()}
        if "estimate" in found:
            mean, error = found.pop("estimate")
            found |= {"bias": (mean - theta, error), "mcsd": moments["estimate"].sd()}
        if "coverage" in found:
            xp, count = namespace(theta), cast(moments["coverage"].found, theta.dtype)
            # The last term is NaN under jit, if the truth was refused.
            share = xp.round(found["coverage"][0] * count) / total + 0 * theta
            found["coverage"] = share, xp.sqrt(share * (1 - share) / total)
    return {name: (cast(x, dtype), cast(error, dtype)) for name, (x, error) in found.items()}


def _failure_note(succeeded: Array, error: Exception | None, total: int) -> str:
    cause = f"{type(error).__name__}: {error}" if error else "the estimate had NaN or infinity."
    failed = f"{total - int(to_host(succeeded).min()):,} of {total:,} replicates failed"
    if fails(succeeded > 1):
        return f"{failed}, which leaves nothing to report. First cause: {cause}"
    rule = "Failures count as misses in the coverage, and enter no other figure."
    return f"{failed}. {rule} First cause: {cause}"


def warning_notes(moments: NamedMoments, scorer: Scorer, total: int) -> list[str]:
    """A note on failed replicates, and on each of the statistic's values that others lacked."""
    notes, succeeded = [], moments[SUCCEEDED].found
    if fails(succeeded == total):
        notes.append(_failure_note(succeeded, scorer.first_error, total))
    for name, x in moments.items():
        if not name.startswith(USERS):
            continue
        gaps = succeeded[(..., *[None] * (x.found.ndim - succeeded.ndim))] - x.found
        if fails(gaps == 0):
            notes.append(
                f"The statistic {name.removeprefix(USERS)!r} was not finite in "
                f"{int(to_host(gaps).max()):,} replicates, which its mean leaves out."
            )
    return notes


def with_precision(moments: NamedMoments, scorer: Scorer) -> Array | None:
    """How many replicates have a precision loss, or None if none was sought."""
    names = [name for name in scorer.truth.losses if name not in NORMS]
    if not (names and scorer.has_estimates):
        return None
    return moments[names[0]].found if names[0] in moments else 0 * moments[SUCCEEDED].found


def batch_note(scorer: Scorer) -> list[str]:
    """Why the statistic got single fits, which is slower, if it did."""
    error = scorer.refused_batch
    return [f"The statistic got one fit at a time, as a batch gave: {error}"] if error else []


def make_study(
    moments: NamedMoments, kept: Values | None, scorer: Scorer, dtype: DType, n: int, total: int
) -> Study:
    """The study of one estimator. It warns of failures, and raises if they leave nothing."""
    truth, succeeded = scorer.truth, moments[SUCCEEDED].found
    notes = warning_notes(moments, scorer, total)
    if fails(succeeded > 1):
        remedy = "Check the estimator and any statistic on one data set."
        raise InputError(notes[0], remedy, fault="failed replicates") from scorer.first_error
    for note in notes:
        warn(note)
    found = figures_of(moments, scorer, total, dtype)
    values, errors = ({name: pair[i] for name, pair in found.items()} for i in (0, 1))
    inverted = with_precision(moments, scorer)
    rows: Values = {}
    for name, x in (kept or {}).items():
        if name in found or name == "estimate":
            rows[name] = cast(namespace(x).moveaxis(x, 0, len(truth.batch)), dtype)
    replicates = Replicates(rows.get("estimate"), rows.get("ase"), *_losses(rows))
    return Study(
        truth=None if truth.theta is None else cast(truth.theta, dtype),
        **_collected(values)._asdict(),
        mc_error=_collected(errors),
        failures=total - succeeded,
        precision_failures=None if inverted is None else total - inverted,
        replicates=None if kept is None else replicates,
        partition=truth.partition,
        n=n,
        n_replicates=total,
        level=truth.level,
        notes=(*notes, *_absences(scorer, found), *batch_note(scorer)),
        statistics=_statistics(values),
        statistics_mc_error=_statistics(errors),
        statistics_replicates=_statistics(rows),
        corrected=truth.corrected,
    )


def _absences(scorer: Scorer, found: Measured) -> list[str]:
    truth, notes = scorer.truth, []
    if not scorer.has_estimates:
        return ["No bias, coverage or losses: the estimator's result is no estimate of the truth."]
    if truth.theta is None:
        notes.append("No figures for each parameter: parameters=True gives them.")
    elif not scorer.has_intervals:
        notes.append("No ASE or coverage: the estimator gives no standard errors for this θ.")
    if not truth.losses:
        notes.append("No losses: they were not asked for.")
    elif truth.losses[-1] not in found:
        what = "the truth or the estimates are" if scorer.invertible else "with K > df, the fit is"
        notes.append(f"No precision loss: {what} singular.")
    return notes


def _collected(found: Values) -> Figures:
    bias, mcsd, ase, coverage = map(found.get, PER_PARAMETER)
    return Figures(bias, mcsd, ase, coverage, *_losses(found))


def _losses(found: Values) -> tuple[Loss | None, Loss | None]:
    covariance, precision = (
        Loss(*map(found.get, names)) if found.keys() & names else None
        for names in (LOSSES[:2], LOSSES[2:])
    )
    return covariance, precision


def _statistics(found: Values) -> dict[str, Array] | None:
    return {x.removeprefix(USERS): found[x] for x in found if x.startswith(USERS)} or None
