"""`ubcov fit`: read, analyse, write, and say what was found."""

import shlex
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import ubcov_accel as ub

from .analysis import Analysis, analyse
from .errors import worded
from .folder import staged
from .notes import Notes
from .results import reserved_names, write_results
from .samples import select_rows
from .screen import screen
from .tables.data import read_data
from .tables.files import locate
from .tables.flags import ReadingOptions
from .tables.reading_log import LeftOut, counted


def run_fit(args: Namespace, words: Sequence[str], notes: Notes) -> str:
    """Write the results of the command line `words`, and return the text to print."""
    # Only the fit imputes. Detection, scores and tests use the values that were observed.
    args.impute = args.missing == "impute"
    args.missing, args.level = (
        "pairwise" if args.impute else args.missing or "raise",
        args.level or 0.95,
    )
    inputs = [
        locate(argument)[0] for argument in (args.data, args.labels, args.samples) if argument
    ]
    with staged(args.out, reserved_names(args), inputs, args.force) as stage:
        data = read_data(
            args.data, args.labels, ReadingOptions.from_arguments(args, notes), args.samples
        )
        rows, with_gaps = select_rows(data, args)
        for left_out in with_gaps:
            notes(str(left_out))
        reading = list(notes.printed)
        with worded(args, data.features):
            analysis = analyse(data, rows, args)
            warned = notes.printed[len(reading) :]  # by the library
            write_results(stage.folder, analysis, args, notes)
            files = [f"Read {file}." for file in data.record.files]
            read, left = [*files, *reading], [*data.record.left_out, *with_gaps]
            check = _write_report(stage.folder, analysis, args, words, read, left, warned)
    names = [stage.names.pop("report.html"), *stage.names.values()]
    wrote = [f"Wrote {', '.join(names[1:])} to {args.out}", f"Open {args.out / names[0]}"]
    return screen(analysis, check, args.level, files[:1], wrote, notes.printed)


def _write_report(
    folder: Path,
    analysis: Analysis,
    args: Namespace,
    words: Sequence[str],
    read: Sequence[str],
    left_out: Sequence[LeftOut],
    warned: Sequence[str],
) -> ub.Diagnostics | None:
    said, curve = analysis.said, [] if analysis.curve is None else [analysis.curve]
    # What was left out is listed in full, so the notes that name a few of those would repeat it.
    read = [text for text in read if not any(text.endswith(str(x)) for x in left_out)]
    return ub.report(
        folder / "report.html",
        analysis.estimates.fit,
        analysis.rows.values,
        *curve,
        *analysis.tests,
        level=args.level,
        fdr=args.fdr if args.estimator == "plain" else None,
        corrected=args.corrected,
        title=f"Communities in {Path(args.data).name}",
        read=[*read, *said.remarks],
        left_out={
            f"Left out {counted(len(x.names), x.kind)} {x.reason}": x.names for x in left_out
        },
        samples=analysis.rows.names if args.n is None else None,
        methods=said.methods,
        cautions=[*said.warnings, *warned],
        command=shlex.join(["ubcov", *words]),
    )
