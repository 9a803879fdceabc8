"""Match the data's features with their labels."""

from dataclasses import replace

from ..._backend.errors import InputError, some
from .flags import ReadingOptions
from .labels import LabelsFile
from .names import check_names, date_warning, match_names
from .table import AxisSelection, refuse_uncalculated


def match_labels(
    features: AxisSelection, labels: LabelsFile | None, options: ReadingOptions
) -> tuple[AxisSelection, list[int]]:
    """The features to fit, all with names, and the position of each among the labels."""
    count, names, known = len(features), features.names, labels.features if labels else None
    refuse_uncalculated(names or (), features.place)
    # What --labelled-only leaves out is not checked.
    if not (options.labelled_only and known):
        check_names(names or (), features.place)
    numbers = [str(j + 1) for j in range(count)]
    if labels is None:
        return replace(features, names=names or numbers), []
    from_zero = ["0", *numbers[:-1]]
    if names and known in (numbers, from_zero) and set(names).isdisjoint(known):
        known = None  # R and pandas number the rows of what has no names
    if names is None and known:  # the labels may still give the features by their numbers
        names = next((n for n in (numbers, from_zero) if set(n) == set(known)), None)
        if names is None and len(known) == count:
            _refuse_mistyped_number(known, numbers, from_zero)
    if names is None and labels.are_sets:
        raise InputError("Its features have no names, which a GMT file of labels needs.")
    if names is None or known is None:
        if len(labels.communities) != count:
            raise InputError(
                f"It has {count:,} features, but there are {len(labels.communities):,} labels. "
                "Without names on both sides they are matched by position: give one for each."
            )
        options.note("The labels were matched by position, because one side has no feature names.")
        return replace(features, names=names or known or numbers), list(range(count))

    found = match_names(names, known)
    pairs = [(j, i) for j, i in enumerate(found) if i is not None]
    unlabelled = [j for j, i in enumerate(found) if i is None]
    taken = {*found, *match_names(sorted(options.ignored), known)}
    absent = [name for i, name in enumerate(known) if i not in taken]
    if labels.are_sets and pairs and absent:  # a collection of sets is not made for one table
        options.note(f"These members of the sets are not in the data: {some(absent)}.")
        absent = []
    if absent or not pairs or (unlabelled and not options.labelled_only):
        place = features.place(min(unlabelled, default=0))
        raise _unmatched([names[j] for j in unlabelled], place, absent)
    options.leave_out([names[j] for j in unlabelled], "feature", "for want of a label")
    if respelt := [f"{names[j]} = {known[i]}" for j, i in pairs if names[j] != known[i]]:
        options.note(f"Matched with the labels in spite of their spelling: {some(respelt)}.")
    names = [known[i] for _, i in pairs]
    if shared := [name for name in names if name in labels.shared]:
        raise InputError(
            f"A feature can be in only one community, but the labels put {shared[0]!r} in "
            f"{some(labels.shared[shared[0]])}. In several sets are {some(shared)}. Keep each in "
            "one set, or leave it out with --ignore."
        )
    features = replace(features.take([j for j, _ in pairs]), names=names)
    check_names(names, features.place)
    return features, [i for _, i in pairs]


def _refuse_mistyped_number(known: list[str], *numberings: list[str]) -> None:
    """Refuse labels that give all but a few features by number, in another order than theirs."""
    numbers = min(numberings, key=lambda numbers: len(set(known).difference(numbers)))
    present = set(numbers)
    odd = [name for name in known if name not in present]
    moved = [(a, b) for a, b in zip(known, numbers, strict=True) if a in present and a != b]
    ascend = all(map(str.isdecimal, known)) and known == sorted(known, key=int)
    if moved and not ascend and len(odd) <= max(1, len(known) // 4):
        raise InputError(
            f"Its features have no names, and the labels number them, except for {some(odd)}. The "
            f"label of {moved[0][0]!r} goes to feature {moved[0][0]} by number, but to feature "
            f"{moved[0][1]} by position. Correct the numbers, or name the features in both files."
        )


def _unmatched(unlabelled: list[str], first_place: str, absent: list[str]) -> InputError:
    message = "Its features do not match the labels. "
    if unlabelled:
        message += f"Without a label: {some(unlabelled)} (the first is in {first_place}). "
    if absent:
        message += f"Labelled, but not in the data: {some(absent)}. "
        message += "Spell them alike in both files, or delete those labels. "
    else:
        message += "Label them, or leave them out with --ignore NAME or --labelled-only. "
    return InputError(message + date_warning(unlabelled + absent))
