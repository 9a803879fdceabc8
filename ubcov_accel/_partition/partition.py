"""Which feature is in which community."""

import zlib
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._backend.arrays import to_host
from .._backend.checks import check_count, converting
from .._backend.errors import InputError, InputTypeError, some, warn
from .._backend.memory import require_memory
from .._backend.types import ArrayLike, Shaped
from .labels import (
    UNASSIGNED,
    Names,
    encode_labels,
    must_match,
    range_if_numbered,
)
from .signs import checked_signs

T = TypeVar("T")


class Partition:
    """An assignment of p features to K communities. Immutable and hashable.

    Build one with `from_sizes` or `from_labels`. An unassigned feature (a singleton) is a
    community of its own, so a partition always covers all p features.

    Attributes
    ----------
    sizes : ndarray of shape (K,)
        Features in each community: the communities in sorted label order, then the singletons.
    codes : ndarray of shape (p,)
        Each feature's index into `sizes`.
    signs : ndarray of shape (p,)
        +1 for a feature that moves with its community, and -1 for one that opposes it. Every
        estimate is that of the data with the opposing columns negated, and every matrix is in the
        data's own orientation: its entry for features i and j is multiplied by both signs.
    names : tuple of length K
        Each community's label. A singleton's is "label:feature", such as "grey:17".
    features : sequence of length p, or None
        Feature names, where the labels or the data had them.
    n_features, n_communities, n_singletons : int
        p, K (singletons included), and the number of unassigned features.
    detected : bool
        Whether the communities were estimated from data, which makes intervals optimistic.

    Examples
    --------
    >>> part = ub.Partition.from_labels(["red", "grey", "blue", "red"], singleton="grey")
    >>> part.names, part.sizes.tolist(), part.codes.tolist()
    (('blue', 'red', 'grey:1'), [1, 2, 1], [1, 2, 0, 1])
    """

    def __init__(self, *_: object, **__: object) -> None:
        raise InputTypeError("Use Partition.from_labels(labels) or Partition.from_sizes(sizes).")

    _sizes: NDArray[np.int64]
    _codes: NDArray[np.int32] | None  # None if they ascend, and so follow from the sizes
    _labels: Names | None  # None if they count from 0
    _signs: NDArray[np.int8] | None  # None if they are all +1
    _singleton: Hashable
    _derived: dict[Hashable, Any]
    n_features: int
    n_communities: int
    n_singletons: int
    features: Names | None
    detected: bool

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Partition is immutable, so {name} cannot be set.")

    @staticmethod
    def from_sizes(sizes: ArrayLike, singletons: int = 0) -> "Partition":
        """Contiguous communities named 0, 1, ..., then `singletons` unassigned features. O(K).

        Examples
        --------
        >>> ub.Partition.from_sizes([3, 2], singletons=1).codes.tolist()
        [0, 0, 0, 1, 1, 2]
        """
        singletons = check_count(singletons, "singletons", 0)
        with converting("sizes", "a flat list"):
            counts = to_host(sizes)
        whole = counts.dtype.kind in "iuf" and (np.isfinite(counts) & (counts >= 1)).all()
        if counts.ndim != 1 or not whole or (counts % 1).any() or counts.size + singletons == 0:
            raise InputError(f"sizes must be a flat list of positive integers, got {sizes!r}.")
        if counts.sum(dtype=float) + singletons >= 2**31:
            raise InputError("A partition holds fewer than 2³¹ features.", "Check the sizes.")
        everything = np.concatenate([counts.astype(np.int64), np.ones(singletons, np.int64)])
        return new_partition(everything, n_singletons=singletons)

    @staticmethod
    def from_labels(
        labels: ArrayLike, singleton: Hashable = None, signs: ArrayLike | None = None
    ) -> "Partition":
        """Communities from one label for each feature, in any order. O(p) for most labels.

        Parameters
        ----------
        labels : sequence, pandas Series or Categorical, or mapping, of length p
            Integers or strings. A Series' index or a mapping's keys name the features, and are
            matched by name with the columns of a data frame.
        singleton : label, optional
            The label of unassigned features, each of which becomes a community of one.
        signs : sequence, pandas Series or mapping, of length p, optional
            +1 or -1 for each feature; matched with the labels by name where both have names.

        Examples
        --------
        >>> ub.Partition.from_labels({"TP53": 2, "MYC": 1, "EGFR": 2}).features
        ('TP53', 'MYC', 'EGFR')
        >>> ub.Partition.from_labels(["x", "x", "y"], signs=[1, -1, 1]).signs.tolist()
        [1, -1, 1]
        """
        names, codes, features = encode_labels(labels)
        n_singletons = 0
        stray_flag = isinstance(singleton, bool) and not isinstance(names[0], bool)
        if stray_flag or not isinstance(singleton, Hashable):
            raise InputTypeError(f'singleton must be one label, such as "grey"; got {singleton!r}.')
        if singleton is not None and singleton in names:
            index = names.index(singleton)
            singleton = names.pop(index)
            alone = codes == index
            n_singletons = int(alone.sum())
            codes = codes - (codes > index)
            codes[alone] = np.arange(len(names), len(names) + n_singletons)
        elif singleton is not None and str(singleton) in map(str, names):
            raise InputError(
                f"singleton={singleton!r} has another type than the labels ({some(names)}).",
                "Give it exactly as it appears there.",
            )
        elif singleton is not None:
            message = f"No feature has the label singleton={singleton!r}: they have {some(names)}."
            warn(message)
        return new_partition(
            np.bincount(codes),
            codes,
            labels=tuple(names),
            singleton=singleton,
            n_singletons=n_singletons,
            features=features,
            signs=None if signs is None else checked_signs(signs, features, len(codes)),
        )

    def rename(
        self, names: Iterable[Hashable] | None = None, features: Iterable[Hashable] | None = None
    ) -> "Partition":
        """The same partition with new names for its communities, its features, or both. O(p).

        `names` has one for each community that is not a singleton, in the order of `self.names`.

        Examples
        --------
        >>> ub.Partition.from_sizes([2, 1]).rename(["T cells", "B cells"], "xyz").names
        ('T cells', 'B cells')
        """
        changes = {}
        for argument, key, given, count in (
            ("names", "labels", names, self.n_communities - self.n_singletons),
            ("features", "features", features, self.n_features),
        ):
            if given is not None:
                with converting(argument, "a list of numbers or text"):
                    new = tuple(given.tolist() if hasattr(given, "tolist") else given)
                    changes[key], distinct = new, len(set(new))
                if not distinct == len(new) == count:
                    raise InputError(
                        f"{argument} must hold {count:,} different names, but it has "
                        f"{distinct:,} among its {len(new):,}."
                    )
        return renamed(self, **changes)

    @cached_property
    def signs(self) -> NDArray[np.int8]:
        """Each feature's sign, +1 or -1, shape (p,)."""
        if self._signs is None:
            return _frozen(np.ones(self.n_features, np.int8), np.int8)
        return self._signs

    @property
    def sizes(self) -> NDArray[np.int64]:
        """Features in each community, shape (K,)."""
        return self._sizes

    @cached_property
    def codes(self) -> NDArray[np.int32]:
        """Each feature's community, shape (p,)."""
        if self._codes is not None:
            return self._codes
        require_memory(8 * self.n_features, "The partition's codes", "Check the sizes.")
        return _frozen(
            np.repeat(np.arange(self.n_communities, dtype=np.int32), self.sizes), np.int32
        )

    @cached_property
    def names(self) -> tuple[Hashable, ...]:
        """Each community's label, of length K."""
        named = self.n_communities - self.n_singletons
        labels = tuple(range(named) if self._labels is None else self._labels)
        if self._singleton is None:
            return labels + tuple(range(named, self.n_communities))
        alone = order(self)[self.n_features - self.n_singletons :].tolist()
        return labels + tuple(
            f"{self._singleton}:{self.features[j] if self.features else j}" for j in alone
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Partition):
            return NotImplemented
        return self is other or (same_blocks(self, other) and naming(self) == naming(other))

    def __hash__(self) -> int:
        return self._digest

    @cached_property
    def _digest(self) -> int:
        return zlib.crc32((self._sizes if self._codes is None else self._codes).data)

    def __repr__(self) -> str:
        named = self.sizes[: self.n_communities - self.n_singletons]
        sizes = ", ".join(map(str, named[:10])) + (", ..." if len(named) > 10 else "")
        signs = f", opposing={int((self.signs < 0).sum())}" if is_signed(self) else ""
        return (
            f"Partition(p={self.n_features}, K={self.n_communities}, sizes=[{sizes}], "
            f"singletons={self.n_singletons}{signs})"
        )


