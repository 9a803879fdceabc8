"""Keep numbers that describe the features out of the samples, and the other way round.

A column is left out if its title is a known annotation, or if both its name and its values are
unlike the samples'. If only one of the two is unusual, the column is kept and the user is told.
"""

import itertools
import re
import shlex
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._backend.errors import InputError, some
from . import exports
from .flags import ReadingOptions
from .names import is_summary
from .outlying_columns import distant_columns, follows_pattern, in_usual_range, unlike_columns
from .table import UNCALCULATED, AxisSelection, NumericTable, dense

_ENOUGH_CELLS = 1 << 20
# Samples that are often one of a kind among numbered ones.
_SAMPLE_WORD = re.compile(
    r"(?i).*(contro?l|ctrl?|mock|treated|baseline|vehicle|dmso|normal|tumou?r|input|pool|sample).*"
    r"|wt|ko|wild.?type|ref(erence)?"
)
_FACTS = "of facts about the features"
_KEEP = "To choose the samples yourself, pass --keep PATTERN."


def one_quantity(
    table: NumericTable, samples: AxisSelection, listed: Collection[str], options: ReadingOptions
) -> AxisSelection:
    """The columns of one quantity, named by their samples, if the titles are those of an export.

    If the samples file has `listed` whole column titles, the quantity must include those columns.
    """
    titles = samples.names or []
    wanted = {j for j, title in enumerate(titles) if title in listed}
    for found, is_named in exports.quantities(titles):
        chosen, others = (
            samples.take(list(found)),
            [j for j in range(len(titles)) if j not in found],
        )
        if not wanted <= found.keys() or not np.nansum(abs(_some_features(table, chosen))):
            continue
        strangers = [titles[j] for j in others if not any(s in titles[j] for s in found.values())]
        if not is_named and strangers and follows_pattern(strangers).sum() >= len(found):
            continue
        if not is_named and _are_samples_too(table, samples, found):
            continue
        reason = f"beside the {len(found):,} like {titles[min(found)]!r}, which are the samples"
        options.leave_out(samples.named(others), "column", reason, _KEEP)
        return chosen if wanted else replace(chosen, names=list(found.values()))
    return samples


def _are_samples_too(table: NumericTable, samples: AxisSelection, found: dict[int, str]) -> bool:
    """Whether other columns are like those `found`, as "Ctrl 1" and "V1" are beside "Area 1"."""
    owners = [name for name in found.values() if not name.isdigit()]
    others = [
        j
        for j, title in enumerate(samples.names or ())
        if not (exports.names_a_quantity(title) or any(name in title for name in owners))
    ]
    usual = np.isin(range(len(samples)), list(found))
    return bool(in_usual_range(_some_features(table, samples), usual)[others].sum() > 1)


