"""Names of features, samples and communities: tidy them, match them, and keep them as text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from ..._backend.errors import InputError, some

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1b\x7f\u200b\ufeff]")
_FORMULA = tuple("=+-@")
_ESCAPED = re.compile(r"^'+(?=[=+\-@])")
_MONTH = "(jan|feb|m[aä]r|mrz|apr|may|jun|jul|aug|sept?|o[ck]t|nov|de[cz])"
_DATE = re.compile(
    rf"\d\d?[-. ]+{_MONTH}(-\d+)?|{_MONTH}-\d\d|\d{{4}}-\d\d-\d\d|\d\d?/\d\d?/\d{{2,4}}", re.I
)
_FILE = re.compile(
    r"(?:.*[/\\])?([^/\\]+?)(?:[._]?Aligned|[._](?:sorted\w*|out|dedup|markdup))*"
    r"\.(?:bam|sam|cram|raw|d|wiff2?|htrms|mzx?ml|cdf|cel|idat|fastq|fq)(?:\.gz|\.dia)?",
    re.I,
)

_SUFFIX = r"[ _.-]?(ids?|names?|no\.?|nr\.?|number|symbol)"
_SAMPLE = "(sample|subject|patient|participant|individual|animal|case|cell|obs|observation)s?"
_FEATURE = "(feature|gene|protein|probe|metabolite|transcript|variable|symbol)s?"
SAMPLE_TITLE = re.compile(rf"{_SAMPLE}({_SUFFIX})?", re.I)
FEATURE_TITLE = re.compile(rf"{_FEATURE}({_SUFFIX})?", re.I)
# The title of a column that identifies rows, whatever they are. pandas and readr make the last two.
ID_TITLE = re.compile(
    rf"({_SAMPLE}|{_FEATURE}|row)({_SUFFIX})?|{_SUFFIX}|.*[ _.]id|entrez.*|index"
    r"|(?-i:.*[a-z]I[dD])|unnamed: \d+|\.\.\.1",
    re.I,
)


def tidy(name: str) -> str:
    """`name` without the differences that nobody can see, and without `as_text`'s apostrophe."""
    if name.isascii() and name.isalnum():
        return name
    if not (name.isascii() and name.isprintable()):
        name = unicodedata.normalize("NFC", _INVISIBLE.sub("", name))
    name = " ".join(name.split())
    return _ESCAPED.sub("", name) if name.startswith("'") else name


def as_text(name: object) -> str:
    """`name` as a cell that a spreadsheet will not take for a formula."""
    text = str(name)
    return "'" + text if text.startswith(_FORMULA) else text


def caseless(name: str) -> str:
    """A key for comparing names that ignores letter case and full-width forms."""
    return unicodedata.normalize("NFKC", name).casefold()


def lookalikes(labels: Iterable[str]) -> tuple[str, str] | None:
    """Two labels such as Red and red, or 01 and 1, which could name one group or two."""
    seen: dict[str, str] = {}
    for label in labels:
        key = re.sub(r"^0+(?=\d)", "", caseless(label).rstrip("."))
        if (other := seen.setdefault(key, label)) != label:
            return label, other
    return None


def _as_in_r(name: str) -> str:
    """What R's read.csv and data.frame make of a column name."""
    name = re.sub(r"[^\w.]", ".", name if re.match(r"[^\W\d_]|\.(?!\d)", name) else "X" + name)
    return "NA." if name == "NA" else name


def sample_key(name: str) -> str:
    """A key for a sample's name that survives rewriting by R, Excel or an instrument.

    It ignores case, punctuation, leading zeros, R's prefix X, and a file's folder and extension.
    """
    if stem := _FILE.fullmatch(name):
        name = stem[1]
    if name.endswith(".0") and name[:-2].isdigit():  # as pandas writes whole numbers beside gaps
        name = name[:-2]
    return re.sub(r"^x?0*(?=\d)", "", re.sub(r"[\W_]+", ".", caseless(name)))


def match_names(
    names: Sequence[str], known: Sequence[str], loosest: Callable[[str], str] = str
) -> list[int | None]:
    """The position of each of `names` in `known`, or None.

    Names without an exact match may differ in case, by R's renaming or by what `loosest` removes,
    if that pairs them off one to one.
    """
    position = {name: i for i, name in enumerate(known)}
    found = [position.get(name) for name in names]
    for of_name, of_known in (
        (caseless, caseless),
        (str, _as_in_r),
        (_as_in_r, str),
        (loosest,) * 2,
    ):
        free = set(range(len(known))).difference(found)
        if not free or None not in found:
            break
        offered = _by_unique_key(of_known, known, free)
        open_names = (j for j, i in enumerate(found) if i is None and names[j])
        for key, j in _by_unique_key(of_name, names, open_names).items():
            found[j] = offered.get(key)
    return found


def _by_unique_key(
    key: Callable[[str], str], names: Sequence[str], among: Iterable[int]
) -> dict[str, int]:
    keys = {i: key(names[i]) for i in among}
    counts = Counter(keys.values())
    return {value: i for i, value in keys.items() if counts[value] == 1}


def is_summary(name: str) -> bool:
    """Whether a name is that of a total, a mean or the like."""
    words = "(grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|sd|std|stdev"
    return bool(re.fullmatch(f"({words}):?", name, re.I))


def check_names(names: Sequence[str], place: Callable[[int], str]) -> None:
    """Refuse features that have no name, or share one."""
    seen: dict[str, int] = {}
    for i, name in enumerate(names):
        if not name:
            raise InputError(f"The feature in {place(i)} has no name. Name it or delete it.")
        if seen.setdefault(name, i) != i:
            raise InputError(
                f"The feature name {name!r} is repeated, in {place(seen[name])} and {place(i)}. "
                f"Give each feature its own name. {date_warning([name])}"
            )


def date_warning(names: Iterable[str]) -> str:
    """A sentence about the names that look like dates, or nothing."""
    if dates := [name for name in names if _DATE.fullmatch(name)]:
        return (
            f"Some feature names look like dates: {some(dates)}. Excel does that to genes such as "
            "MARCH1 and SEPT2; restore them from the original file."
        )
    return ""
