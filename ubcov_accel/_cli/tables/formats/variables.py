"""One of the named things in a file that holds several."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ..table import NumericTable, Sheet, TableValues

FileContent: TypeAlias = Sheet | NumericTable | TableValues


class StoredVariable(NamedTuple):
    """A variable that has not been loaded. `holds` is "numbers", "text", "table" or "other"."""

    shape: tuple[int, ...]
    holds: str
    load: Callable[[], FileContent]
