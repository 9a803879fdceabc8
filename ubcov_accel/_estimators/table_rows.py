"""Which rows a fit's table has: each community's a and own b, and all or some of the links."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._backend.checks import check_count, check_type
from .._backend.errors import InputError
from .._backend.memory import require_memory
from .._backend.progress import progress
from .._backend.row_tiles import TILE_ELEMENTS, slices
from .._backend.types import HostFloats
from .._matrix.packing import n_parameters, pairs, require_parameters
from .._matrix.sparse import SparseCore
from .._matrix.uniform import UBMatrix
from .._partition.basis import norms
from .entries import ChosenEntries, Entries

_MOST_TESTED = 6000  # communities whose links are all tested for a table; that takes 1.4 GB

Links: TypeAlias = Iterable[tuple[Hashable, Hashable]]
"""Pairs of the names of communities."""
_Pairs: TypeAlias = tuple[NDArray[np.intp], NDArray[np.intp]]


def choose_entries(
    m: UBMatrix, links: Links | None, max_rows: int | None, zeros: bool
) -> tuple[ChosenEntries, list[str]]:
    """The entries of B to show, and a note if some are left out. `zeros`: most links are 0."""
    K = m.partition.n_communities
    if links is not None and max_rows is not None:
        raise InputError("Give links or max_rows, not both: max_rows chooses the links for you.")
    if links is not None:
        (first, second), shown = _named(m, links), ", and the links that were asked for"
    elif max_rows is None or n_parameters(K) <= check_count(max_rows, "max_rows"):
        require_parameters(K, 30, "A summary", m.a)
        return ChosenEntries(*pairs(K)), []
    else:
        (first, second), shown = (_largest if zeros else _assigned)(m, max(0, max_rows - 2 * K))
    return _with_own(K, first, second, shown)


def choose_tested_entries(
    m: UBMatrix,
    links: Links | None,
    max_rows: int | None,
    test: Callable[[Entries], HostFloats] | None,
) -> tuple[ChosenEntries, list[str], HostFloats | None]:
    """`choose_entries`, but links that do not all fit are tested, and the best fill the room.

    `test` gives the p-values of each a and of some entries. The last result is None, or else the
    q-values of the chosen links. Those count every link that was tested, so the choice is fair.
    """
    from scipy.stats import false_discovery_control

    at, notes = choose_entries(m, links, max_rows, zeros=False)
    part, K = m.partition, m.partition.n_communities
    room = 0 if max_rows is None else max_rows - 2 * K
    if test is None or room < 1 or len(at.first) > K or K == 1:
        return at, notes, None
    assigned = K - part.n_singletons
    count, among = (assigned, " among the assigned features") if 1 < assigned < K else (K, "")
    tested = np.sort(np.argsort(-part.sizes[:count], kind="stable")[:_MOST_TESTED])
    if len(tested) < count:
        among = f" among the {len(tested):,} largest communities"
    require_memory(40 * len(tested) ** 2, "Testing the links", "Name some with links=.")
    first, second = (tested[x] for x in np.triu_indices(len(tested), 1))
    spans = slices(len(first), TILE_ELEMENTS)
    batches = (ChosenEntries(first[x], second[x]) for x in progress(spans, "Testing", len(spans)))
    p_values = np.concatenate([test(batch)[K:] for batch in batches])
    kept = np.sort(np.argsort(p_values, kind="stable")[:room])
    shown = f", and the {len(kept):,} most significant of the {len(first):,} links{among}"
    at, notes = _with_own(K, first[kept], second[kept], f"{shown}, whose q-values count them all")
    return at, notes, false_discovery_control(p_values)[kept]


def _with_own(
    K: int, first: NDArray[Any], second: NDArray[Any], shown: str
) -> tuple[ChosenEntries, list[str]]:
    """These links and each own b, in the order of θ, with a note that ends in `shown`."""
    codes = np.minimum(first, second) * np.int64(K) + np.maximum(first, second)
    note = f"Of {n_parameters(K):,} parameters, the table holds each community's a and its own b"
    entries = np.divmod(np.union1d(codes, np.arange(K) * (K + 1)), K)
    return ChosenEntries(*entries), [f"{note}{shown}."]


def _named(m: UBMatrix, links: Links) -> _Pairs:
    position = {name: k for k, name in enumerate(m.partition.names)}
    found = []
    check_type(links, "links", Iterable, "pairs of the names of communities")
    for link in links:
        names = tuple(link) if isinstance(link, Iterable) and not isinstance(link, str) else ()
        if len(names) != 2 or not all(name in position for name in names):
            raise InputError(
                f"{{argument}} holds {link!r}, which is not a pair of communities.",
                "Give pairs of names from partition.names.",
                fault="unknown community",
                argument="links",
            )
        found.append([position[name] for name in names])
    first, second = np.array(found, dtype=np.intp).reshape(-1, 2).T
    return first, second


def _assigned(m: UBMatrix, room: int) -> tuple[_Pairs, str]:
    count = m.partition.n_communities - m.partition.n_singletons
    if count < 2 or count * (count - 1) // 2 > room:
        return pairs(0), ""
    return pairs(count), ", and the links among the assigned features"


def _largest(m: UBMatrix, room: int) -> tuple[_Pairs, str]:
    from scipy.sparse import triu

    core = m._core if isinstance(m._core, SparseCore) else SparseCore.from_dense(m._core.entries())
    links, norm = triu(core.to_scipy(), k=1, format="coo"), norms(m.partition)
    kept = np.argsort(-abs(links.data) / (norm[links.row] * norm[links.col]), kind="stable")[:room]
    share = "" if len(kept) == links.nnz else f"{len(kept):,} largest of the "
    shown = f", and the {share}{links.nnz:,} links that are not zero"
    return (links.row[kept], links.col[kept]), shown