Labels: TypeAlias = Partition | Shaped | Iterable[Hashable]
"""A partition, or one label for each feature."""


def _frozen(values: object, dtype: type) -> NDArray[Any]:
    array: NDArray[Any] = np.ascontiguousarray(values, dtype=dtype)
    array.flags.writeable = False
    return array


def new_partition(
    sizes: NDArray[Any],
    codes: NDArray[Any] | None = None,
    *,
    labels: Names | None = None,
    singleton: Hashable = None,
    n_singletons: int = 0,
    features: Names | None = None,
    detected: bool = False,
    signs: NDArray[Any] | None = None,
) -> Partition:
    """A partition from its parts, unchecked. Without codes it is contiguous."""
    shuffled = codes is not None and bool((codes[1:] < codes[:-1]).any())
    partition = object.__new__(Partition)
    vars(partition).update(
        _sizes=_frozen(sizes, np.int64),
        _codes=_frozen(codes, np.int32) if shuffled else None,
        _labels=None if labels == tuple(range(len(labels or ()))) else labels,
        _signs=_frozen(signs, np.int8) if signs is not None and (signs < 0).any() else None,
        _singleton=singleton if n_singletons else None,
        _derived={},
        n_features=int(sizes.sum(dtype=np.int64)),
        n_communities=len(sizes),
        n_singletons=n_singletons,
        features=features and range_if_numbered(features),
        detected=detected,
    )
    return partition


