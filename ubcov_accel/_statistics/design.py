"""The model of the mean, and the degrees of freedom that it leaves."""

from .._backend.errors import InputError


def degrees_of_freedom(n: int, center: bool) -> int:
    """What n rows leave for the covariance once their mean is estimated."""
    return n - center


def check_rows(n: int, center: bool, df: int = 1) -> int:
    """The degrees of freedom of n rows, which must be at least `df`."""
    if (left := degrees_of_freedom(n, center)) < df:
        raise InputError(
            f"This needs at least {n + df - left} rows (samples), but there are only {n}.",
            "If the samples are in columns, transpose the data.",
            fault="too few rows",
        )
    return left
