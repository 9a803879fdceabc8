"""Keep numbers that describe the features out of the samples, and the other way round.

What a program's titles mark as an annotation is left out, and so is what stands apart both by its
name and by its values. What stands apart in only one way is kept, and the user is told.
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
from .flags import Options
from .names import is_summary
from .standing_apart import patterned, unlike_values
from .table import UNCALCULATED, Axis, Table, dense

_ENOUGH_CELLS = 1 << 20
# Samples that are often one of a kind among numbered ones.
_SAMPLE_WORD = re.compile(
    r"(?i).*(contro?l|ctrl?|mock|treated|baseline|vehicle|dmso|normal|tumou?r|input|pool|sample).*"
    r"|wt|ko|wild.?type|ref(erence)?"
)
_KEEP = "To choose the samples yourself, pass --keep PATTERN."


def one_quantity(table: Table, samples: Axis, listed: Collection[str], options: Options) -> Axis:
    """The columns of one quantity, named by their samples, if the titles are those of an export.

    The titles that the samples file has `listed` in full decide which quantity it is.
    """
    titles = samples.names or []
    wanted = {j for j, title in enumerate(titles) if title in listed}
    for found, is_named in exports.quantities(titles):
        chosen, others = (
            samples.take(list(found)),
            [j for j in range(len(titles)) if j not in found],
        )
        if not wanted <= found.keys() or not np.nansum(abs(_glance(table, chosen))):
            continue
        strangers = [titles[j] for j in others if not any(s in titles[j] for s in found.values())]
        if not is_named and strangers and patterned(strangers).sum() >= len(found):
            continue
        reason = f"beside the {len(found):,} like {titles[min(found)]!r}, which are the samples"
        options.leave_out(samples.named(others), "column", reason, _KEEP)
        return chosen if wanted else replace(chosen, names=list(found.values()))
    return samples


def _glance(table: Table, samples: Axis) -> NDArray[np.float64]:
    """The values of some evenly spaced features, as features by samples."""
    values = table.values if samples.kind == "column" else table.values.T
    count = min(2000, max(50, _ENOUGH_CELLS // values.shape[1]))
    return dense(values[:: -(-values.shape[0] // count)])[:, samples.positions]


def without_annotations(table: Table, samples: Axis, options: Options) -> Axis:
    """The samples, without the columns or rows that describe the features."""
    if samples.names is None or not isinstance(table.values, np.ndarray):
        return samples
    names, in_columns = samples.names, samples.kind == "column"
    ends = range(len(names)) if in_columns else _at_ends(names, exports.is_annotation)
    titled = {j for j in ends if exports.is_annotation(names[j])}
    if not in_columns and not titled:
        return samples
    rest = np.array([j for j in range(len(names)) if j not in titled], int)
    if len(rest) < 2:
        if not in_columns:
            return samples
        raise InputError(
            f"Its columns look like facts about the features, not samples: {some(names)}. Give the "
            'table of measurements, or pass --keep "*" if these are the samples.'
        )
    usual = np.zeros(len(names), bool)
    usual[rest] = patterned([names[j] for j in rest])
    # A few numbered names among many others, as of PC1 to PC3, are not the samples' pattern.
    has_pattern = 3 * usual.sum() >= len(rest)
    usual[rest] |= not has_pattern
    unlike = unlike_values(_glance(table, samples), usual, ~usual) if len(rest) > 2 else {}
    odd = set(np.flatnonzero(~usual).tolist()) - titled if in_columns else set()

    # A short title such as MW, or a row called Mass, may be a sample's: it takes more evidence.
    short = {j for j in titled if exports.could_be_a_sample(names[j])}
    if not in_columns:
        titled = {j for j in titled if j in unlike or (has_pattern and j not in short)}
        titled = {j for j in titled if not is_summary(names[j])}  # totals are refused later
    elif not has_pattern and titled == short:
        titled &= unlike.keys()
    # An export puts its annotations together, so what stands among them is one too.
    last = max((j for j in titled if j < usual.argmax()), default=0)
    titled |= {j for j in odd if j < last and not _SAMPLE_WORD.fullmatch(names[j])}
    dropped = titled | {j for j in odd if j in unlike or _is_not_numbers(table, samples, j)}
    kind = samples.kind
    options.leave_out(samples.named(sorted(dropped)), kind, "of facts about the features", _KEEP)
    if in_columns:
        doubts = {j: f"Its values {how}" for j, how in unlike.items() if j not in dropped}
        for j in sorted(odd - dropped):
            if not re.search(r"\d", names[j]) and not _SAMPLE_WORD.fullmatch(names[j]):
                doubts[j] = f"Its name is unlike the others, such as {names[usual.argmax()]!r}"
        _warn(samples, doubts, "sample", options)
    return samples.without(dropped)


def _is_not_numbers(table: Table, samples: Axis, j: int) -> bool:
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


def _warn(axis: Axis, doubts: dict[int, str], taken_for: str, options: Options) -> None:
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


def without_sample_facts(features: Axis, known: Collection[str] | None, options: Options) -> Axis:
    """The features, without SomaScan's facts about the samples. Others, such as age, are named.

    With labels (`known`) nothing needs naming, because a feature without a label is refused.
    """
    names = features.names or []
    somamers = [bool(exports.SOMAMER.fullmatch(name)) for name in names]
    if sum(somamers) > 2:
        facts = [j for j, name in enumerate(names) if not somamers[j] and name not in (known or ())]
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


def rows_of_text(table: Table, features: Axis, samples: Axis) -> dict[int, list[str]]:
    """The first rows, while they have text for the samples, as MetaboAnalyst's classes do."""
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
