"""Groups of samples that are to be compared. Each group has its own mean."""

import itertools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import Array, to_host
from .._backend.errors import InputError, some
from .._backend.types import ArrayLike
from .design import basis_of, variance_left
from .row_variables import Variables, categorize, check_length, row_labels, row_variables
from .source import Source
from .views import RowSubset

_SMALLEST_GROUP = 5
_TOO_MANY_GROUPS = 1000  # each pair of them is compared in each permutation
USE_CLUSTERS = "Subjects or small batches belong in clusters=, not among the covariates."


class SampleGroups(NamedTuple):
    """The groups in their declared or sorted order, and the samples that have none."""

    names: list[Hashable]
    codes: NDArray[np.intp]  # for each row that has a group, its index into `names`
    kept: NDArray[np.bool_]  # for each row that was given, whether it has a group
    left_out: tuple[Hashable, ...]


class _GroupsColumn:
    """Names the groups among the covariates, so that a message does not quote them as a column."""

    def __repr__(self) -> str:
        return "the groups"


def within_groups(
    source: Source, groups: ArrayLike, covariates: ArrayLike | None
) -> tuple[Source, SampleGroups, Array]:
    """The rows that have a group, their groups, and a basis for the groups and the covariates."""
    names, codes = _group_codes(groups, source)
    grouped, samples = codes >= 0, source.samples or range(len(codes))
    variables = {} if covariates is None else row_variables(covariates, "covariates", source)
    design: Variables = {_GroupsColumn(): codes[grouped].astype(object)}
    for name, values in variables.items():
        check_length(len(values), len(codes), "covariates")
        design[name] = values[grouped]
    try:
        basis = basis_of(design, tuple(itertools.compress(samples, grouped)))
    except InputError as error:
        categorical = any(values.dtype == object for values in variables.values())
        if categorical and error.fault in ("collinear covariates", "too many covariates"):
            error.remedy += f" {USE_CLUSTERS}"
        raise
    if np.bincount(codes[grouped], to_host(variance_left(basis))[:, 0]).min() < 3:
        raise InputError(
            "{argument} leave fewer than three degrees of freedom in a group.",
            f"Adjust for fewer covariates. {USE_CLUSTERS}",
            fault="too many covariates",
            argument="covariates",
        )
    left_out = tuple(itertools.compress(samples, ~grouped))
    if left_out or source.shape[-2] is None:  # a stream's rows are counted as they are chosen
        source = RowSubset(source, grouped)
    return source, SampleGroups(names, codes[grouped], grouped, left_out), basis


def _group_codes(groups: ArrayLike, source: Source) -> tuple[list[Hashable], NDArray[np.intp]]:
    def error(cause: str, remedy: str) -> InputError:
        return InputError("{argument} " + cause, remedy, fault="bad groups", argument="groups")

    values = row_labels(groups, "groups", source)
    names, codes = categorize(values)
    if len(names) < 2:
        raise error(f"has fewer than two groups: {some(names)}.", "Give two or more.")
    sizes = np.bincount(codes[codes >= 0])
    if small := [name for name, n in zip(names, sizes, strict=True) if n < _SMALLEST_GROUP]:
        raise error(
            f"has fewer than {_SMALLEST_GROUP} samples in the groups {some(small)}.",
            "Merge those groups, or make their labels gaps. A number such as age is a trait.",
        )
    if len(names) >= _TOO_MANY_GROUPS:
        raise error(
            f"has {len(names):,} groups, which are too many to compare in pairs.",
            f"Merge them into fewer than {_TOO_MANY_GROUPS:,}. Subjects belong in clusters=.",
        )
    return names, codes
