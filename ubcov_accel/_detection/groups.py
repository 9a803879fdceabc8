"""Communities as detection holds them: a label and a sign for each feature, on the host."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Flags: TypeAlias = NDArray[np.bool_]


class Groups(NamedTuple):
    """Each feature's community, or -1 if it has none, and its sign there. Both are (p,)."""

    labels: Ints
    signs: Ints

    @staticmethod
    def unassigned(p: int) -> "Groups":
        """No community at all."""
        return Groups(np.full(p, -1), np.ones(p, np.intp))

    @property
    def K(self) -> int:
        """The number of communities."""
        return int(self.labels.max()) + 1

    @property
    def sizes(self) -> Floats:
        """The size of each community."""
        return np.bincount(self.labels + 1)[1:].astype(float)

    def merged(self, into: Ints, flips: Ints | None = None) -> "Groups":
        """Community k joins `into[k]`, or is dissolved if that is -1, with signs times `flips[k]`.

        The communities that remain are numbered without gaps.
        """
        labels = np.append(into, -1)[self.labels]
        signs = self.signs if flips is None else self.signs * np.append(flips, 1)[self.labels]
        return Groups(labels, signs).compact()

    def only(self, kept: Flags) -> "Groups":
        """Dissolve the communities that are not `kept`."""
        return self.merged(np.where(kept, np.arange(len(kept)), -1))

    def compact(self) -> "Groups":
        """The same communities, numbered without gaps."""
        return Groups(np.append(np.cumsum(self.sizes > 0) - 1, -1)[self.labels], self.signs)

    def moved(self, features: Ints | Flags, target: "Groups") -> "Groups":
        """These groups, but for `features`, which take their places in `target`."""
        labels, signs = self.labels.copy(), self.signs.copy()
        labels[features], signs[features] = target.labels[features], target.signs[features]
        return Groups(labels, signs)


def sign_of(values: Floats, signed: bool) -> Ints:
    """-1 where a value is negative and signs are allowed, and otherwise +1."""
    return np.where(signed & (values < 0), -1, 1)
