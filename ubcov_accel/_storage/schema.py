"""What is stored of each kind of value, and under which names. This table is the format.

Classes may move and attributes may be renamed: only the right-hand sides here follow them. A change
to a kind's stored names needs a new step in `migrations.py`.
"""

import dataclasses
from typing import Any, NamedTuple

from .._backend.arrays import namespace
from .._backend.errors import InputError, InputTypeError
from .._backend.pytree import assemble
from .._backend.sparse import DenseEntries, Sparse
from .._estimators.bordered import BorderedFit
from .._estimators.plain_fit import Fit
from .._estimators.refined.fit import RefinedFit
from .._estimators.shrunk import ShrunkFit
from .._estimators.thresholded import ThresholdedFit
from .._inference.links import Links
from .._matrix.bordered import BorderedMatrix
from .._matrix.core import DenseCore
from .._matrix.lowrank import LowRankCore
from .._matrix.refined import RefinedMatrix
from .._matrix.schur import Border
from .._matrix.sparse import SparseCore
from .._matrix.uniform import UBMatrix
from .._partition.partition import Partition, is_contiguous, is_signed, naming, new_partition
from .._simulation.study import Figures, Loss, Replicates, Study
from .._statistics.row_table import RowTable
from .._statistics.statistics import Statistics
from .migrations import Fields, migrate


class StoredKind(NamedTuple):
    """A class, and for each stored name the attribute that holds its value."""

    cls: type[Any]
    attributes: dict[str, str]


def _kind(cls: type, same: str, **renamed: str) -> StoredKind:
    return StoredKind(cls, {name: name for name in same.split()} | renamed)


def _fit(cls: type, same: str, **renamed: str) -> StoredKind:
    common = "covariance mean scale n center standardize"
    return _kind(cls, f"{common} {same}", design="_design", weights="_weights", **renamed)


PUBLIC = {
    "partition": _kind(
        Partition, "sizes codes labels singleton n_singletons features detected signs"
    ),
    "statistics": _kind(
        Statistics,
        "partition n center",
        dtype="_dtype",
        origin="_origin",
        offset="_offset",
        within="_within",
        scores="_scores",
        scatter="_scatter",
    ),
    "matrix": _kind(UBMatrix, "partition a", core="_core"),
    "bordered matrix": _kind(BorderedMatrix, "partition", parts="_parts"),
    "refined matrix": _kind(
        RefinedMatrix,
        "partition",
        scale="_scale",
        partner="_partner",
        correlation="_correlation",
        loadings="_loadings",
        core="_core",
        factor="_factor",
        weight="_weight",
    ),
    "refined fit": _fit(RefinedFit, "loadings", observed_mean="_observed_mean"),
    "fit": _fit(Fit, "pairwise", rows="_rows", samples="_samples", clusters="_clusters"),
    "shrunk fit": _fit(ShrunkFit, "shrinkage"),
    "thresholded fit": _fit(ThresholdedFit, "threshold thresholds risk rule"),
    "bordered fit": _fit(BorderedFit, "threshold rule"),
    "links": _kind(
        Links,
        "partition first second total groups n fdr level",
        columns="_columns",
        notes="_notes",
        cautions="_cautions",
    ),
    "study": _kind(
        Study,
        "truth bias mcsd ase coverage covariance_loss precision_loss mc_error failures "
        "precision_failures replicates partition n n_replicates level notes statistics "
        "statistics_mc_error statistics_replicates corrected",
    ),
}
KINDS = PUBLIC | {
    "dense core": _kind(DenseCore, "matrix symmetric"),
    "low-rank core": _kind(LowRankCore, "d factor middle symmetric"),
    "sparse core": _kind(SparseCore, "d links symmetric"),
    "border": _kind(Border, "blocks cross corner"),
    "sparse entries": _kind(Sparse, "rows columns values shape"),
    "full entries": _kind(DenseEntries, "values"),
    "rows": _kind(RowTable, "means within counts"),
    "loss": _kind(Loss, "frobenius spectral"),
    "figures": _kind(Figures, "bias mcsd ase coverage covariance_loss precision_loss"),
    "replicates": _kind(Replicates, "theta stderr covariance_loss precision_loss"),
}
KIND_OF = {kind.cls: name for name, kind in KINDS.items()}


def take_apart(value: Any) -> Fields:
    """The stored fields of a value of one of the kinds. They may be of those kinds themselves."""
    cls, attributes = KINDS[KIND_OF[type(value)]]
    if cls is Partition:
        codes = None if is_contiguous(value) else value.codes
        signs = value.signs if is_signed(value) else None
        held = {"sizes": value.sizes, "codes": codes, "signs": signs, **naming(value)}
    else:
        held = {name: getattr(value, name) for name in (*attributes.values(), *_defaults(cls))}
    for name in held.keys() - attributes.values():
        if held[name] is not _defaults(cls).get(name):
            raise InputTypeError(f"The file format has no place yet for {cls.__name__}.{name}.")
    if held.get("_samples"):  # Rows may be named by dates, and those must not stop a save.
        held["_samples"] = tuple(
            x if isinstance(x, int | float) else str(x) for x in held["_samples"]
        )
    if cls is Statistics:
        held["_dtype"] = f"float{namespace(value._within).finfo(value._dtype).bits}"
    return {name: held[attribute] for name, attribute in attributes.items()}


def put_together(kind: str, version: int, fields: Fields) -> Any:
    """The value whose fields were stored in this version of the format."""
    cls, attributes = KINDS[kind]
    fields = migrate(kind, version, fields)
    if fields.keys() != attributes.keys():
        raise InputError(f"its {kind} has the wrong fields")
    held = {attributes[name]: field for name, field in fields.items()}
    if cls is Statistics and isinstance(held["_dtype"], str):
        held["_dtype"] = getattr(namespace(held["_within"]), held["_dtype"])
    if dataclasses.is_dataclass(cls):
        return assemble(cls, **_defaults(cls) | held)
    return (new_partition if cls is Partition else cls)(**held)


def _defaults(cls: type[Any]) -> Fields:
    """The fields of a class that have a default, which is what they hold if they are not stored."""
    if not dataclasses.is_dataclass(cls):
        return getattr(cls, "_field_defaults", {})
    fields = dataclasses.fields(cls)
    return {x.name: x.default for x in fields if x.default is not dataclasses.MISSING}