def _some_features(table: NumericTable, samples: AxisSelection) -> NDArray[np.float64]:
    """The values of some evenly spaced features, as features by samples."""
    values = table.values if samples.kind == "column" else table.values.T
    count = min(2000, max(50, _ENOUGH_CELLS // values.shape[1]))
    return dense(values[:: -(-values.shape[0] // count)])[:, samples.positions]


def without_annotation_columns(
    table: NumericTable, samples: AxisSelection, options: ReadingOptions
) -> AxisSelection:
    """The samples, without the columns that describe the features in the rows."""
    names = samples.names or []
    titled = {j for j, name in enumerate(names) if exports.is_annotation(name)}
    titled |= exports.companions(names)
    rest = [j for j in range(len(names)) if j not in titled]
    if titled and len(rest) < 2:
        raise InputError(
            f"Its columns look like facts about the features, not samples: {some(names)}. Give the "
            'table of measurements, or pass --keep "*" if these are the samples.'
        )
    if len(names) < 3:
        return samples
    values = _some_features(table, samples)
    usual, has_pattern = _usual(names, rest)
    is_among = in_usual_range(values, usual)
    titled -= {j for j in titled if is_among[j] and exports.could_be_a_condition(names[j])}
    if not has_pattern and all(exports.could_be_a_sample(names[j]) for j in titled):
        # Short titles such as MW may be the samples' own.
        titled &= unlike_columns(values, usual).keys()
        usual = ~np.isin(range(len(names)), list(titled))
    elif not has_pattern and not any(is_summary(names[j]) for j in titled):
        # An export keeps its samples together, so they are the longest run between annotations.
        runs = (
            list(run)
            for is_rest, run in itertools.groupby(range(len(names)), usual.item)
            if is_rest
        )
        usual = np.isin(range(len(names)), max(runs, key=len))
    unlike, first = unlike_columns(values, usual), int(usual.argmax())
    odd = set(np.flatnonzero(~usual).tolist()) - titled
    wordy = {j for j in odd if _is_wordy(names[j], is_leading=j < first)}
    last_leading = max((j for j in titled if j < first), default=0) if has_pattern else 0
    dropped = titled | {j for j in wordy if j < last_leading}
    dropped |= {j for j in odd if j in unlike or _is_not_numbers(table, samples, j)}
    options.leave_out(samples.named(sorted(dropped)), "column", _FACTS, _KEEP)

    kept = [j for j in range(len(names)) if j not in dropped]
    far = [kept[k] for k in distant_columns(values[:, kept]) if not has_pattern or kept[k] in odd]
    doubts = dict.fromkeys(far, "Its values are far from the other samples'")
    doubts |= dict.fromkeys(wordy, f"Its name is unlike the others, such as {names[first]!r}")
    doubts |= {j: f"Its values {how}" for j, how in unlike.items()}
    _warn(samples, {j: doubts[j] for j in kept if j in doubts}, "sample", options)
    return samples.without(dropped)


def without_annotation_rows(
    table: NumericTable, samples: AxisSelection, options: ReadingOptions
) -> AxisSelection:
    """The samples, without the first or last rows if they describe the features.

    Rows are far more often samples than columns are, so a title alone is not enough.
    """
    names = samples.names or []
    titled = {j for j in _at_ends(names, exports.is_annotation) if not is_summary(names[j])}
    if not titled or len(names) < len(titled) + 3:
        return samples
    usual, has_pattern = _usual(names, [j for j in range(len(names)) if j not in titled])
    dropped = titled & unlike_columns(_some_features(table, samples), usual).keys()
    dropped |= {j for j in titled if has_pattern and not exports.could_be_a_sample(names[j])}
    options.leave_out(samples.named(sorted(dropped)), "row", _FACTS, _KEEP)
    return samples.without(dropped)


def _usual(names: list[str], rest: list[int]) -> tuple[NDArray[np.bool_], bool]:
    """A mask of the typical samples among `rest`, and whether their names follow a pattern.

    Without a pattern, all of `rest` count as typical.
    """
    follows, usual = follows_pattern([names[j] for j in rest]), np.zeros(len(names), bool)
    # A few numbered names among many others, as of PC1 to PC3, are not the samples' pattern.
    has_pattern = bool(3 * follows.sum() >= len(rest))
    usual[rest] = follows | (not has_pattern)
    return usual, has_pattern


def _is_wordy(name: str, is_leading: bool) -> bool:
    """Whether an odd name is like a title, and not like a code or a word for a control."""
    is_code = re.search(r"\d", name) and not (is_leading and re.search("[a-z]{3}", name))
    return not (is_code or _SAMPLE_WORD.fullmatch(name))


def _is_not_numbers(table: NumericTable, samples: AxisSelection, j: int) -> bool:
    """Whether a column is empty, or has text in many of its cells."""
    cells, column = table.text_cells, samples.positions[j]
    here = cells.columns == column
    if (cells.text[here] == UNCALCULATED).any():
        return False
    is_empty = np.isnan(table.values[:, column])
    return bool(is_empty.all() or 4 * is_empty[cells.rows[here]].sum() > len(is_empty) + 4)


def _at_ends(names: Sequence[str], test: Callable[[str], object]) -> list[int]:
    """The positions of the first and of the last few names that all pass the `test`."""
    places = range(len(names))
    runs = (itertools.takewhile(lambda j: test(names[j]), way) for way in (places, places[::-1]))
    return sorted({j for run in runs for j in run})


def _warn(
    axis: AxisSelection, doubts: dict[int, str], taken_for: str, options: ReadingOptions
) -> None:
    if not doubts:
        return
    first, *more = sorted(doubts)
    names = axis.named(sorted(doubts))
    flags = " ".join(f"--ignore {shlex.quote(name)}" for name in names[:5])
    also = f" These stand apart too: {some(names[1:])}." if more else ""
    choose = ", or choose the samples with --keep PATTERN" * (taken_for == "sample" and bool(more))
    options.note(
        f"{names[0]!r} was fitted as a {taken_for}, but may be an annotation. {doubts[first]}."
        f"{also} To leave {'them' if more else 'it'} out, pass {flags}{choose}."
    )


def without_sample_facts(
    features: AxisSelection, known: Collection[str] | None, options: ReadingOptions
) -> AxisSelection:
    """The features, without the sample annotations that known programs write among them.

    Other likely annotations, such as age, are kept with a note. With labels (`known`) the note is
    not needed, because a feature without a label is refused.
    """
    names = features.names or []
    somamers = [bool(exports.SOMAMER.fullmatch(name)) for name in names]
    is_somascan = sum(somamers) > 2
    facts = [
        j
        for j, name in enumerate(names)
        if (not somamers[j] if is_somascan else exports.UNCOUNTED.fullmatch(name))
        and name not in (known or ())
    ]
    if facts or is_somascan:
        options.leave_out(features.named(facts), features.kind, "of facts about the samples")
        return features.without(facts)
    if known is None and names:
        stems = Counter(re.sub(r"\d+", "0", name) for name in names)
        stem, count = stems.most_common(1)[0]
        doubts = {}
        if "0" in stem and count >= max(4, 0.65 * len(names)):
            example = next(name for name in names if re.sub(r"\d+", "0", name) == stem)
            odd = _at_ends(names, lambda name: not re.search(r"\d", name))
            doubts = dict.fromkeys(odd, f"Its name is unlike the others, such as {example!r}")
        elif len(names) >= 20:
            odd = _at_ends(names, exports.describes_samples)
            doubts = dict.fromkeys(odd, "Its name is that of a fact about the samples")
        _warn(features, doubts, "feature", options)
    return features


def rows_of_text(
    table: NumericTable, features: AxisSelection, samples: AxisSelection
) -> dict[int, list[str]]:
    """The leading rows that hold a word for each sample, such as MetaboAnalyst's row of classes."""
    cells, found = table.text_cells, {}
    for k, i in enumerate(features.positions[:-1] if len(cells.rows) else ()):
        row, here = np.full(table.values.shape[1], "", "T"), cells.rows == i
        row[cells.columns[here]] = cells.text[here]
        words = row[samples.positions].tolist()
        has_numbers = not np.isnan(table.values[i, samples.positions]).all()
        if has_numbers or UNCALCULATED in words or 2 * sum(map(_is_word, words)) <= len(words):
            break
        found[k] = row.tolist()
    return found


def _is_word(cell: str) -> bool:
    """Whether text begins as a name does, and not as <0.5, 1,5 or #DIV/0! do."""
    return bool(re.match(r"\s*\d*[^\W\d]", cell))