def naming(partition: Partition, **changes: Any) -> dict[str, Any]:
    """The names and flags of a partition, with `changes`, as arguments of `new_partition`."""
    return {
        "labels": partition._labels,
        "singleton": partition._singleton,
        "n_singletons": partition.n_singletons,
        "features": partition.features,
        "detected": partition.detected,
        **changes,
    }


def renamed(partition: Partition, **changes: Any) -> Partition:
    """The same blocks, with `changes` to the names, the flags or the signs."""
    changes = {"signs": partition._signs, **naming(partition, **changes)}
    return new_partition(partition.sizes, partition._codes, **changes)


def is_signed(partition: Partition) -> bool:
    """Whether some feature opposes its community."""
    return partition._signs is not None


def unsigned(partition: Partition) -> Partition:
    """The same communities with all signs +1, for sums of counts and of squares."""
    if not is_signed(partition):
        return partition
    return derived(partition, "unsigned", lambda: renamed(partition, signs=None))


def pooled_singletons(partition: Partition) -> Partition:
    """The partition with all its singletons in one last community. It must have some."""

    def build() -> Partition:
        count = partition.n_communities - partition.n_singletons
        return new_partition(
            np.append(partition.sizes[:count], partition.n_singletons),
            partition.codes.clip(max=count),
            labels=(*partition.names[:count], partition._singleton or UNASSIGNED),
            features=partition.features,
            signs=partition.signs,
        )

    return derived(partition, "pooled singletons", build)


def is_contiguous(partition: Partition) -> bool:
    """Whether the features already stand in community order."""
    return partition._codes is None


def same_blocks(first: Partition, second: Partition) -> bool:
    """Whether both put every position in the same community with the same sign, names apart."""
    if first._signs is not second._signs and not np.array_equal(first.signs, second.signs):
        return False
    if is_contiguous(first) or is_contiguous(second):
        return first._codes is second._codes and np.array_equal(first.sizes, second.sizes)
    return first is second or np.array_equal(first.codes, second.codes)


def check_same(first: Partition, second: Partition) -> None:
    """Refuse to combine two objects whose features or communities differ."""
    renamed = must_match(first.features, second.features)
    if first is not second and (renamed or not same_blocks(first, second)):
        raise InputError(
            f"The partitions differ: {first} and {second}.",
            "Both sides need the same features, in the same order, with the same communities and "
            "signs.",
        )


def derived(partition: Partition, key: Hashable, build: Callable[[], T]) -> T:
    """Something that depends on the partition alone, such as a kernel's plan, built once."""
    if key not in partition._derived:
        partition._derived[key] = build()
    value: T = partition._derived[key]
    return value


def order(partition: Partition) -> NDArray[np.int32]:
    """The features sorted by community, keeping their order within each. Shape (p,)."""

    def build() -> NDArray[np.int32]:
        if is_contiguous(partition):
            return _frozen(np.arange(partition.n_features, dtype=np.int32), np.int32)
        narrow = np.min_scalar_type(partition.n_communities)  # 16 bits get a radix sort
        return _frozen(np.argsort(partition.codes.astype(narrow), kind="stable"), np.int32)

    return derived(partition, "order", build)


def starts(partition: Partition) -> NDArray[np.int64]:
    """Where each community begins in `order`, and p at the end. Shape (K + 1,)."""
    return derived(
        partition, "starts", lambda: _frozen(np.append(0, np.cumsum(partition.sizes)), np.int64)
    )


def feature_name(partition: Partition, j: int) -> Hashable:
    """The name of feature `j`, or else its position."""
    return partition.features[j] if partition.features else int(j)


def describe_feature(partition: Partition, j: int) -> str:
    """Feature `j`, for a message."""
    return f"feature {feature_name(partition, j)!r}"


def from_either(partition: Labels) -> Partition:
    """A partition as it is, or the one that these labels stand for."""
    return partition if isinstance(partition, Partition) else Partition.from_labels(partition)
