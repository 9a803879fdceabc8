"""The command's flags for reading files. Nothing from an extra is imported here."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TypeVar

from .names import tidy
from .reading_log import LeftOut, ReadingLog

T = TypeVar("T")


@dataclass(frozen=True)
class ReadingOptions:
    """The flags of the same names, and where notes go. None leaves the matter to the file."""

    n: int | None = None
    missing: str | None = None
    signed: bool = False
    singleton: str | None = None
    exact_labels: bool = False
    labelled_only: bool = False
    label_column: str | None = None
    features_in: str | None = None
    header_row: int | None = None
    first_column: str | None = None
    ignore: Sequence[str] = ()
    keep: Sequence[str] = ()
    where: Sequence[str] = ()
    categorical: Sequence[str] = ()
    adjust: Sequence[str] | None = None
    compare: str | None = None
    traits: Sequence[str] | None = None
    clusters: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    note: Callable[[str], None] = lambda message: None
    record: ReadingLog = field(default_factory=ReadingLog)

    @classmethod
    def from_arguments(
        cls, args: argparse.Namespace, note: Callable[[str], None]
    ) -> "ReadingOptions":
        """The options in a parsed command line."""
        names = (each.name for each in fields(cls) if each.name not in ("note", "record"))
        return cls(note=note, **{name: getattr(args, name) for name in names if name in args})

    @cached_property
    def ignored(self) -> set[str]:
        """The names of `ignore`, tidied as those in the file are."""
        return set(map(tidy, self.ignore))

    @cached_property
    def asked(self) -> set[str]:
        """The case-folded column names in --adjust, --traits, --compare, --clusters and --where."""
        words = [*(self.adjust or ()), *(self.traits or ()), self.compare or ""]
        words += [self.clusters] if self.clusters and not self.clusters.isdecimal() else []
        words += [name for word in words for name in word.split(",")]
        words += [condition.partition("=")[0] for condition in self.where]
        return {tidy(word).casefold() for word in words} - {""}

    def leave_out(self, names: list[str], kind: str, reason: str, remedy: str = "") -> None:
        """Record and note that these are not fitted, if there are any."""
        if names:
            self.record.left_out.append(LeftOut(names, kind, reason))
            self.note(f"{self.record.left_out[-1]} {remedy}".rstrip())


def checked(
    convert: Callable[[str], T], ok: Callable[[T], object], what: str
) -> Callable[[str], T]:
    """An argparse type that converts a flag's value, and refuses it unless it is `ok`."""

    def check(text: str) -> T:
        try:
            if ok(value := convert(text)):
                return value
        except (ValueError, LookupError):
            pass
        raise argparse.ArgumentTypeError(f"expected {what}, got {text!r}")

    return check


def count(minimum: int) -> Callable[[str], int]:
    """An argparse type for whole numbers from `minimum`."""
    return checked(int, lambda value: value >= minimum, f"a whole number of at least {minimum}")


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `ReadingOptions`, except those of the fit and of the samples."""
    add = parser.add_argument_group("reading LABELS").add_argument
    add("--label-column", metavar="NAME", help="the column of communities, if several could be")
    add("--singleton", metavar="LABEL", help="the label of unassigned features, such as grey")
    add("--labelled-only", action="store_true", help="leave out the features that have no label")
    add("--exact-labels", action="store_true", help="Red and red, 01 and 1 differ; NA is a name")

    add = parser.add_argument_group("choosing what to read (each may be repeated)").add_argument

    def add_list(flag: str, metavar: str, help: str, type: Callable[[str], str] = str) -> None:
        add(flag, metavar=metavar, action="append", default=[], help=help, type=type)

    add_list("--ignore", "NAME", "leave out a column or row")
    add_list("--keep", "PATTERN", "use only the samples so named; * stands for any text")
    condition = checked(str, lambda text: "=" in text[1:], "a condition such as sex=F")
    add_list("--where", "COLUMN=VALUE", "use only the samples with this value", condition)
    add_list("--categorical", "COLUMN", "a column of the samples whose numbers name groups")

    add = parser.add_argument_group("reading DATA, where the file leaves it open").add_argument
    add("--features-in", choices=["columns", "rows"], help="which way the table lies")
    add("--header-row", metavar="ROW", type=count(0), help="the header's line; 0 if there is none")
    add("--first-column", choices=["names", "data"], help="whether it names the rows")
    add("--decimal", choices=["point", "comma"], help="the decimal mark")
    code_page = checked(str, "a".encode, "a code page such as cp1252")
    add("--encoding", type=code_page, help="the code page of a file that is not Unicode")


def reading_conflict(args: argparse.Namespace) -> str | None:
    """Why the reading flags do not go with the others, if they do not."""

    def given(*names: str) -> list[str]:
        used = (name for name in names if getattr(args, name) not in (None, False, []))
        return ["--" + name.replace("_", "-") for name in used]

    flags = given("singleton", "labelled_only", "exact_labels", "label_column")
    if flags and args.labels is None:
        return f"{flags[0]} needs --labels"
    if args.n is not None and args.features_in:
        return "--features-in does not go with --n: a matrix has features on both sides"
    if args.n is not None and (flags := given("keep", "where", "categorical")):
        return f"{flags[0]} does not go with --n: a matrix has no samples"
    return None
