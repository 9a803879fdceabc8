"""The notes of a run, which go to standard error at once and into the report later."""

import sys


class Notes:
    """Call it with a sentence. `printed` holds each different one."""

    def __init__(self) -> None:
        self.printed: list[str] = []

    def __call__(self, message: str) -> None:
        """Print the note, unless an earlier step has."""
        if message not in self.printed:
            self.printed.append(message)
            print(f"ubcov: note: {message}", file=sys.stderr)
