"""The model of the mean, and the degrees of freedom that it leaves."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._backend import linalg
from .._backend.arrays import (
    Array,
    cast,
    first_failure,
    guard,
    is_traced,
    namespace,
    result_float,
    to_host,
    wide_float,
)
from .._backend.errors import InputError, some
from .._backend.memory import require_memory
from .._inputs.row_variables import Variables, check_length, gaps, row_variables
from .._inputs.source import Source
from .._partition.labels import Names

_BYTES_AN_ENTRY = 56  # of the design: seven arrays in float64 while it is factorised


def degrees_of_freedom(n: int, center: bool, n_covariates: int = 0) -> int:
    """What n rows leave for the covariance once their mean is estimated."""
    return n - center - n_covariates


def check_rows(n: int, center: bool, df: int = 1, n_covariates: int = 0) -> int:
    """The degrees of freedom of n rows, which must be at least `df`."""
    if (left := degrees_of_freedom(n, center, n_covariates)) < df:
        what, remedy = "This", "If the samples are in columns, transpose the data."
        if n_covariates:
            columns = f"{n_covariates:,} column{'s' * (n_covariates > 1)}"
            what = f"With {columns} of covariates (one for each further category), this"
            remedy = "Adjust for fewer covariates, or merge their categories."
        raise InputError(
            f"{what} needs at least {n + df - left} rows (samples), but there are only {n}.",
            remedy,
            fault="too many covariates" if n_covariates else "too few rows",
        )
    return left


def variance_left(basis: Array) -> Array:
    """The share (..., n, 1) of each row's variance that its residual keeps: 1 less its leverage."""
    xp, n = namespace(basis), basis.shape[-2]
    return xp.clip(1 - 1 / n - xp.sum(basis * basis, axis=-1, keepdims=True), 0.0, None)


def covariate_basis(covariates: Any, source: Source) -> Array:
    """Orthonormal columns (n, c) that span the covariates once their means are taken away.

    They are on the host, unless JAX is tracing the covariates. A categorical covariate takes one
    column for each category after its first.
    """
    if is_traced(covariates):
        check_length(covariates.shape[0], source.shape[-2], "covariates")
        columns = cast(covariates.reshape(covariates.shape[0], -1), wide_float(covariates))
        check_rows(columns.shape[0], True, n_covariates=columns.shape[1])
        resolution = namespace(columns).finfo(result_float(covariates)).eps
        return _orthonormal(columns, list(range(columns.shape[1])), float(resolution))
    return basis_of(row_variables(covariates, "covariates", source), source.samples)


def basis_of(variables: Variables, samples: Names | None) -> Array:
    """`covariate_basis` for variables that are already matched with these samples."""
    floats = [np.finfo(x.dtype).eps for x in variables.values() if x.dtype != object]
    return _orthonormal(*_numeric_columns(variables, samples), float(max(floats, default=0)))


def _numeric_columns(variables: Variables, samples: Names | None) -> tuple[Array, list[Hashable]]:
    """The covariates as numbers, and the covariate behind each column."""
    categories = {}
    for name, values in variables.items():
        if (bad := gaps(values) if values.dtype == object else ~np.isfinite(values)).any():
            samples = samples or range(len(values))
            raise InputError(
                f"Column {name!r} of {{argument}} has a gap or an infinite value for the samples "
                f"{some([samples[i] for i in np.flatnonzero(bad)])}.",
                "Fill those in, or leave the samples out of the data.",
                fault="missing covariate",
                argument="covariates",
            )
        if values.dtype == object:  # a lone category keeps its column, to be refused as constant
            places = {level: i for i, level in enumerate(dict.fromkeys(values))}
            codes = np.array([places[level] for level in values])
            categories[name] = codes, np.arange(int(len(places) > 1), len(places))
    owners = [x for x in variables for _ in (categories[x][1] if x in categories else [x])]
    n, c = len(values), len(owners)
    check_rows(n, True, n_covariates=c)
    require_memory(
        _BYTES_AN_ENTRY * n * c,
        f"A design of {n:,} rows and {c:,} columns (one for each further category)",
        "Merge categories, or leave out the variable that has so many.",
        argument="covariates",
    )
    columns = [
        np.equal.outer(*categories[name]) if name in categories else values
        for name, values in variables.items()
    ]
    return np.column_stack(columns).astype(np.float64), owners


def _orthonormal(columns: Array, owners: list[Hashable], resolution: float) -> Array:
    xp = namespace(columns)
    size = linalg.unit(xp.max(xp.abs(columns), axis=0))
    columns = (columns - columns[:1, :]) / size
    columns = columns - xp.mean(columns, axis=0)
    spread = xp.sqrt(xp.mean(columns * columns, axis=0))
    ones = xp.ones_like(columns[:, :1])
    basis, triangle = xp.linalg.qr(xp.concat([ones, columns / linalg.unit(spread)], axis=1))
    # The share of each column that the earlier ones do not explain must exceed its rounding.
    shares = triangle[1:, 1:] / columns.shape[0] ** 0.5
    own = xp.abs(linalg.diagonal(shares))
    independent = (own > 1e-7) & (own * spread > 8 * resolution)

    def error() -> Exception:
        (j,), parts = first_failure(independent), to_host(shares)
        weights = np.linalg.solve(parts[:j, :j], parts[:j, j]) * (float(spread[j]) > 8 * resolution)
        others = list(dict.fromkeys(owners[i] for i in np.flatnonzero(abs(weights) > 1e-4)))
        cause = f"follows from {some(others)}" if others else "is constant, like the intercept"
        return InputError(
            f"Column {owners[j]!r} of {{argument}} is collinear: it {cause}.",
            "Leave it out. The intercept is always included.",
            fault="collinear covariates",
            argument="covariates",
        )

    return guard(basis[:, 1:], xp.all(independent), error)
