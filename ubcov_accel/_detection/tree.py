"""Unite communities two at a time, from their block sums alone, for a partition at every K."""

import numpy as np

from .groups import Floats, Groups, sign_of
from .likelihood import Pair, all_pairs, cohesion


class Tree:
    """The unions that each lose the least likelihood, from the `leaves` down to `fewest`."""

    def __init__(self, leaves: Groups, sums: Floats, signed: bool, fewest: int = 1) -> None:
        self.leaves, size, sums = leaves, leaves.sizes, sums.copy()
        self._unions: list[tuple[int, int, int]] = []
        loss, gone = all_pairs(size, sums, signed).loss(), np.zeros(len(size), bool)
        np.fill_diagonal(loss, np.inf)
        # Each row's least loss is brought up to date only when it comes first.
        least = loss.min(axis=1, initial=np.inf)
        while len(self._unions) < len(size) - fewest:
            kept = int(least.argmin())
            other = int(loss[kept].argmin())
            if loss[kept, other] <= least[kept]:
                self._unions.append((kept, other, int(sign_of(sums[kept, other], signed))))
                _unite(size, sums, *self._unions[-1])
                gone[other] = True
                cross = np.abs(sums[kept]) if signed else sums[kept]
                row = Pair(size[kept], sums[kept, kept], size, np.diagonal(sums), cross).loss()
                loss[kept] = loss[:, kept] = np.where(gone, np.inf, row)
                loss[other] = loss[:, other] = loss[kept, kept] = least[other] = np.inf
            least[kept] = loss[kept].min()

    def cut(self, K: int) -> Groups:
        """The partition with K communities, or the leaves if they are fewer."""
        into, flips = np.arange(self.leaves.K), np.ones(self.leaves.K, np.intp)
        for kept, other, flip in reversed(self._unions[: max(self.leaves.K - K, 0)]):
            into[other], flips[other] = into[kept], flips[kept] * flip
        return self.leaves.merged(into, flips)

    def deviances(self, sums: Floats) -> Floats:
        """What the first community, and each further one, gains in other rows' block `sums`.

        They add up to the deviance per degree of freedom of a normal model in which the contrast
        of each union depends on the rest through that union's sum.
        """
        size, sums, pairs, kept = self.leaves.sizes, sums.copy(), [], 0
        for kept, other, flip in self._unions:
            cross = flip * sums[kept, other]
            pairs.append((size[kept], sums[kept, kept], size[other], sums[other, other], cross))
            _unite(size, sums, kept, other, flip)
        losses = Pair(*np.reshape(pairs[::-1], (-1, 5)).T).loss()
        return np.append(cohesion(size, np.diagonal(sums))[kept : kept + 1], losses)


def _unite(size: Floats, sums: Floats, kept: int, other: int, flip: int) -> None:
    size[kept] += size[other]
    sums[kept] += flip * sums[other]
    sums[:, kept] += flip * sums[:, other]
