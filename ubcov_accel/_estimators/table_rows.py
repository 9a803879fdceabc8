"""Which rows a fit's table has: each community's a and own b, and all or some of the links."""

from collections.abc import Hashable, Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._backend.checks import check_count, check_type
from .._backend.errors import InputError
from .._matrix.packing import n_parameters, pairs, require_parameters
from .._matrix.sparse import SparseCore
from .._matrix.uniform import UBMatrix
from .._partition.basis import norms
from .entries import ChosenEntries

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
    codes = np.minimum(first, second) * np.int64(K) + np.maximum(first, second)
    note = f"Of {n_parameters(K):,} parameters, the table holds each community's a and its own b"
    return ChosenEntries(*np.divmod(np.union1d(codes, np.arange(K) * (K + 1)), K)), [
        f"{note}{shown}."
    ]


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
