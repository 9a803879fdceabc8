"""Errors that carry their facts, so that a caller such as the command can word them for itself."""

import sys
import warnings
from collections.abc import Hashable, Sequence

import numpy as np


class UBError(Exception):
    """The base of the errors that a user can cause.

    Each is also the standard error of its kind: a ValueError, TypeError, IndexError, MemoryError,
    NumPy's LinAlgError, FileExistsError, FileNotFoundError or ModuleNotFoundError.

    Attributes
    ----------
    fault : str
        The kind of trouble, in a few words that stay the same, such as "constant feature".
    argument : str or None
        The name of the argument at fault, such as "X".
    feature : name, position or None
        The feature at fault: its name, or its position where the features have no names.
    remedy : str
        What to do about it in Python.

    Examples
    --------
    >>> try:
    ...     ub.fit([[1, 5], [2, 5], [4, 5]], [0, 0], standardize=True)
    ... except ub.UBError as error:
    ...     print(error.fault, error.argument, error.feature, sep="; ")
    constant feature; X; 1
    """

    fault = "bad value"

    def __init__(
        self,
        cause: str,
        remedy: str = "",
        *,
        fault: str = "",
        argument: str | None = None,
        feature: Hashable = None,
    ) -> None:
        # The cause says "{argument}" and "{feature}" in their places, for `cause` to fill in.
        self._cause, self.remedy = cause, remedy
        self.fault, self.argument, self.feature = fault or self.fault, argument, feature
        super().__init__(str(self))

    def __str__(self) -> str:
        return f"{self.cause()} {self.remedy}".rstrip()

    def cause(self, argument: str | None = None, feature: Hashable = None) -> str:
        """What is wrong, with your own names for the argument and the feature if you give them."""
        feature = self.feature if feature is None else feature
        text = self._cause.replace("{argument}", argument or self.argument or "")
        return text.replace("{feature}", f"feature {feature!r}")


class InputError(UBError, ValueError):
    """Data or options from which the result cannot be computed."""


class InputTypeError(UBError, TypeError):
    """An argument of the wrong kind."""

    fault = "bad type"


class BatchIndexError(UBError, IndexError):
    """An index that chooses no member of a batch."""

    fault = "bad index"


class MatrixError(UBError, np.linalg.LinAlgError):
    """A matrix that is singular or indefinite, where it must not be."""

    fault = "bad matrix"


class TooLargeError(UBError, MemoryError):
    """Work that cannot fit in memory."""

    fault = "memory"


class PathTakenError(UBError, FileExistsError):
    """A file that would be overwritten."""

    fault = "file exists"


class PathMissingError(UBError, FileNotFoundError):
    """A file or a folder that is not there."""

    fault = "no such file"


class ExtraMissingError(UBError, ModuleNotFoundError):
    """An optional dependency that is not installed."""

    fault = "missing extra"


def some(names: Sequence[object]) -> str:
    """The first few of `names`, for a message."""
    rest = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    return ", ".join(map(repr, names[:5])) + rest


def warn(message: str) -> None:
    """Warn, pointing at the user's line that called the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("ubcov_accel."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
