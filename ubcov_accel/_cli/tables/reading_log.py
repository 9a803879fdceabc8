"""What was read and what was left out, for the terminal and the report."""

from dataclasses import dataclass, field

from ..._backend.errors import some


@dataclass(frozen=True)
class LeftOut:
    """Parts of the data file that are not fitted. `kind` is column, row, sample or feature."""

    names: list[str]
    kind: str
    reason: str

    def __str__(self) -> str:
        return f"Left out {counted(len(self.names), self.kind)} {self.reason}: {some(self.names)}."


@dataclass(frozen=True)
class ReadingLog:
    """A sentence for each file that was read, and all that was left out."""

    files: list[str] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)


def counted(number: int, noun: str) -> str:
    """A number with its noun, such as "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"
